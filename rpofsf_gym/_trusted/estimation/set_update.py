"""The set-membership update, as CasADi functions.

The state lies in a box, and also in a zonotope plus an ellipsoid. The box takes sharp cuts from
each measurement. The zonotope keeps the correlations that reveal unmeasured states. Its oldest
generators move into the ellipsoid, which linear maps do not inflate as they would a box.
"""

import dataclasses
import math

import casadi as ca

from ..._support.kernel import built_once, dense_function
from ..._support.validation import Array
from ..model import Model, with_box

_STEPS_KEPT = 6
_TINY = 1e-300
# Covers the rounding of this update itself.
_GROWTH, _ULPS = 1 + 1e-11, 2.0**-48


@dataclasses.dataclass
class _Set:
    low: ca.SX
    high: ca.SX
    centre: ca.SX
    generators: ca.SX
    shape: ca.SX

    def packed(self) -> ca.SX:
        return ca.vertcat(*(ca.vec(getattr(self, f.name)) for f in dataclasses.fields(self)))

    def box(self) -> tuple[ca.SX, ca.SX]:
        slack = _ULPS * (self.high > self.low) * (ca.fabs(self.low) + ca.fabs(self.high))
        return (self.low + self.high) / 2, (self.high - self.low) / 2 + slack

    def support(self, rows: ca.SX) -> ca.SX:
        """The half-width of the zonotope plus the ellipsoid along each row."""
        squares = ca.fmax(ca.sum2((rows @ self.shape) * rows), 0)
        return _GROWTH * (ca.sum2(ca.fabs(rows @ self.generators)) + ca.sqrt(squares))

    def tighten_box(self, trusted: ca.SX) -> None:
        reach = self.support(ca.SX.eye(self.centre.numel())) + _ULPS * ca.fabs(self.centre)
        low, high = self.centre - reach, self.centre + reach
        self.low = ca.if_else(trusted, ca.fmax(self.low, low), low)
        self.high = ca.if_else(trusted, ca.fmin(self.high, high), high)


@built_once
def set_functions(model: Model) -> tuple[ca.Function, ca.Function]:
    """`start(prior, y, mode)` and `step(set, u, y, mode)`; both give `(set, estimate, report)`.

    `mode` is (known safe, trusted, noise inflation). `report` is (anything unusual, inside the
    domain, the excess of each output).
    """
    n, p = model.n, model.p
    per_step = p + with_box(model.process_noise, model.process_rounding).shape[1]
    count = per_step * _STEPS_KEPT
    measurement, mode = ca.SX.sym("y", p), ca.SX.sym("mode", 3)

    prior = ca.SX.sym("prior", n, 2)
    first = _Set(prior[:, 0], prior[:, 1], None, None, ca.SX(n, n))
    first.centre, radius = first.box()
    first.generators = ca.horzcat(ca.diag(radius), ca.SX(n, count - p - n))
    start = dense_function(
        "start", [prior, measurement, mode], _correct(model, first, measurement, mode)
    )

    shapes = (n, 1), (n, 1), (n, 1), (n, count), (n, n)
    last = _Set(*(ca.SX.sym("set", *shape) for shape in shapes))
    action = ca.SX.sym("u", model.m)
    results = _correct(model, _predict(model, last, action, mode, per_step), measurement, mode)
    return start, dense_function(
        "step", [last.packed(), action, measurement, mode], ca.cse(results)
    )


def _predict(model: Model, last: _Set, action: ca.SX, mode: ca.SX, retired: int) -> _Set:
    n = model.n
    known_safe, trusted, inflation = ca.vertsplit(mode)
    middle, radius = last.box()
    point, reach = ca.vertcat(middle, action), ca.vertcat(radius, ca.SX(model.m, 1))
    slope, _, spread = model.dynamics.linearise(point, reach)
    slope, value = slope[:, :n], model.dynamics.value(point)
    remainder = ca.if_else(trusted, spread @ reach, 0)

    noise = inflation * ca.sparsify(ca.DM(with_box(model.process_noise, model.process_rounding)))
    noise[:, :n] += ca.diag(remainder)
    scale = radius + model.process_box
    shape = _absorb(last.shape, last.generators[:, -retired:], scale)
    reach = _GROWTH * (ca.fabs(slope) @ radius + ca.sum2(ca.fabs(noise)))
    low, high = model.system.state_bounds
    predicted = _Set(
        ca.if_else(known_safe, ca.fmax(value - reach, low), value - reach),
        ca.if_else(known_safe, ca.fmin(value + reach, high), value + reach),
        value + slope @ (last.centre - middle),
        ca.horzcat(noise, slope @ last.generators[:, :-retired]),
        slope @ shape @ slope.T,
    )
    predicted.tighten_box(trusted)
    return predicted


