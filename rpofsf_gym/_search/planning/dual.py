"""Solving the QP by Goldfarb and Idnani's dual active-set method.

It adds the most violated row to those that bind, and drops those whose multipliers fall to zero.
Its work grows with the rows that bind, and linearly with the horizon.
"""

import math

from ..._native import entry, native
from ..._native.lanes import LANES, blocks, filled, greater, lanes, where_positive
from ..._trusted.tubes.zonotope import product
from .active_set import admit, drop, invert
from .qp import CUT_AT, Qp, close_loops, dot, evaluate, find_gradient, set_cut

_TOLERANCE = 1e-7
# Cuts are added until the plan ends within this share of the radius.
_CUT_FROM = 0.9995


@entry
def solve(qp: Qp) -> bool:
    """Solve, starting from the rows that bound last."""
    if qp.are_slopes_new:
        close_loops(qp)
        _refactor(qp)
    cost = _restart(qp)
    for _ in range(4 * len(qp.active.rows)):
        evaluate(qp)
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
def _cut_ball(qp: Qp) -> int:
    """If the plan ends outside the ball, put a plane there in place of an idle one; its row."""
    n, first, offsets = len(qp.start), qp.first_end, qp.adjoints[0]
    for i in range(n):
        offsets[i] = qp.ball_offset[i] + dot(qp.ball[i], qp.changes[qp.steps], n)
        for v in range(len(qp.extras)):
            offsets[i] += qp.ball[i, n + v] * qp.extras[v]
    length = math.sqrt(product(offsets, offsets, n))
    radius, cut, most_room = qp.radius + qp.extras[len(qp.extras) - 1], -1, -math.inf
    if not length > _CUT_FROM * radius + _TOLERANCE:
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
    qp.values[first + cut] = qp.upper[first + cut] + length - CUT_AT * radius
    return first + cut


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
        evaluate(qp)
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
def _most_urgent(qp: Qp) -> int:
    """The violated row to add next, or -1. Each lane keeps its own best, and where that was."""
    best, places = filled(0.0), filled(0.0)
    for b in range(blocks(len(qp.values))):
        values = qp.values[lanes(b)]
        beyond = greater(values - qp.upper[lanes(b)], qp.lower[lanes(b)] - values)
        urgency = where_positive(beyond - filled(_TOLERANCE), beyond * qp.pending[lanes(b)])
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
def _nominate(qp: Qp, row: int, side: float) -> float:
    """Make a row the candidate, with its `products`. Returns its own, with its softness."""
    active, new = qp.active, qp.active.count
    length = find_gradient(qp, row, side, active.gradients[new])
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
