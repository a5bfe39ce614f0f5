"""SQP steps from the reference toward the closest action that has a plan.

The cost is the action's distance from the target, plus a small weight on changes to all later
moves. That weight stands in for the curvature that the QP lacks, and its rise ends any cycling.
While the steps are accurate, the slopes and the binding rows are kept, and only the bounds are
renewed. If a QP has no solution, the next ones only lessen the violation.
A discrete action is held fixed, and any plan that starts with it will do.
"""

import math

import numpy as np

from ..._native import Record, Vector, entry, native
from ..._trusted.plan import copy, copy_rows
from .dual import solve
from .goals import nearest_region, polish
from .linearisation import Linearisation, linearise, renew_binding, violation_of
from .qp import dot, shift_rows
from .rollouts import (
    Proposer,
    check_settled,
    fails_only_later,
    feed_back,
    is_hopeful,
    learn_from_trial,
    receivable,
    start_with,
    step_to,
    steps_left,
    submit,
)

# How far past its bounds a target may lie, in half-widths. Further ones would cost precision.
FURTHEST_TARGET = 100
_PROXIMITY, _SMOOTHING_DECAY, _FIXED = 1e-5, 0.85, 1e-6
# In half-widths: errors of the prediction for which slopes are renewed, and a step is shortened.
_STALE, _WILD = 4e-3, 0.15
# In half-widths of the input: a gain that is worth one more step, or one more proof of a local
# tube; and a correction that may be the proximity term's doing.
_WORTH_A_STEP, _WORTH_A_PROOF, _SNAP = 2e-3, 0.012, 4e-3
# The ending's multipliers, per unit of correction, from which another region is worth a try.
_TETHERED = 0.05
_RESTORING_PROXIMITY, _SOFTNESS, _LEAST_CAUTION = 1e-3, 0.1, 0.02


class Sqp(Record):
    """Attributes:
    target: The wanted action, and `nearest` the closest that the plant can receive.
    smoothing: The number of inputs that the cost covers.
    takes_any: Whether the first accepted plan will do.
    has_plan: Whether one was accepted since `begin`.
    to_beat: The distance from the target that a plan's action must stay below.
    """

    proposer: Proposer
    problem: Linearisation
    target: Vector
    nearest: Vector
    smoothing: int
    takes_any: bool
    has_plan: bool
    is_stale: bool
    is_restoring: bool
    may_guess_again: bool
    linearisations: int
    polishings: int
    stalls: int
    violation: float
    to_beat: float
    may_snap: bool
    solved_for: int
    aimed: Vector
    action: Vector

    def __init__(self, proposer: Proposer) -> None:
        self.proposer = proposer
        self.problem = Linearisation(proposer)
        self.aimed = proposer.goal.copy()
        self.target, self.nearest, self.action = (np.zeros_like(proposer.lowest) for _ in range(3))


@native
def begin(sqp: Sqp, smoothing: int, age: int) -> None:
    """`age` is that of the plan in the reference, or -1."""
    is_own = age >= 0 and sqp.solved_for == sqp.proposer.checker.count
    shift_rows(sqp.problem.qp, age if is_own else -1)
    sqp.solved_for, sqp.may_snap, sqp.to_beat = -1, True, math.inf
    sqp.smoothing, sqp.may_guess_again = smoothing, sqp.proposer.guesses.is_local
    sqp.has_plan, sqp.is_stale, sqp.is_restoring = False, True, False
    sqp.linearisations, sqp.polishings, sqp.stalls, sqp.violation = 0, 0, 0, math.inf


