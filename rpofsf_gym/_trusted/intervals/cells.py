"""Enclosing a function and its Jacobian on a grid of cells that covers a box.

Each is enclosed twice on a cell, and what both allow is kept. Interval arithmetic is the tighter
on a wide cell. The expansion around the cell's middle keeps what cancels, and is off only by the
square of the cell's width. At full effort, cells on which both fail are halved.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._choices.grids import cell_budget, even_cuts, narrowing_cuts, needs_no_cuts
from ..._native import Indices, Matrix, Record, entry, machine_code
from ..._support.signals import deliver_signals
from ..._support.validation import Array, Box
from .expansion import Expandable, Expansion, carry_residuals, expand
from .tape import Tape, output_bounds, propagate

# The most cells that may be halved in all, and the most times for each.
_MOST_HALVED, _DEEPEST = 2000, 40


class Cells(NamedTuple):
    """Bounds with a first axis over the cells. They are infinite where nothing is proved.

    Attributes:
        boxes: The cells' lowest and highest corners.
        values: Of the function.
        slopes: Of its Jacobian.
        rounding: On the error of evaluating it in float64.
    """

    boxes: Box
    values: Box
    slopes: Box
    rounding: Array

    def are_bounded(self) -> Any:
        parts = *self.values, *self.slopes, self.rounding
        return np.all([np.isfinite(p).all(axis=tuple(range(1, p.ndim))) for p in parts], axis=0)

    def where(self, chosen: Any) -> "Cells":
        boxes, values, slopes = ((low[chosen], high[chosen]) for low, high in self[:3])
        return Cells(boxes, values, slopes, self.rounding[chosen])


def _joined(fields: Any) -> Any:
    if isinstance(fields[0], tuple):
        return tuple(np.concatenate(ends) for ends in zip(*fields, strict=True))
    return np.concatenate(fields)


class CellEnclosure:
    """`(box, effort) -> Cells` for one function."""

    def __init__(self, function: Expandable, jacobian: Expandable, fused_jacobian: Tape) -> None:
        self._function, self._jacobian, self._fused = function, jacobian, fused_jacobian
        self._budget = cell_budget(8 * len(fused_jacobian) + jacobian.work)

    def __call__(self, box: Box, effort: float = 1.0, hull_only: bool = False) -> Cells:
        """Spend a share `effort` of the usual number of cells.

        With `hull_only`, spend just one where more would barely narrow the bounds on the whole box.
        """
        axes = self._function.curved
        effort = 0.0 if hull_only and effort > 0 and needs_no_cuts(box, axes, self.on) else effort
        lows, highs = _grid(box, narrowing_cuts(box, axes, self._budget * effort, self.on))
        parts, allowed = [self.on(lows, highs)], _MOST_HALVED
        for _ in range(_DEEPEST if len(axes) and effort >= 1 else 0):
            is_bounded = parts[-1].are_bounded()
            allowed -= (~is_bounded).sum()
            if is_bounded.all() or allowed < 0:
                break
            lows, highs = (end[~is_bounded] for end in parts[-1].boxes)
            middles = lows / 2 + highs / 2
            if not self.on(middles, middles).are_bounded().all():
                break
            parts[-1:] = parts[-1].where(is_bounded), self._halved(lows, highs, box)
        cells = Cells(*(_joined(fields) for fields in zip(*parts, strict=True)))
        if len(cells.rounding) == 1:
            return cells
        # So more effort never gives wider bounds than none.
        (low, high), (least, most) = cells.slopes, self.on(box[0][None], box[1][None]).slopes
        return cells._replace(slopes=(np.maximum(low, least), np.minimum(high, most)))

    def on(self, lows: Array, highs: Array) -> Cells:
        deliver_signals()
        values, slopes = (_Bounds(f, lows, highs) for f in (self._function, self._jacobian))
        for bounds in (values, slopes):
            machine_code(_bound_each)(bounds)
        low, high = self._fused.enclose(lows, highs)
        shape = (*values.lowest.shape, lows.shape[1])
        low, high = np.maximum(low, slopes.lowest), np.minimum(high, slopes.highest)
        ends = values.lowest, values.highest
        return Cells(
            (lows, highs), ends, (low.reshape(shape), high.reshape(shape)), values.rounding
        )

    def _halved(self, lows: Array, highs: Array, box: Box) -> Cells:
        """Each cell's two halves along the axis where that bounds most, or else the widest."""
        axes, count = self._function.curved, len(lows)
        is_cut = np.eye(lows.shape[1], dtype=bool)[axes][:, None]
        middles = lows / 2 + highs / 2
        starts = np.stack(np.broadcast_arrays(lows, np.where(is_cut, middles, lows)), axis=1)
        ends = np.stack(np.broadcast_arrays(np.where(is_cut, middles, highs), highs), axis=1)
        halves = self.on(starts.reshape(-1, lows.shape[1]), ends.reshape(-1, lows.shape[1]))
        widths = (highs - lows)[:, axes].T / (box[1] - box[0] + 1e-300)[axes, None]
        scores = halves.are_bounded().reshape(len(axes), 2, count).sum(axis=1) + widths / 2
        is_chosen = np.arange(len(axes))[:, None, None] == scores.argmax(axis=0)
        return halves.where(np.broadcast_to(is_chosen, (len(axes), 2, count)).ravel())


