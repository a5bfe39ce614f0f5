"""The tiers of the search for a plan, cheapest first."""

import numpy as np

from .._proof.checker import AcceptedPlan, Checker
from .._proof.tube import Tube
from .._validation import Array
from .actions import ActionSet, Request
from .nlp import SafetyNlp
from .proposals import Proposals
from .sqp import Budget, Sqp


class Planner:
    """Finds the accepted plan whose action is closest to a request."""

    def __init__(
        self, tube: Tube, horizon: int, estimate: Array, actions: ActionSet, smoothing: int = 1
    ) -> None:
        self.checker = Checker(tube, horizon, estimate)
        self._proposals = Proposals(self.checker, actions)
        self._sqp = Sqp(self._proposals, smoothing)
        self._nlp = SafetyNlp(self._proposals)
        self._smooths = smoothing > 1

    def reset(self) -> None:
        self.checker.sizer.reset()

    def plan(
        self,
        request: Request,
        last: AcceptedPlan | None,
        age: int,
        budget: Budget | None = None,
    ) -> tuple[AcceptedPlan, str] | None:
        """A full-horizon plan and the name of its tier. `last` was accepted `age` steps ago.

        A budget rules out the NLP, whose work cannot be bounded.
        """
        checker, sqp = self.checker, self._sqp
        checker.sizer.expect()
        # If the request itself has a safe continuation, nothing can cost less.
        checker.moves.fill(0.0)
        plan = self._proposals.try_request(request)
        if plan is not None:
            return plan, "rollout"
        rest = checker.points[:0] if last is None else last.points[age:]
        self._proposals.write_moves(rest, sqp.moves)
        if len(rest) > 2:
            checker.moves[...] = sqp.moves
            plan = self._proposals.try_request(request)
            if plan is not None:
                return plan, "rollout"

        checker.sizer.forget_rejections()
        found, tier = sqp.solve(request, budget), "sqp"
        if found is None and budget is None:
            found, tier = self._nlp.solve(request, self._guess(rest), checker.horizon), "nlp"
        if found is None:
            return None
        if self._smooths and not found[1]:
            self._proposals.write_moves(found[0].points, sqp.moves)
            found = sqp.solve(request, budget, smooth=True) or found
        return found[0], tier

    def plan_shorter(
        self, request: Request, last: AcceptedPlan, age: int, steps: int
    ) -> AcceptedPlan | None:
        """A plan that reaches the terminal set in `steps` steps."""
        found = self._nlp.solve(request, self._guess(last.points[age:]), steps)
        return None if found is None else found[0]

    def _guess(self, rest: Array) -> Array:
        tube, horizon = self.checker.tube, self.checker.horizon
        equilibrium = tube.terminal.design.equilibrium
        if len(rest) == 0:
            now = np.concatenate([self.checker.estimate[: tube.model.n], tube.terminal.action])
            return np.linspace(now, equilibrium, horizon + 1)
        return np.vstack([rest, np.tile(rest[-1], (horizon + 1 - len(rest), 1))])
