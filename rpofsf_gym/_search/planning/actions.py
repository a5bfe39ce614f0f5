"""The actions that a plant can receive: inside the input bounds, and exact in its dtype."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._support.errors import InvalidInputError
from ..._support.validation import Box

# How far past its bounds a target may lie, in half-widths. Further ones would cost precision.
FURTHEST_TARGET = 100


@dataclasses.dataclass(slots=True)
class Request:
    """What the agent asked for, and the nearest action that the plant can receive."""

    target: list[float]
    nearest: NDArray[Any]


class ActionSet:
    def __init__(self, bounds: Box, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)
        if self.dtype not in (np.float32, np.float64):
            raise InvalidInputError(f"action dtype: expected float32 or float64, got {self.dtype}")
        # A cast may round a bound outward: float32(0.1) > 0.1.
        low, high = (end.astype(self.dtype) for end in bounds)
        low = np.where(low < bounds[0], np.nextafter(low, high), low)
        high = np.where(high > bounds[1], np.nextafter(high, low), high)
        self._limits = list(zip(low.tolist(), high.tolist(), strict=True))
        self._half_widths = ((bounds[1] - bounds[0]) / 2).tolist()

    def nearest(self, values: Sequence[float]) -> NDArray[Any]:
        inside = [
            low if value < low else high if value > high else value
            for value, (low, high) in zip(values, self._limits, strict=True)
        ]
        return np.array(inside, self.dtype)

    def request(self, action: NDArray[Any]) -> Request:
        values = action.tolist()
        if action.dtype is self.dtype:
            for value, (low, high) in zip(values, self._limits):  # noqa: B905 (strict is slow)
                if not low <= value <= high:
                    break
            else:
                return Request(values, action)
        return Request(values, self.nearest(values))

    def distance(self, first: Sequence[float], second: Sequence[float]) -> float:
        """The largest difference, as a share of an input's half-width."""
        return max(
            [abs(a - b) / s for a, b, s in zip(first, second, self._half_widths, strict=True)]
        )

    def tamed(self, values: Sequence[float]) -> list[float]:
        """Pull a huge target in, so that the solvers keep their precision."""
        return [
            min(max(value, low - FURTHEST_TARGET * half), high + FURTHEST_TARGET * half)
            for value, (low, high), half in zip(
                values, self._limits, self._half_widths, strict=True
            )
        ]
