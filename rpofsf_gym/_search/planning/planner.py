"""The tiers of the search for a plan, cheapest first."""

import math
import time

import numpy as np

from ..._native import Matrix, Record, Vector, entry, machine_code, native
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..._trusted.certificate import Proof
from ..._trusted.checker import Checker
from ..._trusted.plan import Estimate, copy, copy_rows
from ..._trusted.tubes.steady import SteadyTube
from ..._trusted.tubes.tube import Tube
from .braking import Brake
from .corrections import Corrections, correct_by_trial, correct_from_braking
from .gains import Schedule
from .goals import Goals, nearest_region
from .guesses import Guesses, expect
from .passing import try_escaping, try_passing
from .rollouts import (
    Proposer,
    aim_at_braking,
    felt,
    follow_to_the_horizon,
    foresee_ending,
    receivable,
    set_reference,
    start_with,
    try_law,
)
from .sqp import Sqp, begin, distance_to_target, is_cornered, is_tethered, iterate

NO_PLAN, ROLLOUT, SQP = range(3)
# The most QPs in a step, and in each attempt to find a plan where there is none.
USUAL_SOLVES, FIRST_SOLVES = 16, 30
# A first plan is sought toward the nearest region, and then toward this many others; and from the
# discrete actions that are nearest to braking.
_OTHER_REGIONS, _FIRST_ACTIONS = 3, 5
# The steps of its ending along which a local tube may be followed, before the region's takes over.
_SETTLING, _LONGEST_SETTLING = 15, 60
# The plans tried between halfway to one that failed and the stored one itself.
_RETREATS = 3
_LONGEST_SMOOTHING, _LOOK_AHEAD = 40, 4


class Planner(Record):
    """Finds the accepted plan whose action is closest to `target`.

    Attributes:
        starts_afresh: Whether to leave the last plan aside.
        region: The one to brake toward, or -1 for the nearest.
        tier: `NO_PLAN`, or what gave the plan that this search had accepted.
        failed: The last reference of a search that found no plan, with `failed_goal`.
    """

    checker: Checker
    proposer: Proposer
    sqp: Sqp
    corrections: Corrections
    target: Vector
    smoothing: int
    starts_afresh: bool
    may_switch: bool
    region: int
    tier: int
    failed: Matrix
    failed_goal: Vector

    def __init__(
        self,
        proof: Proof,
        estimate: Estimate,
        rounds_action: bool = False,
        smoothing: int = 1,
    ) -> None:
        tube, horizon = proof.tube, proof.horizon
        goals, schedule = guides(proof)
        settling = _settling_steps(tube) if schedule.varies and not goals.is_restless else 0
        self.checker = Checker(tube, horizon + settling, estimate, rounds_action)
        helpers = Guesses(tube, horizon), schedule, Brake(tube, schedule.jacobian)
        self.proposer = Proposer(self.checker, goals, *helpers)
        self.sqp = Sqp(self.proposer)
        self.corrections = Corrections(self.proposer, self.sqp.target)
        self.failed, self.failed_goal = self.proposer.reference.copy(), self.proposer.goal.copy()
        self.target, self.region = self.sqp.target, -1
        self.smoothing = min(smoothing, _LONGEST_SMOOTHING)
        if not self.proposer.brake.is_used:
            self.smoothing = min(self.smoothing, horizon)
        self._search, self._resume = machine_code(search), machine_code(resume)

    def plan(self, target: Array, solves: int, seconds: float | None = None) -> int:
        """Search with at most `solves` QPs, and start none after `seconds`. Returns the tier."""
        self.target[:] = target
        return self._run(False, solves, seconds)

    def plan_any(self, solves: int | None = None, seconds: float | None = None) -> bool:
        """Search for any plan. Without a cap, several ways are tried."""
        # The first regions are the furthest apart.
        others = range(
            0
            if self.proposer.goals.is_restless
            else min(len(self.proposer.goals.homes), _OTHER_REGIONS)
        )
        attempts = [(False, -1)] * (self.checker.age >= 0) + [(True, -1)]
        attempts += [(True, region) for region in others if len(others) > 1]
        try:
            for self.starts_afresh, self.region in attempts:
                if self._run_any(FIRST_SOLVES if solves is None else solves, seconds):
                    return True
                if solves is not None or seconds is not None:
                    break
            return False
        finally:
            self.starts_afresh, self.region = False, -1

    def _run_any(self, solves: int, seconds: float | None) -> bool:
        actions = self.checker.model.actions
        if not len(actions):
            return self._run(True, solves, seconds) != NO_PLAN
        machine_code(_target_braking)(self)
        order = np.argsort(np.linalg.norm(actions - self.target, axis=1), kind="stable")
        return any(self.plan(actions[k], solves, seconds) for k in order[:_FIRST_ACTIONS])

    def _run(self, takes_any: bool, solves: int, seconds: float | None) -> int:
        if seconds is None:
            self._search(self, takes_any, solves, solves)
            return self.tier
        deadline = time.perf_counter() + seconds
        is_paused = self._search(self, takes_any, 0, solves)
        while is_paused and solves > 0 and time.perf_counter() < deadline:
            is_paused, solves = self._resume(self, 1, solves), solves - 1
        return self.tier


