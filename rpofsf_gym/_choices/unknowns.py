"""About how much the parameters and disturbances matter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.lifting import Lifted
from .._model.scales import usual_box
from .._support.validation import Array

# The most pieces of a bank, and the least width of one, as a share of the range that matters most.
PIECES, _FINEST = 8, 1 / 64


class UsualPush(NamedTuple):
    """What they add to a step at a goal, to first order and with little learned yet."""

    steady: Array
    varying: Array


def usual_unknown(radius: Array, offset: Array) -> Array:
    """An enclosure whose middle lies `offset` from that of the range has narrowed by as much."""
    return np.maximum(radius - abs(offset), 0.25 * radius)


def usual_push(effects: Array, radius: Array, is_fixed: Array) -> UsualPush:
    """From the `effects` of a unit of each state."""
    pushes = effects * radius
    return UsualPush(pushes[:, is_fixed == 1], abs(pushes) @ np.where(is_fixed, 0.02, 1.0))


def influence(
    system: Lifted, effects_at: Callable[[Array], Array], half_width: Array, sensor_box: Array
) -> Array:
    """How much a unit of each parameter matters, by its effects on the states and the outputs."""
    n, total = len(half_width), np.zeros(len(half_width))
    low, high = np.hstack([usual_box(system), system.input_bounds])
    for point in np.random.default_rng(0).uniform(low, high, (16, len(low))):
        moved, seen = np.vsplit(abs(effects_at(point)), [n])
        moved, seen = moved / half_width[:, None], seen / (seen @ half_width + sensor_box)[:, None]
        total += np.nan_to_num(moved.sum(axis=0) + seen.sum(axis=0), posinf=0.0)
    total *= system.stands_for("p")
    return np.asarray(total / (2 * (total * half_width).max() + 1e-300))


def piece_to_halve(boxes: Array, influences: Array) -> tuple[int, int] | None:
    """Which of the boxes, and along which parameter."""
    widths = (boxes[:, 1] - boxes[:, 0]) * influences
    piece, state = divmod(int(widths.argmax()), len(influences))
    return (piece, state) if widths[piece, state] > _FINEST else None
