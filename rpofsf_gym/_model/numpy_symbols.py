"""Symbols that behave as NumPy's floats and arrays do, for models that were written for those."""

import contextlib
import contextvars
import operator
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

_SAME_NAME = (
    "sin cos tan sinh cosh tanh exp expm1 log log1p sqrt fabs floor ceil sign hypot copysign"
)
# By the name of NumPy's function. Arithmetic needs no entry, as arrays of objects have that.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    **{
        f"arc{name}": getattr(ca, f"a{name}")
        for name in ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]
    },
    **dict.fromkeys(["maximum", "fmax"], ca.fmax),
    **dict.fromkeys(["minimum", "fmin"], ca.fmin),
    **dict.fromkeys(["radians", "deg2rad"], lambda a: a * (np.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda a: a * (180 / np.pi)),
    **dict.fromkeys(["logical_and", "bitwise_and"], ca.logic_and),
    **dict.fromkeys(["logical_or", "bitwise_or"], ca.logic_or),
    **dict.fromkeys(["logical_not", "invert"], ca.logic_not),
    "absolute": ca.fabs,
    "square": lambda a: a**2,
    "float_power": operator.pow,
    "log10": lambda a: ca.log(a) / np.log(10),
    "log2": lambda a: ca.log(a) / np.log(2),
    "erf": ca.erf,
    "expit": lambda a: 1 / (1 + ca.exp(-a)),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
_HANDED_OVER = contextvars.ContextVar[list[bool] | None]("handed_over", default=None)


@contextlib.contextmanager
def arrays_kept_from_casadi() -> Iterator[None]:
    """A function that hands a whole array to CasADi was written for its rules, and fails here."""
    handed = list[bool]()
    token = _HANDED_OVER.set(handed)
    try:
        yield
    finally:
        _HANDED_OVER.reset(token)
    # CasADi would swallow an error that is raised while it converts.
    if handed:
        raise TypeError("an array was handed to CasADi")


def _note_handover() -> None:
    if (handed := _HANDED_OVER.get()) is not None:
        handed.append(True)


def _apply_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
    out, operation = keywords.pop("out", None), _OPERATIONS.get(ufunc.__name__)
    keywords.pop("dtype", None)
    if operation is not None:
        ufunc = np.frompyfunc(_on_symbols(operation), ufunc.nin, 1, identity=None)
    result = getattr(ufunc, method)(*map(_objects, inputs), **keywords)
    if out is None:
        return _viewed(result)
    out[0][...] = result
    return out[0]


def _apply_function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    if func in _FUNCTIONS:
        return _viewed(_FUNCTIONS[func](*args, **kwargs))
    arrays = tuple(_viewed(_objects(a)) if isinstance(a, Symbol) else a for a in args)
    return _viewed(np.zeros(0).__array_function__(func, (np.ndarray,), arrays, kwargs))


class Symbol:
    """One number of a model."""

    shape, ndim, size = (), 0, 1
    __array_ufunc__, __array_function__ = _apply_ufunc, _apply_function

    def __init__(self, value: Any) -> None:
        self.value = ca.SX(value)

    def __SX__(self) -> ca.SX:
        return self.value

    def __float__(self) -> float:
        return float(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __getattr__(self, name: str) -> Any:
        """NumPy calls `sin` and the like as methods, on a plain array of objects."""
        if name not in _OPERATIONS:
            raise AttributeError(f"a number of the model has no attribute {name!r}")
        return lambda *others: _on_symbols(_OPERATIONS[name])(self, *others)

    def item(self) -> "Symbol":
        return self

    copy = conjugate = __pos__ = item


class Symbols(np.ndarray[Any, Any]):
    __array_ufunc__, __array_function__ = _apply_ufunc, _apply_function

    def __SX__(self) -> ca.SX:
        _note_handover()
        return _matrix(self)

    def astype(self, *arguments: Any, **keywords: Any) -> Any:
        """Rounding to float32 is allowed for anyway. With `casting`, CasADi wants real floats."""
        is_real = np.dtype(arguments[0] if arguments else keywords["dtype"]).kind in "fO"
        if "casting" in keywords:
            _note_handover()
        elif is_real:
            return self.copy()
        return super().astype(*arguments, **keywords)


def _on_symbols(operation: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        result = operation(
            *(
                v.value if isinstance(v, Symbol) else v if isinstance(v, ca.SX) else ca.SX(float(v))
                for v in values
            )
        )
        return Symbol(result) if result.numel() == 1 else result

    return apply


def _operator(operation: Callable[..., Any], ufunc: np.ufunc, is_reflected: bool = False) -> Any:
    def apply(*values: Any) -> Any:
        values = values[::-1] if is_reflected else values
        if any(isinstance(value, np.ndarray | list | tuple) for value in values):
            return ufunc(*values)
        return _on_symbols(operation)(*(ca.SX(v) if isinstance(v, ca.DM) else v for v in values))

    return apply


_ARITHMETIC: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
}
_OTHER_OPERATORS: dict[str, np.ufunc] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "invert": np.logical_not,
    "abs": np.absolute,
}
for _name, _ufunc in _ARITHMETIC.items():
    setattr(Symbol, f"__{_name}__", _operator(getattr(operator, _name), _ufunc))
    setattr(Symbol, f"__r{_name}__", _operator(getattr(operator, _name), _ufunc, is_reflected=True))
for _name, _ufunc in _OTHER_OPERATORS.items():
    setattr(Symbol, f"__{_name}__", _operator(_OPERATIONS[_ufunc.__name__], _ufunc))
setattr(Symbol, "__neg__", _operator(operator.neg, np.negative))  # noqa: B010


def as_numpy(value: Any) -> Any:
    """A CasADi vector as a flat array: of symbols, or else of floats."""
    if isinstance(value, ca.DM):
        return value.full().ravel()
    if not isinstance(value, ca.SX):
        return value
    array = np.empty(value.numel(), object)
    for index in range(len(array)):
        array[index] = Symbol(value[index])
    return array.view(Symbols)


def _objects(value: Any) -> Any:
    """As a plain array of objects, on which NumPy's own loops run."""
    if isinstance(value, Symbol):
        array = np.empty((), object)
        array[()] = value
        return array
    if isinstance(value, ca.SX):
        return _objects(Symbol(value) if value.numel() == 1 else as_numpy(value))
    if isinstance(value, np.generic):  # Its own operators would come back here, without end.
        value = value.item()
    return np.asarray(value.full().squeeze() if isinstance(value, ca.DM) else value, object)


def _viewed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_viewed, value))
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