def _settling_steps(tube: Tube) -> int:
    """A budget closes only on errors that have come close to the steady ones."""
    if not isinstance(tube, SteadyTube):
        return _SETTLING
    slowest = max(tube.constants["feedback_rate"], tube.constants["observer_rate"])
    return int(np.clip(2 / max(1 - slowest, 1e-9), _SETTLING, _LONGEST_SETTLING))


@built_once
def guides(proof: Proof) -> tuple[Goals, Schedule]:
    return Goals(proof), Schedule(proof.tube, proof.design.get("gain_weights"))


@entry
def search(planner: Planner, takes_any: bool, solves: int, allowed: int) -> bool:
    """Try the rollouts, and then `solves` of the `allowed` QPs. True if more QPs could gain."""
    proposer, sqp = planner.proposer, planner.sqp
    planner.tier, proposer.proofs = NO_PLAN, 0
    sqp.takes_any = takes_any or planner.checker.model.is_discrete
    age = -1 if planner.starts_afresh else planner.checker.age
    expect(proposer.guesses, planner.checker, not 0 <= age <= 1)
    proposer.family = (
        proposer.goals.families[planner.checker.accepted.course.region] if age >= 0 else 0
    )
    foresee_ending(proposer, len(proposer.reference) - 1)
    if takes_any:
        _target_braking(planner)
    for j in range(len(sqp.target)):
        proposer.wanted[j] = receivable(proposer, sqp.target[j], j)
        sqp.nearest[j] = felt(proposer, sqp.target[j], j)
    # If the request itself has a safe continuation, nothing can cost less.
    start_with(proposer, sqp.nearest)
    if try_law(proposer, False, planner.region) or (
        set_reference(proposer, age, planner.region) and try_law(proposer, True, -1)
    ):
        planner.tier = ROLLOUT
        return False
    if len(sqp.problem.probed) > 0:
        may_escape = takes_any and not planner.checker.model.is_discrete
        if try_escaping(proposer, sqp.nearest, sqp.action) if may_escape else try_passing(proposer):
            planner.tier = ROLLOUT
            return False
        start_with(proposer, sqp.nearest)
    if proposer.goals.has_two_families:
        proposer.family = 1 - proposer.family
        if try_law(proposer, False, -1):
            planner.tier = ROLLOUT
            return False
        proposer.family = 1 - proposer.family
    if proposer.brake.is_used and not planner.checker.model.is_discrete:
        planner.tier = (
            ROLLOUT if correct_by_trial(planner.corrections, planner.smoothing) else NO_PLAN
        )
        if planner.tier == ROLLOUT or not takes_any:
            return False
    if planner.checker.model.is_discrete and len(proposer.reference) == 2:
        return False
    has_other_ends = len(proposer.goals.homes) > 1 or len(sqp.problem.curved_slopes) > 0
    planner.may_switch = has_other_ends and planner.region < 0
    proposer.has_diverged = False
    begin(sqp, 1, age)
    return resume(planner, solves, allowed)


