"""The online check. Only `check` writes the accepted plan, and only that plan certifies.

A proposal is accepted if, rolled out on the exact model from the estimate,

1. every limit holds at every step, with the tube's margins; and
2. its ending holds from then on, with the margins that last.

Neither need hold past the end of the episode, from which no plan is accepted. Both must hold for
all that the `forecast` allows.
"""

import numpy as np

from .._native import Record, Vector, entry, native, run
from .._support.validation import Array
from .ending import Ending, course_holds, set_course
from .forecast import Forecast, holds_from, plant_range, row_at, set_signals
from .limits import UNPROVED, Curved, limits_hold
from .model import Model
from .plan import Course, Estimate, Plan, Proposal, copy, copy_plan, copy_steps
from .promise import Promise, make_promise, review
from .tubes.tube import Prover, Tube


class Checker(Record):
    """One filter's judge. Nothing that a planner writes into `proposal` is trusted.

    Attributes:
        trial: What the last check made of the proposal.
        accepted: The last plan that passed; `count` counts them.
        promise: Its boxes, which are kept up only if there are signals.
        age: The steps since then, which the filter counts; -1 if there is no plan.
        curved: For the curved rows, and `exact` likewise for an input that is not rounded.
        end_margins: The half-widths of the last set that an ending was judged by.
        rounds_action: Whether the plant receives the action as float32.
        has_margins: Whether the last check got as far as proving the trial's margins.
    """

    model: Model
    estimate: Estimate
    prover: Prover
    ending: Ending
    forecast: Forecast
    promise: Promise
    curved: Curved
    exact: Curved
    proposal: Proposal
    trial: Plan
    accepted: Plan
    end_margins: Vector
    rounds_action: bool
    has_margins: bool
    has_signals: bool
    count: int
    age: int

    def __init__(self, tube: Tube, horizon: int, estimate: Estimate, rounds_action: bool) -> None:
        self.model, self.estimate, self.rounds_action = tube.model, estimate, rounds_action
        self.prover, self.ending = tube.prover(horizon), tube.ending
        self.curved, self.age = tube.model.limits.enclosure(), -1
        self.exact = tube.model.exact_limits.enclosure() if tube.model.is_discrete else self.curved
        self.proposal = Proposal(tube.model, horizon, tube.is_local)
        self.trial, self.accepted = (Plan(tube.model, horizon, tube.is_local) for _ in range(2))
        self.end_margins = np.zeros_like(self.trial.lasting)
        self.forecast = Forecast(tube.model.system)
        self.has_signals = self.forecast.count > 0
        self.promise = Promise(tube.ending, self.forecast, horizon, tube.is_local)

    def share_forecast(self, other: "Checker") -> None:
        self.forecast = self.promise.forecast = other.forecast

    def relax(self, along: Array | float, in_ending: Array | float) -> None:
        """Let each row that reads signals be broken by so much. A plan that passes then certifies
        nothing, unless `review_plan` finds that it holds."""
        slack = [np.where(self.model.limits.reads_signals, k, 0.0) for k in (along, in_ending)]
        self.curved.slack[:] = self.exact.slack[:] = slack

    def set_context(self, context: Array) -> None:
        for curved in (self.curved, self.exact):
            self.model.limits.set_context(curved, context)


@entry
def check(checker: Checker) -> bool:
    """Judge the proposal, and keep its plan if that is safe."""
    proposal, plan, model = checker.proposal, checker.trial, checker.model
    checker.has_margins = False
    time = checker.estimate.time
    if not (1 <= proposal.steps < len(plan.points) and time < model.episode_steps):
        return False
    if not 0 <= proposal.region < len(checker.ending.homes):
        return False
    if model.is_discrete and not _is_listed(model, proposal):
        return False
    _roll_out(checker)
    if not set_course(checker.ending, proposal, plan.points, time, plan.course):
        return False
    plan.level = _level(checker)
    if not plan.level <= model.highest_level:
        return False
    if not run(checker.prover.prove, checker.prover, checker.estimate, plan):
        return False
    checker.has_margins = True
    for k in range(plan.steps):
        if not step_holds(checker, k, plan.points[k], plan.margins[k]):
            return False
    for k in range(plan.steps + 1 if checker.prover.needs_box else 0):
        for i in range(model.n):
            if not model.limits.box[0, i] <= plan.points[k, i] <= model.limits.box[1, i]:
                return False
    if not ending_holds(checker, plan.course, plan.lasting):
        return False
    copy_plan(plan, checker.accepted)
    if checker.has_signals:
        make_promise(checker.promise, plan, checker.age if checker.estimate.known_safe else -1)
    checker.count, checker.age = checker.count + 1, 0
    return True


