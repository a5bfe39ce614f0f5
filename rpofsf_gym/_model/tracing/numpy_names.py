"""Making room for symbols in the arrays that a user's function creates.

NumPy asks a symbol what to do only if that is an argument itself. It does not ask for `np.zeros(2)`
that is filled later, for `np.max([a, b])` or for `np.asarray(x, float)`. So during one attempt at a
trace NumPy's functions are wrapped. The wrappers act only on this thread, and on calls from the
user's own code.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .conversions import is_users
from .symbols import (
    FloatSymbols,
    Symbols,
    as_numbers,
    as_objects,
    as_truth,
    each,
    is_symbolic,
    viewed,
)

_IS_ACTIVE = contextvars.ContextVar("arrays_hold_symbols", default=False)
_REDUCING = np.logical_and, np.logical_or, np.maximum, np.minimum


@contextlib.contextmanager
def arrays_holding_symbols(namespaces: Sequence[dict[str, Any]]) -> Iterator[None]:
    """`namespaces` are the globals of code that may have imported NumPy's functions by name."""
    wrappers, token = _wrappers(), _IS_ACTIVE.set(True)
    places = [
        (names, name, value)
        for names in (vars(np), vars(np.linalg), *namespaces)
        for name, value in names.items()
        if id(value) in wrappers
    ]
    try:
        for names, name, value in places:
            names[name] = wrappers[id(value)]
        yield
    finally:
        for names, name, value in places:
            names[name] = value
        _IS_ACTIVE.reset(token)


@functools.cache
def _wrappers() -> dict[int, Callable[..., Any]]:
    """By the id of the function, which each wrapper keeps alive."""
    kinds = type(np.zeros), type(np.ones), type(np.sum)
    return {id(ufunc): _Reducing(ufunc) for ufunc in _REDUCING} | {
        id(function): _wrapped(function)
        for module in (np, np.linalg)
        for name, function in vars(module).items()
        if isinstance(function, kinds) and not name.startswith("_")
    }


class _Reducing:
    """A ufunc whose `reduce` is wrapped. SymPy writes `And`, `Or` and `Max` with that."""

    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc, self.reduce = ufunc, _wrapped(ufunc.reduce)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._ufunc(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._ufunc, name)

    def __eq__(self, other: object) -> bool:
        return other is self or other is self._ufunc

    def __hash__(self) -> int:
        return hash(self._ufunc)


def _wrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        caller = getattr(inspect.currentframe(), "f_back", None)
        if not (_IS_ACTIVE.get() and caller and is_users(caller.f_code.co_filename)):
            return function(*arguments, **keywords)
        given = [*arguments, *keywords.values()]
        if any(map(_holds_symbol, given)):
            named = {name: _with_room(value) for name, value in keywords.items()}
            result = viewed(function(*map(_with_room, arguments), **named))
            kind = "".join(map(_kind_named, given))
        else:
            try:
                result = function(*arguments, **keywords)
            except TypeError:
                # It needs real floats, and an array that we made room in holds nothing else yet.
                result = function(*map(_as_floats, arguments), **keywords)
            kind = result.dtype.kind if type(result) is np.ndarray else ""
        if not (kind in ("f", "b") and isinstance(result, np.ndarray)) or _is_among(result, given):
            return viewed(result)
        if kind == "b":
            return viewed(as_objects(each(as_truth, result)))
        return as_objects(as_numbers(result)).view(FloatSymbols)

    return wrapper


def _holds_symbol(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_symbolic, value.flat))
    if isinstance(value, list | tuple):
        return any(map(_holds_symbol, value))
    return is_symbolic(value)


def _kind_named(value: Any) -> str:
    """If the value names a dtype of floats or of truth values, its kind."""
    is_name = isinstance(value, str) and value.startswith(("float", "double", "bool"))
    kind = np.dtype(value).kind if is_name or isinstance(value, type | np.dtype) else ""
    return kind if kind in ("f", "b") else ""


def _with_room(value: Any) -> Any:
    """An argument in a form that NumPy hands to the symbols."""
    if _kind_named(value):
        return object
    if isinstance(value, list | tuple) and _holds_symbol(value):
        is_flat = all(np.ndim(entry) == 0 for entry in value if not isinstance(entry, list | tuple))
        with contextlib.suppress(ValueError):
            if is_flat and not any(isinstance(entry, list) for entry in as_objects(value).flat):
                return viewed(as_objects(value))
        return type(value)(map(_with_room, value))
    return viewed(value) if isinstance(value, np.ndarray) else value


def _as_floats(value: Any) -> Any:
    return np.array(value.tolist()) if isinstance(value, Symbols) else value


def _is_among(result: Any, given: list[Any]) -> bool:
    """Whether writing to the result would change an argument."""
    arrays = (np.asarray(value) for value in given if isinstance(value, np.ndarray))
    return any(np.may_share_memory(np.asarray(result), array) for array in arrays)
