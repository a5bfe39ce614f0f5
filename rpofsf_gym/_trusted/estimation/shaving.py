"""Narrowing a wide prior by a first measurement that is nonlinear, or read modulo 2 pi.

The box is cut into slices along one state at a time. A slice is dropped if no state in it can give
the measurement, by interval arithmetic.
"""

import math

import numpy as np

from ..._native import Indices, Record, Vector, native
from ..intervals.tape import Enclosure, output_bounds, propagate
from ..model import SINGLE, Model

_SLICES, _ROUNDS, _TURN = 32, 3, 2 * math.pi


class Shaver(Record):
    """`axes` are the states that the output reads in such a way."""

    model: Model
    axes: Indices
    output: Enclosure
    noise: Vector

    def __init__(self, model: Model) -> None:
        reads_turns = model.output.reads[model.is_wrapped == 1].any(axis=0)
        self.model, self.axes = model, np.flatnonzero(model.output.bends.any(axis=0) | reads_turns)
        self.output, self.noise = Enclosure(model.output.expandable.tape), model.measurement_box


@native
def shave(shaver: Shaver, low: Vector, high: Vector, measurement: Vector) -> None:
    """Leave a box that holds every state that fits. If none does, one that the cuts refute."""
    for i in range(len(low) if len(shaver.axes) > 0 else 0):
        if shaver.model.is_angle[i] and high[i] - low[i] >= _TURN - 1e-5:
            low[i], high[i] = -math.pi - 1e-9, math.pi + 1e-9
    for k in range(_ROUNDS * len(shaver.axes)):
        axis = shaver.axes[k % len(shaver.axes)]
        if high[axis] > low[axis] and not _shave_along(shaver, axis, low, high, measurement):
            return


@native
def _shave_along(shaver: Shaver, axis: int, low: Vector, high: Vector, measurement: Vector) -> bool:
    """False if no slice fits."""
    least, most, output = low[axis], high[axis], shaver.output
    for i in range(len(low)):
        output.low[i], output.high[i] = low[i], high[i]
    # The first and last slices that fit, and the longest run between them that does not.
    first = last = -1
    gap_start = gap_end = 0
    for k in range(_SLICES):
        output.low[axis], output.high[axis] = _edge(least, most, k), _edge(least, most, k + 1)
        if _may_give(shaver, measurement):
            if last >= 0 and k - last - 1 > gap_end - gap_start:
                gap_start, gap_end = last + 1, k
            first, last = k if first < 0 else first, k
    start, end = _edge(least, most, max(first, 0)), _edge(least, most, max(last, 0) + 1)
    if shaver.model.is_angle[axis] and gap_end > gap_start and most - least < _TURN + 1e-6:
        # The other way round the circle may be shorter.
        other_start, other_end = _edge(least, most, gap_end), _edge(least, most, gap_start) + _TURN
        if other_end - other_start < end - start:
            start, end = min(other_start, start + _TURN - 1e-9), max(other_end + 1e-9, end)
    low[axis], high[axis] = start, end
    return first >= 0


@native
def _edge(least: float, most: float, k: int) -> float:
    return most if k == _SLICES else least + k * ((most - least) / _SLICES)


@native
def _may_give(shaver: Shaver, measurement: Vector) -> bool:
    propagate(shaver.output)
    for j in range(len(measurement)):
        width = shaver.noise[j] + SINGLE * abs(measurement[j])
        least, most = output_bounds(shaver.output, j)
        least, most = least - measurement[j] - width, most - measurement[j] + width
        if shaver.model.is_wrapped[j]:
            misses = np.floor(most / _TURN) < least / _TURN
        else:
            misses = least > 0 or most < 0
        if misses and math.isfinite(measurement[j]):
            return False
    return True
