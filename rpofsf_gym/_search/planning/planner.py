"""The tiers of the search for a plan, cheapest first."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.validation import Array
from ..._trusted.checker import AcceptedPlan, Checker
from ..._trusted.tubes.tube import Tube
from .actions import ActionSet, Request
from .nlp import SafetyNlp
from .projection import Projection
from .proposals import Proposals
from .sqp import Budget, Sqp


class Planner:
    """Finds the accepted plan whose action is closest to a request."""

    def __init__(
        self, tube: Tube, horizon: int, estimate: Array, actions: ActionSet, smoothing: int = 1
    ) -> None:
        self.checker = Checker(tube, horizon, estimate)
        self._proposals = Proposals(self.checker, actions)
        self._projection = Projection(self.checker)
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
        checker, proposals, sqp = self.checker, self._proposals, self._sqp
        checker.sizer.expect()
        # If the request itself has a safe continuation, nothing can cost less.
        checker.moves.fill(0.0)
        plan = proposals.try_action(request.nearest)
        if plan is not None:
            return plan, "rollout"
        projected = self._project(request, budget)
        if projected is not None and (plan := proposals.try_action(projected)) is not None:
            return self._smoothed(plan, request, budget), "sqp"
        rest = checker.points[:0] if last is None else last.points[age:]
        proposals.write_moves(rest, sqp.moves)
        if len(rest) > 2:
            checker.moves[...] = sqp.moves
            plan = proposals.try_action(request.nearest if projected is None else projected)
            if plan is not None and projected is None:
                return plan, "rollout"
            if plan is not None:
                return self._smoothed(plan, request, budget), "sqp"

        checker.sizer.forget_rejections()
        found, tier = sqp.solve(request, budget), "sqp"
        if found is None and budget is None:
            found, tier = self._nlp.solve(request, self._guess(rest), checker.horizon), "nlp"
        if found is None:
            return None
        return found[0] if found[1] else self._smoothed(found[0], request, budget), tier

    def _project(self, request: Request, budget: Budget | None) -> NDArray[Any] | None:
        """A projection is no QP, and is free; but a budget that allows no solve rules it out."""
        if budget is not None and not budget.has_room():
            return None
        action = self._projection(request)
        return None if action is None else action.astype(self._proposals.actions.dtype)

    def _smoothed(
        self, plan: AcceptedPlan, request: Request, budget: Budget | None
    ) -> AcceptedPlan:
        if not self._smooths:
            return plan
        self._proposals.write_moves(plan.points, self._sqp.moves)
        found = self._sqp.solve(request, budget, smooth=True)
        return plan if found is None else found[0]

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
