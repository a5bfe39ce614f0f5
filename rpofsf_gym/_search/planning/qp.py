"""The QP of one SQP step, by a dual active-set method that never forms its matrix.

    minimise |z|^2 / 2   subject to   lower <= values(z) <= upper

`z` holds a few variables for the ending, and then a move for each input and step. The changes of
the plan follow from the linearised dynamics:

    du = K dx + weights * (z - base),    dx+ = A dx + B du

So one pass forward gives every row's value, and one pass backward one row's gradient. The method
is Goldfarb and Idnani's: it adds the most violated row to those that bind, and drops those whose
multipliers fall to zero. Its work grows with the rows that bind, and linearly with the horizon.
"""

import math

import numpy as np

from ..._native import Indices, Matrix, Record, Stack, Vector, entry, native
from ..._trusted.tubes.zonotope import clear

TOLERANCE = 1e-6
_MOST_ACTIVE, _CUTS_PER_STATE = 400, 4
# Cuts lie at the first share of the radius, and are added until the second holds.
_CUT_AT, _CUT_FROM = 0.96, 0.99
# A later row must be this much more violated, per row, to be taken first. It saves iterations.
_EARLY_FIRST = 1.02


class Qp(Record):
    """The rows are, for each step, `(x, u)` in half-widths and the `normals`; then the `ends`.

    Attributes:
        start: `dx` at step 0.
        ends: Rows on the last `dx` and the ending's variables, of which the last is its radius.
        ball: With `ball_offset` and `radius`, the ending's set: `|offset + ball @ [dx; extras]|` is
            at most the radius. The first `ends` are planes that touch it, added as they are needed.
        cuts: Their directions; zero where there is none.
        changes: `(dx, du)` for each step, at the solution.
        softness: If positive, rows on states may be broken, at the cost `excess^2 / 2 softness`.
        ceiling: A cost above this shows that there is no solution.
        active: The number of rows that bind. `rows` names them, and `sides` is 1 at an upper bound.
        factor: The Cholesky factor of `gradients @ gradients'`.
    """

    steps: int
    slopes: Stack
    gains: Stack
    normals: Stack
    ends: Matrix
    ball: Matrix
    ball_offset: Vector
    radius: float
    cuts: Matrix
    per_width: Vector
    weights: Vector
    base: Vector
    start: Vector
    lower: Vector
    upper: Vector
    softness: float
    ceiling: float

    z: Vector
    changes: Matrix
    extras: Vector
    values: Vector
    active: int
    are_slopes_new: bool
    rows: Indices
    sides: Vector
    multipliers: Vector
    gradients: Matrix
    factor: Matrix
    products: Vector
    direction: Vector
    adjoint: Matrix

    def __init__(self, horizon: int, n: int, m: int, further: int, ends: int, extras: int) -> None:
        size, variables, ends = n + m, extras + horizon * m, ends + _CUTS_PER_STATE * n
        self.ball, self.ball_offset = np.zeros((n, n + extras)), np.zeros(n)
        self.cuts = np.zeros((_CUTS_PER_STATE * n, n))
        rows, most = horizon * (size + further) + ends, min(variables + 32, _MOST_ACTIVE)
        self.steps = horizon
        self.slopes = np.zeros((horizon, n, size))
        self.gains = np.zeros((horizon, m, n))
        self.normals, self.ends = np.zeros((horizon, further, size)), np.zeros((ends, n + extras))
        self.weights, self.base, self.z = (np.zeros(variables) for _ in range(3))
        self.lower, self.upper, self.values = np.full(rows, -np.inf), np.zeros(rows), np.zeros(rows)
        self.start = np.zeros(n)
        self.changes = np.zeros((horizon + 1, size))
        self.extras = np.zeros(extras)
        self.rows, self.gradients = np.zeros(most, int), np.zeros((most, variables))
        self.sides, self.multipliers, self.products, self.direction = (
            np.zeros(most) for _ in range(4)
        )
        self.factor, self.adjoint = np.zeros((most + 1, most)), np.zeros((2, size))


