"""At which steps to sample a response that is interpolated in between."""

from collections.abc import Callable

import numpy as np

from .._support.validation import Array
from .unknowns import UsualPush

# What interpolating between sampled steps may add to a steady tube, as a share of it.
_LOSS = 0.04


def column_sizes(
    steady: Array, n: int, carried: Array, push: UsualPush, noise: Array, steady_pushes: int
) -> Array:
    """The usual size of `b`, `e` and `q`, the steady and varying pushes, and the noise's column."""
    # A push that vanishes at the region's home may not do so elsewhere.
    pushes = (abs(push.steady).sum(axis=1) + noise)[:steady_pushes], push.varying + noise
    return np.concatenate([steady[:n], steady[-n:], carried, *pushes, [1.0]])


def row_tolerances(steady: Array) -> Array:
    return _LOSS * steady


def sampled_steps(last: int, loss: Callable[[int, int], float], tolerance: float) -> list[int]:
    """Each is as far from the one before as `loss(start, end)` allows."""
    steps = [0]
    while steps[-1] < last:
        start, end = steps[-1], steps[-1] + 1
        while end < last:
            further = min(end + 1 + (end - start) // 4, last)
            if not loss(start, further) <= tolerance:
                break
            end = further
        steps.append(end)
    return steps