@entry
def resume(planner: Planner, solves: int, allowed: int) -> bool:
    for solve in range(solves):
        may_gain = iterate(planner.sqp, solve + 1 == allowed)
        planner.tier = SQP if planner.sqp.has_plan else planner.tier
        if planner.tier == NO_PLAN and planner.proposer.has_diverged and _retreat(planner):
            return False
        goes_on = may_gain or _try_another_ending(planner) or _try_smoothing(planner)
        if not goes_on or solve + 1 == allowed:
            if planner.tier == NO_PLAN and planner.proposer.guesses.is_local:
                _retreat(planner)
            # A constraint on signals often has branches, between which the QPs do not find a way.
            is_stuck = planner.tier == NO_PLAN and len(planner.sqp.problem.probed) > 0
            if is_stuck and not planner.sqp.takes_any and correct_from_braking(planner.corrections):
                planner.tier = ROLLOUT
            return False
    return True


@native
def _retreat(planner: Planner) -> bool:
    """Along a violent plan the QP's slopes may mislead, or the tube diverge. So try milder ones,
    between that plan and the stored one."""
    proposer, checker, reference = planner.proposer, planner.checker, planner.proposer.reference
    if checker.age < 0 or planner.starts_afresh or checker.model.is_discrete:
        return False
    copy_rows(reference, planner.failed, len(reference))
    copy(proposer.goal, planner.failed_goal)
    n = checker.model.n
    for attempt in range(_RETREATS):
        share = 0.5 * (1 - attempt / (_RETREATS - 1)) ** 1.5
        set_reference(proposer, checker.age, -1)
        for i in range(len(proposer.goal)):
            proposer.goal[i] += share * (planner.failed_goal[i] - proposer.goal[i])
            for k in range(len(reference)):
                reference[k, i] += share * (planner.failed[k, i] - reference[k, i])
        for j in range(len(planner.target)):
            proposer.scratch[j] = reference[0, n + j]
        start_with(proposer, proposer.scratch)
        if follow_to_the_horizon(proposer):
            planner.tier = SQP
            break
    return True


@native
def _try_another_ending(planner: Planner) -> bool:
    """SQP steps keep to one region, and to one side of an obstacle. So start again by braking."""
    proposer, sqp, accepted = planner.proposer, planner.sqp, planner.checker.accepted
    if not planner.may_switch or (sqp.has_plan and (sqp.takes_any or not is_tethered(sqp))):
        return False
    ahead = proposer.reference[min(_LOOK_AHEAD, len(proposer.reference) - 1)]
    proposer.family = 1 - proposer.family if proposer.goals.has_two_families else 0
    region = nearest_region(proposer.goals, ahead, len(accepted.start), proposer.family)
    planner.may_switch = False
    if region == proposer.region and not is_cornered(sqp):
        return False
    to_beat = distance_to_target(sqp, accepted.action) if sqp.has_plan else math.inf
    set_reference(proposer, -1, region)
    begin(sqp, 1, -1)
    sqp.to_beat = to_beat
    return True


@native
def _try_smoothing(planner: Planner) -> bool:
    proposer, sqp, accepted = planner.proposer, planner.sqp, planner.checker.accepted
    is_request = True
    for j in range(len(sqp.nearest)):
        is_request = is_request and accepted.action[j] == proposer.wanted[j]
    if sqp.smoothing == planner.smoothing or is_request or sqp.takes_any or planner.tier == NO_PLAN:
        return False
    planner.may_switch, proposer.family = False, proposer.goals.families[accepted.course.region]
    set_reference(proposer, 0, -1)
    begin(sqp, planner.smoothing, 0)
    return True


@entry
def _target_braking(planner: Planner) -> None:
    aim_at_braking(planner.proposer, planner.region)
    for j in range(len(planner.target)):
        planner.target[j] = planner.checker.proposal.points[0, planner.checker.model.n + j]
