"""Checks of user input, and the size limits of the library."""

import importlib
import math
import reprlib
import warnings
from collections.abc import Collection, Mapping, Sized
from numbers import Integral, Real
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import InvalidInputError, MissingExtraError

Array: TypeAlias = NDArray[np.float64]
Box: TypeAlias = tuple[Array, Array]

MAX_STATES = 32
MAX_INPUTS = 16
MAX_OUTPUTS = 32
MAX_CONSTRAINTS = 128
MAX_NOISE_COLUMNS = 64
MAX_UNKNOWNS = 32
MAX_CONTEXT = 1024
MAX_ACTIONS = 256
MAX_HORIZON = 1000
MAX_SUBSTEPS = 1000
MAX_STEPS = 10**12


def as_array(name: str, value: Any) -> Array:
    """Return a fresh float64 copy of `value`, which must hold real numbers only."""
    try:
        array = np.asarray(_detached(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InvalidInputError(f"{name}: expected real numbers, got {value!r}") from error
    if array.dtype.kind not in "fiub":
        raise InvalidInputError(f"{name}: expected real numbers, got {value!r}")
    return array.astype(np.float64)


def _detached(value: Any) -> Any:
    """A tensor without its gradient, and off any accelerator."""
    if isinstance(value, list | tuple):
        return [_detached(item) for item in value]
    if hasattr(value, "detach") and hasattr(value, "cpu"):
        value = value.detach().cpu()
        return value.double() if value.is_floating_point() else value
    return value.full().item() if hasattr(value, "full") and value.numel() == 1 else value


def as_vector(name: str, value: Any, size: int | None = None, *, finite: bool = True) -> Array:
    """Return `value` as a fresh vector. A scalar, a row and a column all count as one."""
    vector = as_array(name, value)
    if (
        vector.size != max(vector.shape, default=1)
        or vector.size == 0
        or size not in (None, vector.size)
    ):
        expected = "a non-empty vector" if size is None else f"shape ({size},)"
        raise InvalidInputError(f"{name}: expected {expected}, got shape {vector.shape}")
    if finite and not np.isfinite(vector).all():
        raise InvalidInputError(f"{name}: expected finite numbers, got {vector}")
    return vector.reshape(-1)


def as_pair(name: str, value: Any, parts: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"{name}: expected a pair {parts}, got {value!r}") from error
    return first, second


def as_ends(name: str, value: Any, size: int | None = None, *, finite: bool = True) -> Box:
    """From a pair, in which a scalar serves every entry, or from a Gymnasium `Box`."""
    if hasattr(value, "low") and hasattr(value, "high"):
        value = value.low, value.high
    if is_list_of_pairs(value):
        if not finite:
            value = [tuple(map(_with_open_ends, row, (-math.inf, math.inf))) for row in value]
        value = _ends_of_pairs(name, value)
    pair = as_pair(name, value, "(low, high)")
    if not finite:
        pair = _with_open_ends(pair[0], -math.inf), _with_open_ends(pair[1], math.inf)
    ends = [
        as_array(f"{name} ({side})", end) for side, end in zip(("low", "high"), pair, strict=True)
    ]
    size = size or next((end.size for end in ends if end.ndim), 1)
    low, high = (np.full(size, end) if end.ndim == 0 else end for end in ends)
    return as_vector(f"{name} (low)", low, size, finite=finite), as_vector(
        f"{name} (high)", high, size, finite=finite
    )


def _with_open_ends(value: Any, end: float) -> Any:
    """As in SciPy, `None` stands for no bound."""
    if isinstance(value, list | tuple):
        return [_with_open_ends(item, end) for item in value]
    return end if value is None else value


def is_list_of_pairs(value: Any) -> bool:
    """Whether it is written as SciPy's bounds are, `[(low, high), (low, high), ...]`."""
    is_list = isinstance(value, list) and len(value) > 0
    return is_list and all(isinstance(row, tuple) and np.shape(row) == (2,) for row in value)


def _ends_of_pairs(name: str, value: list[Any]) -> Any:
    """Two pairs may also be all the lows and then all the highs."""
    pairs = as_array(name, value)
    lows, highs = pairs.T
    if len(pairs) != 2:
        return lows, highs
    if not (lows < highs).all():
        return value
    if (pairs[0] <= pairs[1]).all() and (pairs[0] < pairs[1]).any():
        raise InvalidInputError(
            f"{name}: {value} is ambiguous. For a range of each entry, pass "
            f"{lows.tolist(), highs.tolist()}. For the lows and then the highs, pass "
            f"{tuple(pairs.tolist())}."
        )
    return lows, highs


def as_box_or_point(name: str, value: Any, bounds: Box) -> Box:
    """For states within `bounds`. A tuple of two numbers is `(low, high)` for every state.

    With two states it may also be a point. The box holds that point, so it is the safe reading.
    """
    size = len(bounds[0])
    try:
        point = as_vector(name, value, size)
    except InvalidInputError:
        return as_box(name, value, size, flat_ok=True)
    if not (size == 2 and isinstance(value, tuple) and point[0] < point[1]):
        return point, point.copy()
    low, high = point.tolist()
    doubt = (
        f"{name}: {value} is ambiguous. For bounds on both states, pass "
        f"({[low, low]}, {[high, high]}). For the point, pass the list {[low, high]}."
    )
    if low == -high:
        raise InvalidInputError(doubt)
    if (bounds[0] <= low).all() and (high <= bounds[1]).all():
        warnings.warn(f"{doubt} It is read as bounds, which hold that point.", stacklevel=4)
        return np.full(size, low), np.full(size, high)
    warnings.warn(f"{doubt} It is read as the point, as the bounds would be unsafe.", stacklevel=4)
    return point, point.copy()


def as_seed(seed: Any) -> Any:
    """Gymnasium takes only Python's own integers."""
    if isinstance(seed, list | tuple | np.ndarray) and np.ndim(seed):
        return [as_seed(each) for each in seed]
    return int(seed) if isinstance(seed, np.integer) else seed


def as_box(
    name: str, value: Any, size: int | None = None, *, flat_ok: bool = False, finite: bool = True
) -> Box:
    """Return `value` as `(low, high)`. `flat_ok` allows `low == high`."""
    low, high = as_ends(name, value, size, finite=finite)
    crossed = ~(low <= high if flat_ok else low < high)
    if crossed.any():
        index = int(crossed.argmax())
        raise InvalidInputError(
            f"{name}: expected low {'<=' if flat_ok else '<'} high, "
            f"got low {low[index]} and high {high[index]} at index {index}"
        )
    return low, high


def as_forecast(name: str, value: Any, size: int | None = None) -> Array:
    """From `(low, high)` to `[row, side, signal]`. A vector is one row; or, if there is but one
    signal, a value for each row. An end that is a single row or number serves every row."""
    ends, length = [], len(value) if np.iterable(value) and isinstance(value, Sized) else 0
    if length != 2 or isinstance(value, Mapping):
        raise InvalidInputError(
            f"{name}: expected a pair (low, high), got {reprlib.repr(value)}. rp.forecasts.series "
            "makes one from the values that are foretold."
        )
    for side, end in zip(("low", "high"), value, strict=True):
        given = as_array(f"{name} ({side})", end)
        rows = given.reshape(-1, 1) if given.ndim < 2 and size in (1, None) else given
        rows = np.full(size or 1, rows)[None] if rows.ndim == 0 else np.atleast_2d(rows)
        if rows.ndim != 2 or rows.size == 0 or size not in (None, rows.shape[1]):
            raise InvalidInputError(
                f"{name} ({side}): expected shape (steps, {size or 'signals'}), with a row for "
                f"each step from now, got shape {given.shape}"
            )
        ends.append(rows)
    low, high = ends
    if low.shape[1] != high.shape[1] or len(low) != len(high) != 1 != len(low):
        raise InvalidInputError(
            f"{name}: expected low and high of one shape, got {low.shape} and {high.shape}"
        )
    rows = np.empty((max(len(low), len(high)), 2, low.shape[1]))
    rows[:, 0], rows[:, 1] = low, high
    is_range = (low <= high) & (low < np.inf) & (high > -np.inf)
    for row, i in np.argwhere(~is_range) if not is_range.all() else ():
        raise InvalidInputError(
            f"{name}: expected low <= high, with finite numbers between them, got "
            f"{rows[row, 0, i]} and {rows[row, 1, i]} for s[{i}] in row {row}"
        )
    return rows


def action_grid(space: Any) -> tuple[NDArray[np.int64], tuple[int, ...]]:
    """For each entry of a `Discrete` or `MultiDiscrete`: its first value, and how many it has."""
    counts = space.nvec if hasattr(space, "nvec") else space.n
    return np.ravel(space.start).astype(np.int64), tuple(np.ravel(counts).tolist())


def as_count(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InvalidInputError(f"{name}: expected an integer {span}, got {value!r}")
    return int(value)


def as_magnitude(name: str, value: Any, *, zero_ok: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (zero_ok and number == 0)):
        bound = ">= 0" if zero_ok else "> 0"
        raise InvalidInputError(f"{name}: expected a finite number {bound}, got {value!r}")
    return number


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InvalidInputError(f"{name}: expected one of {listed}, got {value!r}")
    return value


def require_type(name: str, value: Any, expected: type) -> None:
    if not isinstance(value, expected):
        raise InvalidInputError(
            f"{name}: expected a {expected.__name__}, got {type(value).__name__}"
        )


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{module} is missing: install the "{extra}" extra, '
            f'as in pip install "rpofsf_gym[{extra}]"'
        ) from error


def frozen(array: Any) -> Array:
    """Return a read-only float64 copy."""
    copy = np.array(array, dtype=np.float64)
    copy.flags.writeable = False
    return copy
