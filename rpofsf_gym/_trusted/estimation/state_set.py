"""A set of states: a box, and also a zonotope plus an ellipsoid.

    low <= x <= high
    x = centre + generators @ g + shape^(1/2) @ s + slop * t

with `|s| <= 1`, and each entry of `g` and `t` in `[-1, 1]`.

The box takes sharp cuts from each measurement. The zonotope keeps the correlations that reveal
unmeasured states. Its oldest generators move into the ellipsoid, which linear maps do not inflate
as they would a box. `slop` collects the rounding of these updates: `ULPS` of every term in a sum,
since the sum itself may be far smaller.
"""

import math

import numpy as np

from ..._native import Matrix, Record, Vector, WideMatrix, WideVector, native
from ..._native.lanes import blocks, lanes, wide
from ..tubes.zonotope import clear, combine, half_width, product

ULPS = 2.0**-45


class StateSet(Record):
    """Attributes:
    is_trusted: False once the set proves nothing. It then serves as a Kalman filter's covariance.
    middle: With `radius`, the box; set by `centre_box`.
    """

    low: Vector
    high: Vector
    centre: Vector
    generators: WideMatrix
    count: int
    shape: Matrix
    slop: Vector
    is_trusted: bool
    middle: Vector
    radius: Vector
    extent: Vector
    gain: Vector
    seen: WideVector
    spare_generators: WideMatrix
    spare_shape: Matrix
    transient = "gain", "seen", "spare_generators", "spare_shape"

    def __init__(self, n: int, count: int) -> None:
        self.low, self.high, self.centre, self.slop = (np.zeros(n) for _ in range(4))
        self.middle, self.radius, self.extent, self.gain = (np.zeros(n) for _ in range(4))
        self.generators, self.spare_generators = wide(n, count), wide(n, count)
        self.shape = np.zeros((n, n))
        self.spare_shape = np.zeros((n, n))
        self.count, self.seen = count, wide(count)


@native
def centre_box(states: StateSet) -> None:
    for i in range(len(states.low)):
        low, high = states.low[i], states.high[i]
        states.middle[i], states.radius[i] = low / 2 + high / 2, high / 2 - low / 2
        states.radius[i] += 2.0**-50 * abs(low) + 2.0**-50 * abs(high) if high > low else 0.0


@native
def from_box(states: StateSet) -> None:
    """Forget all but the box."""
    centre_box(states)
    clear(states.generators, 0, states.count)
    clear(states.shape, 0, len(states.low))
    for i in range(len(states.low)):
        states.centre[i], states.generators[i, i] = states.middle[i], states.radius[i]
        states.slop[i], states.extent[i] = 0.0, states.radius[i]


@native
def tighten_box(states: StateSet) -> None:
    """Cut the box down to the zonotope's own. A bound that is NaN is no bound."""
    for i in range(len(states.low)):
        extent = half_width(states.generators[i], states.count) + math.sqrt(abs(states.shape[i, i]))
        states.extent[i] = extent = (1 + 1e-11) * (extent + states.slop[i])
        reach = extent + ULPS * abs(states.centre[i]) if extent != 0 else 0.0
        low, high = states.centre[i] - reach, states.centre[i] + reach
        if low > states.low[i] or not states.is_trusted:
            states.low[i] = low
        if high < states.high[i] or not states.is_trusted:
            states.high[i] = high


@native
def retire(states: StateSet, start: int, end: int, scale: Vector) -> None:
    """Move generators into the ellipsoid, as `(sum w) (sum shape_j / w_j)` for any `w > 0`."""
    n, shape, generators, total = len(scale), states.shape, states.generators, 0.0
    for i in range(n):
        total += abs(shape[i, i]) / (scale[i] * scale[i])
    total = math.sqrt(total) + 1e-12
    for i in range(n):
        for j in range(n):
            shape[i, j] /= total
    for c in range(start, end):
        weight = 0.0
        for i in range(n):
            weight += (generators[i, c] / scale[i]) ** 2
        weight = math.sqrt(weight) + 1e-12
        total += weight
        for i in range(n):
            share = generators[i, c] / weight
            for j in range(n):
                shape[i, j] += share * generators[j, c]
    for i in range(n):
        for j in range(n):
            shape[i, j] *= (1 + 1e-11) * total
    clear(generators, start, end)


