"""Reading a bound on noise: one half-width or several, a pair `(low, high)`, or a matrix."""

import warnings
from typing import Any

import casadi as ca
import numpy as np

from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.validation import Array, Box, frozen


def read_noise(name: str, value: Any, size: int) -> Array:
    """Return half-widths, or a matrix that multiplies a vector in the unit box."""
    if hasattr(value, "low") and hasattr(value, "high"):
        value = np.abs(check.as_ends(name, value, size)).max(axis=0)
    noise = check.as_array(name, value)
    is_mirrored = noise.shape == (2,) and noise[0] == -noise[1] < 0
    if noise.ndim == 0 or is_mirrored:
        noise = np.full(size, noise.max())
    # CasADi has no other way to write a vector, and the box holds that column's own noise too.
    is_vector = isinstance(value, ca.DM) and noise.shape == (size, 1) and (noise >= 0).all()
    if is_vector or (noise.shape == (1, size) and size > 1):
        noise = noise.ravel()
    if noise.shape == (2, size, 1):
        noise = noise[:, :, 0]
    if not np.isfinite(noise).all():
        raise InvalidInputError(f"{name}: expected finite numbers, got {noise}")
    if _has_a_range_per_channel(value, noise, size):
        warnings.warn(
            f"{name}: {noise.tolist()} is ambiguous: it may be a range for each channel, or a "
            "matrix. It is read as the box that holds both. For the ranges, pass the half-widths "
            f"{abs(noise).max(axis=1).tolist()}. For the matrix, pass {abs(noise).tolist()}, "
            "which is the same noise.",
            stacklevel=4,
        )
        noise = abs(noise).sum(axis=1)
    elif _means_bounds(name, value, noise, size):
        noise = abs(noise).max(axis=0)
    if noise.ndim < 2:
        noise = check.as_vector(name, noise, size)
        if (noise < 0).any():
            raise InvalidInputError(f"{name}: expected half-widths >= 0, got {noise}")
    elif noise.ndim > 2 or len(noise) != size or noise.shape[1] > check.MAX_NOISE_COLUMNS:
        raise InvalidInputError(
            f"{name}: expected {size} half-widths, or a matrix with {size} rows and at most "
            f"{check.MAX_NOISE_COLUMNS} columns, got shape {noise.shape}"
        )
    return frozen(noise)


def noise_matrix(noise: Array) -> Array:
    """The matrix that maps the unit box onto a `System`'s noise set, without zero columns."""
    matrix = np.diag(noise) if noise.ndim == 1 else noise
    return np.array(matrix[:, matrix.any(axis=0)])


def _has_a_range_per_channel(value: Any, noise: Array, size: int) -> bool:
    """Whether its rows may be `(low, high)`: they are mirrored, or written as tuples in a list."""
    if noise.shape != (size, 2) or (noise[:, 0] > 0).any() or (noise[:, 1] < 0).any():
        return False
    is_mirrored = np.array_equal(noise[:, 0], -noise[:, 1])
    return bool((noise[:, 0] < 0).any() and (is_mirrored or check.is_list_of_pairs(value)))


def _means_bounds(name: str, value: Any, noise: Array, size: int) -> bool:
    """Whether `value` is `(low, high)`. With two channels that has the shape of a matrix too."""
    if noise.shape != (2, size) and (noise.shape, size) != ((2,), 1):
        return False
    low, high = noise
    if (low > 0).any() or (high < 0).any() or not noise.any():
        return False
    is_mirrored = np.array_equal(low, -high)
    if size != 2 or (is_mirrored and isinstance(value, tuple)):
        return True
    doubt = (
        f"{name}: {noise.tolist()} is ambiguous: it may be (low, high), or a 2x2 matrix. For "
        f"bounds, pass the half-widths {abs(noise).max(axis=0).tolist()}. For the matrix, pass "
        f"{(0.0 - noise).tolist()}, which is the same noise."
    )
    is_two_sided = bool((low < 0).all() and (high > 0).all())
    if isinstance(value, tuple) or (isinstance(value, list) and is_two_sided):
        raise InvalidInputError(doubt)
    if is_mirrored and (is_two_sided or isinstance(value, list)):
        warnings.warn(f"{doubt} It is read as a matrix.", stacklevel=5)
    return False


def pushed_inside(state: ca.SX, noise: Array, shares: ca.SX, bounds: Box | None) -> ca.SX:
    """`state + noise @ shares`, with each share cut short where it would leave physical bounds."""
    if bounds is None:
        return state + (ca.DM(noise) @ shares if noise.size else 0)
    low, high = bounds
    for column, share in zip(noise.T, ca.vertsplit(shares), strict=True):
        for i in np.flatnonzero((column != 0) & np.isfinite(bounds).any(axis=0)).tolist():
            ends = [(end[i] - state[i]) / column[i] for end in (low, high)]
            least, most = ends if column[i] > 0 else ends[::-1]
            share = ca.fmin(ca.fmax(ca.fmin(ca.fmax(share, least), most), -1), 1)
        state = state + ca.DM(column) * share
    # A share that just reaches a bound may pass it by its rounding.
    inside = ca.fmin(ca.fmax(state, low), high)
    return ca.if_else(
        ca.fabs(state - inside) <= 1e-12 * abs(noise).sum(axis=1) + 1e-15 * ca.fabs(inside),
        inside,
        state,
    )
