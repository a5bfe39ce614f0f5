"""NumPy's and SciPy's elementwise operations, by name, on CasADi's expressions."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca

from ..graph import Graph
from ..structure import linear_weights

Operations: TypeAlias = dict[str, Callable[..., Any]]

_PARTIAL = {
    getattr(ca, f"OP_{name}")
    for name in ("DIV", "INV", "SQRT", "POW", "CONSTPOW", "LOG", "LOG1P", "TAN", "ASIN", "ACOS",
                 "ACOSH", "ATANH", "FMOD")
}  # fmt: skip


class UntraceableError(Exception):
    """No other way of calling the function would give what NumPy computes."""


def _known_if_defined(truth: int, value: ca.SX) -> ca.SX:
    """The model's arguments are finite, and so is all that it makes of them by total operations."""
    graph = Graph(ca.Function("tested", ca.symvar(value), [value]))
    if any(n.operation in _PARTIAL and linear_weights(graph, n) is None for n in graph.nodes):
        raise UntraceableError(
            "np.isnan, np.isinf and np.isfinite cannot be traced on a value that may be undefined. "
            "Leave the test out, or compare the argument that could make that value undefined."
        )
    return ca.SX(truth)


def _binary(code: int) -> Callable[..., Any]:
    """Several times faster than CasADi's operators, which try each overload."""
    return functools.partial(ca.SX.binary, code)


def _either_but_not_both(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.logic_and(ca.logic_or(a, b), ca.logic_not(ca.logic_and(a, b)))


def _log_of_summed_exps(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.log(ca.exp(a) + ca.exp(b))


_SAME_NAME = "sin cos tan sinh cosh tanh exp expm1 log log1p sqrt fabs floor ceil sign erf"
_INVERTED = "sin cos tan tan2 sinh cosh tanh"

# These give truth values.
TESTS: Operations = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "isfinite": functools.partial(_known_if_defined, 1),
    **dict.fromkeys(["isnan", "isinf"], functools.partial(_known_if_defined, 0)),
}
# These take truth values too.
LOGIC: Operations = {
    **dict.fromkeys(["logical_and", "bitwise_and"], ca.logic_and),
    **dict.fromkeys(["logical_or", "bitwise_or"], ca.logic_or),
    **dict.fromkeys(["logical_not", "invert"], ca.logic_not),
    **dict.fromkeys(["logical_xor", "bitwise_xor"], _either_but_not_both),
    "same_truth": lambda a, b: ca.logic_not(_either_but_not_both(a, b)),
}
# What an operation means when all its arguments are truth values.
AS_LOGIC = {
    **dict.fromkeys(["multiply", "minimum", "fmin"], "logical_and"),
    **dict.fromkeys(["add", "maximum", "fmax"], "logical_or"),
    "not_equal": "logical_xor",
    "equal": "same_truth",
}
OPERATIONS: Operations = {
    **TESTS,
    **LOGIC,
    "add": _binary(ca.OP_ADD),
    "subtract": _binary(ca.OP_SUB),
    "multiply": _binary(ca.OP_MUL),
    **dict.fromkeys(["divide", "true_divide"], _binary(ca.OP_DIV)),
    **dict.fromkeys(["power", "float_power"], operator.pow),
    **{name: getattr(ca, name) for name in (*_SAME_NAME.split(), "hypot", "copysign", "fmod")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in _INVERTED.split()},
    **dict.fromkeys(["maximum", "fmax"], ca.fmax),
    **dict.fromkeys(["minimum", "fmin"], ca.fmin),
    **dict.fromkeys(["radians", "deg2rad"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda a: a * (180 / math.pi)),
    "negative": operator.neg,
    "absolute": ca.fabs,
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: ca.exp(math.log(2) * a),
    "log10": lambda a: ca.log(a) / math.log(10),
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": _log_of_summed_exps,
    "erfc": lambda a: 1 - ca.erf(a),
    "expit": lambda a: 1 / (1 + ca.exp(-a)),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "heaviside": lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
}
