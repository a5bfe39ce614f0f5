"""One operation near a point: its value, its slopes, and a bound on what they miss.

With arguments within `da` and `db` of `a` and `b`:

    |f(a', b') - f(a, b) - slope_a (a' - a) - slope_b (b' - b)| <= residual

The residual is NaN or infinite if `f` may be undefined there.
"""

import math
from typing import TypeAlias

import numpy as np

from ..._native import native
from .rules import (
    ACOS,
    ACOSH,
    ASIN,
    ASINH,
    ATAN,
    ATAN2,
    ATANH,
    CONSTPOW,
    COS,
    COSH,
    DIV,
    ERF,
    EXP,
    EXPM1,
    FABS,
    FMAX,
    FMIN,
    HYPOT,
    IF_ELSE_ZERO,
    INV,
    LOG,
    LOG1P,
    MUL,
    POW,
    ROUNDING,
    SIN,
    SINH,
    SQ,
    SQRT,
    TAN,
    TANH,
    Interval,
    apply_rule,
    monotone,
)  # fmt: skip

# The value, the two slopes and the residual.
Local: TypeAlias = tuple[float, float, float, float]

COMMON = frozenset((MUL, SQ, DIV, INV, EXP))
WAVES = frozenset((SIN, COS))
# Beyond this reach, a constant misses a wave by less than its tangent does.
WIDE_WAVE = 2.0


@native
def common_operation(operation: int, a: float, b: float, da: float, db: float) -> Local:
    """The operations in `COMMON`, by Taylor's theorem. One with one argument has `b = a`."""
    if operation == MUL or operation == SQ:
        return a * b, b, a, da * db
    if operation == DIV or operation == INV:
        if not abs(b) > db:
            return math.nan, math.nan, math.nan, math.nan
        if operation == INV:
            a, da = 1.0, 0.0
        value = a / b
        residual = db * (da + abs(value) * db) / (abs(b) * (abs(b) - db))
        return value, 0.0 if operation == INV else 1 / b, -value / b, residual
    value = math.exp(a)
    curvature = value * (1 + 2 * da) if da < 1 else math.exp(a + da)
    return value, value, 0.0, curvature * da * da / 2


@native
def wave_operation(operation: int, sine: float, cosine: float, da: float) -> Local:
    """Those in `WAVES`, given the argument's sine and cosine."""
    value, slope = (sine, cosine) if operation == SIN else (cosine, -sine)
    if da > WIDE_WAVE:
        return value, 0.0, 0.0, 1 + abs(value)
    curvature = min(abs(value) + da, 1.0)
    return value, slope, 0.0, curvature * da * da / 2


@native
def other_operation(
    operation: int, a: float, b: float, near_a: Interval, near_b: Interval
) -> Local:
    """Any other nonlinear operation, for arguments in the intervals `near_a` and `near_b`."""
    da, db = max(near_a[1] - a, a - near_a[0]), max(near_b[1] - b, b - near_b[0])
    low, high = apply_rule(operation, near_a, near_b, near_b)
    if not (math.isfinite(low) and math.isfinite(high) and da >= 0 and db >= 0):
        return math.nan, math.nan, math.nan, math.nan
    if operation == FABS:
        return abs(a), math.copysign(1.0, a), 0.0, 2 * max(da - abs(a), 0.0)
    if operation == FMIN or operation == FMAX:
        slope = 1.0 if (a <= b) == (operation == FMIN) else 0.0
        return a if slope else b, slope, 1 - slope, max(da + db - abs(a - b), 0.0)
    if operation == IF_ELSE_ZERO:
        slope, may_flip = 1.0 if a != 0 else 0.0, da > 0 and near_a[0] <= 0 <= near_a[1]
        return slope * b, 0.0, slope, abs(b) + db if may_flip else 0.0
    if operation == HYPOT or operation == ATAN2:
        return _polar(operation, a, b, math.hypot(da, db))
    is_power = operation == POW or operation == CONSTPOW
    value = a**b if is_power else monotone(operation, a)
    if math.isnan(value):
        # A switch is constant but for its jumps.
        value = apply_rule(operation, (a, a), (b, b), (b, b))[1]
        return value, 0.0, 0.0, max(high - value, value - low)
    # These derivatives are monotone on either side of zero, or of a multiple of pi for tan.
    turning = math.pi * np.rint(a / math.pi) if operation == TAN else 0.0
    slope, variation = _derivative(operation, a, b), 0.0
    for x in (near_a[0], near_a[1], min(max(turning, near_a[0]), near_a[1])):
        change = abs(_derivative(operation, x, b) - slope)
        variation = change if change > variation or math.isnan(change) else variation
    residual = variation * da
    if not (math.isfinite(slope) and residual >= 0):
        # A root has no tangent at zero.
        return value, 0.0, 0.0, (1 + ROUNDING) * max(high - value, value - low)
    if a == turning or not near_a[0] < turning < near_a[1]:
        # The residual's own slope then keeps its sign on each side, so it is largest at an end.
        at_ends = 0.0
        for x in near_a:
            reached, linear = x**b if is_power else monotone(operation, x), slope * (x - a)
            blur = 4 * ROUNDING * (abs(reached) + abs(value) + abs(linear))
            at_ends = max(at_ends, abs(reached - value - linear) + blur)
        residual = min(residual, at_ends)
    return value, slope, 0.0, math.nan if is_power and db > 0 else residual