def _matrix(value: Any) -> ca.SX:
    rows = _objects(value).reshape(len(value), -1)
    return ca.vertcat(
        *(
            ca.horzcat(*(v.value if isinstance(v, Symbol) else ca.SX(v) for v in row))
            for row in rows
        )
    )


def _shaped(matrix: ca.SX, shape: tuple[int, ...]) -> Any:
    return as_numpy(ca.vec(matrix.T)).reshape(shape)


def _norm(value: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (1, np.inf) and (np.ndim(value) == 1 or axis is not None):
        return (np.sum if ord == 1 else np.max)(np.abs(value), axis=axis, keepdims=keepdims)
    if ord not in (None, 2) or (ord == 2 and np.ndim(value) > 1 and axis is None):
        raise ValueError(f"the norm of order {ord!r} cannot be traced")
    return np.sqrt(np.sum(np.square(value), axis=axis, keepdims=keepdims))


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.frompyfunc(_on_symbols(ca.if_else), 3, 1)(*map(_objects, (condition, chosen, other)))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = choice if condition is True else _where(condition, choice, default)
    return default


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: _shaped(ca.solve(_matrix(a), _matrix(b)), np.shape(b)),
    np.linalg.inv: lambda a: _shaped(ca.inv(_matrix(a)), np.shape(a)),
    np.linalg.det: lambda a: Symbol(ca.det(_matrix(a))),
}
