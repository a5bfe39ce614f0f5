"""The condensed QP of one SQP step."""

import math
from typing import Any, NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from .._ipopt import logger
from .._kernel import Kernel
from .._proof.checker import Checker
from .._validation import Array
from .condensing import UNBOUNDED, linearise_function, stage_size

_SMOOTHING_DECAY = 0.85


class Step(NamedTuple):
    """A QP's solution, in half-widths.

    Attributes:
        change: Of the free moves.
        prediction: The change that the linearisation predicts for every constrained quantity.
        multipliers: Of the bounds on those quantities.
        distance: The root of twice the cost.
    """

    change: Array
    prediction: Array
    multipliers: Array
    distance: float


class CondensedQp:
    """Minimises the distance to a target action, over the first moves of the plan in `points`."""

    def __init__(self, checker: Checker, points: Array, smoothing: int) -> None:
        model, self._points = checker.tube.model, points
        self._n, self._m, self._stage = model.n, model.m, stage_size(checker.tube)
        self._half = model.limits.half_width[model.n :].copy()
        self._weights = np.maximum((self._half / self._half.max()) ** 2, 1e-6)
        self._smoothing = smoothing
        self._unit_changes: dict[int, Array] = {}
        self._hessians: dict[tuple[int, float], Array] = {}

        linearise = linearise_function(checker.tube, checker.horizon)
        self._band = np.zeros(linearise.size_out(0)[::-1])
        self._upper, self._lower = np.zeros(linearise.nnz_out(1)), np.zeros(linearise.nnz_out(2))
        self.linearise = Kernel(
            linearise,
            [points, checker.sizer.expected, checker.estimate],
            [self._band, self._upper, self._lower],
        )

    def solve(
        self, moves: int, target: Array, proximity: float, smooth: bool, last: Step | None
    ) -> Step | None:
        """Solve with `moves` free moves, held near their values with the weight `proximity`."""
        rows = self._responses(moves)
        hessian = self._hessian(moves, proximity)
        if smooth:
            hessian, gradient, constant = self._smooth_cost(hessian, rows, target)
        else:
            error = (self._points[0, self._n :] - target) / self._half
            gradient = np.zeros(len(hessian))
            gradient[: self._m] = weighted = self._weights * error
            constant = weighted.dot(error)
        start: dict[str, Any] = {} if last is None else {"dual_start": last.multipliers}
        try:
            change, cost, flag, details = daqp.solve(
                hessian, gradient, rows, self._upper, self._lower, **start
            )
            if flag != 1 or not change.dot(change) < UNBOUNDED:
                return None
            distance = math.sqrt(max(2 * cost + constant, 0.0))
            return Step(change, rows.dot(change), details["lam"], distance)
        except Exception:
            # Safety must not depend on a solver, so no failure of one may end the step.
            logger.debug("DAQP raised", exc_info=True)
            return None

    def _input_rows(self, count: int) -> NDArray[np.intp]:
        return np.add.outer(self._stage * np.arange(count), np.arange(self._m)).ravel()

    def _responses(self, moves: int) -> Array:
        if moves not in self._unit_changes:
            changes = np.zeros((len(self._band), moves * self._m), order="F")
            changes[self._input_rows(moves) + self._n, np.arange(moves * self._m)] = 1.0
            self._unit_changes[moves] = changes
        responses = dtbtrs(self._band.T, self._unit_changes[moves], "L", "N", "U")[0]
        # DAQP misreads any other memory layout.
        return np.ascontiguousarray(responses[self._n :])

    def _hessian(self, moves: int, proximity: float) -> Array:
        hessian = self._hessians.get((moves, proximity))
        if hessian is None:
            diagonal = proximity * np.tile(
                np.minimum(self._weights, 100 * self._weights.min()), moves
            )
            diagonal[: self._m] = self._weights
            hessian = np.diag(diagonal)
            if hessian.size <= 4096:
                self._hessians[moves, proximity] = hessian
        return hessian

    def _smooth_cost(
        self, hessian: Array, rows: Array, target: Array
    ) -> tuple[Array, Array, float]:
        count = self._smoothing
        inputs = rows[self._input_rows(count)]
        errors = ((self._points[:count, self._n :] - target) / self._half).ravel()
        weights = np.outer(_SMOOTHING_DECAY ** np.arange(count), self._weights).ravel()
        later = inputs[self._m :]
        hessian = hessian + later.T @ (weights[self._m :, None] * later)
        return hessian, inputs.T @ (weights * errors), float(weights @ errors**2)