@native
def chord(operation: int, a: float, b: float, near_a: Interval, near_b: Interval) -> Local:
    """For a kink or a switch within reach, the slopes between those of its two sides.

    A tangent there misses by twice as much. The residual is infinite for any other operation.
    """
    if operation == FABS:
        slope, residual = _chord_of_magnitude(a, near_a)
        return abs(a), slope, 0.0, residual
    if operation == FMIN or operation == FMAX:
        # max(a, b) = (a + b + |a - b|) / 2, and likewise min with the other sign.
        gaps = near_a[0] - near_b[1], near_a[1] - near_b[0]
        slope, residual = _chord_of_magnitude(a - b, gaps)
        slope = slope if operation == FMAX else -slope
        blur = 4 * ROUNDING * (abs(near_a[0]) + abs(near_a[1]) + abs(near_b[0]) + abs(near_b[1]))
        value = max(a, b) if operation == FMAX else min(a, b)
        return value, (1 + slope) / 2, (1 - slope) / 2, residual / 2 + blur
    if operation == IF_ELSE_ZERO:
        reach = max(near_b[1] - b, b - near_b[0])
        return b if a != 0 else 0.0, 0.0, 0.5, (1 + ROUNDING) * (abs(b) + reach / 2)
    return math.nan, 0.0, 0.0, math.inf


@native
def _chord_of_magnitude(a: float, near: Interval) -> tuple[float, float]:
    """What the chord misses is piecewise linear, so it peaks at an end or at the kink."""
    low, high = near
    if not low < 0 < high:
        return 0.0, math.inf
    slope, residual = (high + low) / (high - low), 0.0
    for x in (low, 0.0, high):
        residual = max(residual, abs(abs(x) - abs(a) - slope * (x - a)))
    return slope, residual + 4 * ROUNDING * (high - low)


@native
def _polar(operation: int, a: float, b: float, distance: float) -> Local:
    """At radius `r`, the Hessian of hypot has the norm `1 / r`, and that of atan2 `1 / r**2`."""
    radius = math.hypot(a, b)
    ratio = distance / (radius - distance) if radius > distance else math.inf
    if operation == ATAN2:
        return math.atan2(a, b), b / radius / radius, -a / radius / radius, ratio * ratio / 2
    if radius == 0:
        return 0.0, 0.0, 0.0, distance
    return radius, a / radius, b / radius, min(ratio / 2, 2.0) * distance


@native
def _derivative(operation: int, x: float, exponent: float) -> float:
    if operation == SQRT:
        return 0.5 / math.sqrt(x)
    if operation == TANH:
        return 1 / (math.cosh(x) * math.cosh(x))
    if operation == TAN:
        return 1 / (math.cos(x) * math.cos(x))
    if operation == LOG:
        return 1 / x
    if operation == LOG1P:
        return 1 / (1 + x)
    if operation == EXPM1:
        return math.exp(x)
    if operation == ERF:
        return 2 / math.sqrt(math.pi) * math.exp(-x * x)
    if operation == ATAN:
        return 1 / (1 + x * x)
    if operation == ASIN:
        return 1 / math.sqrt((1 - x) * (1 + x))
    if operation == ACOS:
        return -1 / math.sqrt((1 - x) * (1 + x))
    if operation == SINH:
        return math.cosh(x)
    if operation == COSH:
        return math.sinh(x)
    if operation == ASINH:
        return 1 / math.hypot(1.0, x)
    if operation == ACOSH:
        return 1 / math.sqrt((x - 1) * (x + 1))
    if operation == ATANH:
        return 1 / ((1 - x) * (1 + x))
    return exponent * x ** (exponent - 1)
