"""Refusing to turn a symbol into a number or into a branch of Python's.

CasADi gives NaN for `float(symbol)` and `DM(symbol)`, in silence, and `max`, `if` or `copysign`
then swallow the NaN. The trace would be another model than the user's, with nothing to show it.
"""

import contextlib
import itertools
import os
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy

from ..._support.symbolic import SYMBOLIC_LOCK

USE_RK4 = "Write the ODE as a function, and pass rk4(ode, dt); a stiff one needs more substeps."
_TO_NUMBER = (
    "one was converted to a number",
    "Use np.sin or casadi.sin, not math.sin, and leave out float() and int(). To fill an array, "
    "make it inside the function by np.zeros or np.array(values, float), not by .copy().",
)
_TO_BRANCH = (
    "Python had to decide on one",
    "Use np.where (casadi.if_else) for `if`, np.maximum and np.minimum for max() and min(), and "
    "&, | and ~ for `and`, `or` and `not`. Write a <= x <= b as (a <= x) & (x <= b), and take out "
    "any assert on a value. Sorting and searching cannot be traced.",
)
_LIBRARIES = os.path.dirname(__file__), ca.__file__, np.__file__, scipy.__file__
_NOT_THE_USERS = tuple(os.path.dirname(path) + os.sep for path in _LIBRARIES)
_ODE_SOLVERS = os.path.join(os.path.dirname(scipy.__file__), "integrate")


class ConversionError(TypeError):
    """The message completes "expected an expression in its symbols, but"."""


def is_users(filename: str) -> bool:
    return not filename.startswith(_NOT_THE_USERS)


def users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    """The innermost frame that the user wrote, as a sentence; empty if there is none."""
    for frame in reversed([frame for frame in frames if is_users(frame.filename)]):
        code = f": {frame.line}" if frame.line else ""
        return f"\nIn {frame.filename}, line {frame.lineno}{code}"
    return ""


def advice_on_library(frames: Sequence[traceback.FrameSummary]) -> str | None:
    """If the user's innermost line called one of NumPy's or SciPy's routines, what to do."""
    called = list(itertools.takewhile(lambda frame: not is_users(frame.filename), frames[::-1]))
    for frame in reversed(called):
        if frame.filename.startswith(_ODE_SOLVERS):
            return f"A solver of ODEs cannot be traced. {USE_RK4}"
        if frame.filename.startswith(_NOT_THE_USERS[2:]):
            return (
                f"The routine that it calls ({frame.name}) cannot be traced. Use np.interp for a "
                "table, np.linalg.solve for a linear system, a dense array for a sparse one and "
                "np.where for cases; or write out its formula."
            )
    return None


@contextlib.contextmanager
def conversions_refused() -> Iterator[None]:
    """Raise if this thread converts a symbol in the block, even where the error is caught."""
    thread, refusals = threading.get_ident(), list[ConversionError]()

    def guarded(convert: Callable[..., Any], cause: str, remedy: str) -> Callable[..., Any]:
        def convert_numbers(*arguments: Any) -> Any:
            if threading.get_ident() != thread or not _holds_symbol(arguments):
                return convert(*arguments)
            frames = traceback.extract_stack()
            advice = advice_on_library(frames) or remedy
            refusals.append(ConversionError(f"{cause}.{users_line(frames)}\n{advice}"))
            raise refusals[-1]

        return convert_numbers

    with SYMBOLIC_LOCK:
        originals = to_float, to_matrix, to_bool = ca.SX.__float__, ca.DM.__init__, ca.SX.__bool__
        ca.SX.__float__ = guarded(to_float, *_TO_NUMBER)
        ca.DM.__init__ = guarded(to_matrix, *_TO_NUMBER)
        ca.SX.__bool__ = guarded(to_bool, *_TO_BRANCH)
        try:
            yield
        except Exception as error:
            if refusals:
                raise refusals[0].with_traceback(error.__traceback__) from None
            raise
        finally:
            ca.SX.__float__, ca.DM.__init__, ca.SX.__bool__ = originals
    if refusals:
        raise refusals[0]


def _holds_symbol(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return any(map(_holds_symbol, value))
    # CasADi also converts whatever offers it an expression, as our symbols do.
    value = value.__SX__() if hasattr(value, "__SX__") else value
    return isinstance(value, ca.SX) and not value.is_constant()
