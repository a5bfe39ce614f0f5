"""How a plan stays safe after its last step. One argument serves every ending.

1. The plan jumps to a *course*: a cycle of stations `(x, u)`, shifted to the plan's goal, which may
   move by `motion` in each step. An equilibrium and a standstill have one station.
2. The plan's miss of the goal is one more error for the backup law to remove. So is the leak by
   which the model's step from the goal misses the next one. Together they add `radius * reach`.
3. The tube proves margins that last, for as long as the true point stays where it has bounded the
   model's remainders: in `boxes`, and within `widest` of the course.
4. So the true point stays in one set, `centre +- (extents + radius * reach + lasting)`, by
   induction over the steps. That set must keep every limit.

All this need hold only up to the end of the episode, if it has one. A *finite* ending uses that.
Its goal may move along any state, and its errors need not decay.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._model.structure import shift_response
from .._native import Indices, Matrix, Record, Stack, Vector, entry, native, run
from .._support.errors import CertificateError
from .._support.symbolic import Shared
from .._support.validation import Array
from .intervals.expansion import around, around_within
from .limits import UNPROVED, Curved, Limits, limits_hold
from .model import SLACK, Model, is_squarable
from .plan import Course, Law, Proposal, copy

# How many domains a moving goal is proved for.
HEADROOM = 8.0


class Ending(Record, Shared):
    """The courses that plans may end on, in *regions*. Each starts at one of the stations.

    It is made for equilibria, with a region for each station. Other endings then change fields.

    Attributes:
        law: The backup's, at each station.
        period: The number of stations in each cycle.
        entries: The station at which each region's course starts, and `homes` its usual goal.
        is_free: 1 where a goal may lie anywhere. Elsewhere it is the home, up to whole turns.
        is_moving: 1 for a state along which a goal may move.
        is_adrift: 1 for a state that has no limit, and may leave the course for good.
        following: For each region, how a moving goal's input changes with its state.
        metrics: In which a miss is measured, for each region.
        reaches: The most that a miss of unit radius ever adds to each row.
        persistences: How many times as much a leak adds as a miss of the same size.
        centres: The middle of each course less its goal, and `extents` its half-width in each row.
        headroom: How many domains a course may move before it must be renewed.
        pace: The share of that which each step of a cycle uses.
        is_exact: Whether the stations' inputs are applied as they are, with no rounding.
        is_finite: Whether a goal moves only up to the end of the episode.
        clock: The angle by which the backup enters the course anew, every `renewal` steps; or -1.
            The constraints are then proved at each station beforehand, within `widest`.
    """

    model: Model
    limits: Limits
    stations: Matrix
    law: Law
    period: int
    entries: Indices
    homes: Matrix
    is_free: Indices
    is_moving: Indices
    is_adrift: Indices
    following: Stack
    metrics: Stack
    reaches: Matrix
    persistences: Vector
    boxes: Stack
    widest: Vector
    centres: Matrix
    extents: Matrix
    headroom: float
    pace: float
    is_exact: bool
    is_finite: bool
    clock: int
    renewal: int

    def __init__(
        self,
        model: Model,
        homes: Array,
        law: Law,
        metrics: Array,
        moving: Sequence[int] = (),
        is_finite: bool = False,
    ) -> None:
        regions, rows = len(homes), len(model.limits.rows)
        self.model, self.law, self.metrics = model, law, metrics
        self.limits, self.widest = model.limits.for_any_margin(), model.limits.widest
        self.homes, self.stations, self.period, self.entries = homes, homes, 1, np.arange(regions)
        self.is_free = np.ones(model.n + model.m, int)
        self.is_moving = np.isin(np.arange(model.n), moving)
        self.is_adrift = np.zeros(model.n, bool)
        self.following = np.zeros((regions, model.m, model.n))
        self.is_finite, self.clock = is_finite, -1
        self.reaches, self.persistences = np.zeros((regions, rows)), np.zeros(regions)
        self.boxes = np.tile(model.limits.box, (regions, 1, 1))
        self.centres, self.extents = np.zeros_like(homes), np.zeros((regions, rows))
        self.headroom = HEADROOM if len(moving) else 0.0
        for state in moving:
            if model.is_assumed[state] or not (is_finite or may_move(model, state)):
                raise CertificateError(f"no ending can move along {model.limits.names[state]}")

    @property
    def description(self) -> str:
        """Completes "plans end"."""
        if self.clock >= 0:
            return f"on a course that repeats with {self.limits.names[self.clock]}"
        if self.period > 1:
            return f"on an orbit of {self.period} steps"
        if self.is_exact:
            return "in a standstill"
        if self.is_moving.any():
            moving = ", ".join(self.limits.names[k] for k in np.flatnonzero(self.is_moving))
            return f"in a steady motion of {moving}" if self.is_finite else "in a steady motion"
        return f"at any equilibrium of {len(self.homes)} region{'s' * (len(self.homes) > 1)}"


def may_move(model: Model, state: int) -> bool:
    """Whether the state only adds to itself, and no constraint reads it."""
    moved = shift_response(model.dynamics.graph, state, by_whole_turns=False)
    is_own = np.array_equal(moved, np.arange(model.n) == state)
    return bool(is_own and model.per_level[state] > 0 and not model.limits.reads[state])


def inverse_metric(name: str, metric: Array, scale: Array) -> Array:
    """Invert a metric, refusing one for which rounding could exceed the slack."""
    sizes = abs(metric).max(axis=0)
    if not is_squarable(np.append(sizes, sizes * scale)):
        raise CertificateError(f"the {name} is singular, or so far out of scale that it underflows")
    if not np.linalg.cond(metric * scale) < 1e6:
        raise CertificateError(f"the {name} is singular, or too close to it")
    return np.asarray(scale[:, None] * np.linalg.inv(metric * scale))


@native
def set_course(
    ending: Ending, proposal: Proposal, points: Matrix, time: int, course: Course
) -> bool:
    """Steps 1 and 2, for a plan with these points from this time. False if the miss is infinite."""
    model, region, last = ending.model, proposal.region, points[proposal.steps]
    home, goal = ending.homes[region], course.goal
    course.first = proposal.steps
    course.region, course.steps = region, model.episode_steps - time - proposal.steps
    for i in range(len(goal)):
        is_assumed, is_angle = (
            i < model.n and model.is_assumed[i],
            i < model.n and model.is_angle[i],
        )
        wanted = proposal.goal[i] if ending.is_free[i] and not is_assumed else last[i]
        turns = 2 * math.pi * np.rint((wanted - home[i]) / (2 * math.pi)) if is_angle else 0.0
        course.shift[i] = wanted - home[i] if ending.is_free[i] else turns
        # Rounded just as the backup's will be, since the model may jump there.
        goal[i], course.turns[i] = home[i] + course.shift[i], turns
        course.centre[i] = wanted if is_assumed else goal[i] + ending.centres[region, i]
    copy(ending.extents[region], course.extents)
    # The gaps between the stations of a longer cycle count as noise instead.
    if ending.period == 1:
        set_motion(ending, course)
    misses = leaks = 0.0
    for row in range(model.n):
        miss = leak = 0.0
        for i in range(model.n):
            miss += ending.metrics[region, row, i] * (
                0.0 if model.is_assumed[i] else last[i] - goal[i]
            )
            leak += ending.metrics[region, row, i] * course.leak[i]
        misses, leaks = misses + miss * miss, leaks + leak * leak
    course.radius = SLACK * (math.sqrt(misses) + ending.persistences[region] * math.sqrt(leaks))
    course.budgeted = proposal.radius if proposal.radius > course.radius else course.radius
    return math.isfinite(course.radius)


@entry
def set_motion(ending: Ending, course: Course) -> None:
    """Split the model's step from the goal into the motion and the leak. The box of a finite
    course then takes in its whole way."""
    model, motion, rows, n = ending.model, course.motion, ending.limits.rows, ending.model.n
    run(model.dynamics.value, course.goal, course.leak)
    for i in range(n):
        step = 0.0 if model.is_assumed[i] else course.leak[i] - course.goal[i]
        motion[i], course.leak[i] = (step, 0.0) if ending.is_moving[i] else (0.0, step)
    if ending.is_finite:
        course.span = max(course.steps, 0.0) / 2
        for j in range(model.m):
            motion[n + j] = _dot(ending.following[course.region, j], motion)
        for i in range(len(motion)):
            course.centre[i] += course.span * motion[i]
        for row in range(len(rows)):
            course.extents[row] += SLACK * course.span * abs(_dot(rows[row], motion))


@native
def _dot(weights: Vector, values: Vector) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * values[i]
    return total


@native
def half_width_of(ending: Ending, course: Course, lasting: Vector, row: int) -> float:
    """That of the set of step 4."""
    return course.extents[row] + (course.radius * ending.reaches[course.region, row] + lasting[row])


@native
def course_holds(
    ending: Ending, course: Course, lasting: Vector, curved: Curved, margins: Vector
) -> bool:
    """Steps 3 and 4. The set's half-width in each row is left in `margins`."""
    reach, box = ending.reaches[course.region], ending.boxes[course.region]
    if course.steps < 0:
        return True
    for row in range(len(margins)):
        margins[row] = half_width_of(ending, course, lasting, row)
        if not course.radius * reach[row] + lasting[row] <= ending.widest[row]:
            return False
    for i in range(len(course.centre)):
        centre = course.centre[i] - course.turns[i]
        low, high = around_within(ending.limits.physical, i, centre, margins[i])
        if not ending.is_exact:
            # The physical bounds hold the plant, but not a course that a law follows.
            least, most = around(centre, course.extents[i])
            low, high = min(low, least), max(high, most)
        if course.motion[i] != 0 and not ending.is_finite:
            # Nothing may ever stand in a moving goal's way.
            low, high = (low, math.inf) if course.motion[i] > 0 else (-math.inf, high)
        if not (box[0, i] <= low and high <= box[1, i]):
            return False
    return ending.clock >= 0 or limits_hold(ending.limits, curved, course.centre, margins, UNPROVED)


@native
def station_of(ending: Ending, course: Course, later: int) -> int:
    """The station `later` steps past the plan."""
    first = ending.entries[course.region]
    return first - first % ending.period + (first + later) % ending.period


@native
def course_point(ending: Ending, course: Course, later: int, point: Vector) -> float:
    """Set the point `later` steps past the plan. Returns the headroom's share that each uses."""
    station, used = ending.stations[station_of(ending, course, later)], ending.pace
    for i in range(len(point)):
        point[i] = station[i] + course.shift[i] + later * course.motion[i]
        if i < ending.model.n and not ending.is_finite:
            used = max(used, abs(course.motion[i]) * ending.model.per_level[i] / HEADROOM)
    return used
