"""Symbols that behave as NumPy's floats, truth values and arrays do."""

import contextlib
import contextvars
import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from .comparisons import is_plainly_truth
from .operations import AS_LOGIC, LOGIC, OPERATIONS, TESTS

# NumPy's functions that have no loop over objects, or a wrong one. `numpy_functions` fills this.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}


@dataclasses.dataclass
class Usage:
    """What a function did with whole arrays, which tells whose rules it was written for."""

    by_casadi: bool = False
    by_numpy: bool = False


_USAGE = contextvars.ContextVar[Usage | None]("usage", default=None)


@contextlib.contextmanager
def usage_noted() -> Iterator[Usage]:
    token = _USAGE.set(usage := Usage())
    try:
        yield usage
    finally:
        _USAGE.reset(token)


def _usage() -> Usage:
    return _USAGE.get() or Usage()


def _apply_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
    out = keywords.pop("out", None)
    for rounding_only in ("dtype", "casting"):
        keywords.pop(rounding_only, None)
    arrays = [as_objects(value) for value in inputs]
    if method == "__call__":
        is_written = keywords.pop("where", True)
        result = _on_objects(ufunc)(*arrays, **keywords)
        if out is not None and is_written is not True:
            result = np.where(is_written, viewed(result), out[0])
    elif method == "at":
        out, result = inputs[:1], arrays[0]
        _on_objects(ufunc).at(result, inputs[1], *arrays[2:])
    else:
        _usage().by_numpy = True
        # A sum counts truth values, where `+` would join them by "or".
        if ufunc in (np.add, np.multiply) and method != "outer":
            arrays[0] = as_objects(as_numbers(arrays[0]))
        elif ufunc in (np.logical_and, np.logical_or):
            arrays[0] = as_objects(each(as_truth, arrays[0]))
        if method == "reduceat":
            arrays[1] = inputs[1]
        result = getattr(_on_objects(ufunc), method)(*arrays, **keywords)
    if out is None:
        return viewed(result)
    out[0][...] = result
    return out[0]


def _apply_function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    _usage().by_numpy = True
    if func in FUNCTIONS:
        return viewed(FUNCTIONS[func](*args, **kwargs))
    arrays = tuple(viewed(as_objects(a)) if isinstance(a, Symbol) else a for a in args)
    return viewed(np.zeros(0).__array_function__(func, (np.ndarray,), arrays, kwargs))


class Symbol:
    """One number of a model, or one truth value, which is 0 or 1."""

    shape, ndim, size = (), 0, 1
    __array_ufunc__, __array_function__ = _apply_ufunc, _apply_function

    def __init__(self, value: ca.SX, is_truth: bool = False) -> None:
        self.value, self.is_truth = value, is_truth

    def __SX__(self) -> ca.SX:
        return self.value

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(float(self.value))

    def __bool__(self) -> bool:
        return bool(self.value)

    def __getitem__(self, key: Any) -> Any:
        return viewed(as_objects(self))[key]

    __iter__ = None

    def __getattr__(self, name: str) -> Any:
        """NumPy calls `sin` and the like as methods, on a plain array of objects."""
        if name in OPERATIONS and hasattr(np, name) and name != "clip":
            return lambda *others: apply(getattr(np, name), self, *others)
        if name.startswith("_") or name in ("dtype", "data") or not hasattr(np.float64, name):
            raise AttributeError(f"a number of the model has no attribute {name!r}")
        return getattr(viewed(as_objects(self)), name)

    def item(self) -> "Symbol":
        return self

    copy = conjugate = __pos__ = item


numbers.Real.register(Symbol)


class Symbols(np.ndarray[Any, Any]):
    __array_ufunc__, __array_function__ = _apply_ufunc, _apply_function

    def __SX__(self) -> ca.SX:
        _usage().by_casadi = True
        return as_matrix(self)

    def __setitem__(self, key: Any, value: Any) -> None:
        is_mask = isinstance(key, Symbols) and all(map(is_truth, key.flat))
        if is_mask and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., np.where(key, value, self)
        super().__setitem__(key, value)

    def astype(self, *arguments: Any, **keywords: Any) -> Any:
        """Rounding to float32 is allowed for anyway. With `casting`, CasADi wants real floats."""
        kind = np.dtype(arguments[0] if arguments else keywords["dtype"]).kind
        if "casting" in keywords:
            _usage().by_casadi = True
        elif kind == "O":
            return self.copy()
        elif kind == "b":
            return viewed(each(as_truth, self))
        elif kind == "f" or all(map(is_truth, self.flat)):
            return as_numbers(self)
        return super().astype(*arguments, **keywords)


