"""Sparse least squares: add the columns that matter, and drop those that no longer do."""

from collections.abc import Sequence

import numpy as np

from .._support.validation import Array

# A column must explain this share of what is left, and this many times what chance would.
_LEAST_GAIN, _SIGNIFICANT = 0.004, 25.0
# A column with less than this of its squared length outside the others adds nothing but rounding.
_INDEPENDENT = 1e-10


def solved(columns: Array, target: Array) -> Array:
    """Least-squares weights, whatever the units of the columns."""
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    return np.asarray(np.linalg.lstsq(columns / sizes, target, rcond=1e-10)[0] / sizes)


def of_unit_length(columns: Array) -> Array:
    return np.asarray(columns / (np.linalg.norm(columns, axis=0) + 1e-300))


def select(
    columns: Array, costs: Array, target: Array, first: Sequence[int], tolerance: float, most: int
) -> list[int]:
    """From the `first` columns and `most` others, few that leave no error above `tolerance`.

    The columns have unit length. Of two that explain as much, the cheaper is taken.
    """
    least_gain = max(_LEAST_GAIN, _SIGNIFICANT / len(target))
    chosen, basis, left = list[int](), np.zeros((len(target), 0)), target.copy()
    outside, waiting, added = np.ones(columns.shape[1]), list(first), 0
    while waiting or (added < most and outside.size and abs(left).max() > tolerance):
        if waiting:
            best = waiting.pop(0)
        else:
            gains = np.where(outside > _INDEPENDENT, (left @ columns) ** 2, 0.0)
            gains /= np.maximum(outside, _INDEPENDENT) * (left @ left)
            # On a logarithmic scale, the column that explains all is worth any cost.
            best = int(np.argmax(-np.log1p(-gains.clip(0, 1 - 1e-12)) / costs))
            if gains[best] < least_gain:
                break
            added += 1
        direction = columns[:, best]
        for _ in range(2):
            direction = direction - basis @ (direction @ basis)
        if direction @ direction > _INDEPENDENT:
            direction = direction / np.linalg.norm(direction)
            chosen, basis = [*chosen, best], np.column_stack([basis, direction])
            left, outside = (
                left - (left @ direction) * direction,
                outside - (direction @ columns) ** 2,
            )
        outside[best] = 0.0
    return _pruned(columns, target, chosen, tolerance, least_gain)


def _pruned(
    columns: Array, target: Array, chosen: list[int], tolerance: float, least_gain: float
) -> list[int]:
    while chosen:
        basis, triangle = np.linalg.qr(columns[:, chosen])
        inverse = np.linalg.inv(triangle)
        weights, left = inverse @ (target @ basis), target - basis @ (target @ basis)
        spreads = (inverse**2).sum(axis=1)
        k = int(np.argmin(weights**2 / spreads))
        # What the others cannot make up for, if this column goes.
        lost = weights[k] / spreads[k] * basis @ inverse[k]
        if lost @ lost > least_gain * (left @ left) and abs(left + lost).max() > tolerance:
            break
        chosen = chosen[:k] + chosen[k + 1 :]
    return chosen
