"""The QP around the reference: its slopes, and the room that each row has left."""

import math

import casadi as ca
import numpy as np

from ..._native import Indices, Matrix, Record, Routine, Vector, entry, native, run
from ..._native.lanes import blocks, filled, greater, lanes, summed
from ..._support.symbolic import built_once, dense_function
from ..._trusted.ending import set_motion
from ..._trusted.forecast import set_signals
from ..._trusted.intervals.slopes import Map
from ..._trusted.intervals.tape import propagate
from ..._trusted.limits import Limits, enclose_curved, excess_of
from ..._trusted.plan import copy, copy_rows, fill
from .goals import distance, largest_radius, turned
from .qp import Qp, dot, set_cut
from .rollouts import Proposer, steps_left

# How much tighter than the checker the QP aims, in half-widths. Near a limit that the input moves
# only weakly, even 5e-5 costs a percent of the input's range.
HAIR = 1.5e-5
_HAIR_AT_THE_END, _LEAST_RADIUS = 3e-5, 1e-3
# A local tube is only guessed, and an unstable plant on a saturated input cannot make up for a bad
# guess. So late inputs leave this much to spare, in half-widths, which builds up over these steps.
_SPARE_INPUT, _SPARE_FROM = 0.02, 50
# A curved row that is further than this many radii from the ending's box is unlikely to bind.
_NEAR = 3.0
# In half-widths: the step of a difference quotient.
_PROBE = 1e-4


class Linearisation(Record):
    """The ending's variables are the goal's move along its tangents, and its radius.

    Attributes:
        scales: Of the curved rows, for each step and then for the ending.
        probed: The entries of `(x, u)` that constraints read, if any read signals too.
        violation: The sum of the squares by which the reference breaks the rows.
    """

    proposer: Proposer
    qp: Qp
    curved_jacobian: Routine
    curved_point: Vector
    curved_slopes: Matrix
    peak_slopes: Matrix
    probed: Indices
    scales: Matrix
    margins: Vector
    middle: Vector
    first_curved_end: int
    longest_delay: int
    violation: float

    def __init__(self, proposer: Proposer) -> None:
        model, horizon = proposer.checker.model, len(proposer.reference) - 1
        limits, n, size = model.limits, model.n, model.n + model.m
        linear, curved = len(limits.rows) - size, len(limits.curved_names)
        ends, extras = 2 * size + linear + curved + 2, proposer.goals.tangents.shape[2] + 1
        self.proposer, self.qp = proposer, Qp(horizon, n, model.m, linear + curved, ends, extras)
        self.first_curved_end = self.qp.first_end + len(self.qp.cuts) + 2 * size + linear
        self.qp.per_width[:size] = 1 / limits.half_width
        self.qp.normals[:, :linear, :size] = (limits.rows / limits.scale[:, None])[size:]
        if curved:
            self.curved_jacobian = _curved_jacobian(limits)
        self.middle, self.longest_delay = np.zeros(size), limits.delays.max()
        self.curved_slopes, self.scales = np.zeros((curved, size)), np.ones((horizon + 1, curved))
        self.peak_slopes = np.zeros((curved, size))
        self.probed = np.flatnonzero(limits.reads & limits.reads_signals.any())
        self.margins = np.zeros(len(limits.rows))
        self.curved_point = np.zeros(limits.curved.n_inputs)


@built_once
def _curved_jacobian(limits: Limits) -> Routine:
    point = ca.SX.sym("point", limits.curved.n_inputs)
    slopes = ca.jacobian(Map(limits.curved_function).smooth(point), point[: len(limits.half_width)])
    return Routine(dense_function("slopes", [point], [ca.vec(ca.cse(slopes).T)]))


