"""The transitions that start inside the limits, as one table."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .._support.validation import Array
from .._trusted.backup import wrapped
from .coordinates import Coordinates
from .logs import Episode

# No term is added once the error is this share of the largest step. Feedback undoes so little.
_NEGLIGIBLE = 0.002


class Samples:
    """Beyond its limits a plant may hit a rail, which no model of the inside need explain.

    Attributes:
        steps: The change of the state.
        age: How many rows before this one lead up to it without a break.
        stays: Whether the step also ends inside the limits.
        origins: The episode and the row in it.
        starts: The first state of every episode, inside the limits or not.
        turns: The angles that turn freely, and `tolerances` the errors that need no further term.
        guessed: The steps of the prior model; zero if there is none.
    """

    def __init__(
        self,
        episodes: Sequence[Episode],
        coordinates: Coordinates,
        prior: ca.Function | None,
        constraints: ca.Function | None,
    ) -> None:
        self.coordinates, self.prior, self.constraints = coordinates, prior, constraints
        paths = [coordinates.states(episode.readings) for episode in episodes]
        self.starts = np.array([path[0] for path in paths])
        states, inputs = np.vstack([p[:-1] for p in paths]), np.vstack([e.inputs for e in episodes])
        steps = np.vstack([np.diff(path, axis=0) for path in paths])
        origins = np.array([(k, j) for k, path in enumerate(paths) for j in range(len(path) - 1)])
        is_kept = self.is_inside(states, inputs)
        self.states, self.inputs, self.origins = states[is_kept], inputs[is_kept], origins[is_kept]
        self.steps = self._wrapped(steps[is_kept])
        rows = np.arange(len(self.states))
        follows = (np.diff(self.origins, axis=0, prepend=-2) == [0, 1]).all(axis=1)
        self.age = rows - np.maximum.accumulate(np.where(follows, 0, rows))
        self.stays = self.is_inside(self.states + self.steps, self.inputs)
        self.turns: list[int] = np.flatnonzero(coordinates.turns).tolist()
        self.tolerances = _NEGLIGIBLE * abs(self.steps[self.stays]).max(axis=0, initial=0.0)
        self.guessed = np.zeros_like(self.steps)
        if prior is not None and len(rows):
            self.guessed = self._wrapped(prior(self.states.T, self.inputs.T).full().T - self.states)

    def _wrapped(self, steps: Array) -> Array:
        return wrapped(steps, self.coordinates.turns.astype(int))

    def is_inside(self, states: Array, inputs: Array) -> NDArray[np.bool_]:
        low, high = self.coordinates.bounds
        is_inside = ((low <= states) & (states <= high)).all(axis=1)
        if self.constraints is not None and len(states):
            readings = np.array(self.coordinates.readings(states.T))
            is_inside &= (self.constraints(readings, inputs.T).full() <= 0).all(axis=0)
        return np.asarray(is_inside)

    def earlier(self, values: Array, lag: int) -> Array:
        """Each row's values of `lag` steps before; zero where its run began later."""
        return np.where((self.age >= lag)[:, None], np.roll(values, lag, axis=0), 0.0)
