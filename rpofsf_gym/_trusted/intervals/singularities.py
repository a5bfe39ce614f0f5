"""Saying why a function could not be enclosed. No proof rests on this."""

import functools
from typing import Any

import numpy as np

from ..._model.graph import OPERATION_NAMES
from ..._native import machine_code
from ..._support.errors import CertificateError
from .cells import Cells
from .expansion import Expandable, Expansion, expand

_SPOKEN = {"div": "a division", "inv": "a division", "constpow": "a power", "pow": "a power"}
_DESCENTS, _TRIED = 100, 16


class UnboundedError(CertificateError):
    """Finds its message only when that is read, since a search meets many and reads none."""

    def __init__(self, name: str, function: Expandable, cells: Cells) -> None:
        self._explain = functools.cache(lambda: _explain(name, function, cells))

    def __str__(self) -> str:
        return self._explain()

    def __reduce__(self) -> tuple[Any, ...]:
        return CertificateError, (str(self),)


def _explain(name: str, function: Expandable, cells: Cells) -> str:
    """Follow a cell that fails down to a point. Only if that fails too is the model singular."""
    expansion, rng = Expansion(function), np.random.default_rng(0)
    lows, highs = (end[~cells.are_bounded()] for end in cells.boxes)
    tolerance = 1e-9 * (np.ptp(cells.boxes, axis=(0, 1)) + np.abs(cells.boxes).max(axis=(0, 1)))

    def failure(low: np.ndarray, high: np.ndarray) -> str | None:
        expansion.point[:], expansion.reach[:] = (low + high) / 2, (high - low) / 2 + tolerance
        if machine_code(expand)(expansion):
            return None
        first = len(expansion.values) - len(function.kinds)
        is_broken = ~np.isfinite(expansion.residuals[first:])
        operation = OPERATION_NAMES[function.tape.operations[is_broken.argmax(), 0]]
        return _SPOKEN.get(operation, operation)

    for chosen in rng.permutation(len(lows))[:_TRIED]:
        # Depth first, with a cap on the boxes tried.
        low, high = lows[chosen], highs[chosen]
        corners = np.where(rng.random((8, low.size)) < 0.5, low, high)
        boxes = [(low, high), *((point, point) for point in [*corners, (low + high) / 2])]
        for _ in range(_DESCENTS * len(function.curved)):
            if not boxes:
                break
            low, high = boxes.pop()
            if (operation := failure(low, high)) is None:
                continue
            axis = function.curved[((high - low) / (tolerance + 1e-300))[function.curved].argmax()]
            if high[axis] - low[axis] <= tolerance[axis]:
                place = ", ".join(f"{value + 0.0:.4g}" for value in np.round((low + high) / 2, 7))
                return (
                    f"{name} cannot be bounded: {operation} in it, or its slope, is undefined or "
                    f"infinite at ({place}). Narrow state_bounds or input_bounds so that they "
                    "exclude that point, or write it so that it is defined there"
                )
            middle = np.where(np.arange(low.size) == axis, (low + high) / 2, np.nan)
            boxes += [(low, np.fmin(high, middle)), (np.fmax(low, middle), high)]
    return f"{name} varies too much to be enclosed over so large a box. Narrow the bounds"
