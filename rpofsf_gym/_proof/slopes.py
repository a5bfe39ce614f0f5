"""Enclosures of a function's first and second derivatives over a box."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._errors import CertificateError
from .._kernel import Evaluator, Shared, built_once, dense_function
from .._validation import Array, Box
from .graph import Graph
from .intervals import interval_extension

# Interval operations to spend on one enclosure, and the most cells to spend them on.
_WORK = 1.5e8
_MAX_CELLS = 4096


class Slopes(NamedTuple):
    """Every Jacobian on a box lies in `middle +- radius`, and in one of the cells' intervals."""

    middle: Array
    radius: Array
    cell_middles: Array
    cell_radii: Array
    largest_value: Array

    def norm(self, left: Array, right: Array, shift: Array | float = 0.0) -> float:
        """Bound the spectral norm of `left @ J @ right + shift` over the Jacobians' convex hull."""
        exact = left @ self.cell_middles @ right + shift
        loose = abs(left) @ self.cell_radii @ abs(right)
        norms = np.linalg.norm(exact, 2, axis=(1, 2)) + np.linalg.norm(loose, 2, axis=(1, 2))
        return float(norms.max())


class _CellEnclosure:
    """Encloses `expression` on a grid whose cells are cut where that narrows it most."""

    def __init__(self, name: str, point: ca.SX, expression: ca.SX, steering: ca.SX) -> None:
        self._function = interval_extension(dense_function(name, [point], [expression]))
        self.axes = np.flatnonzero(ca.which_depends(steering, point, 1, False))
        self._budget = min(_MAX_CELLS, _WORK / self._function.n_instructions())

    def __call__(self, box: Box, effort: float = 1.0) -> Box:
        evaluate = Evaluator(self._function)
        counts = self._cuts(evaluate, box, self._budget * effort)
        edges = [np.linspace(low, high, k + 1) for low, high, k in zip(*box, counts, strict=True)]
        cells = np.indices(counts[self.axes].tolist() or [1])
        cells = cells.reshape(len(cells), -1)
        lows, highs = (np.tile(end, (cells.shape[1], 1)) for end in box)
        for axis, position in zip(self.axes, cells, strict=False):
            lows[:, axis], highs[:, axis] = edges[axis][position], edges[axis][position + 1]
        low, high = np.hsplit(np.array(list(map(evaluate, lows, highs))), 2)
        return low, high

    def _cuts(self, evaluate: Evaluator, box: Box, budget: float) -> Any:
        low, high = box
        counts = np.ones(low.size, dtype=int)
        probes = np.random.default_rng(0).random((3, low.size))

        def widths(trial: Any) -> Array:
            size = (high - low) / trial
            corners = low + probes * (high - low - size)
            bounds = np.array([evaluate(corner, corner + size) for corner in corners])
            lower, upper = np.hsplit(bounds, 2)
            return np.asarray((upper - lower).sum(axis=0))

        while self.axes.size and 2 * counts.prod() <= budget:
            trials = [counts * (1 + (np.arange(low.size) == axis)) for axis in self.axes]
            narrowed = np.array([widths(trial) for trial in trials])
            if np.isfinite(narrowed).all():
                counts = trials[(narrowed / (narrowed.max(axis=0) + 1e-300)).sum(axis=1).argmin()]
            else:
                counts = trials[counts[self.axes].argmin()]
        return counts


class Map(Shared):
    """A continuous function on a box, with what the proofs need to know of its derivatives.

    Attributes:
        value: `point -> value`, where `point` stacks the arguments of the traced function.
        jacobian: `point -> Jacobian`.
        slopes: The enclosure of the Jacobian over the whole domain.
    """

    def __init__(self, function: ca.Function, domain: Box) -> None:
        self.name, self.domain = function.name(), domain
        graph = Graph(function)
        point = ca.SX.sym("point", graph.n_inputs)
        value = graph.expression(point)
        self.value = dense_function(self.name, [point], [value])
        jacobian = ca.cse(ca.jacobian(value, point))
        self.jacobian = dense_function(self.name, [point], [jacobian])
        self._sparse_jacobian = ca.Function(self.name, [point], [jacobian])
        jump = graph.first_jump()
        if jump is not None:
            raise CertificateError(
                f"{self.name} uses {jump} in a way that may make it jump, and the proofs need it "
                "continuous. Write a kink with fabs, fmin or fmax; smooth a jump with tanh, or "
                "leave it out and add its size to the noise."
            )
        self.slopes = self.enclose(domain)

    @property
    def is_affine(self) -> bool:
        return self.curved_axes.size == 0

    @property
    def curved_axes(self) -> Any:
        """The arguments on which the Jacobian depends."""
        return self._slope_cells().axes

    @built_once
    def _slope_cells(self) -> _CellEnclosure:
        point = ca.SX.sym("point", self.value.nnz_in())
        rows = ca.vec(self.jacobian(point).T)
        # Values are enclosed too: log(x) has a finite derivative where it is undefined.
        return _CellEnclosure(self.name, point, ca.vertcat(self.value(point), rows), rows)

    def enclose(self, box: Box, effort: float = 1.0) -> Slopes:
        """Enclose the Jacobian on `box`, with a share `effort` of the usual number of cells."""
        low, high = self._slope_cells()(box, effort)
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            raise CertificateError(
                f"{self.name} or its derivative cannot be bounded inside the bounds: it may "
                "divide by zero, or reach the edge of the range of sqrt, log, tan or the like. "
                "Narrow state_bounds or input_bounds so that they exclude such points."
            )
        size = self.value.nnz_out()
        largest = np.maximum(-low[:, :size], high[:, :size]).max(axis=0)
        low, high = (end[:, size:].reshape(len(end), size, -1) for end in (low, high))
        return Slopes(*_centred(low.min(axis=0), high.max(axis=0)), *_centred(low, high), largest)

    @built_once
    def _curvature(self) -> Array | None:
        """Bounds on `|d J[i, j] / d z[k]|` over the domain, or None if the Jacobian may jump."""
        if Graph(self.jacobian).first_jump() is not None:
            return None
        point = ca.SX.sym("point", self.value.nnz_in())
        hessians = ca.vec(ca.cse(ca.jacobian(ca.vec(self.jacobian(point)), point)).T)
        low, high = _CellEnclosure(self.name, point, hessians, hessians)(self.domain, 0.5)
        bound = np.maximum(-low, high).max(axis=0).reshape(-1, point.numel())
        return bound if np.isfinite(bound).all() else None

    def linearise(self, point: ca.SX, reach: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return a slope at `point` and two bounds on its error, valid inside the domain.

        Within `reach` of the point, the Jacobian differs from the slope by at most the first
        bound, and its mean along a segment that starts at the point by at most the second.
        """
        middle, radius = (ca.sparsify(ca.DM(matrix)) for matrix in self.slopes[:2])
        curvature = None if self.is_affine else self._curvature()
        if curvature is None:
            return ca.SX(middle), ca.SX(radius), ca.SX(radius)
        slope = self._sparse_jacobian(point)
        growth = ca.reshape(ca.sparsify(ca.DM(curvature)) @ reach, slope.shape)
        anywhere = ca.project(ca.fabs(slope - middle) + radius, growth.sparsity())
        return slope, ca.fmin(growth, anywhere), ca.fmin(growth / 2, anywhere)


def _centred(low: Array, high: Array) -> Box:
    middle = (low + high) / 2
    return middle, np.maximum(high - middle, middle - low)
