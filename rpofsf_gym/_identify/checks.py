"""Refusing samples from which no model can be trusted."""

import warnings
from collections.abc import Sequence

import numpy as np

from .._support.errors import InvalidInputError
from .bounds import judged_errors
from .form import Form
from .logs import SPLIT_THERE, Episode
from .samples import Samples
from .selection import of_unit_length, select, solved
from .terms import columns_of, costs_of, dictionary

_FEWEST_ROWS, _ROWS_PER_VARIABLE = 200, 40
# The share of an input's spread that neither the state nor the other inputs may explain.
_LEAST_EXCITED, _FEWEST_LEVELS = 0.03, 5
# An error so many times the largest of the usual ones is no error of the model.
_JUMP = 12.0
_FAR_ENOUGH = 0.7
_DITHER = "Log again with random noise added to each action"


def require_rows(samples: Samples, total: int, is_log: bool) -> None:
    needed = _ROWS_PER_VARIABLE * (samples.states.shape[1] + samples.inputs.shape[1])
    needed, found = max(needed, _FEWEST_ROWS), int(samples.stays.sum())
    if found < needed:
        remedy = "Log more" if is_log else "Raise steps"
        remedy += ", or widen state_bounds" if found < total / 2 else ""
        raise InvalidInputError(
            f"source: too few rows. Expected at least {needed} transitions inside the limits, got "
            f"{found} of {total}. {remedy}."
        )
    for row in np.flatnonzero(~np.isfinite(samples.guessed).all(axis=1)):
        raise InvalidInputError(f"prior: expected finite values, got none at {samples.states[row]}")


def require_excitation(samples: Samples) -> None:
    """Of an input that follows from the rest, the samples cannot tell what it does by itself."""
    rows = np.flatnonzero(samples.stays)[:: max(samples.stays.sum() // 2000, 1)]
    for j, values in enumerate(samples.inputs[rows].T):
        if np.ptp(samples.inputs[:, j]) == 0:
            raise InvalidInputError(
                f"source: too little excitation: u[{j}] is always {values[0]:g}. {_DITHER}."
            )
        others = [*samples.states[rows].T, *np.delete(samples.inputs[rows], j, axis=1).T]
        terms = dictionary(others, samples.states.shape[1], samples.inputs.shape[1] - 1, [])
        columns = columns_of(terms, others)
        costs = costs_of(terms, others)
        # Feedback is often clipped, and then follows from the state only in between.
        is_free = (values.min() < values) & (values < values.max())
        for part in [np.full(len(rows), True), *[is_free] * bool(is_free.sum() > len(rows) / 4)]:
            some = of_unit_length(columns[part])
            some = some[:, select(some, costs, values[part], [0], 0.0, 20)]
            left = values[part] - some @ solved(some, values[part])
            # Rounding to a grid of many levels is no excitation either.
            levels = np.unique(values)
            grid = np.diff(levels).min() if len(levels) > _FEWEST_LEVELS else 0.0
            if left.std() < max(_LEAST_EXCITED * values[part].std(), 0.4 * grid):
                raise InvalidInputError(
                    f"source: too little excitation: u[{j}] follows from the state and the other "
                    f"actions, so the logs cannot show what it does by itself. {_DITHER}."
                )


def require_effect(form: Form, samples: Samples) -> None:
    n, m = len(form.terms), len(form.actuators)
    is_read = any(n <= f.variable < n + m for each in form.terms for term in each for f in term)
    if not (is_read or form.memory[:, :, n:-n].any() or samples.prior is not None):
        raise InvalidInputError(
            "source: too little excitation: the actions have no effect that stands out from the "
            "noise. Use larger actions or hold them for longer, and see that action k is the one "
            "that follows observation k."
        )


def require_no_jump(form: Form, samples: Samples, episodes: Sequence[Episode]) -> None:
    errors, rows = judged_errors(form, samples)
    usual = np.maximum(np.quantile(abs(errors), 0.98, axis=0), 2 * samples.tolerances) + 1e-300
    row, state = np.unravel_index(np.argmax(abs(errors) / usual), errors.shape)
    if abs(errors[row, state]) > _JUMP * usual[state]:
        episode, step = samples.origins[rows][row]
        raise InvalidInputError(
            f"source: {episodes[episode].name} seems to have a gap, a reset or a collision near "
            f"row {step}: {samples.coordinates.names[state]} jumps by {errors[row, state]:.3g} "
            f"more than expected, where {usual[state]:.3g} is usual. {SPLIT_THERE}; or narrow "
            "state_bounds to keep clear of what was hit."
        )


def warn_of_unseen_limits(samples: Samples) -> None:
    seen = np.array([samples.states.min(axis=0), samples.states.max(axis=0)])
    limits, middle = samples.coordinates.bounds, seen.mean(axis=0)
    is_far = np.isfinite(limits) & (abs(seen - middle) < _FAR_ENOUGH * abs(limits - middle))
    for i in np.flatnonzero(is_far.any(axis=0)):
        warnings.warn(
            f"the logs reach only from {seen[0, i]:.3g} to {seen[1, i]:.3g} in "
            f"{samples.coordinates.names[i]}, whose limits are {limits[0, i]:.3g} and "
            f"{limits[1, i]:.3g}. The filter lets the agent go further, where the model is a "
            "guess. Log there too, or narrow state_bounds.",
            stacklevel=4,
        )
