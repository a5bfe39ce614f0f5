"""Into how many cells to cut each axis of a box, to enclose a function on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._native import Indices
from .._support.validation import Array, Box

# Operations to spend on one enclosure of a Jacobian, and the most cells to spend them on.
_WORK, _MAX_CELLS = 1e8, 4096


def cell_budget(work_per_cell: float) -> float:
    return min(_MAX_CELLS, _WORK / work_per_cell)


def even_cuts(box: Box, axes: Indices, budget: float) -> Indices:
    counts = np.ones(len(box[0]), int)
    for axis in np.tile(axes, 12):
        counts[axis] *= 2 if 2 * counts.prod() <= budget else 1
    return counts


def narrowing_cuts(
    box: Box, axes: Indices, budget: float, cells_on: Callable[[Array, Array], Any]
) -> Indices:
    """Along the axes where that narrows the Jacobian's enclosure most."""
    low, high = box
    counts = np.ones(low.size, dtype=int)
    probes = np.random.default_rng(0).random((3, 1, low.size))
    while axes.size and 2 * counts.prod() <= budget:
        trials = counts * (1 + np.eye(low.size, dtype=int)[axes])
        sizes = (high - low) / trials
        corners = low + probes * (high - low - sizes)
        cells = cells_on(corners.reshape(-1, low.size), (corners + sizes).reshape(-1, low.size))
        widths = (cells.slopes[1] - cells.slopes[0]).reshape(3, len(axes), -1).sum(axis=0)
        if cells.are_bounded().all():
            counts = trials[(widths / (widths.max(axis=0) + 1e-200)).sum(axis=1).argmin()]
        else:
            failures = (~cells.are_bounded()).reshape(3, -1).sum(axis=0)
            counts = trials[np.lexsort([counts[axes], failures])[0]]
    return counts


def needs_no_cuts(box: Box, axes: Indices, cells_on: Callable[[Array, Array], Any]) -> bool:
    """Whether the enclosure on the box is close to the sum of the changes along each axis."""
    middle, is_axis = box[0] / 2 + box[1] / 2, np.eye(len(box[0]), dtype=bool)[axes]
    ends = [np.where(is_axis, end, middle) for end in box]
    low, high = cells_on(np.vstack([box[0], *ends]), np.vstack([box[1], *ends])).slopes
    changes = abs(np.subtract(*np.split(low[1:], 2))).sum(axis=0)
    with np.errstate(invalid="ignore"):
        allowed = 1.15 * changes + 0.02 * changes.max(axis=1, keepdims=True)
        return bool((high[0] - low[0] <= allowed).all())