@entry
def solve(qp: Qp) -> bool:
    """Solve, starting from the rows that bound last."""
    if qp.are_slopes_new:
        _refactor(qp)
    cost = _restart(qp)
    for _ in range(4 * len(qp.rows)):
        _evaluate(qp)
        row, excess, needed = -1, 0.0, TOLERANCE
        for k in range(len(qp.values)):
            beyond = max(qp.values[k] - qp.upper[k], qp.lower[k] - qp.values[k])
            if beyond > needed and not _is_active(qp, k):
                row, excess, needed = k, beyond, beyond
            needed *= _EARLY_FIRST if row >= 0 else 1.0
        if row < 0:
            row = _cut_ball(qp)
            if row < 0:
                return math.isfinite(qp.values[len(qp.values) - 1])
            excess = qp.values[row] - qp.upper[row]
        if qp.active == len(qp.rows):
            break
        cost += _add(qp, row, excess)
        if not cost < qp.ceiling:
            return False
    return qp.softness > 0


@native
def set_cut(qp: Qp, cut: int) -> None:
    direction, n, last = qp.cuts[cut], len(qp.start), qp.ends.shape[1] - 1
    for v in range(last + 1):
        qp.ends[cut, v] = -_CUT_AT if v == last else 0.0
        for i in range(n):
            qp.ends[cut, v] += direction[i] * qp.ball[i, v]
    room = _CUT_AT * qp.radius - dot(direction, qp.ball_offset, n)
    qp.upper[len(qp.upper) - len(qp.ends) + cut] = (
        room if dot(direction, direction, n) > 0 else math.inf
    )


@native
def _cut_ball(qp: Qp) -> int:
    """If the plan ends outside the ball, put a plane there in place of an idle one; its row."""
    n, first, offsets = len(qp.start), len(qp.upper) - len(qp.ends), qp.adjoint[0]
    for i in range(n):
        offsets[i] = qp.ball_offset[i] + dot(qp.ball[i], qp.changes[qp.steps], n)
        for v in range(len(qp.extras)):
            offsets[i] += qp.ball[i, n + v] * qp.extras[v]
    length, radius = math.sqrt(dot(offsets, offsets, n)), qp.radius + qp.extras[len(qp.extras) - 1]
    cut, most_room = -1, -math.inf
    for other in range(len(qp.cuts)):
        room = qp.upper[first + other] - qp.values[first + other]
        if _is_active(qp, first + other):
            # Soft planes are broken on purpose, and one in about this direction will do.
            if qp.softness > 0 and dot(qp.cuts[other], offsets, n) > 0.9 * length:
                return -1
        elif room > most_room:
            cut, most_room = other, room
    if cut < 0 or not length > _CUT_FROM * radius + TOLERANCE:
        return -1
    for i in range(n):
        qp.cuts[cut, i] = offsets[i] / length
    set_cut(qp, cut)
    qp.values[first + cut] = qp.upper[first + cut] + length - _CUT_AT * radius
    return first + cut


@native
def _refactor(qp: Qp) -> None:
    """Take the old rows up again with their new gradients, except those that add nothing."""
    listed, qp.active, qp.are_slopes_new = qp.active, 0, False
    for a in range(listed):
        row, side, new = qp.rows[a], qp.sides[a], qp.active
        if row >= 0 and math.isfinite(qp.upper[row] if side > 0 else qp.lower[row]):
            own = _list(qp, row, side)
            curvature = own - _substitute_forward(qp)
            if curvature > 1e-9 * own:
                qp.factor[new, new], qp.active = math.sqrt(curvature), new + 1


@native
def shift_rows(qp: Qp, steps: int) -> None:
    """Make the rows that bound `steps` steps ago the guess for now; or, for -1, forget them."""
    if steps < 0:
        qp.active = 0
        clear(qp.cuts, 0, len(qp.start))
    width = qp.changes.shape[1] + qp.normals.shape[1]
    for a in range(qp.active):
        qp.rows[a] -= steps * width if qp.rows[a] < qp.steps * width else 0


