"""Writing proposals by feedback laws, and handing the hopeful ones to the checker."""

import math

import numpy as np

from ..._native import Matrix, Record, Vector, entry, native, run
from ..._trusted.backup import receivable_bounds
from ..._trusted.checker import Checker, check, ending_holds, foreseen_signals, step_holds
from ..._trusted.ending import set_course
from ..._trusted.forecast import row_at, set_signals
from ..._trusted.limits import limits_hold
from ..._trusted.plan import Course, copy, fill
from .braking import Brake, slow_down, widen_by_coasting
from .gains import GainPass, Schedule, set_gains
from .goals import Goals, adapt, aim, distance, largest_radius, nearest_region, polish
from .guesses import NEARBY, Guesses, learn

# After an ending fails its screen, this many steps pass before the next is tried.
_PATIENCE = 3
_MUCH_LESS = 0.7
# In half-widths: an input this near to its saturation counts as saturated.
_AT_THE_EDGE = 1e-4


class Proposer(Record):
    """What the tiers share.

    Attributes:
        lowest: With `highest`, the actions inside the bounds that are exact in the plant's dtype.
        wanted: The request, inside those bounds. Plans hold an input short of its saturation, but
            an action keeps the request's own value where the plant cannot tell the two apart.
        holds_on: Whether a plan that would brake keeps its first input instead.
        held: For how many steps it does so in any case.
        shortest: The fewest steps that a plan may have.
        reference: A trajectory over the whole horizon that ends near `goal`, in `region`.
        family: That of the regions to end in.
        proofs: The number of checks so far in this search.
        course: With the margins `hoped` for, what an ending is screened by.
        has_diverged: Whether the last check found no margins, or none that last.
    """

    checker: Checker
    goals: Goals
    guesses: Guesses
    gains: GainPass
    brake: Brake
    lowest: Vector
    highest: Vector
    wanted: Vector
    holds_on: bool
    held: int
    shortest: int
    reference: Matrix
    goal: Vector
    region: int
    family: int
    proofs: int
    has_diverged: bool
    scratch: Vector
    course: Course
    hoped: Vector

    def __init__(
        self, checker: Checker, goals: Goals, guesses: Guesses, schedule: Schedule, brake: Brake
    ) -> None:
        self.checker, self.goals, self.guesses, plan = checker, goals, guesses, checker.proposal
        self.gains, self.brake = GainPass(schedule, plan), brake
        self.reference = plan.points[: len(guesses.least)].copy()
        self.goal, self.scratch = np.zeros_like(plan.goal), np.zeros_like(plan.goal)
        self.hoped = np.zeros_like(checker.end_margins)
        self.course = Course(checker.model)
        # The paper's plans have the whole horizon, and so have those that outlast the episode.
        self.shortest = len(plan.points) - 1 if checker.prover.has_free_start else 1
        if checker.ending.is_exact and len(self.reference) > checker.model.episode_steps + 1:
            self.shortest = len(self.reference) - 1
        self.lowest, self.highest = receivable_bounds(checker.model, checker.rounds_action)
        self.wanted = np.full_like(self.lowest, np.nan)


@native
def receivable(proposer: Proposer, value: float, j: int) -> float:
    """The nearest input that the plant can receive."""
    value = min(max(value, proposer.lowest[j]), proposer.highest[j])
    return np.float64(np.float32(value)) if proposer.checker.rounds_action else value


@native
def felt(proposer: Proposer, value: float, j: int) -> float:
    """The nearest receivable input short of the plant's saturation."""
    sought, i = proposer.checker.model.sought, proposer.checker.model.n + j
    return receivable(proposer, min(max(value, sought[0, i]), sought[1, i]), j)


@native
def steps_left(proposer: Proposer) -> float:
    """Of the episode. A plan with more needs no ending."""
    return proposer.checker.model.episode_steps - proposer.checker.estimate.time


