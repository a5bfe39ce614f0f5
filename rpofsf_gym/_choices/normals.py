"""Which linear row to try in the place of a curved one."""

import casadi as ca
import numpy as np

from .._support.validation import Array

# A planner would spend the whole input on a row that it moves by less than this share of its size.
_WEAK = 0.01


def mean_normal(slope: ca.Function, middle: Array, half: Array, n: int, size: float) -> Array:
    """The mean of a row's `slope` in `(x, u)` over `middle +- half`, for `n` states."""
    shares = np.random.default_rng(0).uniform(-1, 1, (16, len(half)))
    slopes = slope.map(32)((middle + half * np.vstack([shares, -shares])).T)
    normal = np.nan_to_num(slopes.full().reshape(32, -1).mean(axis=0))
    normal[n:] *= ~(abs(normal) * half[: len(normal)] < _WEAK * size)[n:]
    return np.asarray(normal)