@entry
def linearise(problem: Linearisation, are_slopes_new: bool) -> bool:
    """Set the bounds on the reference's changes, and if asked the slopes too."""
    proposer, qp, n = problem.proposer, problem.qp, len(problem.qp.start)
    for i in range(n):
        qp.start[i] = proposer.checker.estimate.centre[i] - proposer.reference[0, i]
    if are_slopes_new:
        copy_rows(proposer.goals.gains[proposer.region], qp.gain, len(qp.gain))
        for k in range(qp.steps):
            run(proposer.gains.schedule.jacobian, proposer.reference[k], qp.slopes[k])
            # Past the end of the episode the reference may go anywhere.
            for i in range(n if k > steps_left(proposer) else 0):
                fill(qp.slopes[k, i], 0.0)
    for k in range(qp.steps):
        _linearise_step(problem, k, are_slopes_new)
    _linearise_ending(problem, are_slopes_new)
    violation = max(math.sqrt(dot(qp.ball_offset, qp.ball_offset, n)) - qp.radius, 0.0) ** 2
    for row in range(qp.first_end + len(qp.cuts), len(qp.upper)):
        violation += 0.0 if qp.upper[row] >= 0 else qp.upper[row] ** 2
    problem.violation = violation + violation_of(qp, 0, qp.steps)
    return math.isfinite(problem.violation)