@native
def step_to(proposer: Proposer, k: int, point: Vector, following: Vector) -> None:
    """The model's step to step `k`, where each signal is in the middle of its forecast."""
    forecast = proposer.checker.forecast
    run(proposer.checker.model.dynamics.value, point, following)
    for place in range(foreseen_signals(proposer.checker)):
        row, signal = row_at(forecast, k, False), forecast.entries[place]
        following[forecast.states[place]] = row[0, signal] / 2 + row[1, signal] / 2


@native
def foresee_ending(proposer: Proposer, steps: int) -> None:
    """Make the goal an equilibrium for the signals that follow a plan of so many steps."""
    forecast, plan = proposer.checker.forecast, proposer.checker.proposal
    for place in range(foreseen_signals(proposer.checker)):
        row, signal = row_at(forecast, steps, True), forecast.entries[place]
        plan.signals[place] = row[0, signal] / 2 + row[1, signal] / 2
        plan.goal[forecast.states[place]] = plan.signals[place]


@native
def start_with(proposer: Proposer, action: Vector) -> None:
    plan, n = proposer.checker.proposal, proposer.checker.model.n
    half_width = proposer.checker.model.limits.half_width
    for i in range(n):
        plan.points[0, i] = proposer.checker.estimate.centre[i]
    for j in range(len(plan.action)):
        plan.action[j] = plan.points[0, n + j] = felt(proposer, action[j], j)
        edge = felt(proposer, proposer.wanted[j], j)
        is_near = abs(plan.action[j] - edge) < _AT_THE_EDGE * half_width[n + j]
        if is_near and edge != proposer.wanted[j] and math.isfinite(proposer.wanted[j]):
            plan.action[j], plan.points[0, n + j] = proposer.wanted[j], edge


@native
def feed_back(proposer: Proposer, point: Vector, k: int, aimed: Vector, gain: Matrix) -> None:
    """Set the input of step `k` toward the point `aimed`, saturated inside its margins."""
    limits, n = proposer.checker.model.limits, proposer.checker.model.n
    sought = proposer.checker.model.sought
    for j in range(n, len(point)):
        value = aimed[j]
        for i in range(n):
            value += gain[j - n, i] * (point[i] - aimed[i])
        room = min(proposer.guesses.expected.margins[k, j], limits.half_width[j])
        room += 1e-9 * limits.half_width[j]
        point[j] = min(max(value, sought[0, j] + room), sought[1, j] - room)


@native
def brake_at(proposer: Proposer, point: Vector, k: int, before: Vector) -> None:
    """Set the input of step `k` toward the proposal's goal. `before` is the point before it."""
    plan, n = proposer.checker.proposal, proposer.checker.model.n
    if not proposer.brake.is_used:
        feed_back(proposer, point, k, plan.goal, proposer.goals.gains[plan.region])
        return
    for i in range(len(point)):
        proposer.brake.point[i] = point[i] if i < n else felt(proposer, before[i], i - n)
    if not proposer.holds_on:
        slow_down(proposer.brake)
    feed_back(proposer, point, k, proposer.brake.point, proposer.goals.gains[plan.region])


@entry
def aim_at_braking(proposer: Proposer, region: int) -> None:
    """Give the proposal's first point the input that brakes; toward the nearest region for -1."""
    plan, centre = proposer.checker.proposal, proposer.checker.estimate.centre
    n = len(centre)
    plan.region = (
        nearest_region(proposer.goals, centre, n, proposer.family) if region < 0 else region
    )
    aim(proposer.goals, plan, centre, proposer.scratch)
    for i in range(n):
        plan.points[0, i] = centre[i]
    brake_at(proposer, plan.points[0], 0, plan.goal)


@entry
def is_hopeful(proposer: Proposer, k: int) -> bool:
    """Whether step `k` of the proposal leaves room for the least margins."""
    return step_holds(
        proposer.checker, k, proposer.checker.proposal.points[k], proposer.guesses.least[k]
    )


