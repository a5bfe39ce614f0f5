"""Signals for a plant of which nothing else is known."""

from collections.abc import Callable

import numpy as np

from .._support.validation import Array, Box

# The steps that are foretold; and the band, as a share of how far a signal swings.
_AHEAD, _BAND = 100, 0.05
_SHORTEST_PERIOD, _LONGEST_PERIOD = 40, 400
_LEAST_SWING = 0.01


def wandering(
    declared: Box, usual: Box, start: Array, rng: np.random.Generator
) -> Callable[[int, Array], Box]:
    """Forecasts of waves through `start`, each within the last. The swing differs a lot from one
    episode to the next, since a wide one may leave a plant no place to stay."""
    swing = (usual[1] - usual[0]) / 2 * _LEAST_SWING ** rng.random()
    rates = 2 * np.pi / rng.uniform(_SHORTEST_PERIOD, _LONGEST_PERIOD, start.size)
    phases = rng.uniform(0, 2 * np.pi, start.size)
    return _Waves(declared, start - swing * np.sin(phases), swing, rates, phases)


class _Waves:
    def __init__(
        self, declared: Box, middle: Array, swing: Array, rates: Array, phases: Array
    ) -> None:
        self._declared, self._middle, self._swing = declared, middle, swing
        self._rates, self._phases = rates, phases

    def __call__(self, step: int, signals: Array) -> Box:
        waves = np.sin(np.arange(step, step + _AHEAD + 1)[:, None] * self._rates + self._phases)
        shares = np.array([waves - _BAND, waves + _BAND])
        shares[:, -1] = [[-1 - _BAND], [1 + _BAND]]
        low, high = (self._middle + self._swing * shares).clip(*self._declared)
        return low, high
