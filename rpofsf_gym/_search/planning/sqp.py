"""A few SQP steps, each on the coarsest moves that the optimum allows."""

import math
import time

import numpy as np

from ..._support.kernel import Kernel
from ..._trusted.checker import AcceptedPlan, rollout_function
from .actions import Request
from .linearisation import UNBOUNDED
from .proposals import Proposals
from .qp import CondensedQp, Step

# The numbers of single moves to try, before all are freed.
_LEVELS = (8, 38, 128)
# For each step, the weight that holds later moves in place, against 1 for the action. It stands
# in for the curvature that the QP lacks, and its rise ends any cycling.
_PROXIMITIES = (1e-5, 1e-4, 1e-4, 1e-3, 1e-2, 1e-2, 1e-1, 1e-1, 1.0, 1.0, 10.0, 100.0)
# In half-widths: a correction too small to free more moves for, and an error too small to step
# again.
_NEGLIGIBLE, _ACCURATE = 4e-3, 1e-3
# Late multipliers, per unit of correction, that are worth a second level and a further one. The
# larger the problem already is, the less of their promise comes true.
_PROMISES = (0.04, 1.2)
# In half-widths of the input: a gain for which a plan-local tube is proved once more.
_WORTH_A_PROOF = 0.012
# The share of the usual room for guessed margins that a plan keeps when none would fit otherwise.
_LEAST_CAUTION = 0.02


class Budget:
    """A cap on the QPs, or on the time, of one step."""

    def __init__(self, solves: int | None, seconds: float | None) -> None:
        self._solves = math.inf if solves is None else solves
        self._deadline = math.inf if seconds is None else time.perf_counter() + seconds

    def has_room(self) -> bool:
        return self._solves > 0 and time.perf_counter() < self._deadline

    def spend(self) -> bool:
        allowed = self.has_room()
        self._solves -= 1
        return allowed


class Sqp:
    """Improves `moves`, which the caller fills with a first guess."""

    def __init__(self, proposals: Proposals, smoothing: int) -> None:
        self._proposals, checker = proposals, proposals.checker
        tube, horizon = checker.tube, checker.horizon
        smoothing = min(smoothing, horizon)
        levels = sorted({max(free, smoothing) for free in _LEVELS})
        self._levels = [*(free for free in levels if 1.5 * free < horizon), horizon]
        self._level, self._is_accurate, self._may_guess_again = 0, False, False

        self.moves, points = np.zeros_like(checker.moves), np.zeros_like(checker.points)
        # Without saturation the rollout is smooth, and stable on an unstable plant.
        no_margins = np.full_like(checker.sizer.expected, -UNBOUNDED)
        self._roll_out = Kernel(
            rollout_function(tube, horizon),
            [checker.estimate, np.zeros(tube.model.n), self.moves, no_margins],
            [points],
        )
        self._qp = CondensedQp(checker, points, smoothing)

    def solve(
        self, request: Request, budget: Budget | None, smooth: bool = False
    ) -> tuple[AcceptedPlan, bool] | None:
        """An accepted plan, and whether it starts with the request."""
        proposals, moves = self._proposals, self.moves.ravel()
        target, wanted = proposals.actions.tamed(request.target), None if smooth else request
        self._level, last, accepted, unchecked = 0, None, None, False
        self._may_guess_again = proposals.checker.tube.is_costly
        for proximity in _PROXIMITIES:
            self._roll_out.run()
            self._qp.linearise()
            step = self._find_step(target, proximity, smooth, last, budget)
            if step is None:
                if last is None or accepted is not None or (budget and not budget.has_room()):
                    break
                # The last step left the range of its linearisation, so half of it is taken back.
                last.change[:] /= 2
                moves -= last.change
                continue
            moves += step.change
            last, found = step, proposals.submit(self.moves, wanted, self._is_worth_proving)
            unchecked = found is None and not self._is_accurate
            if found is not None and accepted is None and self._may_improve(found, wanted, step):
                accepted = found
            elif found is not None or (accepted is not None and self._is_accurate):
                return found or accepted
        return (proposals.submit(self.moves, wanted) if unchecked else None) or accepted

    def _find_step(
        self,
        target: list[float],
        proximity: float,
        smooth: bool,
        last: Step | None,
        budget: Budget | None,
    ) -> Step | None:
        """The solution of the finest QP that is worth solving and has one."""
        found, is_capped = None, budget is not None
        while budget is None or budget.spend():
            free = self._levels[self._level]
            step = self._qp.solve(free, target, proximity, smooth, found or last, is_capped)
            found = step or found
            if found is None and self._may_guess_again:
                self._guess_again()
            elif free < len(self.moves) and (step is None or self._needs_more(step, free)):
                self._level += 1
            else:
                break
        return found

    def _guess_again(self) -> None:
        """Guessed margins may leave no room where the true ones do, so prove the plan at hand."""
        self._may_guess_again, checker = False, self._proposals.checker
        checker.moves[...] = self.moves
        checker.check()
        checker.sizer.expect_as_proved(_LEAST_CAUTION)
        self._qp.linearise()

    def _needs_more(self, step: Step, free: int) -> bool:
        """Multipliers past the single moves mean that freeing more would lower the cost."""
        late = step.multipliers[free * self._qp.stage_size :]
        promise = _PROMISES[self._level > 0] * step.distance
        return step.distance > _NEGLIGIBLE and late.dot(late) > promise**2

    def _is_worth_proving(self) -> bool:
        self._is_accurate = self._qp.prediction_error() < _ACCURATE
        return self._is_accurate and self._proposals.screens.is_worth_proving()

    def _may_improve(
        self, found: tuple[AcceptedPlan, bool], request: Request | None, step: Step
    ) -> bool:
        """Whether an accepted plan is worth one more step."""
        if found[1]:
            return False
        checker = self._proposals.checker
        if checker.tube.is_costly:
            # The plan left room for guessed margins, and its own are now known.
            checker.sizer.expect_as_proved()
            if self._qp.unused_gain() > _WORTH_A_PROOF * step.distance:
                return True
        # A tiny correction may be the proximity term's doing.
        return self._proposals.is_near(self.moves[0].tolist(), request)
