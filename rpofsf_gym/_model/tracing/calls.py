"""Calling a user's function on symbols or on numbers, by the rules that it was written for.

NumPy's rules come first. CasADi's serve only code that needs them: it fails on NumPy's arrays, or
it hands whole arrays to CasADi and none to NumPy's functions. The two differ, for instance, in how
`matrix * vector` repeats the vector.
"""

import contextlib
import contextvars
import copy
import enum
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from ..._support.errors import InvalidInputError
from . import numpy_functions  # noqa: F401 (it registers them with the symbols)
from .conversions import ConversionError, conversions_refused, is_users
from .numpy_names import arrays_holding_symbols
from .operations import UntraceableError
from .symbols import Symbol, as_numpy, usage_noted


class Vectors(enum.Enum):
    """How vectors are passed to a user's function, and returned to it by a step of the library."""

    AS_USUAL = "flat arrays; a step returns CasADi's column"
    NUMPY = "flat arrays throughout"
    CASADI = "CasADi's columns throughout"


_VECTORS = contextvars.ContextVar("vectors", default=Vectors.AS_USUAL)
_WRITTEN_FOR_CASADI = contextvars.ContextVar[list[Any] | None]("written_for_casadi", default=None)


@contextlib.contextmanager
def passing(vectors: Vectors) -> Iterator[None]:
    token = _VECTORS.set(vectors)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function")
            yield
    finally:
        _VECTORS.reset(token)


@contextlib.contextmanager
def casadi_code_noted() -> Iterator[list[Any]]:
    """Lists the functions that are traced by CasADi's rules because they were written for these."""
    token = _WRITTEN_FOR_CASADI.set(noted := list[Any]())
    try:
        yield noted
    finally:
        _WRITTEN_FOR_CASADI.reset(token)


def entries_of(value: Any) -> list[Any]:
    """A function's result as single values and CasADi's vectors, in order."""
    if isinstance(value, np.ndarray):
        value = np.asarray(value).reshape(-1).tolist()
    if isinstance(value, list | tuple):
        return [entry for part in value for entry in entries_of(part)]
    is_row = isinstance(value, ca.SX | ca.MX | ca.DM) and value.is_row()
    return [value.T if is_row else value]


def as_column(value: Any) -> Any:
    entries = [e.value if isinstance(e, Symbol) else e for e in entries_of(value)]
    return ca.vertcat(*(float(e) if isinstance(e, bool | np.generic) else e for e in entries))


def as_vector(value: Any) -> Any:
    """A flat array of floats, or else CasADi's column."""
    entries = entries_of(value)
    if all(isinstance(entry, float | int) for entry in entries):
        return np.array(entries, float)
    column = as_column(entries)
    return as_numpy(column) if isinstance(column, ca.DM) and column.is_column() else column


def for_caller(vector: Any) -> Any:
    """The result of a step of the library, in the form in which its caller has its own vectors."""
    if _VECTORS.get() is Vectors.NUMPY:
        return as_numpy(vector)
    return ca.DM(vector) if isinstance(vector, np.ndarray) else vector


def call(function: Callable[..., Any], *arguments: Any, **extras: Any) -> Any:
    """Call a user's function on results of `as_vector`. It may write into what it gets."""

    def run(convert: Callable[[Any], Any]) -> Any:
        named = {letter: convert(value) for letter, value in extras.items()}
        return function(*map(convert, arguments), **named)

    given = [*arguments, *extras.values()]
    if any(isinstance(value, ca.MX) for value in given):
        return run(_as_casadi)
    if any(isinstance(value, ca.SX) for value in given):
        return _on_symbols(function, run)
    if _VECTORS.get() is not Vectors.CASADI:
        with contextlib.suppress(Exception):
            return run(np.array)
    return run(_as_casadi)


def _as_casadi(vector: Any) -> Any:
    return ca.DM(vector) if isinstance(vector, np.ndarray) else copy.copy(vector)


def _as_symbols(vector: Any) -> Any:
    return as_numpy(ca.SX(vector))


def _on_symbols(function: Any, run: Callable[[Callable[[Any], Any]], Any]) -> Any:
    def attempt(vectors: Vectors) -> Any:
        with passing(vectors), conversions_refused():
            return run(_as_symbols if vectors is Vectors.NUMPY else _as_casadi)

    with usage_noted() as usage:
        by_numpy = _outcome(lambda: attempt(Vectors.NUMPY))
    is_for_casadi = usage.by_casadi and not usage.by_numpy
    if isinstance(by_numpy, Exception) and not is_for_casadi:
        by_numpy = _with_room_in_arrays(lambda: attempt(Vectors.NUMPY), by_numpy)
    if not (isinstance(by_numpy, Exception) or is_for_casadi):
        return by_numpy
    with usage_noted():
        by_casadi = _outcome(lambda: attempt(Vectors.CASADI))
    if not isinstance(by_casadi, Exception):
        if is_for_casadi and (noted := _WRITTEN_FOR_CASADI.get()) is not None:
            noted.append(function)
        return by_casadi
    if isinstance(by_numpy, Exception) and is_for_casadi:
        by_numpy = _with_room_in_arrays(lambda: attempt(Vectors.NUMPY), by_numpy)
    if isinstance(by_numpy, ConversionError) and not is_for_casadi:
        raise by_numpy
    if isinstance(by_numpy, Exception):
        # The attempt that got further says more.
        raise max(by_numpy, by_casadi, key=_lines_reached) from None
    return by_numpy


def _outcome(attempt: Callable[[], Any]) -> Any:
    """The result, or an error that another attempt may avoid."""
    try:
        return attempt()
    except (InvalidInputError, UntraceableError):
        raise
    except Exception as error:
        return error


def _with_room_in_arrays(attempt: Callable[[], Any], outcome: Any) -> Any:
    """Try again for as long as each failure leads into further modules of the user's."""
    namespaces = dict[int, dict[str, Any]]()
    while isinstance(outcome, Exception):
        reached = {id(frame.f_globals): frame.f_globals for frame, _ in _users_frames(outcome)}
        if reached.keys() <= namespaces.keys():
            break
        namespaces |= reached
        with arrays_holding_symbols(list(namespaces.values())):
            outcome = _outcome(attempt)
    return outcome


def _users_frames(error: Exception) -> list[tuple[Any, int]]:
    frames = traceback.walk_tb(error.__traceback__)
    return [(frame, line) for frame, line in frames if is_users(frame.f_code.co_filename)]


def _lines_reached(error: Exception) -> list[int]:
    return [line for _, line in _users_frames(error)]