@native
def may_end(proposer: Proposer, steps: int) -> bool:
    """Whether the ending is likely to hold after `steps` steps. Only then is the goal polished."""
    plan, least = proposer.checker.proposal, proposer.guesses.least
    last = len(least) - 1
    if steps > steps_left(proposer):
        return True
    for row in range(len(proposer.hoped)):
        lasting = least[last, row]
        if steps < last and proposer.goals.ending.period > 1:
            # On an orbit they grow with the plan's length, so a short plan needs less.
            lasting = min(lasting, proposer.goals.steady[plan.region, row])
        proposer.hoped[row] = lasting + (least[steps, row] if steps < last else 0.0)
    room = largest_radius(proposer.goals, plan, proposer.hoped)
    # A ball would reach as far behind a coasting plant as ahead of it.
    room = proposer.goals.radii[plan.region] if proposer.brake.is_used else room
    return distance(proposer.goals, plan, plan.points[steps], proposer.scratch) <= room


@entry
def submit(proposer: Proposer, steps: int) -> bool:
    """Have the proposal checked, if its ending holds with the margins that are `hoped` for."""
    checker, guesses, plan = proposer.checker, proposer.guesses, proposer.checker.proposal
    foresee_ending(proposer, steps)
    polish(proposer.goals, plan, proposer.scratch)
    _keep_physical(proposer)
    if steps > steps_left(proposer) and not checker.prover.has_free_start:
        steps = int(steps_left(proposer)) + 1
    plan.steps, plan.radius = steps, proposer.goals.budgeted[plan.region]
    if not _set_course(proposer):
        return False
    if proposer.brake.is_used:
        least = guesses.least[min(steps, len(guesses.least) - 2)]
        fill(proposer.hoped, 0.0)
        widen_by_coasting(proposer.brake, plan.points[steps], least, proposer.course)
    if not ending_holds(checker, proposer.course, proposer.hoped):
        return False
    proposer.proofs += 1
    if not guesses.is_local:
        return check(checker)
    set_gains(proposer.gains)
    is_accepted = check(checker)
    # Far from its home, a goal may not bear the usual miss.
    has_failed = checker.has_margins and checker.trial.lasting[0] == math.inf
    if has_failed and proposer.course.radius < _MUCH_LESS * plan.radius:
        plan.radius = 0.0
        is_accepted = check(checker)
    settling = len(plan.points) - len(proposer.reference)
    if not is_accepted and settling > 0 and fails_only_later(proposer):
        is_accepted = check_settled(proposer, steps, settling)
    if checker.has_margins:
        learn_from_trial(proposer, is_accepted, NEARBY)
    proposer.has_diverged = not (checker.has_margins and checker.trial.lasting[0] < math.inf)
    return is_accepted


@native
def _set_course(proposer: Proposer) -> bool:
    """As the checker will, whose last point has the ending's signals."""
    checker, plan = proposer.checker, proposer.checker.proposal
    last, states = plan.points[plan.steps], checker.model.signal_states
    for place in range(foreseen_signals(checker)):
        proposer.scratch[place], last[states[place]] = last[states[place]], plan.signals[place]
    is_finite = set_course(
        checker.ending, plan, plan.points, checker.estimate.time, proposer.course
    )
    for place in range(foreseen_signals(checker)):
        last[states[place]] = proposer.scratch[place]
    return is_finite


@native
def _keep_physical(proposer: Proposer) -> None:
    """An equilibrium on a physical bound may be found a rounding error past it."""
    goal, limits = proposer.checker.proposal.goal, proposer.checker.model.limits
    for i in range(len(goal)):
        hair = 1e-12 * limits.half_width[i]
        goal[i] = min(max(goal[i], limits.physical[0, i] + hair), limits.physical[1, i] - hair)