def value_bounds(function: Expandable, box: Box) -> Box:
    """Bounds on a function's values alone; infinite where it may be undefined."""
    counts = even_cuts(box, function.curved, cell_budget(20 * len(function.tape)))
    bounds = _Bounds(function, *_grid(box, counts))
    machine_code(_bound_each)(bounds)
    return bounds.lowest.min(axis=0), bounds.highest.max(axis=0)


def _grid(box: Box, counts: Indices) -> Box:
    axes = np.flatnonzero(counts > 1)
    places = np.indices(counts[axes].tolist() or [1]).reshape(max(len(axes), 1), -1)
    lows, highs = (np.tile(end, (places.shape[1], 1)) for end in box)
    for axis, place in zip(axes, places, strict=False):
        edges = np.linspace(box[0][axis], box[1][axis], counts[axis] + 1)
        lows[:, axis], highs[:, axis] = edges[place], edges[place + 1]
    return lows, highs


class _Bounds(Record):
    expansion: Expansion
    lows: Matrix
    highs: Matrix
    lowest: Matrix
    highest: Matrix
    rounding: Matrix

    def __init__(self, function: Expandable, lows: Array, highs: Array) -> None:
        self.expansion, self.lows, self.highs = Expansion(function), lows, highs
        self.lowest, self.highest, self.rounding = np.zeros(
            (3, len(lows), len(function.tape.outputs))
        )


@entry
def _bound_each(bounds: _Bounds) -> None:
    expansion, intervals = bounds.expansion, bounds.expansion.intervals
    function, point, reach = expansion.function, expansion.point, expansion.reach
    first, errors = len(expansion.values) - len(function.kinds), expansion.residuals
    for cell in range(len(bounds.lows)):
        low, high = bounds.lows[cell], bounds.highs[cell]
        for i in range(len(point)):
            point[i] = low[i] / 2 + high[i] / 2
            reach[i] = max(high[i] - point[i], point[i] - low[i])
        is_expanded = expand(expansion)
        for i in range(len(point)):
            intervals.low[i], intervals.high[i] = low[i], high[i]
        propagate(intervals)
        for output in range(len(expansion.value)):
            least, most = output_bounds(intervals, output)
            extent = expansion.remainder[output]
            for i in range(len(point)):
                extent += abs(expansion.slope[output, i]) * reach[i]
            if extent < math.inf:
                least = max(least, expansion.value[output] - extent)
                most = min(most, expansion.value[output] + extent)
            bounds.lowest[cell, output], bounds.highest[cell, output] = least, most

        # Each node rounds by a share of its size on the cell, which the adjoints carry on.
        if not is_expanded:
            for i in range(len(point)):
                reach[i] = 0.0
            expand(expansion)
            for i in range(len(point)):
                intervals.low[i], intervals.high[i] = low[i], high[i]
            propagate(intervals)
        for node in range(first, len(errors)):
            size = max(-intervals.low[node], intervals.high[node])
            near = abs(expansion.values[node]) + expansion.spans[node] + expansion.slips[node]
            size = near if is_expanded and not size < near else size
            errors[node] = function.roundings[node - first] * size
        carry_residuals(expansion)
        for output in range(len(expansion.value)):
            bounds.rounding[cell, output] = expansion.totals[output]
