"""What the estimator, the planner, the checker and the backup hand to each other."""

from typing import NamedTuple

import numpy as np

from .._native import Matrix, Record, Stack, Vector, entry, native
from .._support.validation import Array
from .model import Model


class Estimate(Record):
    """The true state lies in `centre +- radius`, modulo 2 pi in an angle.

    Attributes:
        error_bound: On its distance from the centre in the observer's metric; infinite if the
            estimator has none.
        turns: The size of the latest reading of an angle, in half turns.
        is_measured: Whether the present measurement arrived whole.
        known_safe: Whether the last action was certified, so that the present state is safe.
        time: The steps since the reset, which the filter counts.
    """

    centre: Vector
    radius: Vector
    error_bound: float
    turns: float
    is_measured: bool
    known_safe: bool
    time: int

    def __init__(self, n: int) -> None:
        self.centre, self.radius, self.error_bound = np.zeros(n), np.zeros(n), np.inf


class Transition(NamedTuple):
    """One step of the plant, as its observers see it."""

    measurement: Array
    action: Array
    next_measurement: Array


class Law(Record):
    """The backup law for each of a row of steps; see `tubes/errors`.

    Attributes:
        feedback: `K`, and `observer` `L`.
        slopes: The observer's `[A, B]`, and `seen` its `C` after the step.
    """

    feedback: Stack
    observer: Stack
    slopes: Stack
    seen: Stack

    def __init__(self, feedback: Array, observer: Array, slopes: Array, seen: Array) -> None:
        self.feedback, self.observer, self.slopes, self.seen = feedback, observer, slopes, seen


def zero_law(model: Model, steps: int) -> Law:
    n, m, p = model.n, model.m, model.p
    return Law(*(np.zeros((steps, *shape)) for shape in [(m, n), (n, p), (n, n + m), (p, n)]))


class Proposal(Record):
    """What a planner asks the checker to accept. None of it is trusted.

    Attributes:
        action: What the plant receives now.
        offset: The planned initial state less the estimate, where the tube allows one.
        points: A row `(x, u)` per step. The checker reads the inputs of rows 1 to `steps - 1`.
        feedback: The backup's gain for each step, if the tube lets a plan choose; and `observer`.
        region: Which of the ending's regions the plan ends in.
        goal: The point `(x, u)` at which it ends.
        radius: The least miss of the goal to budget for, so that like plans get like margins.
        signals: The planner's own note of what the goal should have for the plant's signals.
    """

    action: Vector
    offset: Vector
    steps: int
    points: Matrix
    feedback: Stack
    observer: Stack
    region: int
    goal: Vector
    radius: float
    signals: Vector

    def __init__(self, model: Model, horizon: int, carries_gains: bool) -> None:
        n, m, law = model.n, model.m, zero_law(model, horizon * carries_gains)
        self.action, self.offset, self.goal = np.zeros(m), np.zeros(n), np.zeros(n + m)
        self.points = np.zeros((horizon + 1, n + m))
        self.signals = np.mean(model.domain, axis=0)[model.signal_states]
        self.feedback, self.observer = law.feedback, law.observer


class Course(Record):
    """Where a plan goes after its last step; see `ending`.

    Attributes:
        goal: The point `(x, u)` at which it starts, and `first` the step of the plan.
        shift: What is added to the region's stations, and `turns` the whole turns in that.
        steps: How many steps of the episode are left when it starts; infinite if that has no end,
            and negative if the plan itself reaches past the end.
        motion: How far the goal moves in each step.
        span: Half of `steps` if the ending follows that motion only so far; else zero.
        leak: How far the model's step from the goal misses the next one.
        radius: The size of the plan's miss of the goal, and of all leaks, in the region's metric.
        budgeted: The radius that the margins which last allow for. It is at least `radius`.
        centre: With `extents`, a box that holds the whole course. It has an extent for each row.
    """

    region: int
    first: int
    goal: Vector
    shift: Vector
    turns: Vector
    steps: float
    motion: Vector
    span: float
    leak: Vector
    radius: float
    budgeted: float
    centre: Vector
    extents: Vector

    def __init__(self, model: Model) -> None:
        self.goal, self.shift, self.turns, self.motion, self.centre = (
            np.zeros(model.n + model.m) for _ in range(5)
        )
        self.steps, self.leak = model.episode_steps, np.zeros(model.n)
        self.extents = np.zeros(len(model.limits.rows))


class Plan(Record):
    """What the checker has made of a proposal.

    Attributes:
        start: The estimate from which it was proved.
        points: The model's own course from there, a row `(x, u)` per step.
        spreads: For each step, how far each signal that the plant reads can lie from the plan's.
            Only a local tube reads them. The checker sets them for each plan.
        law: Its own for each step, if the tube is local.
        level: How large its sliding states and readings may grow; see `model`.
        margins: For each step, how far the true value of each linear row can lie from the plan's.
        lasting: The same for all steps of the ending, without what the miss of the goal adds.
    """

    action: Vector
    start: Vector
    steps: int
    points: Matrix
    spreads: Matrix
    law: Law
    course: Course
    level: float
    margins: Matrix
    lasting: Vector

    def __init__(self, model: Model, horizon: int, carries_gains: bool) -> None:
        n, m, rows = model.n, model.m, len(model.limits.rows)
        self.action, self.start, self.lasting = np.zeros(m), np.zeros(n), np.zeros(rows)
        self.points, self.margins = np.zeros((horizon + 1, n + m)), np.zeros((horizon + 1, rows))
        self.spreads = np.tile(model.unknown[model.signal_states], (horizon + 1, 1))
        self.law, self.course = zero_law(model, horizon * carries_gains), Course(model)


@native
def copy(source: Vector, target: Vector) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@native
def fill(vector: Vector, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@native
def copy_rows(source: Matrix, target: Matrix, count: int) -> None:
    for k in range(count):
        for i in range(target.shape[1]):
            target[k, i] = source[k, i]


@native
def copy_steps(source: Stack, target: Stack, steps: int) -> None:
    for k in range(min(steps, len(target))):
        copy_rows(source[k], target[k], target.shape[1])


@entry
def copy_plan(source: Plan, target: Plan) -> None:
    steps = source.steps
    target.steps, target.level = steps, source.level
    copy(source.action, target.action)
    copy(source.start, target.start)
    copy(source.lasting, target.lasting)
    copy_rows(source.points, target.points, steps + 1)
    copy_rows(source.margins, target.margins, steps + 1)
    copy_steps(source.law.feedback, target.law.feedback, steps)
    copy_steps(source.law.observer, target.law.observer, steps)
    copy_steps(source.law.slopes, target.law.slopes, steps)
    copy_steps(source.law.seen, target.law.seen, steps)
    copy_course(source.course, target.course)


@native
def copy_course(source: Course, target: Course) -> None:
    target.region, target.steps, target.span = source.region, source.steps, source.span
    target.radius, target.budgeted, target.first = source.radius, source.budgeted, source.first
    copy(source.goal, target.goal)
    copy(source.shift, target.shift)
    copy(source.turns, target.turns)
    copy(source.motion, target.motion)
    copy(source.leak, target.leak)
    copy(source.centre, target.centre)
    copy(source.extents, target.extents)