@native
def _is_active(qp: Qp, row: int) -> bool:
    is_active = False
    for a in range(qp.active):
        is_active |= qp.rows[a] == row
    return is_active


@native
def _restart(qp: Qp) -> float:
    """Find the multipliers of the old rows for new bounds, and drop the negative ones."""
    for a in range(qp.active):
        qp.multipliers[a] = 0.0
    if qp.active > 0:
        _evaluate(qp)
    while True:
        for a in range(qp.active):
            row = qp.rows[a]
            bound = qp.upper[row] if qp.sides[a] > 0 else qp.lower[row]
            qp.products[a] = qp.sides[a] * (qp.values[row] - bound)
        squares, worst = _substitute(qp), 0
        for a in range(qp.active):
            qp.multipliers[a] = qp.direction[a]
            worst = a if qp.direction[a] < qp.direction[worst] else worst
        if qp.active == 0 or qp.direction[worst] >= 0:
            return squares / 2
        _drop(qp, worst, qp.active)


@native
def _evaluate(qp: Qp) -> None:
    """`z` from the multipliers, and the changes and values from `z`."""
    z, changes, values, n = qp.z, qp.changes, qp.values, len(qp.start)
    size, further, extras = changes.shape[1], qp.normals.shape[1], len(qp.extras)
    for v in range(len(z)):
        z[v] = 0.0
    for a in range(qp.active):
        multiplier = qp.multipliers[a]
        for v in range(len(z)):
            z[v] -= multiplier * qp.gradients[a, v]
    for i in range(n):
        changes[0, i] = qp.start[i]
    for k in range(qp.steps):
        now, first = changes[k], k * (size + further)
        for j in range(size - n):
            v = extras + k * (size - n) + j
            now[n + j] = qp.weights[v] * (z[v] - qp.base[v]) + dot(qp.gains[k, j], now, n)
        for i in range(size):
            values[first + i] = now[i] * qp.per_width[i]
        for r in range(further):
            values[first + size + r] = dot(qp.normals[k, r], now, size)
        for i in range(n):
            changes[k + 1, i] = dot(qp.slopes[k, i], now, size)
    for v in range(extras):
        qp.extras[v] = qp.weights[v] * (z[v] - qp.base[v])
    for r in range(len(qp.ends)):
        value = dot(qp.ends[r], changes[qp.steps], n)
        for v in range(extras):
            value += qp.ends[r, n + v] * qp.extras[v]
        values[len(values) - len(qp.ends) + r] = value


