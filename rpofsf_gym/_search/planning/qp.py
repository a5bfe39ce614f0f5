"""The QP of one SQP step, whose matrix is never formed.

    minimise |z|^2 / 2   subject to   lower <= values(z) <= upper

`z` holds a few variables for the ending, and then a move for each input and step. The changes of
the plan follow from the linearised dynamics:

    du = K dx + weights * (z - base),    dx+ = A dx + B du

So one pass forward gives every row's value, and one pass backward one row's gradient.
"""

import math

import numpy as np

from ..._native import Matrix, Record, Stack, Vector, WideMatrix, WideStack, WideVector, native
from ..._native.lanes import LANES, blocks, filled, lanes, wide
from ..._trusted.tubes.zonotope import clear, product
from .active_set import ActiveSet, combine

_MOST_ACTIVE, _CUTS_PER_STATE = 400, 4
# Cuts lie at this share of the radius. Where the ending binds, the rest is lost to the action.
CUT_AT = 0.9985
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
        total = -CUT_AT if v == last else 0.0
        for i in range(n if is_used else 0):
            total += direction[i] * qp.ball[i, v]
        qp.ends[v, cut] = total
    room = CUT_AT * qp.radius - dot(direction, qp.ball_offset, n) if is_used else math.inf
    qp.upper[qp.first_end + cut] = room


@native
def dot(first: Vector, second: Vector, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@native
def close_loops(qp: Qp) -> None:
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
def evaluate(qp: Qp) -> None:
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
def find_gradient(qp: Qp, row: int, side: float, gradient: WideVector) -> int:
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
