"""Following an accepted plan, and then its ending, with no solver.

The law and its observer are those of `tubes/errors`, on a single trajectory. The filter's estimator
may jump as it learns more, which the margins do not cover, so the backup keeps to this observer.

The observer evaluates the model at an *anchor*, and continues it from there with the law's slopes.
The anchor is the plan's own point. Only a tube with slopes that hold on a whole box may let it
follow the estimate inside that box, which spares the observer the plan's remainders.
"""

import math

import numpy as np

from .._native import Indices, MachineCode, Matrix, Record, Vector, entry, native, run
from .._support.validation import Array, Box
from .ending import Ending, course_point, station_of
from .model import Model
from .plan import Course, Estimate, Law, Plan, copy, copy_course
from .rounding import Rounding, round_input
from .tubes.errors import Errors, command, correct, predict_estimate


class Backup(Record):
    """The policy that the checker accepted. The plan must not change while it is followed.

    Attributes:
        observe: `(backup) -> bool`. Sets the estimate of `following` from that of `errors`.
        course: The plan's, until a clock renews it. It starts at the step `entered`.
        errors: The observer's state, in column 0.
        point: The nominal `(x, u)` of this step, and `reached` where the observer takes it to lead.
        action: The law's, before any cast to float32.
        applied: What the plant received, and `earlier` and `newest` the measurements around that.
            The caller writes these three before `advance_backup`.
        covered: How far a moving ending has gone, as a share of the distance that the plan was
            proved for. Beyond 1, rounding may be larger than the proof allows.
    """

    model: Model
    ending: Ending
    rounding: Rounding
    plan: Plan
    observe: MachineCode
    follows_estimate: bool
    step: int
    course: Course
    entered: int
    errors: Errors
    following: Errors
    point: Vector
    reached: Vector
    anchor: Vector
    value: Vector
    owed: Vector
    action: Vector
    applied: Vector
    earlier: Vector
    newest: Vector
    covered: float

    def __init__(
        self, ending: Ending, plan: Plan, observe: MachineCode, follows_estimate: bool
    ) -> None:
        self.model, self.ending, self.plan = (model := ending.model), ending, plan
        self.observe, self.follows_estimate = observe, follows_estimate
        if model.rounding is not None:
            self.rounding = model.rounding
        self.course = Course(model)
        self.errors, self.following = Errors(model, 1), Errors(model, 1)
        self.point, self.reached, self.anchor = (np.zeros(model.n + model.m) for _ in range(3))
        self.owed, self.action, self.applied = (np.zeros(model.m) for _ in range(3))
        self.earlier, self.newest = np.zeros(model.p), np.zeros(model.p)
        self.value = np.zeros(max(model.n, model.p))


@entry
def start_backup(backup: Backup) -> None:
    """Begin with the plan's own action."""
    plan, errors = backup.plan, backup.errors
    backup.step, backup.entered, backup.covered = 0, plan.steps, 0.0
    copy_course(plan.course, backup.course)
    copy(plan.points[0], backup.point)
    copy(plan.action, backup.action)
    for i in range(len(plan.start)):
        errors.estimate[i, 0] = plan.start[i] - plan.points[0, i]
    for j in range(len(errors.carried)):
        backup.following.carried[j, 0] = 0.0


@entry
def advance_backup(backup: Backup) -> None:
    """Take in a step on which the plant received `action`, and set the next action."""
    plan, model, following = backup.plan, backup.model, backup.following
    ending, later = backup.ending, backup.step + 1 - backup.entered
    if later <= 0:
        copy(plan.points[backup.step + 1], backup.reached)
    else:
        course_point(ending, backup.course, later, backup.reached)
    run(backup.observe, backup)
    copy(backup.reached, backup.point)
    if ending.clock >= 0 and later == ending.renewal:
        _enter_anew(backup)
        backup.entered, later = backup.step + 1, 0
    if later >= 0:
        share = course_point(ending, backup.course, later, backup.point)
        backup.covered = share * (backup.step + 2 - plan.steps)
    for i in range(model.n):
        miss = 0.0 if model.is_assumed[i] else backup.reached[i] - backup.point[i]
        backup.errors.estimate[i, 0] = following.estimate[i, 0] + miss
    for j in range(len(following.carried)):
        backup.errors.carried[j, 0] = following.carried[j, 0]
    backup.step += 1
    _set_action(backup)


@native
def _enter_anew(backup: Backup) -> None:
    """At the entry that is nearest to the estimate of the clock; see `tubes/clocks`."""
    homes, clock, course = backup.ending.homes, backup.ending.clock, backup.course
    phase, least = backup.reached[clock] + backup.following.estimate[clock, 0], math.inf
    for region in range(len(homes)):
        turns = 2 * math.pi * np.rint((phase - homes[region, clock]) / (2 * math.pi))
        distance = abs(phase - homes[region, clock] - turns)
        if distance < least:
            course.region, course.shift[clock], least = region, turns, distance


