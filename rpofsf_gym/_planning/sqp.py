"""A few SQP steps, with as few free moves as the optimum needs."""

import math
import time

import numpy as np

from .._kernel import Kernel
from .._proof.checker import AcceptedPlan, rollout_function
from .._validation import Array
from .actions import Request
from .condensing import UNBOUNDED, stage_size
from .proposals import Proposals
from .qp import CondensedQp, Step

_FEWEST_MOVES = 12
# For each step, the weight that holds later moves in place, against 1 for the action. It stands
# in for the curvature that the QP lacks, and its rise ends any cycling.
_PROXIMITIES = (1e-5, 1e-4, 1e-4, 1e-3, 1e-2, 1e-2, 1e-1, 1e-1, 1.0, 1.0, 1.0, 1.0)
# In half-widths: a gain too small to free more moves for, and an error too small to step again.
_NEGLIGIBLE, _ACCURATE = 4e-3, 2e-3


class Budget:
    """A cap on the QPs, or on the time, of one step."""

    def __init__(self, solves: int | None, seconds: float | None) -> None:
        self._solves = math.inf if solves is None else solves
        self._deadline = math.inf if seconds is None else time.perf_counter() + seconds

    def spend(self) -> bool:
        self._solves -= 1
        return self._solves >= 0 and time.perf_counter() < self._deadline


class Sqp:
    """Improves `moves`, which the caller fills with a first guess."""

    def __init__(self, proposals: Proposals, smoothing: int) -> None:
        self._proposals, checker = proposals, proposals.checker
        tube, horizon, model = checker.tube, checker.horizon, checker.tube.model
        self._n, self._stage = model.n, stage_size(tube)
        self._half, self._input_half = model.limits.half_width, model.limits.half_width[model.n :]
        smoothing = min(smoothing, horizon)
        fewest = max(_FEWEST_MOVES, smoothing)
        self._levels = [fewest] if 1.5 * fewest < horizon else []
        self._levels += [moves for moves in (44, 128) if 2 * fewest <= moves <= 0.7 * horizon]
        self._levels.append(horizon)

        self.moves, self._points = np.zeros_like(checker.moves), np.zeros_like(checker.points)
        # Without saturation the rollout is smooth, and stable on an unstable plant.
        no_margins = np.full_like(checker.sizer.expected, -UNBOUNDED)
        self._roll_out = Kernel(
            rollout_function(tube, horizon),
            [checker.estimate, np.zeros(model.n), self.moves, no_margins],
            [self._points],
        )
        self._qp = CondensedQp(checker, self._points, smoothing)

    def solve(
        self, request: Request, budget: Budget | None, smooth: bool = False
    ) -> tuple[AcceptedPlan, bool] | None:
        """An accepted plan, and whether it starts with the request."""
        target = np.array(self._proposals.actions.tamed(request.target))
        wanted, level, step, unchecked = None if smooth else request, 0, None, False
        accepted = None
        self._roll_out.run()
        for proximity in _PROXIMITIES:
            self._qp.linearise.run()
            while budget is None or budget.spend():
                moves = self._levels[level]
                step = self._qp.solve(moves, target, proximity, smooth, step)
                if moves == len(self.moves) or (step and not self._needs_more(step, moves)):
                    break
                level += 1
            else:
                break
            if step is None:
                break
            self.moves[:moves] += step.change.reshape(moves, -1) * self._input_half
            before = self._points[1:-1, : self._n].copy()
            self._roll_out.run()
            unchecked = not self._was_accurate(step, before)
            if not unchecked:
                found = self._proposals.submit(self.moves, wanted)
                # A tiny correction may be the proximity term's doing. One more step removes it.
                if found is not None and accepted is None and self._just_misses(found, wanted):
                    accepted = found
                elif found is not None or accepted is not None:
                    return found or accepted
        return (self._proposals.submit(self.moves, wanted) if unchecked else None) or accepted

    def _just_misses(self, found: tuple[AcceptedPlan, bool], request: Request | None) -> bool:
        return not found[1] and self._proposals.is_near(self.moves[0].tolist(), request)

    def _needs_more(self, step: Step, moves: int) -> bool:
        """Multipliers past the free moves mean that freeing more would lower the cost."""
        late = step.multipliers[moves * self._stage :]
        # The larger the problem already is, the less of that promise comes true.
        promise = _NEGLIGIBLE * step.distance * (1 if moves == self._levels[0] else 100)
        return step.distance > _NEGLIGIBLE and late.dot(late) > promise**2

    def _was_accurate(self, step: Step, before: Array) -> bool:
        """Whether the states moved as predicted, up to the last constraint that binds."""
        binding = step.multipliers.nonzero()[0]
        count = min((binding[-1] + self._n) // self._stage, len(before)) if binding.size else 0
        if count == 0:
            return True
        start = self._stage - self._n
        predicted = step.prediction[start : start + count * self._stage].reshape(count, -1)
        moved = (self._points[1 : count + 1, : self._n] - before[:count]) / self._half[: self._n]
        return bool(abs(moved - predicted[:, : self._n]).max() < _ACCURATE)