class FloatSymbols(Symbols):
    """Stands for an array of floats, in which a truth value becomes the number 0 or 1."""

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, as_numbers(value))


def is_truth(value: Any) -> bool:
    return value.is_truth if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def is_symbolic(value: Any) -> bool:
    return isinstance(value, Symbol | ca.SX)


def expression(value: Any) -> ca.SX:
    if isinstance(value, Symbol):
        return value.value
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def as_truth(value: Any) -> Any:
    if not is_symbolic(value):
        return bool(value)
    return value if is_truth(value) or isinstance(value, ca.SX) else value != 0


def as_numbers(array: Any) -> Any:
    return viewed(each(lambda v: Symbol(expression(v)) if is_symbolic(v) else float(v), array))


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function of single values, with broadcasting."""
    return np.frompyfunc(function, len(arrays), 1)(*map(as_objects, arrays))


def apply(ufunc: np.ufunc, *values: Any) -> Any:
    """One of NumPy's operations on single values."""
    if not any(map(is_symbolic, values)):
        return ufunc(*values)
    name = ufunc.__name__
    if name in AS_LOGIC and all(map(is_truth, values)):
        name = AS_LOGIC[name]
    elif name in ("subtract", "negative") and all(map(is_truth, values)):
        raise TypeError("NumPy does not subtract or negate truth values")
    if name in LOGIC:
        values = tuple(map(as_truth, values))
    result = OPERATIONS[name](*map(expression, values))
    return Symbol(result, name in LOGIC or name in TESTS) if result.is_scalar() else result


def _on_objects(ufunc: np.ufunc) -> np.ufunc:
    # For a sum or a product NumPy's own loop calls the operators, and gives an empty one its value.
    if ufunc.__name__ not in OPERATIONS or ufunc in (np.add, np.multiply):
        return ufunc
    return np.frompyfunc(lambda *values: apply(ufunc, *values), ufunc.nin, 1, identity=None)


def _operator(ufunc: np.ufunc, is_reflected: bool = False) -> Any:
    def operate(*values: Any) -> Any:
        values = values[::-1] if is_reflected else values
        if any(isinstance(value, np.ndarray | list | tuple) for value in values):
            return ufunc(*values)
        if not all(isinstance(value, numbers.Real | np.bool_ | ca.SX | ca.DM) for value in values):
            return NotImplemented
        return apply(ufunc, *(ca.SX(v) if isinstance(v, ca.DM) else v for v in values))

    return operate


_WITH_REFLECTION = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "and": np.logical_and,
    "or": np.logical_or,
    "xor": np.logical_xor,
}
_WITHOUT_REFLECTION = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "invert": np.logical_not,
    "abs": np.absolute,
    "neg": np.negative,
}
for _name, _ufunc in (_WITH_REFLECTION | _WITHOUT_REFLECTION).items():
    setattr(Symbol, f"__{_name}__", _operator(_ufunc))
for _name, _ufunc in _WITH_REFLECTION.items():
    setattr(Symbol, f"__r{_name}__", _operator(_ufunc, is_reflected=True))


def as_numpy(value: Any) -> Any:
    """A CasADi vector as a flat array: of symbols, or else of floats."""
    if isinstance(value, ca.DM):
        return value.full().ravel()
    if not isinstance(value, ca.SX):
        return value
    array = np.empty(value.numel(), object)
    for index, entry in enumerate(ca.vertsplit(ca.densify(ca.vec(value)))):
        array[index] = Symbol(entry)
    return array.view(FloatSymbols)


def as_objects(value: Any) -> Any:
    """As a plain array of objects, on which NumPy's own loops run."""
    if isinstance(value, Symbol):
        array = np.empty((), object)
        array[()] = value
        return array
    if isinstance(value, ca.SX):
        return _entries_of(value)
    if isinstance(value, np.generic):  # Its own operators would come back here, without end.
        value = value.item()
    return np.asarray(value.full().squeeze() if isinstance(value, ca.DM) else value, object)


def _entries_of(matrix: ca.SX) -> Any:
    """CasADi does not mark its truth values, so their form tells."""
    entries = np.asarray(as_numpy(matrix.T))
    for entry in entries:
        entry.is_truth = is_plainly_truth(entry.value)
    return entries.reshape(matrix.shape).squeeze()


def viewed(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(viewed, value))
    is_plain = type(value) is np.ndarray and value.dtype == object
    return value.view(Symbols) if is_plain else value


def as_matrix(value: Any) -> ca.SX:
    rows = np.atleast_1d(as_objects(value))
    return ca.vertcat(*(ca.horzcat(*map(expression, np.ravel(row))) for row in rows[:, None]))