def _absorb(shape: ca.SX, generators: ca.SX, scale: ca.SX) -> ca.SX:
    """An ellipsoid around an ellipsoid plus a zonotope. Any positive weights are valid."""
    total = ca.sqrt(ca.fmax(ca.sum1(ca.diag(shape) / scale**2), 0)) + 1e-12
    weighted = shape / total
    for generator in ca.horzsplit(generators):
        weight = ca.norm_2(generator / scale) + 1e-12
        weighted += generator @ (generator / weight).T
        total += weight
    return ca.triu2symm(ca.triu(_GROWTH * total * weighted))


def _correct(model: Model, state: _Set, measurement: ca.SX, mode: ca.SX) -> list[ca.SX]:
    known_safe, trusted, _ = ca.vertsplit(mode)
    origin, radius = state.box()
    low, high = model.system.state_bounds
    valid = 1 if model.output.is_affine else _inside(state, low, high)
    slope, _, spread = model.output.linearise(origin, radius)
    innovation = measurement - model.output.value(origin)
    half_width = model.measurement_box + ca.if_else(trusted, spread @ radius, 0)
    arrived = ca.fabs(measurement) < math.inf
    excess = ca.vertcat(
        *(
            _cut(state, slope[k, :], origin, innovation[k], half_width[k], arrived[k], trusted)
            for k in range(model.p)
        )
    )
    state.tighten_box(trusted)

    # The cuts can also leave nothing together; the output furthest from its prediction is named.
    gap = ca.mmax((state.low - state.high) / (radius + model.process_box))
    surprise = ca.if_else(arrived, ca.fabs(innovation) / half_width, 0)
    blamed = ca.logic_and(
        ca.logic_and(gap > 0, ca.mmax(excess) <= 0), surprise >= ca.mmax(surprise)
    )
    excess = ca.if_else(valid, ca.if_else(blamed, gap * half_width, excess), 0)

    centre, radius = state.box()
    finite = ca.fabs(ca.sum1(state.centre) + ca.sum1(ca.diag(state.shape))) < math.inf
    inside = valid * finite * _inside(state, low, high)
    measured = ca.mmin(arrived)
    unusual = 1 - inside * measured * trusted * (ca.mmax(excess) <= 0)
    estimate = ca.vertcat(centre, radius, math.inf, measured, known_safe)
    return [state.packed(), estimate, ca.vertcat(unusual, inside, excess)]


def _inside(state: _Set, low: Array, high: Array) -> ca.SX:
    return ca.mmin(ca.vertcat(state.low >= low, state.high <= high))


def _cut(
    state: _Set,
    row: ca.SX,
    origin: ca.SX,
    innovation: ca.SX,
    half_width: ca.SX,
    arrived: ca.SX,
    trusted: ca.SX,
) -> ca.SX:
    """Intersect with the strip `|row @ (x - origin) - innovation| <= half_width`.

    Returns how far the strip misses the set; that is negative if they meet.
    """
    middle, radius = state.box()
    expected, reach = row @ (state.centre - origin), state.support(row)
    box_value, box_reach = row @ (middle - origin), ca.fabs(row) @ radius
    low = ca.fmax(expected - reach, box_value - box_reach)
    high = ca.fmin(expected + reach, box_value + box_reach)
    excess = ca.if_else(arrived, ca.fmax(low - innovation, innovation - high) - half_width, 0)

    # The part of the strip outside the set is dropped first, which rewards a lucky measurement.
    strip_low = ca.if_else(trusted, ca.fmax(innovation - half_width, low), innovation - half_width)
    strip_high = ca.if_else(
        trusted, ca.fmin(innovation + half_width, high), innovation + half_width
    )
    strip_middle = ca.if_else(arrived, (strip_low + strip_high) / 2, box_value)
    strip_radius = ca.if_else(arrived, (strip_high - strip_low) / 2, box_reach)
    strip_radius = ca.fmax(strip_radius, 0) + 1e-9 * half_width

    # Any gain keeps the state enclosed; this one minimises the sum of squared generators.
    seen, shape_seen = row @ state.generators, state.shape @ row.T
    covariance = state.generators @ seen.T + shape_seen
    gain = ca.if_else(arrived, covariance / (row @ covariance + strip_radius**2 + _TINY), 0)
    state.centre += gain * (strip_middle - expected)
    state.generators = ca.horzcat(gain * strip_radius, state.generators - gain @ seen)
    half_updated = state.shape - gain @ shape_seen.T
    state.shape = half_updated - (half_updated @ row.T) @ gain.T

    for index in row.sparsity().get_col():
        coefficient = row[index]
        usable = arrived * trusted * (ca.fabs(coefficient) * radius[index] > 1e-6 * box_reach)
        place = middle[index] + (strip_middle - box_value) / coefficient
        others = ca.fmax(box_reach - ca.fabs(coefficient) * radius[index], 0)
        spread = (strip_radius + others + 1e-12 * box_reach) / ca.fabs(coefficient)
        state.low[index] = ca.if_else(
            usable, ca.fmax(state.low[index], place - spread), state.low[index]
        )
        state.high[index] = ca.if_else(
            usable, ca.fmin(state.high[index], place + spread), state.high[index]
        )
    return excess
