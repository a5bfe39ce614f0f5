"""Turning the user's Python functions into CasADi functions."""

import contextlib
import copy
import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .._support.errors import InvalidInputError
from .._support.symbolic import dense_function
from .._support.validation import Box
from .assumptions import assumptions_noted, require_assumptions
from .conversions import USE_CASADI, conversions_refused, users_line
from .signatures import extras_taken

_SAMPLES = 6


def as_column(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = list(value.reshape(-1))
    if isinstance(value, list | tuple):
        return ca.vertcat(*value)
    return ca.vec(value) if min(getattr(value, "shape", (1,))) == 1 else value


def call(name: str, function: Callable[..., Any], *arguments: Any, **extras: Any) -> Any:
    """Call a user's function, which may write into its arguments, and return a column."""
    if isinstance(function, ca.Function) and extras:
        names = function.name_in()[len(arguments) :]
        order = names if set(names) == set(extras) else extras
        arguments, extras = (*arguments, *(extras[letter] for letter in order)), {}
    is_symbolic = any(isinstance(argument, ca.SX) for argument in arguments)
    with conversions_refused(name) if is_symbolic else contextlib.nullcontext():
        copies = {letter: copy.copy(value) for letter, value in extras.items()}
        return as_column(function(*map(copy.copy, arguments), **copies))


def trace(
    name: str,
    function: Any,
    domains: Sequence[Box],
    bounds: Sequence[Box],
    declared: Mapping[str, Box],
) -> ca.Function:
    """Call `function` on symbols, one for each of the boxes, and return the graph it builds.

    `domains` are the finite parts of `bounds`, in which it is tried on numbers. It also gets those
    of the `declared` arguments that it takes, and the graph then has them by name.
    """
    leading = len(domains)
    extras = extras_taken(name, function, leading, declared)
    domains, bounds = ([*boxes, *(declared[k] for k in extras)] for boxes in (domains, bounds))
    letters, sizes = [*"xu"[:leading], *extras], [low.size for low, _ in domains]
    signature = f"({', '.join(letters)})"
    if not callable(function):
        raise InvalidInputError(f"{name}: expected a function of {signature}, got {function!r}")
    if isinstance(function, ca.Function):
        # CasADi would silently broadcast a scalar symbol to a longer argument.
        taken = [function.numel_in(i) for i in range(function.n_in())]
        if taken != sizes:
            raise InvalidInputError(
                f"{name}: expected a function of {signature} with sizes {sizes}, got {taken}"
            )
    symbols = [ca.SX.sym(letter, size) for letter, size in zip(letters, sizes, strict=True)]

    def evaluate(*values: ca.SX) -> ca.SX:
        named = dict(zip(extras, values[leading:], strict=True))
        return ca.SX(call(name, function, *values[:leading], **named))

    try:
        with assumptions_noted() as noted:
            result = evaluate(*symbols)
        traced = dense_function(name, symbols, [ca.cse(result)], letters if extras else None)
    except InvalidInputError:
        raise
    except Exception as error:
        raise InvalidInputError(
            f"{name}: expected a function of CasADi symbols {signature} with sizes {sizes}, "
            f"but calling it gave {type(error).__name__}: {error}"
            f"{users_line(traceback.extract_tb(error.__traceback__))}\n{USE_CASADI}"
        ) from error
    if result.shape[1] > 1:
        raise InvalidInputError(f"{name}: expected a vector, got shape {result.shape}")
    for index in range(traced.n_instructions()):
        is_constant = traced.instruction_id(index) == ca.OP_CONST
        if is_constant and math.isnan(traced.instruction_constant(index)):
            raise InvalidInputError(
                f"{name}: expected an expression in {signature}, but it traces to NaN. "
                + USE_CASADI
            )
    require_assumptions(noted, ca.vertcat(*symbols), np.hstack(bounds), np.hstack(domains))
    if not isinstance(function, ca.Function):
        _require_agreement(evaluate, traced, domains)
    return traced


def _require_agreement(evaluate: Any, traced: ca.Function, domains: Sequence[Box]) -> None:
    """A second net, for functions that draw random numbers, keep state or inspect symbols."""
    rng, name = np.random.default_rng(0), traced.name()
    points = [[rng.uniform(*box) for box in domains] for _ in range(_SAMPLES)]
    expected = np.array([traced(*point).full().ravel() for point in points])
    tolerance = 1e-6 * np.where(np.isfinite(expected), abs(expected), 0).max(axis=0) + 1e-12
    for point, values in zip(points, expected, strict=True):
        try:
            direct = ca.evalf(evaluate(*map(ca.SX, point))).full().ravel()
        except Exception:
            return  # it needs real symbols, as it does to differentiate
        with np.errstate(invalid="ignore"):
            differs = direct.shape != values.shape or (abs(direct - values) > tolerance).any()
        if differs:
            raise InvalidInputError(
                f"{name}: expected the same result from symbols and from numbers, but at "
                f"{', '.join(map(str, point))} these give {values} and {direct}. It must depend "
                "on its arguments alone: no random draws, and no state kept between calls."
            )
