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

from ..._native import (
    Matrix,
    Record,
    Stack,
    Vector,
    WideMatrix,
    WideStack,
    WideVector,
    entry,
    native,
)
from ..._native.lanes import LANES, blocks, filled, greater, lanes, where_positive, wide
from ..._trusted.tubes.zonotope import clear, product
from .active_set import ActiveSet, admit, combine, drop, invert

TOLERANCE = 1e-7
_MOST_ACTIVE, _CUTS_PER_STATE = 400, 4
# Cuts lie at the first share of the radius, and are added until the second holds.
_CUT_AT, _CUT_FROM = 0.99, 0.998
# A later row must be this much more violated, per row, to be taken first. It saves iterations.
_EARLY_FIRST = 1.02


class Qp(Record):
    """The rows of each step, `width` apart, are `(x, u)` in half-widths and the `normals`.

    From `first_end` on the `ends` follow. Rows that only fill a block have no bounds.

    Attributes:
        gain: `K`, from the step `first_fed` on; before that it is zero.
        start: `dx` at step 0.
        ends: A column for each row on the last `dx` and the ending's variables, of which the last
            is its radius.
        ball: With `ball_offset` and `radius`, the ending's set: `|offset + ball @ [dx; extras]|` is
            at most the radius. The first `ends` are planes that touch it, added as they are needed.
        cuts: Their directions; zero where there is none.
        softness: If positive, rows on states may be broken, at the cost `excess^2 / 2 softness`.
        ceiling: A cost above this shows that there is no solution.
        changes: `(dx, du)` for each step, at the solution.
        loops: From those of a step to those of the next, without the move; and `transposed`.
        urgencies: What a unit of each row's violation counts, and `pending` the same with zero for
            the rows that bind.
    """

    steps: int
    width: int
    first_end: int
    slopes: Stack
    gain: Matrix
    first_fed: int
    normals: WideStack
    ends: WideMatrix
    ball: Matrix
    ball_offset: Vector
    radius: float
    cuts: Matrix
    per_width: WideVector
    weights: Vector
    base: Vector
    start: Vector
    lower: WideVector
    upper: WideVector
    softness: float
    ceiling: float
    are_slopes_new: bool

    z: WideVector
    changes: WideMatrix
    extras: Vector
    values: WideVector
    active: ActiveSet
    loops: WideStack
    transposed: WideStack
    moves: WideMatrix
    urgencies: WideVector
    pending: WideVector
    adjoints: WideMatrix
    transient = (
        "slopes", "normals", "ends", "weights", "base", "lower", "upper", "z", "changes", "values",
        "loops", "transposed", "moves", "urgencies", "pending", "adjoints",
    )  # fmt: skip

    def __init__(self, horizon: int, n: int, m: int, further: int, ends: int, extras: int) -> None:
        size, variables, ends = n + m, extras + horizon * m, ends + _CUTS_PER_STATE * n
        self.steps, self.width = horizon, LANES * blocks(size + further)
        self.first_end = horizon * self.width
        self.slopes, self.gain = np.zeros((horizon, n, size)), np.zeros((m, n))
        self.normals, self.ends = wide(horizon, further, size), wide(n + extras, ends)
        self.ball, self.ball_offset = np.zeros((n, n + extras)), np.zeros(n)
        self.cuts, self.per_width = np.zeros((_CUTS_PER_STATE * n, n)), wide(size)
        self.weights, self.base = np.zeros((2, variables))
        self.start, self.extras, self.z = np.zeros(n), np.zeros(extras), wide(variables)
        rows = wide(5, self.first_end + ends)
        self.lower, self.upper, self.values, self.urgencies, self.pending = rows
        self.lower[:], self.upper[:] = -np.inf, np.inf
        is_row = np.arange(self.first_end) % self.width < size + further
        places = np.cumsum(np.append(is_row, np.ones(self.ends.shape[1])))
        self.urgencies[:] = _EARLY_FIRST ** -np.minimum(places, 2e4)
        self.active = ActiveSet(min(variables + 32, _MOST_ACTIVE), variables)
        self.loops, self.transposed = wide(2, horizon, size, size)
        self.changes, self.moves = wide(2, horizon + 1, size)
        self.adjoints = wide(2, size)


@entry
def solve(qp: Qp) -> bool:
    """Solve, starting from the rows that bound last."""
    if qp.are_slopes_new:
        _close_loops(qp)
        _refactor(qp)
    cost = _restart(qp)
    for _ in range(4 * len(qp.active.rows)):
        _evaluate(qp)
        row = _most_urgent(qp)
        if row < 0:
            row = _cut_ball(qp)
        if row < 0:
            return math.isfinite(qp.values[qp.first_end + len(qp.cuts)])
        if qp.active.count == len(qp.active.rows):
            break
        cost += _add(qp, row)
        if not cost < qp.ceiling:
            return False
    return qp.softness > 0


