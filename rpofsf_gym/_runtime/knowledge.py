"""Between what the user knows of an episode and the assumed states that stand for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.lifting import Lifted
from .._model.system import System
from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.validation import Array, Box
from .._trusted.estimation.base import Estimator


def known_at_reset(system: System, entry: Callable[[str], Any]) -> tuple[Any, Any, Any]:
    """The initial state, the context and the forecast, from the entries of a reset's `info`."""
    return (
        entry("initial_state"),
        None if system.context is None else entry("context"),
        None if system.signals is None else entry("forecast"),
    )


def read_context(system: Lifted, context: Any) -> Array:
    size = system.context_size
    if context is None and size:
        raise InvalidInputError(
            f"context: expected {size} numbers at each reset, as the System declares, got none. "
            """An env's reset returns them as info["context"]; SafetyFilter.reset takes context=."""
        )
    if context is None:
        return np.zeros(0)
    if not size:
        raise InvalidInputError(
            f"context: expected None, as the System declares none, got {context}"
        )
    context, (low, high) = check.as_vector("context", context, size), system.outer_bounds
    for i in np.flatnonzero((context < low[:size]) | (context > high[:size])):
        least, most = (end[i] for end in system.origin.context)
        raise InvalidInputError(
            f"context: expected c[{i}] from {least:g} to {most:g}, as the System declares, got "
            f"{context[i]:g}. Widen the System's context."
        )
    return context


def context_change(context: Array, reported: Any) -> str | None:
    """How a step's context differs from the episode's; None if only by a cast to float32."""
    try:
        now = check.as_vector('info["context"]', reported, context.size)
    except InvalidInputError as error:
        return f"the context is no longer that of the reset ({error})"
    with np.errstate(over="ignore"):
        is_cast = (now == context.astype(np.float32)) | (now.astype(np.float32) == context)
    for i in np.flatnonzero((now != context) & ~is_cast):
        return (
            f'info["context"] changed c[{i}] from {context[i]:.9g} to {now[i]:.9g}, but the '
            "context is declared fixed within an episode. End the episode there, or declare what "
            "varies as a state or in disturbances"
        )
    return None


def prior_of(system: Lifted, initial_state: Any, context: Array) -> Box:
    (low, high), n = np.array(system.initial_state), system.origin.n_states
    if initial_state is not None:
        bounds = system.origin.state_bounds
        low[:n], high[:n] = check.as_box_or_point("initial_state", initial_state, bounds)
    for state, (letter, entry) in enumerate(system.sources, n):
        if letter == "c":
            low[state] = high[state] = context[entry]
    return low, high


def parameter_box(system: Lifted, estimator: Estimator) -> Box:
    """A parameter that nothing reads keeps its declared range."""
    declared = np.array(system.bounds.get("p", [[], []]))
    box, states = declared.copy(), np.array(estimator.enclosure())
    for state, (letter, entry) in enumerate(system.sources, system.origin.n_states):
        if letter == "p":
            box[:, entry] = states[:, state].clip(*declared[:, entry])
    if estimator.fault is not None:
        box[0], box[1] = -np.inf, np.inf
    return box[0], box[1]
