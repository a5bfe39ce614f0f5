"""Enclosures of a function's Jacobian over a box."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..._model.graph import Graph
from ..._model.structure import dependence
from ..._native import Record, Routine
from ..._support.errors import CertificateError
from ..._support.symbolic import Evaluator, Shared, built_once, dense_function
from ..._support.validation import Array, Box
from .cells import CellEnclosure
from .continuity import first_jump
from .expansion import DOUBLE, Expandable
from .norms import norm_by_direction
from .rules import TINY
from .singularities import UnboundedError
from .tape import Tape

# Keeps the derivative of a Euclidean norm finite at zero; far below the rounding allowance.
NORM_FLOOR = 1e-30


class Slopes(NamedTuple):
    """Every Jacobian on a box lies in `middle +- radius`, and in one of the cells' intervals.

    On the box the values are at most `largest_value`, and float64 errs by at most `rounding`.
    """

    middle: Array
    radius: Array
    cell_middles: Array
    cell_radii: Array
    largest_value: Array
    rounding: Array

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
            np.concatenate([self.rounding, other.rounding]),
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
        bounds = norms + np.linalg.norm(abs(left) @ radii @ abs(right), 2, axis=(1, 2))
        if not np.isfinite(bounds).all():
            return math.inf
        return min(float(bounds.max()), norm_by_direction(exact, self.cell_radii, left, right))


class Map(Record, Shared):
    """A function of one stacked argument, in each form in which the proofs and planners need it.

    Attributes:
        value: Exactly the function that was traced.
        expandable: For bounds near a point, to the given `order`.
        smooth: The same with a floor under its norms, so that solvers can differentiate it.
        reads: Which arguments each output depends on, and `bends` which of them nonlinearly.
        curved_axes: The arguments in which it is not affine.
    """

    value: Routine
    expandable: Expandable

    def __init__(self, function: ca.Function, order: int = 1, domain: Array | None = None) -> None:
        self.name, traced = function.name(), Graph(function)
        point = ca.SX.sym("point", traced.n_inputs)
        self.graph = Graph(dense_function(self.name, [point], [traced.expression(point)]))
        self.expandable = Expandable(self.graph, order, domain)
        (self.reads, self.bends), self.curved_axes = dependence(self.graph), self.expandable.curved
        self.smooth = dense_function(self.name, [point], [traced.expression(point, NORM_FLOOR)])
        self.value = Routine(function)
        self.smooth_box: Array | None = None

    @property
    def is_affine(self) -> bool:
        return self.curved_axes.size == 0

    @built_once
    def jacobian(self) -> ca.Function:
        """`point -> ` the Jacobian, row by row."""
        point = ca.SX.sym("point", self.smooth.nnz_in())
        rows = ca.vec(ca.cse(ca.jacobian(self.smooth(point), point)).T)
        return dense_function(self.name, [point], [rows])

    @built_once
    def guiding_jacobian(self) -> ca.Function:
        """For searches: that at the nearest point of `smooth_box`, if there is such a box."""
        if self.smooth_box is None:
            return self.jacobian()
        point = ca.SX.sym("point", self.smooth.nnz_in())
        low, high = self.smooth_box[:, : point.numel()]
        return dense_function(
            self.name, [point], [self.jacobian()(ca.fmin(ca.fmax(point, low), high))]
        )

    def slope_at(self, point: Array) -> Array:
        return Evaluator(self.guiding_jacobian())(point).reshape(-1, len(point))

    def cells(self) -> CellEnclosure:
        """Raises `CertificateError` if the function may jump, as slopes then bound nothing."""
        jump = first_jump(self.graph)
        if jump is not None:
            raise CertificateError(
                f"{self.name} uses {jump} in a way that may make it jump, and the proofs need it "
                "continuous. Write a kink with fabs, fmin or fmax; smooth a jump with tanh, or "
                "leave it out and add its size to the noise."
            )
        return self._cells()

    @built_once
    def _cells(self) -> CellEnclosure:
        jacobian = Graph(self.jacobian())
        return CellEnclosure(Expandable(self.graph), Expandable(jacobian), Tape(jacobian))

    def enclose(
        self, box: Box, effort: float = 1.0, hull_only: bool = False, may_jump: bool = False
    ) -> Slopes:
        """Enclose the Jacobian on `box`. See `CellEnclosure` for `effort` and `hull_only`.

        If the function `may_jump`, only the sizes of its values and their rounding mean anything.
        """
        cells = (self._cells() if may_jump else self.cells())(box, effort, hull_only)
        if not cells.are_bounded().all():
            raise UnboundedError(self.name, self.expandable, cells)
        (low, high), largest = cells.slopes, np.abs(cells.values).max(axis=(0, 1))
        terms = np.abs(cells.slopes).max(axis=(0, 1)) @ np.abs(box).max(axis=0)
        rounding = cells.rounding.max(axis=0) + DOUBLE * (terms + largest) + TINY
        hull = _centred(low.min(axis=0), high.max(axis=0))
        return Slopes(*hull, *_centred(low, high), largest, rounding)


def _centred(low: Array, high: Array) -> Box:
    middle = (low + high) / 2
    return middle, np.maximum(abs(high - middle), abs(middle - low))
