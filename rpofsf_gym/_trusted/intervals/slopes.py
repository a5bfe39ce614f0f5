"""Enclosures of a function's first and second derivatives over a box."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._model.graph import Graph
from ..._support.errors import CertificateError
from ..._support.kernel import Shared, built_once, dense_function, sparse
from ..._support.validation import Array, Box
from .cells import CellEnclosure, Cells, NearbyMaximum


class Slopes(NamedTuple):
    """Every Jacobian on a box lies in `middle +- radius`, and in one of the cells' intervals."""

    middle: Array
    radius: Array
    cell_middles: Array
    cell_radii: Array
    largest_value: Array

    def above(self, other: "Slopes") -> "Slopes":
        """These Jacobians, cut to the columns of `other`, stacked on any of its Jacobians."""
        columns = other.middle.shape[1]

        def stacked(upper: Array, lower: Array) -> Array:
            lower = np.broadcast_to(lower, upper.shape[:-2] + lower.shape)
            return np.concatenate([upper[..., :columns], lower], axis=-2)

        return Slopes(
            stacked(self.middle, other.middle),
            stacked(self.radius, other.radius),
            stacked(self.cell_middles, other.middle),
            stacked(self.cell_radii, other.radius),
            np.concatenate([self.largest_value, other.largest_value]),
        )

    def norm(self, left: Array, right: Array) -> float:
        """Bound the spectral norm of `left @ J @ right` over the Jacobians' convex hull."""
        exact, radii = left @ self.cell_middles @ right, self.cell_radii.copy()
        weights = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=1))
        # A norm is convex, so the two widest entries can be taken exactly, at their ends.
        corners = exact[None]
        for entry in np.argsort((weights * radii.max(axis=0)).ravel())[-2:]:
            row, column = divmod(int(entry), radii.shape[2])
            end = radii[:, row, column, None, None] * np.outer(left[:, row], right[column])
            corners = np.concatenate([corners - end, corners + end])
            radii[:, row, column] = 0.0
        norms = np.linalg.norm(corners, 2, axis=(2, 3)).max(axis=0)
        return float((norms + np.linalg.norm(abs(left) @ radii @ abs(right), 2, axis=(1, 2))).max())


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
    def _slope_cells(self) -> CellEnclosure:
        point = ca.SX.sym("point", self.value.nnz_in())
        rows = ca.vec(self.jacobian(point).T)
        # Values are enclosed too: log(x) has a finite derivative where it is undefined.
        return CellEnclosure(self.name, point, ca.vertcat(self.value(point), rows), rows)

    def enclose(self, box: Box, effort: float = 1.0) -> Slopes:
        """Enclose the Jacobian on `box`, with a share `effort` of the usual number of cells."""
        low, high, _ = self._slope_cells()(box, effort)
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
    def _curvature(self) -> tuple[Cells, ca.DM] | None:
        """Cells of `d J[i, j] / d z[k]`, and their largest magnitudes; None if `J` may jump."""
        if self.is_affine or Graph(self.jacobian).first_jump() is not None:
            return None
        point = ca.SX.sym("point", self.value.nnz_in())
        hessians = ca.cse(ca.jacobian(ca.vec(self.jacobian(point)), point))
        entries = hessians.nz[:]
        cells = CellEnclosure(self.name, point, entries, entries)(self.domain, 0.5)
        bound = np.maximum(-cells.low, cells.high).max(axis=0)
        return (cells, ca.DM(hessians.sparsity(), bound)) if np.isfinite(bound).all() else None

    def curvature_nearby(self, radius: Array) -> NearbyMaximum:
        """Its rows are empty if the proofs use no curvature."""
        curvature = self._curvature()
        nothing = Cells(np.zeros((1, 0)), np.zeros((1, 0)), (1,) * len(radius))
        return NearbyMaximum(nothing if curvature is None else curvature[0], self.domain, radius)

    def linearise(
        self, point: ca.SX, reach: ca.SX, nearby: tuple[ca.SX, Array] | None = None
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return a slope at `point` and two bounds on its error, valid inside the domain.

        Within `reach` of the point, the Jacobian differs from the slope by at most the first
        bound, and its mean along a segment that starts at the point by at most the second.
        `nearby` is a row of `curvature_nearby` for this point, and the radius that it covers.
        """
        middle, radius = sparse(self.slopes.middle), sparse(self.slopes.radius)
        curvature = self._curvature()
        if curvature is None:
            return ca.SX(middle), ca.SX(radius), ca.SX(radius)
        slope, growth = self._sparse_jacobian(point), curvature[1] @ reach
        if nearby is not None:
            closer = ca.SX(curvature[1].sparsity(), nearby[0]) @ reach
            growth = ca.project(
                ca.if_else(ca.mmin(reach <= nearby[1]), closer, growth), growth.sparsity()
            )
        growth = ca.reshape(growth, slope.shape)
        anywhere = ca.project(ca.fabs(slope - middle) + radius, growth.sparsity())
        return slope, ca.fmin(growth, anywhere), ca.fmin(growth / 2, anywhere)

    def linearise_within(
        self, point: ca.SX, reach: ca.SX, nearby: ca.SX, largest: Array
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """`linearise` in fewer operations, for `reach <= largest`. `nearby` must cover that."""
        curvature = self._curvature()
        if curvature is None:
            return self.linearise(point, reach)
        slope = self._sparse_jacobian(point)
        growth = ca.reshape(ca.SX(curvature[1].sparsity(), nearby) @ reach, slope.shape)
        spread, mean_spread = ca.SX(growth), growth / 2
        # The whole domain's enclosure is the tighter bound only where the curvature is steep.
        most = (curvature[1] @ largest).full().reshape(slope.shape, order="F")
        for place in map(tuple, np.argwhere(most > self.slopes.radius).tolist()):
            anywhere = ca.fabs(slope[place] - self.slopes.middle[place]) + self.slopes.radius[place]
            spread[place] = ca.fmin(spread[place], anywhere)
            mean_spread[place] = ca.fmin(mean_spread[place], anywhere)
        return slope, spread, mean_spread


def _centred(low: Array, high: Array) -> Box:
    middle = (low + high) / 2
    return middle, np.maximum(high - middle, middle - low)
