"""A few SQP steps on a condensed problem, with as few free moves as the optimum needs."""

import math
import time
from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg.lapack import dtbtrs

from .._ipopt import logger
from .._kernel import Kernel
from .._proof.checker import AcceptedPlan, rollout_function
from .._validation import Array
from .actions import Request
from .condensing import UNBOUNDED, band_function, bounds_function, promise_function, stage_size
from .proposals import Proposals

_MAX_STEPS = 8
_FEWEST_MOVES = 6
# The weight that keeps later moves near the last iterate, against 1 for the action.
_PROXIMITY = 1e-5
# Stop when another step, or more free moves, promise less than this many half-widths.
_TOLERANCE = 2e-3
_SMOOTHING_DECAY = 0.85


class Budget:
    """A cap on the QPs, or on the time, of one step."""

    def __init__(self, solves: int | None, seconds: float | None) -> None:
        self._solves = math.inf if solves is None else solves
        self._deadline = math.inf if seconds is None else time.perf_counter() + seconds

    def spend(self) -> bool:
        self._solves -= 1
        return self._solves >= 0 and time.perf_counter() < self._deadline


class _Level(NamedTuple):
    """The constant data of the QP with a given number of free moves."""

    moves: int
    unit_changes: Array
    hessian: Array
    first_fixed_row: int


class Sqp:
    """Improves `moves`, which the caller fills with a first guess."""

    def __init__(self, proposals: Proposals, smoothing: int) -> None:
        self._proposals, checker = proposals, proposals.checker
        tube, horizon, model = checker.tube, checker.horizon, checker.tube.model
        self._n, self._m, self._stage = model.n, model.m, stage_size(tube)
        self._half = model.limits.half_width[model.n :].copy()
        self._weights = np.maximum((self._half / self._half.max()) ** 2, 1e-6)
        self._smoothing = min(smoothing, horizon)
        self._counts = [min(max(_FEWEST_MOVES, self._smoothing), horizon)]
        while self._counts[-1] < horizon:
            more = 4 * self._counts[-1]
            self._counts.append(more if 1.5 * more < horizon else horizon)
        self._levels: dict[int, _Level] = {}
        self._first_level = 0

        self.moves, self._points = np.zeros_like(checker.moves), np.zeros_like(checker.points)
        margins, estimate = checker.sizer.expected, checker.estimate
        band, bounds = band_function(tube, horizon), bounds_function(tube, horizon)
        self._band = np.zeros(band.size_out(0)[::-1])
        self._upper, self._lower, self._multipliers = (
            np.zeros(bounds.nnz_out(0)) for _ in range(3)
        )
        self._promise = np.zeros(1)
        # Without saturation the rollout is smooth, and stable on an unstable plant.
        unsaturated = [estimate, np.zeros(model.n), self.moves, np.full_like(margins, -UNBOUNDED)]
        self._linearise = (
            Kernel(rollout_function(tube, horizon), unsaturated, [self._points]),
            Kernel(band, [self._points, margins], [self._band]),
            Kernel(bounds, [self._points, margins, estimate], [self._upper, self._lower]),
        )
        self._assess = Kernel(
            promise_function(tube, horizon),
            [checker.points, margins, estimate, self._multipliers],
            [self._promise],
        )

    def reset(self) -> None:
        self._first_level = 0

    def solve(
        self, request: Request, budget: Budget | None, smooth: bool = False
    ) -> tuple[AcceptedPlan, bool] | None:
        """The best accepted plan, and whether it starts with the request."""
        target = np.array(self._proposals.actions.tamed(request.target))
        best, index = None, self._first_level
        self._first_level = 0
        for _ in range(_MAX_STEPS):
            for kernel in self._linearise:
                kernel.run()
            while True:
                if budget is not None and not budget.spend():
                    return best
                level = self._level(index)
                answer = self._solve_qp(level, target, smooth)
                if answer is not None:
                    change, multipliers, distance = answer
                    # Multipliers past the free moves mean that freeing more would help.
                    late = multipliers[level.first_fixed_row :]
                    if distance < _TOLERANCE or late.dot(late) < (_TOLERANCE * distance) ** 2:
                        break
                if index + 1 == len(self._counts):
                    break
                index += 1
            if answer is None:
                return best
            self.moves[: level.moves] += change.reshape(-1, self._m) * self._half
            accepted = self._proposals.submit(self.moves, None if smooth else request)
            if accepted is not None:
                best = accepted
                if best[1]:
                    break
                self._multipliers[...] = multipliers
                self._assess.run()
                if not self._promise.item() > _TOLERANCE * distance:
                    break
        return best

    def _level(self, index: int) -> _Level:
        if index not in self._levels:
            count, n, m = self._counts[index], self._n, self._m
            changes = np.zeros((len(self._band), count * m), order="F")
            changes[self._input_rows(count) + n, np.arange(count * m)] = 1.0
            diagonal = np.full(count * m, _PROXIMITY * self._weights.min())
            diagonal[:m] = self._weights
            self._levels[index] = _Level(count, changes, np.diag(diagonal), count * self._stage)
        return self._levels[index]

    def _input_rows(self, count: int) -> Array:
        return np.add.outer(self._stage * np.arange(count), np.arange(self._m)).ravel()

    def _solve_qp(
        self, level: _Level, target: Array, smooth: bool
    ) -> tuple[Array, Array, float] | None:
        """The change of the free moves, the multipliers, and the root of twice the cost."""
        responses = dtbtrs(self._band.T, level.unit_changes, "L", "N", "U")[0]
        rows = np.ascontiguousarray(responses[self._n :])
        if smooth:
            hessian, gradient, constant = self._smooth_cost(level, rows, target)
        else:
            error = (self.moves[0] - target) / self._half
            hessian, gradient = level.hessian, np.zeros(len(level.hessian))
            gradient[: self._m] = weighted = self._weights * error
            constant = weighted.dot(error)
        try:
            change, cost, flag, details = daqp.solve(
                hessian, gradient, rows, self._upper, self._lower
            )
        except Exception:
            # Safety must not depend on a solver, so no failure of one may end the step.
            logger.debug("DAQP raised", exc_info=True)
            return None
        if flag != 1 or not change.dot(change) < UNBOUNDED:
            return None
        return change, details["lam"], math.sqrt(max(2 * cost + constant, 0.0))

    def _smooth_cost(self, level: _Level, rows: Array, target: Array) -> tuple[Array, Array, float]:
        count = self._smoothing
        inputs = rows[self._input_rows(count)]
        errors = ((self._points[:count, self._n :] - target) / self._half).ravel()
        weights = np.outer(_SMOOTHING_DECAY ** np.arange(count), self._weights).ravel()
        hessian = inputs.T @ (weights[:, None] * inputs)
        hessian += _PROXIMITY * self._weights.min() * np.eye(len(level.hessian))
        return hessian, inputs.T @ (weights * errors), float(weights @ errors**2)
