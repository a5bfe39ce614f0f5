"""Interval arithmetic with outward rounding, one operation at a time.

An interval is a pair `(low, high)`. Each rule takes intervals without NaN, and returns one that
holds the exact result for all arguments in them, or NaN if some have no finite result.
"""

import math
from typing import TypeAlias

import casadi as ca

from ..._native import native

Interval: TypeAlias = tuple[float, float]

# Each result is widened by 8 units in the last place: more than IEEE arithmetic or libm lose.
ROUNDING = 2.0**-49
# More than is lost where a result underflows.
TINY = 1e-300

ADD, SUB, MUL, DIV, NEG, TWICE = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE
SQ, SQRT, INV, POW, CONSTPOW = ca.OP_SQ, ca.OP_SQRT, ca.OP_INV, ca.OP_POW, ca.OP_CONSTPOW
EXP, EXPM1, LOG, LOG1P, ERF = ca.OP_EXP, ca.OP_EXPM1, ca.OP_LOG, ca.OP_LOG1P, ca.OP_ERF
SIN, COS, TAN, SINH, COSH = ca.OP_SIN, ca.OP_COS, ca.OP_TAN, ca.OP_SINH, ca.OP_COSH
ASIN, ACOS, ATAN, ATAN2, HYPOT = ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATAN, ca.OP_ATAN2, ca.OP_HYPOT
TANH, ASINH, ACOSH, ATANH = ca.OP_TANH, ca.OP_ASINH, ca.OP_ACOSH, ca.OP_ATANH
FABS, SIGN, COPYSIGN, FMIN, FMAX = ca.OP_FABS, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FMIN, ca.OP_FMAX
LT = ca.OP_LT
LE = ca.OP_LE
EQ = ca.OP_EQ
NE = ca.OP_NE
NOT = ca.OP_NOT
AND = ca.OP_AND
OR = ca.OP_OR
ASSIGN, IF_ELSE_ZERO = ca.OP_ASSIGN, ca.OP_IF_ELSE_ZERO
# Patterns of several operations, whose parts are not independent.
IF_ELSE, EITHER_ORDER, LEG_OVER_HYPOT = -1, -2, -3

OPERATIONS = frozenset(
    (ADD, SUB, MUL, DIV, NEG, TWICE, SQ, SQRT, INV, POW, CONSTPOW, EXP, EXPM1, LOG, LOG1P, ERF, SIN,
     COS, TAN, SINH, COSH, TANH, ASIN, ACOS, ATAN, ATAN2, HYPOT, ASINH, ACOSH, ATANH, FABS, SIGN,
     COPYSIGN, FMIN, FMAX, LT, LE, EQ, NE, NOT, AND, OR, ASSIGN, IF_ELSE_ZERO)
)  # fmt: skip


@native
def apply_rule(operation: int, a: Interval, b: Interval, c: Interval) -> Interval:
    """The enclosure of one operation. It is not finite if the operation may be undefined."""
    if operation == MUL:
        return _product(a, b)
    if operation == ADD:
        return outward(a[0] + b[0], a[1] + b[1])
    if operation == SUB:
        return outward(a[0] - b[1], a[1] - b[0])
    if operation == NEG:
        return -a[1], -a[0]
    if operation == TWICE:
        return 2 * a[0], 2 * a[1]
    if operation == SQ:
        return _product(_magnitude(a), _magnitude(a))
    if operation == DIV:
        return _quotient(a, b)
    if operation == INV:
        return _quotient((1.0, 1.0), a)
    if operation == LEG_OVER_HYPOT:
        low, high = _quotient(a, b)
        return (max(low, -1.0), min(high, 1.0)) if b[0] > 0 else (math.nan, math.nan)
    if operation == SIN:
        return _wave(a, math.sin(a[0]), math.sin(a[1]), math.pi / 2)
    if operation == COS:
        return _wave(a, math.cos(a[0]), math.cos(a[1]), 0.0)
    if operation == POW or operation == CONSTPOW:
        return _power(a, b)
    if operation == ATAN2:
        return _angle(a, b)
    if operation == HYPOT:
        a, b = _magnitude(a), _magnitude(b)
        return outward(math.hypot(a[0], b[0]), math.hypot(a[1], b[1]))
    if operation == TAN and _meets(a, math.pi / 2, math.pi):
        return math.nan, math.nan
    if operation == COSH:
        a = _magnitude(a)
    first, last = monotone(operation, a[0]), monotone(operation, a[1])
    if math.isfinite(first) and math.isfinite(last):
        return outward(min(first, last), max(first, last) + (TINY if operation == EXP else 0.0))
    return _switch(operation, a, b, c)


@native
def outward(low: float, high: float) -> Interval:
    """Cover the rounding of both ends. A zero is exact; rules that can underflow see to that."""
    low -= ROUNDING * abs(low) + min(TINY, abs(low))
    high += ROUNDING * abs(high) + min(TINY, abs(high))
    return low, high


