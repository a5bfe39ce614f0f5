"""How a course changes as it moves along one of its states."""

from collections.abc import Sequence

import numpy as np

from .._support.validation import Array


def input_following(slopes: Array, moving: Sequence[int], half_width: Array) -> Array:
    """The gain that best keeps the other states at rest, by the slopes `[A, B]`.

    A lander that burns fuel needs less and less thrust to hover.
    """
    n, is_moving = len(slopes), np.isin(np.arange(len(slopes)), moving)
    resting = (slopes * half_width / half_width[:n, None])[~is_moving]
    gain = -np.linalg.pinv(resting[:, n:], 1e-6) @ resting[:, :n] * is_moving
    return np.asarray(gain * half_width[n:, None] / half_width[:n])


def along_the_clock(stations: Array, clock: int) -> Array:
    """How much each entry of a cycle's stations changes in a radian of its clock; zero for that."""
    changes = np.roll(stations, -1, axis=-2) - np.roll(stations, 1, axis=-2)
    turned = (changes[..., clock, None] + np.pi) % (2 * np.pi) - np.pi
    changes[..., clock] = 0.0
    return np.asarray(changes * turned / (turned**2 + 1e-12))
