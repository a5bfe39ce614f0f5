"""Ranges outside which a ready-made model is wrong. A `System` checks them against its bounds.

They are noted while it traces, so they follow a model into the user's own function.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._support.errors import InvalidInputError
from .._support.validation import Array

_CORNERS = 256


class Assumption(NamedTuple):
    """`low <= value <= high`. The message says what to do otherwise."""

    value: Any
    low: float
    high: float
    message: str


_NOTED = contextvars.ContextVar[list[Assumption] | None]("assumptions", default=None)


def assume(assumption: Assumption) -> None:
    noted, value = _NOTED.get(), assumption.value
    if noted is not None and isinstance(value, ca.SX) and not value.is_constant():
        noted.append(assumption)


@contextlib.contextmanager
def assumptions_noted() -> Iterator[list[Assumption]]:
    token = _NOTED.set(noted := list[Assumption]())
    try:
        yield noted
    finally:
        _NOTED.reset(token)


def require_assumptions(
    noted: Sequence[Assumption], point: ca.SX, bounds: Array, usual: Array
) -> None:
    """An affine value is checked on all of `bounds`, and any other on corners of `usual`."""
    corners = np.where(
        np.random.default_rng(0).random((_CORNERS, len(usual[0]))) < 0.5, usual[0], usual[1]
    )
    for value, low, high, message in noted:
        tried: Array = corners
        if ca.is_linear(value, point):
            slope = ca.evalf(ca.jacobian(value, point)).full().ravel()
            least, most = np.clip(bounds, -1e30, 1e30)
            tried = np.where([slope > 0, slope < 0], least, most)
        values = ca.Function("assumed", [point], [value])(tried.T).full()
        if not low <= values.min() <= values.max() <= high:
            reached = values.max() if values.max() > high else values.min()
            raise InvalidInputError(message.replace("{reached}", f"{reached:.4g}"))
