"""A plant's step as a sparse sum of terms, with a memory if its readings are not enough.

With `d` the step of the state, `v` the input as it is felt and `e` the error,

    d_k = prior's step + sum of terms(x_k, v_k) + sum_j M_j (d, v, e)_(k-j) + e_k

The earlier steps stand for what is not measured, the earlier inputs for delays, and the earlier
errors average out a sensor's noise. Without `M` the readings are the whole state.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.validation import Array
from .samples import Samples
from .terms import Actuator, Term, columns_of

_SETTLING = 10


@dataclasses.dataclass(frozen=True)
class Form:
    """Attributes:
    terms: For each state, with their `weights`.
    memory: The matrices `M_j`, one for each lag.
    """

    actuators: tuple[Actuator, ...]
    terms: Sequence[Sequence[Term]]
    weights: Sequence[Array]
    memory: Array

    def variables(self, states: Any, inputs: Any, guessed: Any) -> list[Any]:
        """Each argument has a row, or a symbol, for each of its entries."""
        felt = (
            actuator.felt(value) for actuator, value in zip(self.actuators, inputs, strict=True)
        )
        return [*states, *felt, *guessed]

    def unexplained(self, samples: Samples) -> Array:
        """What is left of each step by all but the earlier errors."""
        variables, n = self.sampled(samples), len(self.terms)
        sums = [columns_of(t, variables) @ w for t, w in zip(self.terms, self.weights, strict=True)]
        left = samples.steps - samples.guessed - np.transpose(sums)
        for lag, matrix in enumerate(self.memory, 1):
            left -= samples.earlier(self.history(samples), lag) @ matrix[:, :-n].T
        return np.asarray(left)

    def errors(self, samples: Samples) -> Array:
        """Those of the first steps of a run are unknown, and count as zero."""
        errors, lags, n = self.unexplained(samples), len(self.memory), len(self.terms)
        errors[samples.age < lags] = 0.0
        if self.memory[:, :, -n:].any():
            order = np.argsort(samples.age, kind="stable")
            weights = np.vstack([matrix[:, -n:].T for matrix in self.memory])
            back = np.arange(1, lags + 1)
            with np.errstate(over="ignore", invalid="ignore"):
                for rows in np.split(order, np.flatnonzero(np.diff(samples.age[order])) + 1)[lags:]:
                    errors[rows] -= errors[rows[:, None] - back].reshape(len(rows), -1) @ weights
        return errors

    def is_settled(self, samples: Samples) -> NDArray[np.bool_]:
        """The rows at which the memory has caught up, as far as the runs are long enough."""
        lags, n = len(self.memory), len(self.terms)
        wait = _SETTLING if self.memory[:, :, -n:].any() else 0
        return np.asarray(samples.age >= lags + min(wait, np.median(samples.age) // 2))

    def sampled(self, samples: Samples) -> list[Array]:
        guessed: Any = [] if samples.prior is None else samples.guessed.T
        return self.variables(samples.states.T, samples.inputs.T, guessed)

    def history(self, samples: Samples) -> Array:
        """Rows `(d, v)`."""
        return np.column_stack([samples.steps, *self.variables([], samples.inputs.T, [])])

    @property
    def is_hidden(self) -> NDArray[np.bool_]:
        """For each lag and state: whether anything from so far back, or further, reaches it."""
        return np.asarray(np.cumsum(abs(self.memory[::-1]).sum(axis=2), axis=0)[::-1] > 0)
