"""Interval arithmetic with outward rounding, built as a CasADi function.

The same function then serves offline, over the cells of the domain, and online, along a plan.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca

from ..._model.graph import OPERATION_NAMES, Graph
from ..._support.kernel import dense_function

Interval: TypeAlias = tuple[Any, Any]

# Each result is widened by 8 units in the last place: more than IEEE arithmetic or libm lose.
_ROUNDING = 2.0**-49


def _span(*values: Any) -> Interval:
    return functools.reduce(ca.fmin, values), functools.reduce(ca.fmax, values)


def _unless(undefined: Any, interval: Interval) -> Interval:
    return interval[0], ca.if_else(undefined, math.inf, interval[1])


def _holds_zero(a: Interval) -> Any:
    return ca.logic_and(a[0] <= 0, a[1] >= 0)


def _magnitude(a: Interval) -> Interval:
    return ca.fmax(0, ca.fmax(a[0], -a[1])), ca.fmax(-a[0], a[1])


def _rising(function: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    return lambda a: (function(a[0]), function(a[1]))


def _multiply(a: Interval, b: Interval) -> Interval:
    return _span(*(p * q for p in a for q in b))


def _divide(a: Interval, b: Interval) -> Interval:
    return _unless(_holds_zero(b), _span(*(p / q for p in a for q in b)))


def _power(a: Interval, b: Interval) -> Interval:
    return _unless(a[0] < 0, _span(*(p**q for p in a for q in b)))


def _meets(a: Interval, phase: float, period: float) -> Any:
    """Whether `a` may hold `phase + k * period` for an integer `k`."""
    low, high = ((end - phase) / period for end in a)
    slack = 1e-12 * (1 + ca.fabs(low) + ca.fabs(high))
    return ca.floor(high + slack) >= low - slack


def _wave(function: Callable[[Any], Any], peak: float) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        low, high = _span(function(a[0]), function(a[1]))
        return (
            ca.if_else(_meets(a, peak + math.pi, math.tau), -1, low),
            ca.if_else(_meets(a, peak, math.tau), 1, high),
        )

    return rule


def _atan2(y: Interval, x: Interval) -> Interval:
    meets_cut = ca.logic_and(x[0] <= 0, _holds_zero(y))
    return _unless(meets_cut, _span(*(ca.atan2(p, q) for p in y for q in x)))


def _truth(a: Interval) -> Interval:
    return ca.logic_not(_holds_zero(a)), ca.logic_or(a[0] != 0, a[1] != 0)


def _negation(a: Interval) -> Interval:
    low, high = _truth(a)
    return 1 - high, 1 - low


def _differ(a: Interval, b: Interval) -> Interval:
    return ca.logic_or(a[1] < b[0], b[1] < a[0]), ca.logic_or(a[0] < b[1], b[0] < a[1])


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    surely, possibly = _truth(condition)
    either = _span(*a, *b)
    low, high = (ca.if_else(surely, a[k], ca.if_else(possibly, either[k], b[k])) for k in (0, 1))
    return low, high


def _copy_sign(a: Interval, b: Interval) -> Interval:
    return _multiply(_magnitude(a), (2 * (b[0] > 0) - 1, 2 * (b[1] >= 0) - 1))


def _hypot(a: Interval, b: Interval) -> Interval:
    (a_low, a_high), (b_low, b_high) = _magnitude(a), _magnitude(b)
    return ca.hypot(a_low, b_low), ca.hypot(a_high, b_high)


_RISING = "exp expm1 log log1p sqrt asin atan sinh tanh asinh acosh atanh erf"
_ROUNDED: dict[str, Callable[..., Interval]] = {
    **{name: _rising(getattr(ca, name)) for name in _RISING.split()},
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "mul": _multiply,
    "div": _divide,
    "inv": lambda a: _divide((1, 1), a),
    "sq": lambda a: _rising(lambda end: end * end)(_magnitude(a)),
    "pow": _power,
    "constpow": _power,
    "sin": _wave(ca.sin, math.pi / 2),
    "cos": _wave(ca.cos, 0.0),
    "tan": lambda a: _unless(_meets(a, math.pi / 2, math.pi), _rising(ca.tan)(a)),
    "acos": lambda a: (ca.acos(a[1]), ca.acos(a[0])),
    "cosh": lambda a: _rising(ca.cosh)(_magnitude(a)),
    "atan2": _atan2,
    "hypot": _hypot,
    "scale up": lambda a, b: (a[0] * b[0], a[0] * b[1]),
    "scale down": lambda a, b: (a[0] * b[1], a[0] * b[0]),
    "cosine of leg": lambda a, b: _rising(lambda q: ca.fmax(-1, ca.fmin(1, q)))(_divide(a, b)),
}
_EXACT: dict[str, Callable[..., Interval]] = {
    "assign": lambda a: a,
    "neg": lambda a: (-a[1], -a[0]),
    "twice": _rising(lambda end: 2 * end),
    "fabs": _magnitude,
    "sign": _rising(ca.sign),
    "copysign": _copy_sign,
    "fmin": lambda a, b: (ca.fmin(a[0], b[0]), ca.fmin(a[1], b[1])),
    "fmax": lambda a, b: (ca.fmax(a[0], b[0]), ca.fmax(a[1], b[1])),
    "lt": lambda a, b: (a[1] < b[0], a[0] < b[1]),
    "le": lambda a, b: (a[1] <= b[0], a[0] <= b[1]),
    "ne": _differ,
    "eq": lambda a, b: _negation(_differ(a, b)),
    "not": _negation,
    "and": lambda a, b: _multiply(_truth(a), _truth(b)),
    "or": lambda a, b: _negation(_multiply(_negation(a), _negation(b))),
    "if_else_zero": lambda condition, a: _choice(condition, a, (0, 0)),
    "if_else": _choice,
    "either order": lambda a, b: (ca.fmax(1, a[0] + b[0]), a[1] + b[1]),
}


def _outward(interval: Interval) -> Interval:
    low, high = interval
    return low - _ROUNDING * ca.fabs(low), high + _ROUNDING * ca.fabs(high)


@functools.cache
def _template(rule: str, arity: int, rounded: bool) -> ca.Function:
    ends = [ca.SX.sym("end") for _ in range(2 * arity)]
    intervals = zip(ends[::2], ends[1::2], strict=True)
    if rule in _EXACT:
        return dense_function("rule", ends, _EXACT[rule](*intervals))
    result = _ROUNDED[rule](*intervals)
    return dense_function("rule", ends, _outward(result) if rounded else result)


def _rule_for(graph: Graph, index: int) -> tuple[str, tuple[int, ...]]:
    """The rule for one node and its arguments, using what CasADi's own patterns imply."""
    operation, arguments, _ = graph.nodes[index]
    name = OPERATION_NAMES[operation]
    if name not in _ROUNDED and name not in _EXACT:
        raise graph.refusal(repr(name))
    if len(arguments) != 2:
        return name, arguments
    for order in (arguments, arguments[::-1]):
        first, second = (graph.nodes[argument] for argument in order)
        if name == "mul" and first.operation == ca.OP_CONST:
            return ("scale up" if first.value >= 0 else "scale down"), order
        if name == "add" and first.operation == second.operation == ca.OP_IF_ELSE_ZERO:
            negated = graph.nodes[second.arguments[0]]
            if (negated.operation, negated.arguments) == (ca.OP_NOT, first.arguments[:1]):
                return "if_else", (*first.arguments, second.arguments[1])
    # The derivatives of fmin and fmax divide by (a <= b) + (b <= a), and that of hypot by itself.
    first, second = (graph.nodes[argument] for argument in arguments)
    comparisons = first.operation == second.operation == ca.OP_LE
    if name == "add" and comparisons and first.arguments == second.arguments[::-1]:
        return "either order", arguments
    if name == "div" and second.operation == ca.OP_HYPOT and arguments[0] in second.arguments:
        return "cosine of leg", arguments
    return name, arguments


