"""At which steps to sample a response that is interpolated in between."""

from collections.abc import Callable

import numpy as np

from .._support.validation import Array
from .unknowns import UsualPush

# What interpolating between sampled steps may add to a steady tube, as a share of it.
_LOSS = 0.04


def column_sizes(steady: Array, n: int, push: UsualPush, noise: Array) -> Array:
    """The usual size of `d`, `e`, the steady and varying pushes, and the noise's own column."""
    # A push that vanishes at the region's home may not do so elsewhere.
    least = np.resize(noise, len(push.varying))
    pushes = abs(push.steady).sum(axis=1) + least, push.varying + least
    return np.concatenate([steady[:n], steady[-n:], *pushes, [1.0]])


def row_tolerances(steady: Array, n: int, amplifier: Array) -> Array:
    """The rows of `e` reach the margins only through the remainders, and may be much coarser."""
    reach = (amplifier[:-n] * steady / steady[:-n, None]).max(axis=0)
    return np.asarray(_LOSS * steady / np.clip(n * reach, 0.05, 1))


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
