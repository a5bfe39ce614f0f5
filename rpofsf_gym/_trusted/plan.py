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
    """

    centre: Vector
    radius: Vector
    error_bound: float
    turns: float
    is_measured: bool
    known_safe: bool

    def __init__(self, n: int) -> None:
        self.centre, self.radius, self.error_bound = np.zeros(n), np.zeros(n), np.inf


class Transition(NamedTuple):
    """One step of the plant, as its observers see it."""

    measurement: Array
    action: Array
    next_measurement: Array


class Plan(Record):
    """A planner proposes the first group of fields, and the checker computes the second.

    Attributes:
        action: What the plant receives now.
        offset: The planned initial state less the estimate, where the tube allows one.
        steps: The length of the plan, with any steps for which its tube follows the ending.
        points: A row `(x, u)` per step. Only the inputs of rows 1 to `steps - 1` are proposed.
        feedback: The backup's gain for each step, if the tube lets a plan choose; and `observer`.
        handover: The step from which the ending's own gains and enclosure serve instead.
        region: Which of the ending's regions the plan ends in.
        goal: The point `(x, u)` around which it ends.

        start: The estimate from which it was proved.
        level: How large its sliding states and readings may grow; see `model`.
        margins: For each step, how far the true value of each linear row can lie from the plan's.
        lasting: The same for all steps from the handover on.
        slopes: `[A, B]` of the backup's observer for each step, and `seen` its `C` after the step.
        radius: Of the ending's set around the goal.
        shift: The whole turns by which the goal's angles lie from the region.
        motion: How far the goal moves in each step.
    """

    action: Vector
    offset: Vector
    steps: int
    points: Matrix
    feedback: Stack
    observer: Stack
    handover: int
    region: int
    goal: Vector

    start: Vector
    level: float
    margins: Matrix
    lasting: Vector
    slopes: Stack
    seen: Stack
    radius: float
    shift: Vector
    motion: Vector

    def __init__(self, model: Model, horizon: int, carries_gains: bool) -> None:
        n, m, rows, gains = model.n, model.m, len(model.limits.rows), horizon * carries_gains
        self.action, self.goal, self.lasting = np.zeros(m), np.zeros(n + m), np.zeros(rows)
        self.offset, self.start, self.motion = np.zeros(n), np.zeros(n), np.zeros(n)
        self.points, self.margins = np.zeros((horizon + 1, n + m)), np.zeros((horizon + 1, rows))
        self.feedback, self.observer = np.zeros((gains, m, n)), np.zeros((gains, n, model.p))
        self.slopes, self.seen = np.zeros((gains, n, n + m)), np.zeros((gains, model.p, n))
        self.shift = np.zeros(n + m)


@native
def copy(source: Vector, target: Vector) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@native
def copy_rows(source: Matrix, target: Matrix, count: int) -> None:
    for k in range(count):
        for i in range(target.shape[1]):
            target[k, i] = source[k, i]


@entry
def copy_plan(source: Plan, target: Plan) -> None:
    target.steps, target.handover, target.region = source.steps, source.handover, source.region
    target.level, target.radius = source.level, source.radius
    copy(source.action, target.action)
    copy(source.offset, target.offset)
    copy(source.goal, target.goal)
    copy(source.start, target.start)
    copy(source.lasting, target.lasting)
    copy(source.shift, target.shift)
    copy(source.motion, target.motion)
    copy_rows(source.points, target.points, source.steps + 1)
    copy_rows(source.margins, target.margins, source.steps + 1)
    for k in range(min(source.handover, len(source.feedback))):
        copy_rows(source.feedback[k], target.feedback[k], len(source.action))
        copy_rows(source.observer[k], target.observer[k], len(source.start))
        copy_rows(source.slopes[k], target.slopes[k], len(source.start))
        copy_rows(source.seen[k], target.seen[k], source.seen.shape[1])