def interval_extension(function: ca.Function, *, rigorous: bool = True) -> ca.Function:
    """Return `(low, high) -> [lowest; highest]`, which bounds `function` on a box.

    The box covers all inputs, stacked. If any operation may be undefined or unbounded on it,
    every bound is infinite. Unless `rigorous`, it heeds neither that nor rounding, which makes
    it several times cheaper and fit only to guide a search.

    Raises:
        CertificateError: The function uses an operation that has no rule.
    """
    graph = Graph(function)
    low, high = ca.SX.sym("low", graph.n_inputs), ca.SX.sym("high", graph.n_inputs)
    values: list[Interval] = []
    computed = [low, high]
    for index, node in enumerate(graph.nodes):
        if node.operation == ca.OP_INPUT:
            values.append((low[int(node.value)], high[int(node.value)]))
        elif node.operation == ca.OP_CONST:
            values.append((ca.SX(node.value),) * 2)
        else:
            rule, arguments = _rule_for(graph, index)
            ends = [end for argument in arguments for end in values[argument]]
            result = _template(rule, len(arguments), rigorous).call(ends)
            values.append((result[0], result[1]))
            computed += result
    # fmin and fmax discard NaN, so watch every intermediate value and not only the last.
    defined = ca.fabs(ca.sum1(ca.vertcat(*computed))) < math.inf if rigorous else 1
    bounds = [
        ca.if_else(defined, ca.vertcat(*(values[index][end] for index in graph.outputs)), beyond)
        for end, beyond in enumerate((-math.inf, math.inf))
    ]
    return dense_function("enclosure", [low, high], [ca.vertcat(*bounds)])