@entry
def iterate(sqp: Sqp, is_last: bool) -> bool:
    """Solve one QP. False when there is no more to gain."""
    proposer, problem, qp = sqp.proposer, sqp.problem, sqp.problem.qp
    was_stale = sqp.is_stale
    if was_stale:
        proposer.region = nearest_region(
            proposer.goals, proposer.goal, len(proposer.goal), proposer.family
        )
        if not linearise(problem, True):
            return False
        if sqp.is_restoring:
            sqp.stalls += problem.violation > 0.9 * sqp.violation
            sqp.violation = min(problem.violation, sqp.violation)
            if sqp.stalls > 3:
                return False
        _set_cost(sqp)
    if not solve(qp):
        sqp.is_stale, qp.active.count = True, 0
        if was_stale and sqp.may_guess_again and not sqp.has_plan:
            _guess_again(sqp)
        elif was_stale:
            if sqp.is_restoring or (sqp.has_plan and sqp.linearisations > 2):
                return False
            sqp.is_restoring = True
        return True

    share = 1.0
    error = _take_step(sqp, share)
    while not error < _WILD and share > 0.1:
        share /= 2
        error = _take_step(sqp, share)
    plan = proposer.checker.proposal
    copy_rows(plan.points, proposer.reference, len(proposer.reference))
    copy(plan.goal, proposer.goal)
    copy(qp.z, qp.base)
    qp.radius += qp.extras[len(qp.extras) - 1]
    is_optimal = share == 1 and not sqp.is_restoring
    sqp.is_stale = not (is_optimal and error < _STALE)
    if not linearise(problem, False):
        return False
    sqp.is_restoring = sqp.is_restoring and problem.violation > 1e-3
    is_settled = is_optimal and _unused_gain(sqp) < _WORTH_A_STEP
    if not distance_to_target(sqp, plan.action) < sqp.to_beat:
        return not is_settled
    if is_settled and _is_near_request(sqp) and sqp.polishings < 2:
        sqp.polishings, sqp.is_stale, is_settled = sqp.polishings + 1, True, False
    # An unsettled plan is still worth keeping, where that is cheap or nothing better may come.
    is_late = is_last or sqp.linearisations > 3 or sqp.takes_any
    if not (is_settled or (not sqp.has_plan and is_late)):
        return True
    proofs = proposer.proofs
    is_accepted = _screen_and_submit(sqp)
    sqp.has_plan = sqp.has_plan or is_accepted
    sqp.solved_for = proposer.checker.count if is_accepted else sqp.solved_for
    sqp.may_snap = sqp.may_snap and (is_accepted or _correction(sqp) > 0)
    # The slopes of a curved row may mislead although the dynamics are linear, and then QPs cycle.
    sqp.is_stale = sqp.is_stale or (proposer.proofs == proofs and not was_stale)
    if proposer.proofs > proofs and proposer.guesses.is_local:
        # The plan left room for guessed margins, and its own are now known.
        if is_accepted and sqp.polishings < 1:
            renew_binding(problem)
            if _unused_gain(sqp) > _WORTH_A_PROOF:
                sqp.polishings, is_settled = 1, False
        if not (is_accepted and is_settled):
            linearise(problem, False)
    return not (is_accepted and (is_settled or sqp.takes_any))


@native
def _set_cost(sqp: Sqp) -> None:
    """The variables are scaled so that the cost is `|z|^2 / 2`, with the reference at `base`."""
    qp = sqp.problem.qp
    reference = sqp.proposer.reference
    limits = sqp.proposer.checker.model.limits
    n, m, extras, widest = len(qp.start), len(sqp.target), len(qp.extras), 0.0
    for j in range(m):
        widest = max(widest, limits.half_width[n + j])
    sqp.linearisations += 0 if sqp.is_restoring else 1
    proximity = _PROXIMITY * 4.0 ** max(sqp.linearisations - 1 - sqp.polishings, 0)
    proximity = _RESTORING_PROXIMITY if sqp.is_restoring else min(proximity, 1.0)
    qp.are_slopes_new, qp.softness = True, _SOFTNESS if sqp.is_restoring else 0.0
    qp.ceiling = math.inf if sqp.is_restoring else 1 + 100 * proximity * len(qp.base)
    qp.first_fed = 1 if sqp.is_restoring else sqp.smoothing
    freedom = 1 / math.sqrt(proximity)
    for v in range(extras):
        qp.weights[v], qp.base[v] = freedom, 0.0
    for k in range(qp.steps):
        is_fixed = k == 0 and sqp.proposer.checker.model.is_discrete
        is_counted = is_fixed or (k < sqp.smoothing and not sqp.is_restoring)
        for j in range(m):
            v, half = extras + k * m + j, limits.half_width[n + j]
            qp.weights[v], qp.base[v] = freedom * max(half, 0.1 * min(widest, 1e3 * half)), 0.0
            if is_counted:
                low, high = limits.low[n + j], limits.high[n + j]
                target = min(
                    max(sqp.target[j], low - FURTHEST_TARGET * half), high + FURTHEST_TARGET * half
                )
                qp.weights[v] = min(widest, 1e3 * half) / _SMOOTHING_DECAY ** (k / 2)
                qp.weights[v] *= _FIXED if is_fixed else 1.0
                qp.base[v] = (reference[k, n + j] - target) / qp.weights[v]
                reach = 0.0 if is_fixed else max(target - low, high - target)
                qp.ceiling += (reach / qp.weights[v]) ** 2


@native
def _take_step(sqp: Sqp, share: float) -> float:
    """Track the predicted plan on the exact model. Returns how far it strays from it."""
    proposer, qp, aimed = sqp.proposer, sqp.problem.qp, sqp.aimed
    plan, reference, n, error = proposer.checker.proposal, proposer.reference, len(qp.start), 0.0
    is_request = sqp.smoothing == 1 and sqp.may_snap
    for j in range(len(sqp.action)):
        sqp.action[j] = reference[0, n + j] + share * qp.changes[0, n + j]
        gap = abs(sqp.action[j] - sqp.nearest[j]) * qp.per_width[n + j]
        is_request = is_request and gap < (_SNAP if sqp.polishings == 2 else 1e-5)
    is_request = is_request or proposer.checker.model.is_discrete
    start_with(proposer, sqp.nearest if is_request else sqp.action)
    plan.region = proposer.region
    for k in range(1, qp.steps + 1):
        step_to(proposer, k, plan.points[k - 1], plan.points[k])
        for i in range(len(aimed)):
            aimed[i] = reference[k, i] + share * qp.changes[k, i]
        for i in range(n if k <= steps_left(proposer) else 0):
            stray = abs(plan.points[k, i] - aimed[i]) * qp.per_width[i]
            error = error if stray <= error else stray
        feed_back(proposer, plan.points[k], k, aimed, proposer.goals.gains[plan.region])
    for i in range(len(aimed)):
        moved = dot(proposer.goals.tangents[plan.region, i], qp.extras, len(qp.extras) - 1)
        plan.goal[i] = proposer.goal[i] + share * moved
    polish(proposer.goals, plan, proposer.scratch)
    return error


