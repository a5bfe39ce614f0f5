"""The `info` of a vector env: an array for each key, and a mask `_key` of the envs that have it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Info = dict[str, Any]


def entry_of(info: Info, key: str, k: int) -> Any:
    is_given = key in info and info.get(f"_{key}", {k: True})[k]
    return info[key][k] if is_given else None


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
        elif key in new:
            merged[key] = np.array(old[key]) if key in old else np.zeros_like(new[key])
            merged[key][chosen] = new[key][chosen]
    return merged