@entry
def steer_by(backup: Backup, estimate: Estimate) -> None:
    """Without the guarantee, apply the same law to the filter's own estimate."""
    for i in range(len(estimate.centre)):
        offset, is_angle = estimate.centre[i] - backup.point[i], backup.model.is_angle[i] == 1
        backup.errors.estimate[i, 0] = _within_half_a_turn(offset, is_angle)
    _set_action(backup)


@native
def _law_at(backup: Backup, step: int) -> tuple[Law, int]:
    plan = backup.plan
    if step < min(plan.steps, len(plan.law.feedback)):
        return plan.law, step
    return backup.ending.law, station_of(
        backup.ending, backup.course, max(step - backup.entered, 0)
    )


@native
def _set_action(backup: Backup) -> None:
    errors, n, step = backup.errors, backup.model.n, backup.step
    law, k = _law_at(backup, step)
    has_ended = step >= backup.plan.steps
    command(errors, law.feedback[k], law.slopes[k if has_ended else max(k - 1, 0)])
    for j in range(len(backup.action)):
        backup.action[j] = backup.point[n + j] + errors.input[j, 0]
    if len(errors.carried) > 0 and not (has_ended and backup.ending.is_exact):
        for j in range(len(backup.owed)):
            # The margins keep a certified command inside these bounds.
            least, most = backup.rounding.bounds[0, j], backup.rounding.bounds[1, j]
            commanded = min(backup.action[j], most) if backup.action[j] > least else least
            backup.owed[j] = commanded + errors.carried[j, 0]
        round_input(backup.rounding, backup.owed, step, backup.action)
        for j in range(len(backup.owed)):
            backup.following.carried[j, 0] = backup.owed[j] - backup.action[j]


@entry
def observe(backup: Backup) -> bool:
    model, errors, following, value = backup.model, backup.errors, backup.following, backup.value
    law, k = _law_at(backup, backup.step)
    has_ended = backup.step >= backup.plan.steps
    for j in range(model.m):
        errors.input[j, 0] = backup.action[j] - backup.point[model.n + j]
    predict_estimate(errors, following, law.slopes[k])
    if backup.follows_estimate:
        _set_anchor(backup, backup.point, errors)
        run(model.dynamics.value, backup.anchor, value)
        _continue_to(backup.point, backup.anchor, law.slopes[k], value)
    for i in range(model.n):
        if backup.follows_estimate:
            following.estimate[i, 0] += value[i] - backup.reached[i]
        elif has_ended:
            following.estimate[i, 0] += backup.plan.course.leak[i]

    _set_anchor(backup, backup.reached, following)
    run(model.output.value, backup.anchor, value)
    _continue_to(backup.reached, backup.anchor, law.seen[k], value)
    for j in range(model.p):
        # The margins keep the true angles within less than half a turn of the plan's.
        surprise = _within_half_a_turn(backup.newest[j] - value[j], model.is_wrapped[j] == 1)
        following.innovation[j, 0] = -value[j] if model.is_dropped[j] else surprise
    correct(following, law.seen[k], law.observer[k])
    return True


@native
def _set_anchor(backup: Backup, point: Vector, errors: Errors) -> None:
    model, course, anchor = backup.model, backup.plan.course, backup.anchor
    copy(point, anchor)
    for i in range(model.n if backup.follows_estimate else 0):
        least, most = model.limits.box[0, i], model.limits.box[1, i]
        if backup.step >= backup.plan.steps:
            box = backup.ending.boxes[course.region]
            least, most = box[0, i] + course.turns[i], box[1, i] + course.turns[i]
        anchor[i] = min(max(point[i] + errors.estimate[i, 0], least), most)
    for j in range(model.m):
        anchor[model.n + j] = backup.action[j]


@native
def _continue_to(point: Vector, anchor: Vector, slopes: Matrix, value: Vector) -> None:
    """Carry a function's value from the anchor to the point, along these slopes."""
    for row in range(len(slopes)):
        for i in range(slopes.shape[1]):
            value[row] += slopes[row, i] * (point[i] - anchor[i])


@native
def _within_half_a_turn(value: float, is_angle: bool) -> float:
    return value - 2 * math.pi * np.rint(value / (2 * math.pi)) if is_angle else value


def receivable_bounds(model: Model, rounds_action: bool) -> Box:
    """The input bounds, moved inward to numbers that the plant's dtype holds exactly."""
    least, most = model.system.input_bounds
    # A cast may round a bound outward: float32(0.1) > 0.1.
    low, high = (end.astype(np.float32 if rounds_action else float) for end in (least, most))
    low = np.where(low < least, np.nextafter(low, high), low)
    high = np.where(high > most, np.nextafter(high, low), high)
    return low.astype(float), high.astype(float)


def wrapped(values: Array, is_angle: Indices) -> Array:
    """`values`, with whole turns taken off the angles."""
    turns = np.where(is_angle, np.rint(values / (2 * np.pi)), 0.0)
    return np.asarray(values - 2 * np.pi * turns)