@native
def _unused_gain(sqp: Sqp) -> float:
    """How much closer the action would come, if the reference used up its room where that binds."""
    qp, gain, squares = sqp.problem.qp, 0.0, 0.0
    for a in range(qp.active.count):
        room = (
            qp.upper[qp.active.rows[a]] if qp.active.sides[a] > 0 else -qp.lower[qp.active.rows[a]]
        )
        gain += qp.active.multipliers[a] * room
    for v in range(len(qp.extras), len(qp.extras) + len(sqp.target) * min(sqp.smoothing, qp.steps)):
        squares += qp.z[v] ** 2
    return 0.0 if _correction(sqp) == 0 else gain / (math.sqrt(squares) + 1e-9)


@native
def distance_to_target(sqp: Sqp, action: Vector) -> float:
    distance = 0.0
    for j in range(len(action)):
        distance = math.hypot(distance, action[j] - sqp.target[j])
    return distance


@native
def is_tethered(sqp: Sqp) -> bool:
    """Whether the ending, and not only the limits, holds the action back."""
    qp, pull = sqp.problem.qp, 0.0
    for a in range(qp.active.count):
        pull += qp.active.multipliers[a] if qp.active.rows[a] >= qp.first_end else 0.0
    return pull > _TETHERED * _correction(sqp) > 0


@native
def is_cornered(sqp: Sqp) -> bool:
    """Whether the ending binds at a curved limit, around which there may be a better one."""
    qp, is_found = sqp.problem.qp, False
    for a in range(qp.active.count):
        place = qp.active.rows[a] - sqp.problem.first_curved_end
        is_found = is_found or 0 <= place < len(sqp.problem.curved_slopes)
    return is_found


@native
def _correction(sqp: Sqp) -> float:
    reference, n, largest = sqp.proposer.reference, len(sqp.problem.qp.start), 0.0
    for j in range(len(sqp.nearest)):
        gap = abs(reference[0, n + j] - sqp.nearest[j]) * sqp.problem.qp.per_width[n + j]
        largest = max(largest, gap)
    return largest


@native
def _is_near_request(sqp: Sqp) -> bool:
    """Whether the correction is small, and mostly what the weight on later moves asks for."""
    qp, later = sqp.problem.qp, 0.0
    for v in range(len(qp.base)):
        later += qp.z[v] ** 2 if not 0 <= v - len(qp.extras) < len(sqp.target) else 0.0
    correction = _correction(sqp)
    return sqp.smoothing == 1 and 0 < correction < 10 * _SNAP and later > 0.1 * correction**2


@native
def _screen_and_submit(sqp: Sqp) -> bool:
    proposer, steps = sqp.proposer, sqp.problem.qp.steps
    for k in range(steps):
        if violation_of(sqp.problem.qp, k, k + 1) > 0 and not is_hopeful(proposer, k):
            return False
    copy(proposer.guesses.least[steps], proposer.hoped)
    return submit(proposer, steps)


@native
def _guess_again(sqp: Sqp) -> None:
    """Guessed margins may leave no room where the true ones do, so prove the reference."""
    proposer, qp, plan = sqp.proposer, sqp.problem.qp, sqp.proposer.checker.proposal
    sqp.may_guess_again = False
    for j in range(len(sqp.action)):
        sqp.action[j] = receivable(proposer, proposer.reference[0, len(qp.start) + j], j)
    start_with(proposer, sqp.nearest if proposer.checker.model.is_discrete else sqp.action)
    for k in range(1, qp.steps + 1):
        step_to(proposer, k, plan.points[k - 1], plan.points[k])
        feed_back(proposer, plan.points[k], k, proposer.reference[k], qp.gain)
    if sqp.to_beat < math.inf:
        return
    settling = len(plan.points) - len(proposer.reference)
    # Only a settled plan shows how small the lasting margins get, so a hopeful one goes on.
    for further in (0, settling):
        is_accepted = check_settled(proposer, qp.steps, further)
        sqp.has_plan = sqp.has_plan or is_accepted
        if proposer.checker.has_margins:
            learn_from_trial(proposer, is_accepted, _LEAST_CAUTION)
        if further == settling or not (is_accepted or fails_only_later(proposer)):
            break
