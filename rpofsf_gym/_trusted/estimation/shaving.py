"""Narrowing a wide prior by a first measurement that is nonlinear, or read modulo 2 pi.

The box is cut into slices along one state at a time. A slice is dropped if no state in it can give
the measurement, by interval arithmetic.
"""

import numpy as np

from ..._support.validation import Array, Box
from ..model import SINGLE, Model

_SLICES, _ROUNDS = 32, 3


def shave(model: Model, prior: Box, measurement: Array) -> Box:
    """A box that holds every state of `prior` that fits. If none does, one that the cuts refute."""
    low, high = (end.copy() for end in prior)
    is_circle = (model.is_angle == 1) & (high - low >= 2 * np.pi - 1e-5)
    low[is_circle], high[is_circle] = -np.pi - 1e-9, np.pi + 1e-9
    width = model.measurement_box + SINGLE * abs(measurement)
    is_hard = model.output.bends.any(axis=0) | model.output.reads[model.is_wrapped == 1].any(axis=0)
    for axis in np.tile(np.flatnonzero(is_hard & (high > low)), _ROUNDS):
        edges = np.linspace(low[axis], high[axis], _SLICES + 1)
        lows, highs = np.tile(low, (_SLICES, 1)), np.tile(high, (_SLICES, 1))
        lows[:, axis], highs[:, axis] = edges[:-1], edges[1:]
        least, most = model.output.expandable.tape.enclose(lows, highs)
        with np.errstate(invalid="ignore"):
            least, most = least - measurement - width, most - measurement + width
            misses_turn = np.floor(most / (2 * np.pi)) < least / (2 * np.pi)
            misses = np.where(model.is_wrapped, misses_turn, (least > 0) | (most < 0))
        kept = np.flatnonzero(~(misses & np.isfinite(measurement)).any(axis=1))
        if not kept.size:
            low[axis], high[axis] = edges[:2]
            break
        start, end = edges[kept[0]], edges[kept[-1] + 1]
        gaps = np.diff(kept)
        if model.is_angle[axis] and gaps.size:
            # The other way round the circle may be shorter.
            after = int(gaps.argmax())
            other = edges[kept[after + 1]], edges[kept[after] + 1] + 2 * np.pi + 1e-9
            if other[1] - other[0] < end - start and edges[-1] - edges[0] < 2 * np.pi + 1e-6:
                start, end = min(other[0], start + 2 * np.pi - 1e-9), max(other[1], end)
        low[axis], high[axis] = start, end
    return low, high