@entry
def review_plan(checker: Checker) -> bool:
    """Whether the accepted plan, if it has been followed, holds for the forecast as it now is."""
    time = checker.estimate.time
    return review(checker.promise, checker.curved, checker.exact, checker.age, time)


@native
def step_holds(checker: Checker, k: int, point: Vector, margins: Vector) -> bool:
    """Whether step `k` of a plan keeps the limits. The action of step 0 is never rounded."""
    model, step = checker.model, k if checker.estimate.known_safe else UNPROVED
    limits, curved = (
        (model.limits, checker.curved) if k > 0 else (model.exact_limits, checker.exact)
    )
    if checker.has_signals:
        step, curved.is_ending = step if k < checker.promise.known_steps else UNPROVED, False
        set_signals(checker.forecast, curved, k, False)
    is_past_the_end = checker.estimate.time + k > model.episode_steps
    return is_past_the_end or limits_hold(limits, curved, point, margins, step)


@native
def ending_holds(checker: Checker, course: Course, lasting: Vector) -> bool:
    ending, forecast = checker.ending, checker.forecast
    curved = checker.exact if ending.is_exact else checker.curved
    if not checker.has_signals:
        return course_holds(ending, course, lasting, curved, checker.end_margins)
    curved.is_ending = True
    # First for the last row, which holds for ever. That leaves the ending's set in `curved`.
    set_signals(forecast, curved, UNPROVED, False)
    if not course_holds(ending, course, lasting, curved, checker.end_margins):
        return False
    is_settled = course.steps < 0 or ending.clock >= 0
    return is_settled or holds_from(forecast, ending.limits, curved, course.first)


@native
def foreseen_signals(checker: Checker) -> int:
    """How many of the plant's states follow the forecast along a plan."""
    is_foreseen = checker.has_signals and checker.promise.is_foreseen
    return len(checker.forecast.states) if is_foreseen else 0


@native
def _is_listed(model: Model, proposal: Proposal) -> bool:
    """Whether the action is one of the plant's, and later ones can be rounded to those."""
    is_listed = False
    for k in range(len(model.actions)):
        is_same = True
        for j in range(len(proposal.action)):
            is_same = is_same and model.actions[k, j] == proposal.action[j]
        is_listed = is_listed or is_same
    return is_listed and (proposal.steps == 1 or len(model.carried) > 0)


@native
def _roll_out(checker: Checker) -> None:
    """The first input is the action as the plant gets it, less the feedback on the offset."""
    proposal, plan, prover, n = checker.proposal, checker.trial, checker.prover, checker.model.n
    plan.steps = proposal.steps
    copy(checker.estimate.centre, plan.start)
    copy_steps(proposal.feedback, plan.law.feedback, plan.steps)
    copy_steps(proposal.observer, plan.law.observer, plan.steps)
    for i in range(n):
        plan.points[0, i] = plan.start[i] + (proposal.offset[i] if prover.has_free_start else 0.0)
    for j in range(len(plan.action)):
        action = proposal.action[j]
        plan.action[j] = np.float64(np.float32(action)) if checker.rounds_action else action
        plan.points[0, n + j] = plan.action[j]
        for i in range(n if prover.has_free_start else 0):
            plan.points[0, n + j] += checker.ending.law.feedback[0, j, i] * proposal.offset[i]
        for k in range(1, plan.steps):
            plan.points[k, n + j] = proposal.points[k, n + j]
        plan.points[plan.steps, n + j] = proposal.goal[n + j]
    for k in range(plan.steps):
        run(checker.model.dynamics.value, plan.points[k], plan.points[k + 1])
        for place in range(foreseen_signals(checker)):
            row = row_at(checker.forecast, k + 1, k + 1 == plan.steps)
            low, high = plant_range(checker.forecast, row, place)
            plan.points[k + 1, checker.forecast.states[place]] = low / 2 + high / 2
            plan.spreads[k + 1, place] = high / 2 - low / 2


@native
def _level(checker: Checker) -> float:
    """The tube adds at most one domain to the plan's peak, and a reading moves by twice that."""
    plan, per_level = checker.trial, checker.model.per_level
    peak, slides = 0.0, False
    for i in range(len(per_level)):
        if per_level[i] > 0:
            way = 2 * plan.course.span * abs(plan.course.motion[i])
            peak, slides = max(peak, per_level[i] * (abs(plan.course.goal[i]) + way)), True
            for k in range(plan.steps + 1):
                peak = max(peak, per_level[i] * abs(plan.points[k, i]))
    return checker.estimate.turns + 2 * (peak + checker.ending.headroom + 1) if slides else 0.0