@native
def monotone(operation: int, x: float) -> float:
    """A function that is monotone on an interval, its domain. NaN outside that, or for others."""
    if operation == EXP:
        return math.exp(x)
    if operation == SQRT:
        return math.sqrt(x) if x >= 0 else math.nan
    if operation == TANH:
        return math.tanh(x)
    if operation == LOG:
        return math.log(x) if x > 0 else math.nan
    if operation == LOG1P:
        return math.log1p(x) if x > -1 else math.nan
    if operation == EXPM1:
        return math.expm1(x)
    if operation == ERF:
        return math.erf(x)
    if operation == TAN:
        return math.tan(x)
    if operation == ATAN:
        return math.atan(x)
    if operation == ASIN:
        return math.asin(x) if abs(x) <= 1 else math.nan
    if operation == ACOS:
        return math.acos(x) if abs(x) <= 1 else math.nan
    if operation == SINH:
        return math.sinh(x)
    if operation == COSH:
        return math.cosh(x)
    if operation == ASINH:
        return math.asinh(x)
    if operation == ACOSH:
        return math.acosh(x) if x >= 1 else math.nan
    if operation == ATANH:
        return math.atanh(x) if abs(x) < 1 else math.nan
    return math.nan


@native
def _switch(operation: int, a: Interval, b: Interval, c: Interval) -> Interval:
    """Kinks, comparisons and logic, which do not round. Any other operation is undefined."""
    if operation == FABS:
        return _magnitude(a)
    if operation == FMIN:
        return min(a[0], b[0]), min(a[1], b[1])
    if operation == FMAX:
        return max(a[0], b[0]), max(a[1], b[1])
    if operation == SIGN:
        return _truth(a[0] > 0) - _truth(a[0] < 0), _truth(a[1] > 0) - _truth(a[1] < 0)
    if operation == COPYSIGN:
        least, most = _magnitude(a)
        return least if b[0] > 0 else -most, -least if b[1] < 0 else most
    if operation == LT:
        return _truth(a[1] < b[0]), _truth(a[0] < b[1])
    if operation == LE:
        return _truth(a[1] <= b[0]), _truth(a[0] <= b[1])
    if operation == NE:
        return _differ(a, b)
    if operation == EQ:
        return 1 - _differ(a, b)[1], 1 - _differ(a, b)[0]
    if operation == EITHER_ORDER:
        return max(1.0, a[0] + b[0]), a[1] + b[1]
    if operation == ASSIGN:
        return a
    surely, possibly = _differ(a, (0.0, 0.0))
    if operation == NOT:
        return 1 - possibly, 1 - surely
    if operation == AND:
        return min(surely, _differ(b, (0.0, 0.0))[0]), min(possibly, _differ(b, (0.0, 0.0))[1])
    if operation == OR:
        return max(surely, _differ(b, (0.0, 0.0))[0]), max(possibly, _differ(b, (0.0, 0.0))[1])
    if operation == IF_ELSE_ZERO:
        c = 0.0, 0.0
    elif operation != IF_ELSE:
        return math.nan, math.nan
    return b if surely else (min(b[0], c[0]), max(b[1], c[1])) if possibly else c


@native
def _truth(holds: bool) -> float:
    return 1.0 if holds else 0.0


@native
def _differ(a: Interval, b: Interval) -> Interval:
    return _truth(a[1] < b[0] or b[1] < a[0]), _truth(a[0] < b[1] or b[0] < a[1])


@native
def _magnitude(a: Interval) -> Interval:
    return max(0.0, a[0], -a[1]), max(-a[0], a[1])


@native
def _corners(p: float, q: float, r: float, s: float, a: Interval, b: Interval) -> Interval:
    """The span of four values that have the sign of `a * b`, though they may underflow to zero."""
    low, high = outward(min(p, q, r, s), max(p, q, r, s))
    if (a[0] < 0 and b[1] > 0) or (a[1] > 0 and b[0] < 0):
        low = min(low, -TINY)
    if (a[1] > 0 and b[1] > 0) or (a[0] < 0 and b[0] < 0):
        high = max(high, TINY)
    return low, high


@native
def _product(a: Interval, b: Interval) -> Interval:
    return _corners(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1], a, b)


@native
def _quotient(a: Interval, b: Interval) -> Interval:
    if b[0] <= 0 <= b[1]:
        return math.nan, math.nan
    return _corners(a[0] / b[0], a[0] / b[1], a[1] / b[0], a[1] / b[1], a, b)


@native
def _power(a: Interval, b: Interval) -> Interval:
    if a[0] < 0 or (a[0] == 0 and b[0] < 0):
        return math.nan, math.nan
    p, q, r, s = a[0] ** b[0], a[0] ** b[1], a[1] ** b[0], a[1] ** b[1]
    return _corners(p, q, r, s, a, (1.0, 1.0))


@native
def _angle(y: Interval, x: Interval) -> Interval:
    meets_cut = x[0] <= 0 and y[0] <= 0 <= y[1]
    if meets_cut:
        return math.nan, math.nan
    p, q = math.atan2(y[0], x[0]), math.atan2(y[0], x[1])
    return _corners(p, q, math.atan2(y[1], x[0]), math.atan2(y[1], x[1]), y, (1.0, 1.0))


@native
def _wave(a: Interval, first: float, last: float, peak: float) -> Interval:
    low = -1.0 if _meets(a, peak + math.pi, 2 * math.pi) else min(first, last)
    high = 1.0 if _meets(a, peak, 2 * math.pi) else max(first, last)
    low, high = outward(low, high)
    return max(low, -1.0), min(high, 1.0)


@native
def _meets(a: Interval, phase: float, period: float) -> bool:
    """Whether `a` may hold `phase + k * period` for an integer `k`."""
    low, high = (a[0] - phase) / period, (a[1] - phase) / period
    slack = 1e-12 * (1 + abs(low) + abs(high))
    return slack > 0.5 or math.floor(high + slack) >= low - slack
