"""Signals that close in on the plant, as far as the filter goes on certifying."""

import numpy as np

from .._model.lifting import extra_bounds
from .._model.signatures import applied
from .._model.system import System
from .._model.violations import Extras
from .._runtime.loop import FilterLoop
from .._runtime.revision import revise
from .._support.validation import Array, Box
from .._trusted.forecast import row_at

_DRAWN, _CORNERS = 64, 4
# The shares of the way to the worst value that a new forecast is tried with.
_SHARES = 1.0, 0.7, 0.5, 0.25, 0.1, 0.02
_STEPS_TO_A_CHANGE = 12


class SignalAdversary:
    """Attributes:
    present: The true signals, which are always inside the filter's forecast.
    """

    def __init__(self, plant: System, horizon: int, rng: np.random.Generator) -> None:
        self._plant, self._horizon, self._rng = plant, horizon, rng
        self._usual, self.present = extra_bounds(plant)["s"], np.zeros(0)
        self._aimed, self._leaning = self._usual[0], self._usual[0] < 0

    def first_forecast(self, state: Array, extras: Extras) -> Box:
        """Signals that stay where they are, mostly out of the way."""
        values, excesses = self._draw(state, extras)
        self.present = self._aimed = values[excesses.max(axis=0).argmin()]
        return self.present[None], self.present[None]

    def close_in(self, loop: FilterLoop, extras: Extras) -> None:
        """At times, replace the forecast. If no plan holds for any that is tried, the old one is
        given again, though that need not make the step certified again."""
        rng, forecast = self._rng, loop.checker.forecast
        if rng.random() > 1 / _STEPS_TO_A_CHANGE:
            return
        old = forecast.rows[min(forecast.now, len(forecast.rows) - 1) :]
        values, excesses = self._draw(
            loop.estimator.estimate.centre[: self._plant.n_states], extras
        )
        self._aimed = values[excesses[rng.integers(len(excesses))].argmax()]
        self._leaning = rng.random(self.present.size) < 0.5
        way = np.linspace(0, 1, rng.integers(2, 2 * self._horizon + 10))[:, None]
        way, trailing = way * (self._aimed - self.present), rng.choice([0.0, 0.9, 1.0])
        for share in _SHARES:
            ends = self.present + share * np.array([trailing * way, way])
            revise(loop, np.sort(ends, axis=0).clip(*self._plant.signals))
            if loop.certified:
                return
        revise(loop, (old[:, 0], old[:, 1]))

    def options(self, loop: FilterLoop) -> Array:
        """Values worth trying for the next step. The first leans one way for a while."""
        low, high = row_at(loop.checker.forecast, 1, False)
        is_low = [self._leaning, *(self._rng.random((_CORNERS, low.size)) < 0.5)]
        return np.vstack([np.where(is_low, low, high), low, high, self._aimed.clip(low, high)])

    def _draw(self, state: Array, extras: Extras) -> tuple[Array, Array]:
        """Some values, often near the state's own entries, and the constraints' rows for each."""
        (low, high), rng, plant = self._usual, self._rng, self._plant
        values = rng.uniform(low, high, (_DRAWN, low.size))
        offsets = (high - low) * rng.normal(size=values.shape) * rng.random((_DRAWN, 1)) ** 4
        near = rng.choice(state, values.shape) + offsets
        values = np.where(rng.random((_DRAWN, 1)) < 0.5, values, near).clip(*plant.signals)
        if plant.constraints is None or "s" not in plant.constraints.name_in():
            return values, rng.random((1, _DRAWN))
        inputs = rng.uniform(*plant.input_bounds)
        rows = applied(plant.constraints, state, inputs, extras=extras | {"s": values.T}).full()
        is_moved = np.ptp(np.nan_to_num(rows), axis=1) > 0
        return values, rows[is_moved] if is_moved.any() else rng.random((1, _DRAWN))
