"""Refusing to turn a symbol into a number.

CasADi gives NaN for `float(symbol)` and `DM(symbol)`, in silence, and `max`, `if` or `copysign`
then swallow the NaN. The trace would be another model than the user's, with nothing to show it.
"""

import contextlib
import os
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import casadi as ca
import numpy as np
import scipy

from .._support.errors import InvalidInputError
from .._support.symbolic import SYMBOLIC_LOCK

USE_CASADI = (
    "Use NumPy's or CasADi's operations (np.sin, np.maximum, np.where; casadi.sin, casadi.fmax, "
    "casadi.if_else), not math.sin, float(), max() or `if`."
)
_NOT_THE_USERS = tuple(
    os.path.dirname(file) + os.sep for file in (__file__, ca.__file__, np.__file__, scipy.__file__)
)


def users_frames(frames: Iterable[traceback.FrameSummary]) -> list[traceback.FrameSummary]:
    return [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]


def users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    """The innermost frame that the user wrote, as a sentence; empty if there is none."""
    for frame in reversed(users_frames(frames)):
        code = f": {frame.line}" if frame.line else ""
        return f"\nIn {frame.filename}, line {frame.lineno}{code}"
    return ""


@contextlib.contextmanager
def conversions_refused(name: str) -> Iterator[None]:
    """Raise if this thread converts a symbol in the block, even where the error is caught."""
    thread, refusals = threading.get_ident(), list[InvalidInputError]()

    def guarded(convert: Callable[..., Any]) -> Callable[..., Any]:
        def convert_numbers(*arguments: Any) -> Any:
            if threading.get_ident() == thread and _holds_symbol(arguments):
                refusals.append(
                    InvalidInputError(
                        f"{name}: expected an expression in its symbols, but one was converted "
                        f"to a number.{users_line(traceback.extract_stack())}\n{USE_CASADI} "
                        "An array of floats, as from np.zeros or with dtype=float, cannot hold a "
                        "symbol: leave dtype out, and fill np.zeros_like(x) or a list instead."
                    )
                )
                raise refusals[-1]
            return convert(*arguments)

        return convert_numbers

    with SYMBOLIC_LOCK:
        to_float, to_matrix = ca.SX.__float__, ca.DM.__init__
        ca.SX.__float__, ca.DM.__init__ = guarded(to_float), guarded(to_matrix)
        try:
            yield
        except Exception:
            if not refusals:
                raise
        finally:
            ca.SX.__float__, ca.DM.__init__ = to_float, to_matrix
    if refusals:
        raise refusals[0]


def _holds_symbol(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return any(map(_holds_symbol, value))
    return isinstance(value, ca.SX) and not value.is_constant()