@native
def shift_rows(qp: Qp, steps: int) -> None:
    """Make the rows that bound `steps` steps ago the guess for now; or, for -1, forget them."""
    active = qp.active
    if steps < 0:
        active.count = 0
        clear(qp.cuts, 0, len(qp.start))
    for a in range(active.count):
        active.rows[a] -= steps * qp.width if active.rows[a] < qp.first_end else 0


@native
def set_cut(qp: Qp, cut: int) -> None:
    direction, n, last = qp.cuts[cut], len(qp.start), len(qp.ends) - 1
    is_used = dot(direction, direction, n) > 0
    for v in range(last + 1):
        total = -_CUT_AT if v == last else 0.0
        for i in range(n if is_used else 0):
            total += direction[i] * qp.ball[i, v]
        qp.ends[v, cut] = total
    room = _CUT_AT * qp.radius - dot(direction, qp.ball_offset, n) if is_used else math.inf
    qp.upper[qp.first_end + cut] = room


@native
def dot(first: Vector, second: Vector, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@native
def _cut_ball(qp: Qp) -> int:
    """If the plan ends outside the ball, put a plane there in place of an idle one; its row."""
    n, first, offsets = len(qp.start), qp.first_end, qp.adjoints[0]
    for i in range(n):
        offsets[i] = qp.ball_offset[i] + dot(qp.ball[i], qp.changes[qp.steps], n)
        for v in range(len(qp.extras)):
            offsets[i] += qp.ball[i, n + v] * qp.extras[v]
    length = math.sqrt(product(offsets, offsets, n))
    radius, cut, most_room = qp.radius + qp.extras[len(qp.extras) - 1], -1, -math.inf
    if not length > _CUT_FROM * radius + TOLERANCE:
        return -1
    for other in range(len(qp.cuts)):
        room = qp.upper[first + other] - qp.values[first + other]
        if qp.pending[first + other] == 0:
            # Soft planes are broken on purpose, and one in about this direction will do.
            if qp.softness > 0 and dot(qp.cuts[other], offsets, n) > 0.9 * length:
                return -1
        elif room > most_room:
            cut, most_room = other, room
    if cut < 0:
        return -1
    for i in range(n):
        qp.cuts[cut, i] = offsets[i] / length
    set_cut(qp, cut)
    qp.values[first + cut] = qp.upper[first + cut] + length - _CUT_AT * radius
    return first + cut


@native
def _close_loops(qp: Qp) -> None:
    n, size = qp.slopes.shape[1], qp.slopes.shape[2]
    for k in range(qp.steps):
        loop, transposed = qp.loops[k], qp.transposed[k]
        for i in range(n):
            for j in range(size):
                loop[i, j] = transposed[j, i] = qp.slopes[k, i, j]
    for k in range(qp.steps):
        loop, transposed, is_fed = qp.loops[k], qp.transposed[k], qp.first_fed <= k + 1 < qp.steps
        for i in range(n, size):
            combine(loop[i], qp.gain[i - n], loop, n if is_fed else 0, size)
            for j in range(size):
                transposed[j, i] = loop[i, j]


@native
def _refactor(qp: Qp) -> None:
    """Take the old rows up again with their new gradients, except those that add nothing."""
    active = qp.active
    listed, active.count, qp.are_slopes_new = active.count, 0, False
    for a in range(listed):
        row, side = active.rows[a], active.sides[a]
        if row >= 0 and math.isfinite(qp.upper[row] if side > 0 else qp.lower[row]):
            own = _nominate(qp, row, side)
            if own - active.squares > 1e-9 * own:
                admit(active, own - active.squares)


@native
def _restart(qp: Qp) -> float:
    """Find the multipliers of the old rows for new bounds, and drop the negative ones."""
    active = qp.active
    for b in range(blocks(len(qp.pending))):
        qp.pending[lanes(b)] = qp.urgencies[lanes(b)]
    for a in range(active.count):
        active.multipliers[a] = 0.0
    if active.count > 0:
        _evaluate(qp)
    for a in range(active.count):
        row, side = active.rows[a], active.sides[a]
        active.products[a] = side * (qp.values[row] - (qp.upper if side > 0 else qp.lower)[row])
    invert(active)
    while True:
        worst, least = -1, 0.0
        for a in range(active.count):
            multiplier = active.multipliers[a] = active.direction[a]
            worst, least = (a, multiplier) if multiplier < least else (worst, least)
        if worst < 0:
            break
        drop(active, worst, False)
    for a in range(active.count):
        qp.pending[active.rows[a]] = 0.0
    return active.squares / 2


@native
def _evaluate(qp: Qp) -> None:
    """`z` from the multipliers, and the changes and values from `z`."""
    z, changes, values, moves, active = qp.z, qp.changes, qp.values, qp.moves, qp.active
    n, size, extras = len(qp.start), qp.slopes.shape[2], len(qp.extras)
    combine(z, active.multipliers, active.gradients, active.count, len(z))
    for b in range(blocks(len(z))):
        z[lanes(b)] = -1.0 * z[lanes(b)]
    for v in range(extras):
        qp.extras[v] = qp.weights[v] * (z[v] - qp.base[v])
    for i in range(n):
        moves[0, i] = qp.start[i]
    for j in range(size - n):
        for k in range(qp.steps):
            v = extras + k * (size - n) + j
            moves[k, n + j] = qp.weights[v] * (z[v] - qp.base[v])
    for k in range(qp.steps + 1):
        for b in range(blocks(size)):
            change = moves[k, lanes(b)]
            for i in range(size if k > 0 else 0):
                change = change + changes[k - 1, i] * qp.transposed[k - 1, i, lanes(b)]
            changes[k, lanes(b)] = change
            if k < qp.steps:
                values[lanes(k * blocks(qp.width) + b)] = change * qp.per_width[lanes(b)]
    for r in range(qp.normals.shape[1]):
        for k in range(qp.steps):
            values[k * qp.width + size + r] = product(qp.normals[k, r], changes[k], size)
    for b in range(blocks(qp.ends.shape[1])):
        total = filled(0.0)
        for v in range(n + extras):
            amount = changes[qp.steps, v] if v < n else qp.extras[v - n]
            total += amount * qp.ends[v, lanes(b)]
        values[lanes(blocks(qp.first_end) + b)] = total


@native
def _most_urgent(qp: Qp) -> int:
    """The violated row to add next, or -1."""
    best, places = filled(0.0), filled(0.0)
    for b in range(blocks(len(qp.values))):
        values = qp.values[lanes(b)]
        beyond = greater(values - qp.upper[lanes(b)], qp.lower[lanes(b)] - values)
        urgency = where_positive(beyond - filled(TOLERANCE), beyond * qp.pending[lanes(b)])
        places = greater(where_positive(urgency - best, filled(b * LANES)), places)
        best = greater(urgency, best)
    found, row, most = qp.adjoints, -1, 0.0
    found[0, lanes(0)], found[1, lanes(0)] = best, places
    for lane in range(LANES):
        row, most = (
            (int(found[1, lane]) + lane, found[0, lane]) if found[0, lane] > most else (row, most)
        )
    return row


@native
def _gradient(qp: Qp, row: int, side: float, gradient: WideVector) -> int:
    """Returns how many leading entries can be nonzero."""
    n, size, extras = len(qp.start), qp.slopes.shape[2], len(qp.extras)
    m, end, step = size - n, row - qp.first_end, min(row // qp.width, qp.steps)
    now, later, place = qp.adjoints[0], qp.adjoints[1], row - step * qp.width
    for b in range(blocks(len(gradient))):
        gradient[lanes(b)] = filled(0.0)
    for v in range(extras if end >= 0 else 0):
        gradient[v] = side * qp.ends[n + v, end] * qp.weights[v]
    for i in range(size):
        if end >= 0:
            now[i] = side * qp.ends[i, end] if i < n else 0.0
        elif place >= size:
            now[i] = side * qp.normals[step, place - size, i]
        else:
            now[i] = side * qp.per_width[i] if i == place else 0.0
    for k in range(step, -1, -1):
        if k < step:
            now, later = later, now
            combine(now, later, qp.loops[k], size, size)
        for j in range(m if k < qp.steps else 0):
            gradient[extras + k * m + j] = now[n + j] * qp.weights[extras + k * m + j]
    return extras + min(step + 1, qp.steps) * m


@native
def _nominate(qp: Qp, row: int, side: float) -> float:
    """Make a row the candidate, with its `products`. Returns its own, with its softness."""
    active, new = qp.active, qp.active.count
    length = _gradient(qp, row, side, active.gradients[new])
    for a in range(new + 1):
        active.products[a] = product(active.gradients[a], active.gradients[new], length)
    invert(active)
    active.rows[new], active.sides[new], active.multipliers[new] = row, side, 0.0
    is_input = row < qp.first_end and len(qp.start) <= row % qp.width < qp.slopes.shape[2]
    return active.products[new] * (1 + 1e-13) + 1e-14 + (0.0 if is_input else qp.softness)


@native
def _add(qp: Qp, row: int) -> float:
    """Raise a violated row's multiplier until the row holds. Returns the rise of the cost."""
    active, above, below = qp.active, qp.values[row] - qp.upper[row], qp.lower[row] - qp.values[row]
    multipliers, direction, excess = active.multipliers, active.direction, max(above, below)
    own, rise = _nominate(qp, row, 1.0 if above > 0 else -1.0), 0.0
    floor = max(own - active.products[active.count], 1e-13 * own)
    while True:
        curvature = max(own - active.squares, floor)
        step, blocking = excess / curvature, -1
        for a in range(active.count):
            if multipliers[a] < step * direction[a]:
                step, blocking = multipliers[a] / direction[a], a
        for a in range(active.count):
            multipliers[a] = max(multipliers[a] - step * direction[a], 0.0)
        multipliers[active.count] += step
        rise += step * (excess - step * curvature / 2)
        if blocking < 0:
            admit(active, curvature)
            qp.pending[row] = 0.0
            return rise
        excess -= step * curvature
        qp.pending[active.rows[blocking]] = qp.urgencies[active.rows[blocking]]
        drop(active, blocking, True)