@native
def learn_from_trial(proposer: Proposer, is_accepted: bool, caution: float) -> None:
    """A standstill also needs room to drift, and to coast at a speed unknown to the plan."""
    plan, goals = proposer.checker.trial, proposer.goals
    for row in range(len(plan.lasting)):
        foreseen = plan.course.radius * goals.reaches[plan.course.region, row]
        coasted = max(plan.course.extents[row] - foreseen, 0.0) if goals.coasts else 0.0
        if goals.drifts[row] > 0:
            coasted = max(
                coasted, min(plan.course.extents[row], goals.drifts[row] * plan.course.steps)
            )
        proposer.hoped[row] = plan.lasting[row] + coasted
    learn(proposer.guesses, plan, proposer.hoped, is_accepted, caution)


@native
def follow_to_the_horizon(proposer: Proposer) -> bool:
    """After the proposal's action, track the whole reference, and submit that plan."""
    plan, steps, goals = proposer.checker.proposal, len(proposer.reference) - 1, proposer.goals
    plan.region = nearest_region(goals, proposer.goal, len(proposer.goal), proposer.family)
    copy(proposer.goal, plan.goal)
    for k in range(1, steps + 1):
        step_to(proposer, k, plan.points[k - 1], plan.points[k])
        feed_back(proposer, plan.points[k], k, proposer.reference[k], goals.gains[plan.region])
    copy(proposer.guesses.least[steps], proposer.hoped)
    return submit(proposer, steps)


@native
def check_settled(proposer: Proposer, steps: int, settling: int) -> bool:
    """The errors of a manoeuvre take time to decay, and only the plan's own tube sees them do."""
    plan, n = proposer.checker.proposal, proposer.checker.model.n
    plan.steps = int(min(steps + settling, steps_left(proposer) + 1))
    plan.radius = 0.0 if settling > 0 else proposer.goals.budgeted[plan.region]
    # Only under the ending's own gain is the miss sure to shrink, with room for the inputs.
    gain = proposer.gains.schedule.feedback[plan.region]
    if len(plan.signals) > 0:
        foresee_ending(proposer, plan.steps)
        polish(proposer.goals, plan, proposer.scratch)
    for k in range(steps, plan.steps):
        feed_back(proposer, plan.points[k], 0, plan.goal, gain)
        step_to(proposer, k + 1, plan.points[k], plan.points[k + 1])
        for i in range(n):
            if proposer.goals.ending.is_moving[i]:
                plan.goal[i] += plan.points[k + 1, i] - plan.points[k, i]
    set_gains(proposer.gains)
    return check(proposer.checker)


@native
def fails_only_later(proposer: Proposer) -> bool:
    checker, plan = proposer.checker, proposer.checker.trial
    checker.curved.is_ending = False
    for k in range(1, plan.steps):
        set_signals(checker.forecast, checker.curved, k, False)
        if not limits_hold(
            checker.model.limits, checker.curved, plan.points[k], plan.margins[k], k
        ):
            return False
    return checker.has_margins


@entry
def try_law(proposer: Proposer, follows_reference: bool, region: int) -> bool:
    """After the proposal's action, track the reference, or else brake, until a plan can end.

    A `region` of -1 brakes toward the nearest one.
    """
    checker, goals, plan = proposer.checker, proposer.goals, proposer.checker.proposal
    points, horizon, earliest = plan.points, len(proposer.reference) - 1, proposer.shortest
    if follows_reference:
        plan.region = proposer.region
    proofs = proposer.proofs
    for k in range(1, horizon + 1):
        if not is_hopeful(proposer, k - 1):
            return False
        step_to(proposer, k, points[k - 1], points[k])
        if follows_reference and not goals.is_restless:
            copy(proposer.goal, plan.goal)
        else:
            if k % 4 == 1 or goals.is_restless:
                plan.region = (
                    nearest_region(goals, points[k], checker.model.n, proposer.family)
                    if region < 0
                    else region
                )
            aim(goals, plan, points[k], proposer.scratch)
        if (k >= max(earliest, proposer.held) or k == horizon) and may_end(proposer, k):
            if submit(proposer, k):
                return True
            if proposer.proofs > proofs + 1:
                return False
            earliest = k + _PATIENCE * (1 + 2 * (proposer.proofs - proofs))
        if follows_reference:
            feed_back(proposer, points[k], k, proposer.reference[k], goals.gains[plan.region])
        elif k < proposer.held:
            _hold(proposer, points[k], k, points[0])
        else:
            brake_at(proposer, points[k], k, points[k - 1])
    return False


