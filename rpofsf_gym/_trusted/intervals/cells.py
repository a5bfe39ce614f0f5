"""Enclosing a function on a grid of cells that covers a box."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._support.kernel import Evaluator, dense_function
from ..._support.validation import Array, Box
from .arithmetic import interval_extension

# Interval operations to spend on one enclosure, and the most cells to spend them on.
_WORK = 1.5e8
_MAX_CELLS = 4096


class Cells(NamedTuple):
    """Bounds with one row per cell, in C order, and the number of cells along each axis."""

    low: Array
    high: Array
    counts: tuple[int, ...]


class CellEnclosure:
    """Encloses `expression` on a grid whose cells are cut where that narrows it most."""

    def __init__(self, name: str, point: ca.SX, expression: ca.SX, steering: ca.SX) -> None:
        self._function = interval_extension(dense_function(name, [point], [expression]))
        self.axes = np.flatnonzero(ca.which_depends(steering, point, 1, False))
        self._budget = min(_MAX_CELLS, _WORK / self._function.n_instructions())

    def __call__(self, box: Box, effort: float = 1.0) -> Cells:
        evaluate = Evaluator(self._function)
        counts = self._cuts(evaluate, box, self._budget * effort)
        edges = [np.linspace(low, high, k + 1) for low, high, k in zip(*box, counts, strict=True)]
        cells = np.indices(counts[self.axes].tolist() or [1])
        cells = cells.reshape(len(cells), -1)
        lows, highs = (np.tile(end, (cells.shape[1], 1)) for end in box)
        for axis, position in zip(self.axes, cells, strict=False):
            lows[:, axis], highs[:, axis] = edges[axis][position], edges[axis][position + 1]
        low, high = np.hsplit(np.array(list(map(evaluate, lows, highs))), 2)
        return Cells(low, high, tuple(counts.tolist()))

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


class NearbyMaximum:
    """Bounds the magnitudes of `cells` within `radius` of any point of the box.

    Attributes:
        table: The bounds, with one row per cell.
        cell: `point -> ` its row.
    """

    def __init__(self, cells: Cells, box: Box, radius: Array) -> None:
        counts = np.array(cells.counts)
        width = (box[1] - box[0]) / counts
        table = np.maximum(-cells.low, cells.high).reshape(*cells.counts, cells.low.shape[1])
        neighbours = np.ceil(radius / width).astype(int)
        point, row = ca.SX.sym("point", len(counts)), ca.SX(0)
        for axis in np.flatnonzero(counts > 1).tolist():
            table = maximum_filter1d(table, 2 * neighbours[axis] + 1, axis, mode="nearest")
            place = ca.floor((point[axis] - box[0][axis]) / width[axis])
            row = row * counts[axis] + ca.fmin(ca.fmax(place, 0), counts[axis] - 1)
        self.table: Array = table.reshape(cells.low.shape)
        self.cell = dense_function("cell", [point], [row])
        covers_all = neighbours >= counts - 1
        self.radius: Array = np.where(covers_all, np.inf, (neighbours - 1e-6) * width)