@entry
def renew_binding(problem: Linearisation) -> None:
    """Set the bounds only where rows bind."""
    qp = problem.qp
    for a in range(qp.active.count):
        if qp.active.rows[a] < qp.first_end:
            _linearise_step(problem, qp.active.rows[a] // qp.width, False)
    _linearise_ending(problem, False)


@native
def violation_of(qp: Qp, start: int, end: int) -> float:
    """The sum of the squares by which the reference breaks the rows of these steps."""
    squares, zero = filled(0.0), filled(0.0)
    for b in range(start * blocks(qp.width), end * blocks(qp.width)):
        beyond = greater(zero, greater(qp.lower[lanes(b)], zero - qp.upper[lanes(b)]))
        squares += beyond * beyond
    return summed(squares)


@entry
def _linearise_step(problem: Linearisation, k: int, are_slopes_new: bool) -> None:
    qp, checker = problem.qp, problem.proposer.checker
    point, margins = problem.proposer.reference[k], problem.proposer.guesses.expected.margins[k]
    limits, sought, first = checker.model.limits, checker.model.sought, k * qp.width
    # The prediction of an early step is all but exact, and room there costs the action most.
    hair = HAIR * min((k / 8) ** 2, 1 + k / 8)
    has_feedback = problem.proposer.guesses.is_local and not checker.ending.is_exact
    spare = _SPARE_INPUT * min(k / _SPARE_FROM, 1.0) ** 3 * has_feedback
    size, rows, curved = len(point), len(limits.rows), len(problem.curved_slopes)
    for r in range(size):
        value, margin, per_width = point[r], margins[r], qp.per_width[r]
        kept = hair if r < len(qp.start) else hair + spare
        qp.upper[first + r] = (sought[1, r] - margin - value) * per_width - kept
        qp.lower[first + r] = (sought[0, r] + margin - value) * per_width + kept
    for r in range(size, rows):
        room = limits.high[r] - margins[r] - dot(limits.rows[r], point, size)
        qp.upper[first + r] = room / limits.scale[r] - HAIR
    if curved > 0:
        _bound_curved(problem, k, point, margins, are_slopes_new)
    for r in range(curved):
        highest = excess_of(checker.curved, r)
        qp.upper[first + rows + r] = max(-highest / problem.scales[k, r], -1.0) - HAIR
        for i in range(size if are_slopes_new else 0):
            qp.normals[k, rows + r - size, i] = problem.curved_slopes[r, i]
    is_past_the_end = k > steps_left(problem.proposer)
    for r in range(rows + curved if k <= problem.longest_delay or is_past_the_end else 0):
        if k < limits.delays[r] or is_past_the_end or (k == 0 and checker.model.is_discrete):
            qp.lower[first + r], qp.upper[first + r] = -math.inf, math.inf


@native
def _bound_curved(
    problem: Linearisation, k: int, point: Vector, margins: Vector, are_slopes_new: bool
) -> None:
    """Enclose the curved rows as the checker does; their slopes are taken at the point."""
    curved, slopes = problem.proposer.checker.curved, problem.curved_slopes
    limits = problem.proposer.checker.model.limits
    curved.is_ending = k == problem.qp.steps
    set_signals(problem.proposer.checker.forecast, curved, k, curved.is_ending)
    enclose_curved(limits, curved, point, margins)
    if are_slopes_new:
        for i in range(len(problem.curved_point)):
            problem.curved_point[i] = (
                point[i] if i < len(point) else curved.nodes.low[i] / 2 + curved.nodes.high[i] / 2
            )
        run(problem.curved_jacobian, problem.curved_point, slopes)
        if len(problem.probed) > 0:
            _probe_signal_rows(problem)
        for r in range(len(slopes)):
            if k == problem.qp.steps and not limits.reads_signals[r]:
                _turn_to_worst_point(problem, r, point, margins)
            scale = 1e-3 * min(abs(excess_of(curved, r)), 1e100) + 1e-100
            for i in range(len(point)):
                slopes[r, i] = slopes[r, i] if math.isfinite(slopes[r, i]) else 0.0
                scale += abs(slopes[r, i]) / problem.qp.per_width[i]
            problem.scales[k, r] = scale
            for i in range(len(point)):
                slopes[r, i] /= scale


@native
def _probe_signal_rows(problem: Linearisation) -> None:
    """The worst signal may be anywhere in a wide box, so these slopes are those of the enclosure
    itself. Where that is flat, as inside the box, the slopes at the middle show the way out."""
    checker, probes = problem.proposer.checker, problem.peak_slopes
    curved, limits = checker.curved, checker.model.limits
    for r in range(len(probes)):
        fill(probes[r], 0.0)
    for place in range(len(problem.probed)):
        i = problem.probed[place]
        low, high, step = curved.nodes.low[i], curved.nodes.high[i], _PROBE * limits.half_width[i]
        for side in (-1.0, 1.0):
            curved.nodes.low[i], curved.nodes.high[i] = low + side * step, high + side * step
            propagate(curved.nodes)
            for r in range(len(probes)):
                probes[r, i] += side * excess_of(curved, r) / (2 * step)
        curved.nodes.low[i], curved.nodes.high[i] = low, high
    propagate(curved.nodes)
    for r in range(len(probes)):
        size = dot(probes[r], probes[r], len(probes[r]))
        if limits.reads_signals[r] and size < math.inf and (size > 0 or excess_of(curved, r) <= 0):
            copy(probes[r], problem.curved_slopes[r])


@native
def _turn_to_worst_point(problem: Linearisation, r: int, point: Vector, margins: Vector) -> None:
    """Row `r` binds where it peaks on the ending's box, which may be far from the middle."""
    slope, at_peak, total = problem.curved_slopes[r], problem.peak_slopes[r], 0.0
    room = -excess_of(problem.proposer.checker.curved, r)
    for i in range(len(point)):
        problem.curved_point[i] = point[i] + math.copysign(margins[i], slope[i])
        room -= _NEAR * abs(slope[i] * margins[i])
    if room > 0:
        return
    run(problem.curved_jacobian, problem.curved_point, problem.peak_slopes)
    for i in range(len(point)):
        # If the sign has turned on the way to the corner, the peak is inside and a move is free.
        at_peak[i] = at_peak[i] if at_peak[i] * slope[i] > 0 else 0.0
        total += abs(at_peak[i])
    if 0 < total < math.inf:
        copy(at_peak, slope)


@entry
def _linearise_ending(problem: Linearisation, are_slopes_new: bool) -> None:
    proposer, qp = problem.proposer, problem.qp
    checker = proposer.checker
    goals = proposer.goals
    region = proposer.region
    offsets = qp.ball_offset
    plan, ending, limits, n = checker.proposal, goals.ending, checker.model.limits, len(qp.start)
    lasting = proposer.guesses.expected.margins[qp.steps]
    reach = goals.reaches[region]
    goal = plan.goal
    size, rows, first = len(goal), len(limits.rows), qp.first_end
    tangents, count, upper = goals.tangents[region], len(qp.extras) - 1, qp.upper
    copy(proposer.goal, goal)
    plan.region, course, later = region, proposer.course, steps_left(proposer) - qp.steps
    if later < 0:
        _open_the_ending(qp)
        return
    _set_course_box(proposer, later)
    copy(course.centre, problem.middle)
    length = distance(goals, plan, proposer.reference[qp.steps], offsets)
    if are_slopes_new:
        qp.radius = max(min(1.1 * length, largest_radius(goals, plan, lasting)), _LEAST_RADIUS)
    # A clock's course keeps the constraints by itself.
    curved = len(problem.curved_slopes) if ending.clock < 0 else 0
    for _ in range(6):
        for row in range(rows):
            problem.margins[row] = lasting[row] + qp.radius * reach[row] + course.extents[row]
        highest = -1.0
        if curved > 0:
            _bound_curved(problem, qp.steps, problem.middle, problem.margins, are_slopes_new)
        for r in range(curved):
            highest = max(highest, excess_of(checker.curved, r) / problem.scales[qp.steps, r])
        # A box that reaches far into an obstacle says little of the way out.
        if highest < 0.01 or not are_slopes_new or qp.radius < 3 * _LEAST_RADIUS:
            break
        qp.radius /= 3
    radius, widest = qp.radius, goals.radii[region]

    for i in range(n if are_slopes_new else 0):
        for j in range(n):
            qp.ball[i, j] = ending.metrics[region, i, j]
        for t in range(count):
            qp.ball[i, n + t] = 0.0
            for j in range(n):
                qp.ball[i, n + t] -= qp.ball[i, j] * tangents[j, t]
    row = len(qp.cuts)
    for cut in range(row):
        set_cut(qp, cut)
    for r in range(rows + len(problem.curved_slopes)):
        for half in range(2 if r < size else 1):
            sign = 1.0 - 2 * half
            if r < size:
                value = goal[r] - turned(goals, region, goal, r)
                room = sign * (goals.boxes[region, 1 - half, r] - value) - lasting[r]
                way = max(2 * course.span * sign * course.motion[r], 0.0)
                room = min(room - way, sign * (goals.cores[region, 1 - half, r] - value))
                widest = min(widest, (ending.widest[r] - lasting[r]) / reach[r])
            elif r < rows:
                room = limits.high[r] - dot(limits.rows[r], problem.middle, size) - lasting[r]
                room -= course.extents[r]
            if r < rows:
                normal = limits.rows[r]
                scale = sign / limits.scale[r]
                growth = reach[r] / limits.scale[r]
                upper[first + row] = room / limits.scale[r] - radius * growth
            else:
                normal, scale, growth = problem.curved_slopes[r - rows], 1.0, 0.0
                highest = excess_of(checker.curved, r - rows)
                upper[first + row] = max(-highest / problem.scales[qp.steps, r - rows], -1.0)
                for i in range(size):
                    growth += abs(normal[i]) * reach[i]
            upper[first + row] -= _HAIR_AT_THE_END
            if r >= size and ending.clock >= 0:
                upper[first + row] = math.inf
            if are_slopes_new:
                for t in range(count):
                    qp.ends[n + t, row] = 0.0
                    for i in range(size):
                        moved = tangents[i, t]
                        if i < n and scale * normal[i] * course.motion[i] > 0:
                            moved += 2 * course.span * goals.speedings[region, i, t]
                        qp.ends[n + t, row] += scale * normal[i] * moved
                qp.ends[n + count, row] = growth
            row += 1
    qp.ends[n + count, row], upper[first + row] = 1.0, min(0.99 * widest, 1e6) - radius
    qp.ends[n + count, row + 1], upper[first + row + 1] = -1.0, radius - _LEAST_RADIUS


@native
def _set_course_box(proposer: Proposer, steps: float) -> None:
    """The box that holds the course from the reference's goal, for this many steps."""
    course, ending = proposer.course, proposer.goals.ending
    course.region, course.steps = proposer.region, steps
    copy(proposer.goal, course.goal)
    copy(ending.extents[course.region], course.extents)
    for i in range(len(course.goal)):
        course.centre[i] = course.goal[i] + ending.centres[course.region, i]
    if ending.is_finite:
        set_motion(ending, course)


@native
def _open_the_ending(qp: Qp) -> None:
    """The episode ends first."""
    qp.radius = 1.0
    fill(qp.ball_offset, 0.0)
    for i in range(len(qp.ball)):
        fill(qp.ball[i], 0.0)
    for i in range(len(qp.ends)):
        fill(qp.ends[i], 0.0)
    for row in range(qp.first_end, len(qp.upper)):
        qp.upper[row] = math.inf