@native
def transform(states: StateSet, slope: Matrix, value: Vector) -> None:
    """Map the centre, the generators and the ellipsoid by `value + slope (x - middle)`."""
    n, count, shape, spare = len(value), states.count, states.shape, states.spare_shape
    for i in range(n):
        combine(states.spare_generators[i], False, 1.0, slope[i], 0, states.generators, count)
        centre, terms, slop = value[i], abs(value[i]), 0.0
        for j in range(n):
            centre += slope[i, j] * (states.centre[j] - states.middle[j])
            terms += abs(slope[i, j]) * (
                abs(states.centre[j] - states.middle[j]) + states.extent[j]
            )
            slop += abs(slope[i, j]) * states.slop[j]
            entry = 0.0
            for k in range(n):
                entry += slope[i, k] * shape[k, j]
            spare[i, j] = entry
        states.gain[i], states.seen[i] = centre, slop + ULPS * terms
    for i in range(n):
        states.centre[i], states.slop[i], size = states.gain[i], states.seen[i], 0.0
        for j in range(n):
            size += abs(slope[i, j]) * math.sqrt(abs(shape[j, j]))
        states.gain[i] = size
    for i in range(n):
        for b in range(blocks(count)):
            states.generators[i, lanes(b)] = states.spare_generators[i, lanes(b)]
        for j in range(i + 1):
            entry = 0.0
            for k in range(n):
                entry += spare[i, k] * slope[j, k]
            shape[i, j] = shape[j, i] = entry
        shape[i, i] += n * ULPS * states.gain[i] ** 2


@native
def cut(
    states: StateSet, row: Vector, origin: Vector, reading: float, width: float, column: int
) -> float:
    """Intersect with the strip `|row @ (x - origin) - reading| <= width`.

    Returns how far the strip misses the set; that is negative if they meet. The new generator
    goes into `column`, which must be empty.
    """
    n, count, shape, gain = len(row), states.count, states.shape, states.gain
    centre_box(states)
    combine(states.seen, False, 1.0, row, 0, states.generators, count)
    expected = in_box = box_reach = slop = squares = sigma = 0.0
    terms = abs(reading) + width
    for i in range(n):
        expected += row[i] * (states.centre[i] - origin[i])
        in_box += row[i] * (states.middle[i] - origin[i])
        box_reach += abs(row[i]) * states.radius[i]
        slop += abs(row[i]) * states.slop[i]
        sigma += abs(row[i]) * math.sqrt(abs(shape[i, i]))
        sizes = abs(states.centre[i]) + abs(states.middle[i]) + abs(origin[i])
        terms += abs(row[i]) * (sizes + states.radius[i] + states.extent[i])
        through = 0.0
        for j in range(n):
            through += shape[i, j] * row[j]
        states.spare_shape[0, i], squares = through, squares + row[i] * through
    blur = ULPS * terms
    reach = half_width(states.seen, count) + math.sqrt(abs(squares) + ULPS * sigma * sigma) + slop
    low, high = max(expected - reach, in_box - box_reach), min(expected + reach, in_box + box_reach)
    excess = max(low - reading, reading - high) - width - 2 * blur
    if not (math.isfinite(terms + reach) or states.is_trusted):
        return 0.0
    states.is_trusted = states.is_trusted and not excess > 0

    # The part of the strip outside the set is dropped first, which rewards a lucky measurement.
    if states.is_trusted and math.isfinite(reach):
        low, high = max(reading - width, low), min(reading + width, high)
        reading, width = (low + high) / 2, max(high - low, 0.0) / 2
    width += blur
    if states.is_trusted:
        _cut_box(states, row, reading - in_box, width, box_reach)

    # Any gain keeps the state enclosed; this one minimises the sum of squared generators.
    variance = abs(squares) + width * width + 1e-300 + product(states.seen, states.seen, count)
    for i in range(n if math.isfinite(variance) else 0):
        covariance = states.spare_shape[0, i] + product(states.generators[i], states.seen, count)
        gain[i] = covariance / variance
        states.slop[i] += abs(gain[i]) * (slop + blur) + ULPS * (
            abs(states.centre[i]) + states.extent[i]
        )
        states.centre[i] += gain[i] * (reading - expected)
        states.extent[i] += abs(gain[i]) * (reach + width + blur)
        for b in range(blocks(count)):
            states.generators[i, lanes(b)] -= gain[i] * states.seen[lanes(b)]
        states.generators[i, column] = gain[i] * width
        size = math.sqrt(abs(shape[i, i])) + abs(gain[i]) * sigma
        for j in range(i + 1):
            crossed = gain[i] * states.spare_shape[0, j] + gain[j] * states.spare_shape[0, i]
            shape[i, j] = shape[j, i] = shape[i, j] - crossed + gain[i] * gain[j] * squares
        shape[i, i] += n * ULPS * size * size
    return excess


@native
def _cut_box(states: StateSet, row: Vector, offset: float, width: float, reach: float) -> None:
    """Solve `|row @ (x - middle) - offset| <= width` for each state, with the others in the box."""
    for i in range(len(row)):
        own = abs(row[i]) * states.radius[i]
        if own > 1e-6 * reach:
            place, spread = states.middle[i] + offset / row[i], (width + reach - own) / abs(row[i])
            spread += ULPS * reach / abs(row[i])
            if place - spread > states.low[i]:
                states.low[i] = place - spread
            if place + spread < states.high[i]:
                states.high[i] = place + spread
