"""Correcting an action by trial, where plans brake into a standstill.

Their margins depend on their inputs, and their set lies ahead of them. The QPs know of neither.
"""

import math

import numpy as np

from ..._native import Matrix, Record, Vector, entry, native, run
from ..._trusted.checker import step_holds
from ..._trusted.plan import copy
from .rollouts import Proposer, aim_at_braking, brake_at, felt, start_with, try_law

# Bisection ends at this share of an input's range.
_CLOSE_ENOUGH = 0.03
_STRIDE = 3


class Corrections(Record):
    """Attributes:
    actions: The request with one input at its least, at rest or at its most; and last, braking.
    passed: The closest action that has a plan, and `failed` the furthest toward it that has none.
    points: Room for the steps of a look ahead, and `side` the row of `actions` of the last slide.
    """

    proposer: Proposer
    target: Vector
    actions: Matrix
    distances: Vector
    passed: Vector
    failed: Vector
    middle: Vector
    points: Matrix
    side: int

    def __init__(self, proposer: Proposer, target: Vector) -> None:
        self.proposer, self.target, m = proposer, target, len(target)
        self.actions, self.distances = np.zeros((3 * m + 1, m)), np.zeros(3 * m + 1)
        self.passed, self.failed, self.middle = (np.zeros(m) for _ in range(3))
        self.side = -1
        self.points = np.zeros((3, len(proposer.goal)))


@entry
def correct_by_trial(trials: Corrections, smoothing: int) -> bool:
    """Try the nearest actions first, and from one that passes move back toward the request."""
    _list_actions(trials)
    # A request that is turning away from a limit may clear it sooner than braking does.
    trials.proposer.holds_on = True
    has_plan = _has_plan(trials.proposer, trials.failed)
    trials.proposer.holds_on = False
    if has_plan:
        return True
    for _ in range(len(trials.actions)):
        nearest = 0
        for k in range(len(trials.actions)):
            nearest = k if trials.distances[k] < trials.distances[nearest] else nearest
        if not trials.distances[nearest] < math.inf:
            break
        trials.distances[nearest] = math.inf
        copy(trials.actions[nearest], trials.passed)
        if _has_plan(trials.proposer, trials.passed):
            if not (smoothing > 1 and _slide(trials, smoothing)):
                _bisect(trials)
            return True
    return False


@entry
def correct_from_braking(trials: Corrections) -> bool:
    """For any ending: if braking has a plan, move from there toward the request."""
    proposer, checker = trials.proposer, trials.proposer.checker
    aim_at_braking(proposer, -1)
    for j in range(len(trials.target)):
        trials.passed[j] = checker.proposal.points[0, checker.model.n + j]
        trials.failed[j] = felt(proposer, trials.target[j], j)
    if not _has_plan(proposer, trials.passed):
        return False
    _bisect(trials)
    return True


@native
def _list_actions(trials: Corrections) -> None:
    proposer, actions, m = trials.proposer, trials.actions, len(trials.target)
    for j in range(m):
        trials.failed[j] = felt(proposer, trials.target[j], j)
    start_with(proposer, trials.failed)
    point, n = proposer.checker.proposal.points[0], proposer.checker.model.n
    brake_at(proposer, point, 0, point)
    for k in range(len(actions)):
        distance, is_request = 0.0, True
        for j in range(m):
            value = trials.failed[j]
            if k == 3 * m:
                value = point[n + j]
            elif k // 3 == j:
                value = proposer.brake.rest[j] if k % 3 == 1 else (k % 3 - 1) * math.inf
            actions[k, j] = felt(proposer, value, j)
            distance = math.hypot(distance, actions[k, j] - trials.target[j])
            is_request = is_request and actions[k, j] == trials.failed[j]
        trials.distances[k] = math.inf if is_request else distance


@native
def _bisect(trials: Corrections) -> None:
    proposer, is_close = trials.proposer, False
    while not is_close:
        is_close = True
        for j in range(len(trials.target)):
            trials.middle[j] = trials.passed[j] / 2 + trials.failed[j] / 2
            whole = proposer.highest[j] - proposer.lowest[j]
            is_close = (
                is_close and not abs(trials.passed[j] - trials.failed[j]) > _CLOSE_ENOUGH * whole
            )
        if not is_close:
            has_plan = _has_plan(proposer, trials.middle)
            copy(trials.middle, trials.passed if has_plan else trials.failed)


@native
def _has_plan(proposer: Proposer, action: Vector) -> bool:
    start_with(proposer, action)
    return try_law(proposer, False, -1)


@native
def _slide(trials: Corrections, steps: int) -> bool:
    """Holding one input back can last for ever, as before a wall. So move another to an end of its
    range, if within twice so many steps that frees the first for so many. True if it did so."""
    best, soonest, changed = -1, 2 * steps, 0
    for j in range(len(trials.failed)):
        changed += trials.passed[j] != trials.failed[j]
    for k in range(len(trials.actions) - 1 if changed == 1 else 0):
        if k % 3 != 1 and trials.passed[k // 3] == trials.failed[k // 3]:
            wait = _wait_until_free(trials, k // 3, trials.actions[k, k // 3], soonest, steps)
            if wait < soonest:
                best, soonest = k, wait
    # The look ahead knows no tube, so it may see a free way some steps before a plan does.
    best = trials.side if soonest == 0 else best
    if best < 0 or trials.passed[best // 3] != trials.failed[best // 3]:
        return False
    trials.side = best
    copy(trials.passed, trials.middle)
    trials.middle[best // 3] = trials.actions[best, best // 3]
    return _has_plan(trials.proposer, trials.middle)


@native
def _wait_until_free(trials: Corrections, j: int, value: float, most: int, steps: int) -> int:
    """For how long input `j` must have this value, until the others can be as they are wanted."""
    checker, point, following = trials.proposer.checker, trials.points[0], trials.points[2]
    n, rest = checker.model.n, trials.proposer.brake.rest
    for i in range(len(point)):
        point[i] = checker.estimate.centre[i] if i < n else trials.passed[i - n]
    point[n + j] = value
    for wait in range(most):
        if wait % _STRIDE == 0 and _is_free(trials, j, steps):
            return wait
        run(checker.model.dynamics.value, point, following)
        for i in range(len(point)):
            point[i] = following[i] if i < n else value if i == n + j else rest[i - n]
    return most


@native
def _is_free(trials: Corrections, j: int, steps: int) -> bool:
    proposer, point, following = trials.proposer, trials.points[1], trials.points[2]
    n, margins = proposer.checker.model.n, proposer.guesses.least[0]
    for i in range(len(point)):
        point[i] = trials.points[0, i] if i < n else trials.failed[i - n]
    point[n + j] = proposer.brake.rest[j]
    for k in range(steps):
        run(proposer.checker.model.dynamics.value, point, following)
        for i in range(n):
            point[i] = following[i]
        if k % _STRIDE == 0 and not step_holds(proposer.checker, steps, point, margins):
            return False
    return True
