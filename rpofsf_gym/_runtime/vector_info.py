"""What a vector env returns. Its `info` has an array for each key, and a mask `_key` beside it."""

import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.errors import InvalidInputError

Mask = NDArray[np.bool_]
Info = dict[str, Any]


def entry_of(info: Info, key: str, k: int) -> Any:
    if not _has(info, key, k):
        return None
    is_pair = key == "forecast" and isinstance(info[key], tuple | list)
    return _from_batches(info[key], k) if is_pair else info[key][k]


def _is_pair_of_batches(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return is_pair and all(getattr(end, "ndim", 0) == 3 for end in value)


def _from_batches(pair: Any, k: int) -> tuple[Any, Any]:
    """Gymnasium gathers forecasts in an array. A tuple or a list is always `(low, high)`."""
    if not _is_pair_of_batches(pair) or k >= min(map(len, pair)):
        raise InvalidInputError(
            'info["forecast"]: expected an array with an entry for each env, or (low, high) with '
            f"arrays of shape (envs, steps, signals), got {reprlib.repr(pair)}"
        )
    return pair[0][k], pair[1][k]


def info_of(info: Info, k: int) -> Info:
    """Env `k`'s own info, as it returned it. What is not given env by env, all of them share."""
    own: Info = {}
    for key, value in info.items():
        is_mask = isinstance(key, str) and key.startswith("_") and key[1:] in info
        if is_mask or key in ("final_obs", "final_info") or not _has(info, key, k):
            continue
        if isinstance(value, dict):
            own[key] = info_of(value, k)
        elif key == "forecast" and _is_pair_of_batches(value):
            own[key] = _from_batches(value, k)
        else:
            is_batch = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
            own[key] = value[k] if is_batch else value
    return own


def _has(info: Info, key: str, k: int) -> bool:
    return key in info and bool(info.get(f"_{key}", {k: True})[k])


def agree(first: Any, second: Any, chosen: Mask) -> bool:
    """Whether two batches of observations are the same for the chosen envs."""
    if isinstance(first, dict):
        return all(agree(first[key], second[key], chosen) for key in first)
    if isinstance(first, tuple) and isinstance(first[0], dict | tuple | np.ndarray):
        return all(agree(a, b, chosen) for a, b in zip(first, second, strict=True))
    first, second = np.asarray(first)[chosen], np.asarray(second)[chosen]
    return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")


def replaced(old: Info, new: Info, chosen: Mask, keeps_others: bool = False) -> Info:
    """A vector `info` with the chosen envs' entries from `new`; their others go, unless kept."""
    merged = dict(old)
    for key in (key for key in {**old, **new} if not key.startswith(("_", "final_"))):
        if key not in new and keeps_others:
            continue
        had, has = (d.get(f"_{key}", np.full(len(chosen), key in d)) for d in (old, new))
        merged[f"_{key}"] = np.where(chosen, has, had)
        if isinstance(old.get(key, new.get(key)), dict):
            merged[key] = replaced(old.get(key, {}), new.get(key, {}), chosen)
        elif key == "forecast" and key in new and _is_pair_of_batches(new[key]):
            # Batches may differ in length, so each env gets an entry of its own.
            merged[key] = np.empty(len(chosen), object)
            for k, is_chosen in enumerate(chosen):
                merged[key][k] = entry_of(new if is_chosen else old, key, k)
        elif key in new:
            merged[key] = np.array(old[key]) if key in old else np.zeros_like(new[key])
            # A reset's context must not be rounded to the dtype in which a step reported it.
            merged[key] = merged[key].astype(np.result_type(merged[key], np.asarray(new[key])))
            merged[key][chosen] = new[key][chosen]
    return merged
