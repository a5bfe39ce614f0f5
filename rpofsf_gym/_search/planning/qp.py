"""The condensed QP of one SQP step."""

import math
from typing import NamedTuple

import numpy as np

from ..._support.kernel import Kernel
from ..._support.validation import Array
from ..._trusted.checker import Checker
from .condensing import Condenser, move_shapes
from .linearisation import error_function, linearise_function, stage_weights
from .solver import Qp, solve, solve_by_likely_rows

_SMOOTHING_DECAY = 0.85
# From this many entries on, it pays to leave out rows; but not those of the first steps, which
# move the most.
_LARGE, _EARLY_STEPS = 5000, 10


class Step(NamedTuple):
    """A QP's solution.

    Attributes:
        change: Of all moves, flattened.
        multipliers: Of the bounds on the constrained quantities.
        distance: The root of twice the cost, in half-widths.
    """

    change: Array
    multipliers: Array
    distance: float


class CondensedQp:
    """Minimises the distance to a target action, over changes to the plan in `points`."""

    def __init__(self, checker: Checker, points: Array, smoothing: int) -> None:
        tube, model, self._points = checker.tube, checker.tube.model, points
        self._checked = checker.points
        self._n, self._m, self._smoothing = model.n, model.m, smoothing
        half = model.limits.half_width[model.n :]
        self._half, self._weights = half.tolist(), np.maximum((half / half.max()) ** 2, 1e-6)
        self._ending = tube.terminal.metric * model.limits.half_width[: model.n]
        self._condensers: dict[int, Condenser] = {}
        self._to_moves: dict[int, Array] = {}
        self._hessians: dict[tuple[int, float], Array] = {}

        weights, linearise = stage_weights(tube), linearise_function(tube, checker.horizon)
        self.stage_size = weights.shape[1]
        self._term_weights = weights.reshape(len(weights), -1)
        self._terms = np.zeros((checker.horizon, len(weights)))
        self._stages = np.zeros((checker.horizon, *weights.shape[1:]))
        self._upper, self._lower = np.zeros(linearise.nnz_out(1)), np.zeros(linearise.nnz_out(2))
        self._usual_rows = np.arange(len(self._upper)) < _EARLY_STEPS * self.stage_size
        self._usual_rows[-model.n :] = True
        self._linearise = Kernel(
            linearise,
            [points, checker.sizer.expected, checker.estimate],
            [self._terms, self._upper, self._lower],
        )
        self._prediction, self._multipliers = np.zeros_like(self._upper), np.zeros_like(self._upper)
        self._binding_steps, self._error = np.zeros(1), np.zeros(1)
        self._compare = Kernel(
            error_function(tube, checker.horizon),
            [points, checker.points, self._prediction, self._binding_steps],
            [self._error],
        )

    def linearise(self) -> None:
        self._linearise.run()
        self._terms.dot(self._term_weights, self._stages.reshape(len(self._terms), -1))

    def solve(
        self,
        free: int,
        target: list[float],
        proximity: float,
        smooth: bool,
        last: Step | None,
        at_once: bool,
    ) -> Step | None:
        """Solve with `free` single moves; the weight `proximity` holds later moves in place.

        `at_once` allows only one call of the solver.
        """
        condenser = self._condense(free)
        rows, hessian = condenser.responses, self._hessian(free, proximity)
        if smooth:
            hessian, gradient, constant = self._smooth_cost(hessian, rows, target)
        else:
            gradient, constant = np.zeros(len(hessian)), 0.0
            for k, half in enumerate(self._half):
                error = (self._points.item(self._n + k) - target[k]) / half
                gradient[k] = slope = self._weights.item(k) * error
                constant += slope * error
        start = None if last is None else last.multipliers
        qp = Qp(hessian, gradient, rows, self._upper, self._lower)
        if at_once or rows.size < _LARGE:
            solution = solve(qp, start)
        else:
            solution = solve_by_likely_rows(qp, start, self._usual_rows)
        if solution is None:
            return None
        amounts, cost, multipliers, self._prediction[...] = solution
        self._multipliers = multipliers
        distance = math.sqrt(max(2 * cost + constant, 0.0))
        return Step(self._to_moves[free].dot(amounts), multipliers, distance)

    def prediction_error(self) -> float:
        """How far the checker's states lie from the last solution's, up to the last that binds."""
        binding = self._multipliers.nonzero()[0]
        if not binding.size:
            return 0.0
        self._binding_steps[0] = (binding.item(-1) + self._n) // self.stage_size
        self._compare.run()
        return self._error.item()

    def unused_gain(self) -> float:
        """What the cost would fall by, if the checker's plan used up its room where that binds."""
        self._points[...] = self._checked
        self._linearise.run()
        multipliers = self._multipliers
        return float(multipliers.dot(np.where(multipliers > 0, self._upper, self._lower)))

    def _condense(self, free: int) -> Condenser:
        condenser = self._condensers.get(free)
        if condenser is None:
            shapes = move_shapes(len(self._stages), free)
            condenser = self._condensers[free] = Condenser(self._stages, self._ending, shapes)
            self._to_moves[free] = np.kron(shapes, np.diag(self._half)).astype(float)
        condenser.update()
        return condenser

    def _hessian(self, free: int, proximity: float) -> Array:
        hessian = self._hessians.get((free, proximity))
        if hessian is None:
            sizes = self._to_moves[free].sum(axis=0).reshape(-1, self._m) / self._half
            diagonal = proximity * sizes * np.minimum(self._weights, 100 * self._weights.min())
            diagonal[0] = max(proximity, 1.0) * self._weights
            hessian = np.diag(diagonal.ravel())
            if hessian.size <= 4096:
                self._hessians[free, proximity] = hessian
        return hessian

    def _smooth_cost(
        self, hessian: Array, rows: Array, target: list[float]
    ) -> tuple[Array, Array, float]:
        count = self._smoothing
        inputs = rows[np.add.outer(self.stage_size * np.arange(count), np.arange(self._m)).ravel()]
        errors = ((self._points[:count, self._n :] - target) / self._half).ravel()
        weights = np.outer(_SMOOTHING_DECAY ** np.arange(count), self._weights).ravel()
        later = inputs[self._m :]
        hessian = hessian + later.T @ (weights[self._m :, None] * later)
        return hessian, inputs.T @ (weights * errors), float(weights @ errors**2)
