"""Turning the user's Python functions into CasADi functions."""

import contextlib
import contextvars
import copy
import functools
import math
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .._support.errors import CertificateError, InvalidInputError
from .._support.symbolic import dense_function
from .._support.validation import Box
from .assumptions import assumptions_noted, require_assumptions
from .conversions import USE_CASADI, conversions_refused, users_frames, users_line
from .graph import Graph
from .numpy_symbols import Symbol, arrays_kept_from_casadi, as_numpy
from .signatures import extras_taken

_SAMPLES = 6
_ON_ARRAYS = contextvars.ContextVar("on_arrays", default=False)
_USE_RK4 = "Write the ODE as a function, and pass rk4(ode, dt); a stiff one needs more substeps."


def as_column(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = list(value.reshape(-1))
    if isinstance(value, list | tuple):
        nested = (Symbol, np.ndarray, list, tuple)
        return ca.vertcat(*(as_column(v) if isinstance(v, nested) else v for v in value))
    if isinstance(value, Symbol):
        return value.value
    return ca.vec(value) if min(getattr(value, "shape", (1,)), default=1) == 1 else value


def call(name: str, function: Callable[..., Any], *arguments: Any, **extras: Any) -> Any:
    """Call a user's function, which may write into its arguments, and return a column.

    It gets CasADi's vectors. If it cannot work with those, it gets NumPy's.
    """
    if isinstance(function, ca.Function):
        names = function.name_in()[len(arguments) :]
        order = names if set(names) == set(extras) else extras
        return function(*map(as_column, (*arguments, *(extras[letter] for letter in order))))
    is_symbolic = any(isinstance(argument, ca.SX) for argument in arguments)

    def attempt(convert: Callable[[Any], Any]) -> Any:
        named = {letter: copy.copy(convert(value)) for letter, value in extras.items()}
        with conversions_refused(name) if is_symbolic else contextlib.nullcontext():
            return as_column(function(*(copy.copy(convert(a)) for a in arguments), **named))

    if _ON_ARRAYS.get():
        return attempt(as_numpy)
    try:
        return attempt(lambda value: value)
    except InvalidInputError:
        raise
    except Exception as error:
        try:
            return attempt(as_numpy)
        except InvalidInputError:
            raise
        except Exception as other:
            # The attempt that got further says more.
            raise max(other, error, key=_line_reached) from None


def _line_reached(error: Exception) -> list[int]:
    return [frame.lineno or 0 for frame in users_frames(traceback.extract_tb(error.__traceback__))]


def _by_numpys_rules(evaluate: Callable[..., ca.SX], *values: ca.SX) -> ca.SX:
    token = _ON_ARRAYS.set(True)
    try:
        with arrays_kept_from_casadi():
            return evaluate(*values)
    finally:
        _ON_ARRAYS.reset(token)


def _means_otherwise_in_numpy(
    evaluate: Any, symbols: list[ca.SX], result: ca.SX, domains: Sequence[Box]
) -> bool:
    """CasADi accepts some NumPy code, such as `A * x` or `hstack`, and gives it another meaning."""
    try:
        other = _by_numpys_rules(evaluate, *symbols)
    except Exception:
        return False
    if other.shape != result.shape:
        return True
    point = [np.random.default_rng(0).uniform(*box) for box in domains]
    first, second = ca.Function("both", symbols, [result, other])(*point)
    return not np.allclose(first.full(), second.full(), 1e-9, 1e-12, equal_nan=True)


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
        _require_no_integrator(name, function)
        # CasADi would silently broadcast a scalar symbol to a longer argument.
        taken = [function.numel_in(i) for i in range(function.n_in())]
        if taken != sizes:
            raise InvalidInputError(
                f"{name}: expected a function of {signature} with sizes {sizes}, got {taken}"
            )
    symbols = [ca.SX.sym(letter, size) for letter, size in zip(letters, sizes, strict=True)]

    def evaluate(*values: ca.SX) -> ca.SX:
        named = dict(zip(extras, values[leading:], strict=True))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function")
            return ca.SX(call(name, function, *values[:leading], **named))

    try:
        with assumptions_noted() as noted:
            result, run = evaluate(*symbols), evaluate
        if not isinstance(function, ca.Function) and _means_otherwise_in_numpy(
            evaluate, symbols, result, domains
        ):
            run = functools.partial(_by_numpys_rules, evaluate)
            result = run(*symbols)
        traced = dense_function(name, symbols, [ca.cse(result)], letters if extras else None)
    except InvalidInputError:
        raise
    except Exception as error:
        raise InvalidInputError(
            f"{name}: expected a function of CasADi symbols {signature} with sizes {sizes}, "
            f"but calling it gave {type(error).__name__}: {error}"
            f"{users_line(traceback.extract_tb(error.__traceback__))}\n{USE_CASADI} "
            f"A solver of ODEs cannot be traced. {_USE_RK4}"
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
    _require_no_integrator(name, traced)
    require_assumptions(noted, ca.vertcat(*symbols), np.hstack(bounds), np.hstack(domains))
    if not isinstance(function, ca.Function):
        _require_agreement(run, traced, domains)
    return traced


def _require_no_integrator(name: str, function: ca.Function) -> None:
    """One that expands into plain operations is as good as any other function."""
    is_integrator = "xf" in function.name_out()
    if not is_integrator and any("xf" in f.name_out() for f in function.find_functions()):
        try:
            Graph(function)
        except CertificateError:
            is_integrator = True
    if is_integrator:
        raise InvalidInputError(
            f"{name}: expected plain operations, got a casadi.integrator, whose steps cannot be "
            f"enclosed. {_USE_RK4}"
        )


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
