"""Enclosing a function and its Jacobian on a grid of cells that covers a box.

Each cell has two enclosures of the Jacobian, and keeps what both allow. One evaluates the
Jacobian's graph in intervals, and is the tighter on a wide cell. The other is centred: the slope
at the cell's middle, plus the `defect` of each node, carried to the outputs as in `expansion`:

    defect = variation_a * |d a / d z| + variation_b * |d b / d z|
"""

from typing import Any, NamedTuple

import numpy as np

from ..._native import Matrix, Record, Stack, Vector, entry, machine_code, native
from ..._support.validation import Array, Box
from .expansion import DOUBLE, Expandable, Expansion, expand
from .tape import Tape, output_bounds, propagate

# Interval operations to spend on one enclosure, and the most cells to spend them on.
_WORK = 1e7
_MAX_CELLS = 4096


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
        return np.all([np.isfinite(p).reshape(len(p), -1).all(axis=1) for p in parts], axis=0)


class CellEnclosure:
    """Cuts the cells along the axes where that narrows the Jacobian's enclosure most."""

    def __init__(self, jacobian: Tape, expandable: Expandable) -> None:
        self._jacobian, self._expandable = jacobian, expandable
        self._budget = min(_MAX_CELLS, _WORK / len(jacobian))

    def __call__(self, box: Box, effort: float = 1.0) -> Cells:
        counts, axes = self._cuts(box, self._budget * effort), self._expandable.curved
        places = np.indices(counts[axes].tolist() or [1]).reshape(max(len(axes), 1), -1)
        lows, highs = (np.tile(end, (places.shape[1], 1)) for end in box)
        for axis, place in zip(axes, places, strict=False):
            edges = np.linspace(box[0][axis], box[1][axis], counts[axis] + 1)
            lows[:, axis], highs[:, axis] = edges[place], edges[place + 1]
        return self.on(lows, highs)

    def on(self, lows: Array, highs: Array) -> Cells:
        centred = _Centred(Expansion(self._expandable), lows, highs)
        machine_code(_centre_each)(centred)
        low, high = (
            end.reshape(centred.slopes.shape) for end in self._jacobian.enclose(lows, highs)
        )
        with np.errstate(invalid="ignore"):
            # Either enclosure is valid alone, so a NaN in one may be dropped.
            low = np.fmax(low, centred.slopes - centred.spreads)
            high = np.fmin(high, centred.slopes + centred.spreads)
        return Cells(
            (lows, highs), (centred.lowest, centred.highest), (low, high), centred.rounding
        )

    def _cuts(self, box: Box, budget: float) -> Any:
        (low, high), axes = box, self._expandable.curved
        counts = np.ones(low.size, dtype=int)
        probes = np.random.default_rng(0).random((3, 1, low.size))
        while axes.size and 2 * counts.prod() <= budget:
            trials = counts * (1 + np.eye(low.size, dtype=int)[axes])
            sizes = (high - low) / trials
            corners = low + probes * (high - low - sizes)
            cells = self.on(corners.reshape(-1, low.size), (corners + sizes).reshape(-1, low.size))
            widths = (cells.slopes[1] - cells.slopes[0]).reshape(3, len(axes), -1).sum(axis=0)
            if cells.are_bounded().all():
                counts = trials[(widths / (widths.max(axis=0) + 1e-200)).sum(axis=1).argmin()]
            else:
                failures = (~cells.are_bounded()).reshape(3, -1).sum(axis=0)
                counts = trials[np.lexsort([counts[axes], failures])[0]]
        return counts


class _Centred(Record):
    expansion: Expansion
    lows: Matrix
    highs: Matrix
    lowest: Matrix
    highest: Matrix
    slopes: Stack
    spreads: Stack
    rounding: Matrix
    errors: Vector
    slips: Vector

    def __init__(self, expansion: Expansion, lows: Array, highs: Array) -> None:
        self.expansion, self.lows, self.highs = expansion, lows, highs
        self.slopes, self.spreads = np.zeros((2, len(lows), *expansion.slope.shape))
        self.lowest, self.highest, self.rounding = np.zeros((3, len(lows), len(expansion.value)))
        self.errors, self.slips = np.zeros((2, len(expansion.values)))


@entry
def _centre_each(centred: _Centred) -> None:
    expansion, intervals = centred.expansion, centred.expansion.intervals
    function, point, reach = expansion.function, expansion.point, expansion.reach
    first = len(expansion.values) - len(function.kinds)
    for cell in range(len(centred.lows)):
        low, high = centred.lows[cell], centred.highs[cell]
        for i in range(len(point)):
            point[i] = low[i] / 2 + high[i] / 2
            reach[i] = max(high[i] - point[i], point[i] - low[i])
        is_centred = expand(expansion)
        for i in range(len(point)):
            intervals.low[i], intervals.high[i] = low[i], high[i]
        propagate(intervals)
        for output in range(len(expansion.value)):
            extent = expansion.remainder[output]
            for i in range(len(point)):
                slope = centred.slopes[cell, output, i] = expansion.slope[output, i]
                centred.spreads[cell, output, i] = DOUBLE * abs(slope) if is_centred else np.inf
                extent += abs(slope) * reach[i]
            least, most = output_bounds(intervals, output)
            if is_centred:
                least = max(least, expansion.value[output] - extent)
                most = min(most, expansion.value[output] + extent)
            centred.lowest[cell, output], centred.highest[cell, output] = least, most
        for c in range(len(function.curved)):
            _find_defects(expansion, c, centred.errors, centred.slips)
            for output in range(len(expansion.value)):
                spread = (1 + DOUBLE) * _at_output(expansion, output, centred.errors)
                centred.spreads[cell, output, function.curved[c]] += spread

        for node in range(first, len(expansion.values)):
            size = max(-intervals.low[node], intervals.high[node])
            near = abs(expansion.values[node]) + expansion.spans[node] + expansion.slips[node]
            size = near if is_centred and not size < near else size
            centred.errors[node] = function.roundings[node - first] * size
        if not is_centred:
            for i in range(len(point)):
                reach[i] = 0.0
            expand(expansion)
        for output in range(len(expansion.value)):
            centred.rounding[cell, output] = _at_output(expansion, output, centred.errors)


@native
def _find_defects(expansion: Expansion, column: int, defects: Vector, slips: Vector) -> None:
    """`slips` bounds how far each node's derivative lies from its tangent at the middle."""
    operations, tangents = expansion.function.tape.operations, expansion.tangents
    partials, variations = expansion.partials, expansion.variations
    for k in range(len(operations)):
        node, i, j = len(slips) - len(operations) + k, operations[k, 1], operations[k, 2]
        defects[node] = variations[node, 0] * (abs(tangents[i, column]) + slips[i])
        defects[node] += variations[node, 1] * (abs(tangents[j, column]) + slips[j])
        inherited = abs(partials[node, 0]) * slips[i] + abs(partials[node, 1]) * slips[j]
        slips[node] = inherited + defects[node]


@native
def _at_output(expansion: Expansion, output: int, errors: Vector) -> float:
    function, total = expansion.function, 0.0
    for place in range(function.starts[output], function.starts[output + 1]):
        node = function.ancestors[place]
        total += abs(expansion.adjoints[output, node]) * errors[node]
    return total