@native
def _hold(proposer: Proposer, point: Vector, k: int, first: Vector) -> None:
    """Keep the first input, unless that would break a bound on the state in the next step."""
    n, aimed = proposer.checker.model.n, proposer.scratch
    limits, margins = proposer.checker.model.limits, proposer.guesses.expected.margins[k]
    for i in range(len(point)):
        aimed[i] = point[i] if i < n else first[i]
    feed_back(proposer, point, k, aimed, proposer.goals.gains[0])
    run(proposer.checker.model.dynamics.value, point, aimed)
    is_inside = True
    for i in range(n):
        is_inside = (
            is_inside and limits.low[i] + margins[i] <= aimed[i] <= limits.high[i] - margins[i]
        )
    if not is_inside:
        for i in range(len(point)):
            aimed[i] = point[i] if i < n else proposer.checker.proposal.goal[i]
        feed_back(proposer, point, k, aimed, proposer.goals.gains[0])


@native
def _track_anew(proposer: Proposer, steps: int) -> None:
    """The forecast may have changed since the reference was planned, and its course with it."""
    reference, aimed, plan = proposer.reference, proposer.scratch, proposer.checker.proposal
    copy(reference[0], aimed)
    for i in range(proposer.checker.model.n):
        reference[0, i] = proposer.checker.estimate.centre[i]
    for k in range(steps):
        feed_back(proposer, reference[k], k, aimed, proposer.goals.gains[plan.region])
        copy(reference[k + 1], aimed)
        step_to(proposer, k + 1, reference[k], reference[k + 1])


@entry
def set_reference(proposer: Proposer, age: int, region: int) -> bool:
    """The rest of the plan accepted `age` steps ago, and then braking. True if any of it is left.

    With no such plan the reference brakes from the estimate, toward `region` as in `try_law`.
    """
    checker, goals, reference = proposer.checker, proposer.goals, proposer.reference
    last, plan, n = checker.accepted, checker.proposal, checker.model.n
    rest = min(max(last.steps - age, 0), len(reference) - 1) if age >= 0 else 0
    for i in range(len(plan.goal)):
        shift = 0.0
        if rest > 0 and i < n and checker.model.is_angle[i]:
            shift = (
                2
                * math.pi
                * np.rint((checker.estimate.centre[i] - last.points[age, i]) / (2 * math.pi))
            )
        reference[0, i] = checker.estimate.centre[i] if i < n else 0.0
        for k in range(rest + 1 if rest > 0 else 0):
            reference[k, i] = last.points[age + k, i] + shift
        plan.goal[i] = last.course.goal[i] + shift
        if age == 0 and i >= n:
            reference[0, i] = felt(proposer, reference[0, i], i - n)
    plan.region = (
        nearest_region(goals, plan.goal, len(plan.goal), proposer.family) if rest > 0 else region
    )
    if rest > 0 and len(plan.signals) > 0:
        _track_anew(proposer, rest)
    if rest > 0:
        adapt(goals, plan, checker.estimate.centre, proposer.scratch)
    for k in range(rest, len(reference)):
        if goals.is_restless or (rest == 0 and region < 0 and k % 4 == 0):
            plan.region = nearest_region(goals, reference[k], n, proposer.family)
        if rest == 0 or goals.follows_state:
            aim(goals, plan, reference[k], proposer.scratch)
        if k + 1 < len(reference):
            brake_at(proposer, reference[k], k, reference[k - 1] if k > 0 else plan.goal)
            step_to(proposer, k + 1, reference[k], reference[k + 1])
    polish(goals, plan, proposer.scratch)
    copy(plan.goal, proposer.goal)
    proposer.region = plan.region
    return rest > 1
