"""An expansion on a box that is cut into parts, for a function that bends too much across it.

Each part is expanded on its own. The whole gets their mean slope `J`. With `c` the whole's centre,
`f(z) - J (z - c)` then lies on the part with the centre `c'`, reach `r` and slope `J'` within

    value' - J (c' - c)  +-  (|J' - J| r + remainder')

The hull of these intervals gives the whole's value and remainder. As the parts shrink, it tends
to the true range. The mean slope is also the right one across a dead zone, where a tangent is not.
"""

import math

import numpy as np

from ..._native import Indices, Matrix, Record, Stack, Vector, entry, machine_code, native
from ..._support.validation import Array
from .expansion import DOUBLE, Expandable, Expansion, expand


class Subdivision(Record):
    """The caller uses `whole` as any expansion, but its `value` need not be that at its point.

    Attributes:
        splits: Into how many parts each input is cut.
        offsets: `c' - c` for each part; and likewise its `values`, `slopes` and `remainders`.
    """

    whole: Expansion
    part: Expansion
    splits: Indices
    offsets: Matrix
    values: Matrix
    slopes: Stack
    remainders: Matrix

    def __init__(self, function: Expandable, splits: Array) -> None:
        self.whole, self.splits, parts = Expansion(function), splits, int(np.prod(splits))
        self.part = Expansion(function) if parts > 1 else self.whole
        self.offsets = np.zeros((parts, len(splits)))
        self.slopes = np.zeros((parts, *self.whole.slope.shape))
        self.values, self.remainders = (np.zeros(self.slopes.shape[:2]) for _ in range(2))

    def at(self, point: Vector, reach: Vector | float) -> Expansion:
        self.whole.point[:], self.whole.reach[:] = point, reach
        machine_code(expand_in_parts)(self)
        return self.whole


@entry
def expand_in_parts(subdivision: Subdivision) -> bool:
    """As `expand`."""
    whole, parts, is_bounded = subdivision.whole, len(subdivision.offsets), True
    if parts == 1:
        return expand(whole)
    for k in range(parts):
        is_bounded = _expand_part(subdivision, k) and is_bounded
    for row in range(len(whole.value)):
        for i in range(len(whole.point)):
            whole.slope[row, i] = 0.0
            for k in range(parts):
                whole.slope[row, i] += subdivision.slopes[k, row, i] / parts
        _set_hull(subdivision, row)
        whole.remainder[row] = whole.remainder[row] if is_bounded else math.inf
    return is_bounded


@native
def _expand_part(subdivision: Subdivision, k: int) -> bool:
    whole, part, place = subdivision.whole, subdivision.part, k
    for i in range(len(whole.point)):
        count = subdivision.splits[i]
        part.point[i] = whole.point[i] + whole.reach[i] * ((2 * (place % count) + 1) / count - 1)
        # The parts overlap by more than their centres are rounded.
        blur = 2.0**-50 * (abs(whole.point[i]) + whole.reach[i]) if whole.reach[i] > 0 else 0.0
        part.reach[i] = whole.reach[i] / count + (blur if count > 1 else 0.0)
        subdivision.offsets[k, i], place = part.point[i] - whole.point[i], place // count
    is_bounded = expand(part)
    for row in range(len(whole.value)):
        subdivision.values[k, row] = part.value[row]
        subdivision.remainders[k, row] = part.remainder[row]
        for i in range(len(whole.point)):
            subdivision.slopes[k, row, i] = part.slope[row, i]
    return is_bounded


@native
def _set_hull(subdivision: Subdivision, row: int) -> None:
    whole, low, high, size = subdivision.whole, math.inf, -math.inf, 0.0
    for k in range(len(subdivision.offsets)):
        middle, spread = subdivision.values[k, row], subdivision.remainders[k, row]
        for i in range(len(whole.point)):
            slope = whole.slope[row, i]
            middle -= slope * subdivision.offsets[k, i]
            spread += abs(subdivision.slopes[k, row, i] - slope) * subdivision.part.reach[i]
        low, high = min(low, middle - spread), max(high, middle + spread)
    for i in range(len(whole.point)):
        size += abs(whole.slope[row, i]) * (abs(whole.point[i]) + whole.reach[i])
    whole.value[row] = low / 2 + high / 2
    whole.remainder[row] = high / 2 - low / 2 + DOUBLE * (size + abs(low) + abs(high))