@native
def dot(first: Vector, second: Vector, count: int) -> float:
    even = odd = 0.0
    for i in range(count // 2):
        even += first[2 * i] * second[2 * i]
        odd += first[2 * i + 1] * second[2 * i + 1]
    return even + odd + (first[count - 1] * second[count - 1] if count % 2 else 0.0)


@native
def _gradient(qp: Qp, row: int, side: float, gradient: Vector) -> int:
    """Returns how many leading entries can be nonzero."""
    n, size, extras = len(qp.start), qp.changes.shape[1], len(qp.extras)
    m, width, end = size - n, size + qp.normals.shape[1], row - (len(qp.values) - len(qp.ends))
    now, later, step = qp.adjoint[0], qp.adjoint[1], qp.steps if end >= 0 else row // width
    for v in range(len(gradient)):
        gradient[v] = side * qp.ends[end, n + v] * qp.weights[v] if end >= 0 and v < extras else 0.0
    for i in range(size):
        if end >= 0:
            now[i] = side * qp.ends[end, i] if i < n else 0.0
        elif row % width >= size:
            now[i] = side * qp.normals[step, row % width - size, i]
        else:
            now[i] = side * qp.per_width[i] if i == row % width else 0.0
    for k in range(step, -1, -1):
        if k < step:
            now, later = later, now
            for i in range(size):
                total = 0.0
                for j in range(n):
                    total += qp.slopes[k, j, i] * later[j]
                now[i] = total
        for j in range(m if k < qp.steps else 0):
            gradient[extras + k * m + j] = now[n + j] * qp.weights[extras + k * m + j]
            for i in range(n):
                now[i] += qp.gains[k, j, i] * now[n + j]
    return extras + min(step + 1, qp.steps) * m


@native
def _list(qp: Qp, row: int, side: float) -> float:
    """Put a row after those that bind, with its `products`. Returns its own, with its softness."""
    new = qp.active
    length = _gradient(qp, row, side, qp.gradients[new])
    for a in range(new + 1):
        qp.products[a] = dot(qp.gradients[a], qp.gradients[new], length)
    qp.rows[new], qp.sides[new], qp.multipliers[new] = row, side, 0.0
    place = row % (qp.changes.shape[1] + qp.normals.shape[1])
    is_input = row < len(qp.values) - len(qp.ends) and len(qp.start) <= place < qp.changes.shape[1]
    return qp.products[new] * (1 + 1e-13) + 1e-14 + (0.0 if is_input else qp.softness)


@native
def _add(qp: Qp, row: int, excess: float) -> float:
    """Raise a violated row's multiplier until the row holds. Returns the rise of the cost."""
    own, rise = _list(qp, row, 1.0 if qp.values[row] > qp.upper[row] else -1.0), 0.0
    floor = max(own - qp.products[qp.active], 1e-13 * own)
    while True:
        curvature = max(own - _substitute(qp), floor)
        step, blocking = excess / curvature, -1
        for a in range(qp.active):
            if qp.multipliers[a] < step * qp.direction[a]:
                step, blocking = qp.multipliers[a] / qp.direction[a], a
        for a in range(qp.active):
            qp.multipliers[a] = max(qp.multipliers[a] - step * qp.direction[a], 0.0)
        qp.multipliers[qp.active] += step
        rise += step * (excess - step * curvature / 2)
        if blocking < 0:
            qp.factor[qp.active, qp.active] = math.sqrt(curvature)
            qp.active += 1
            return rise
        excess -= step * curvature
        _drop(qp, blocking, qp.active + 1)


@native
def _substitute_forward(qp: Qp) -> float:
    """The factor's next row from `factor row = products`. Returns its square."""
    factor, row = qp.factor, qp.factor[qp.active]
    for a in range(qp.active):
        row[a] = (qp.products[a] - dot(factor[a], row, a)) / factor[a, a]
    return dot(row, row, qp.active)


@native
def _substitute(qp: Qp) -> float:
    """The same, and then `direction` from `factor' direction = row`."""
    count, factor, direction, squares = qp.active, qp.factor, qp.direction, _substitute_forward(qp)
    for a in range(count):
        direction[a] = factor[count, a]
    for a in range(count - 1, -1, -1):
        entry = direction[a] = direction[a] / factor[a, a]
        for b in range(a):
            direction[b] -= entry * factor[a, b]
    return squares


@native
def _drop(qp: Qp, dropped: int, listed: int) -> None:
    """Take a row out of the `listed` ones, and make the factor triangular again by rotations."""
    factor = qp.factor
    qp.active -= 1
    for a in range(dropped, listed - 1):
        qp.rows[a], qp.sides[a] = qp.rows[a + 1], qp.sides[a + 1]
        qp.multipliers[a], qp.products[a] = qp.multipliers[a + 1], qp.products[a + 1]
        for v in range(len(qp.z)):
            qp.gradients[a, v] = qp.gradients[a + 1, v]
        for b in range(a + 2 if a < qp.active else 0):
            factor[a, b] = factor[a + 1, b]
    for a in range(dropped, qp.active):
        length = math.sqrt(factor[a, a] ** 2 + factor[a, a + 1] ** 2)
        cosine, sine = factor[a, a] / length, factor[a, a + 1] / length
        for b in range(a, qp.active):
            first, second = factor[b, a], factor[b, a + 1]
            factor[b, a] = cosine * first + sine * second
            factor[b, a + 1] = cosine * second - sine * first
