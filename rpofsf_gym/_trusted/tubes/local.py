"""Plan-local tubes: the recursion of `errors` along each plan, with its own slopes and gains.

Each step expands the model on the tube's own box, which gives the slopes and bounds what they miss.
So the model need be defined only where the tube is. Parameters, disturbances and signals are
states, so their generators follow the plan too.

Column 0 of the zonotope is its centre, which follows the model itself. It leaves the plan where a
piece of the parameters has other values than the plan's, or where the tube crosses a physical
bound. The true state never does, so the model is expanded only on the part of the box inside.
"""

import abc
from typing import ClassVar

import numpy as np

from ..._choices.generators import set_strains
from ..._native import (
    MachineCode,
    Matrix,
    Record,
    Vector,
    WideMatrix,
    WideVector,
    entry,
    machine_code,
    native,
    run,
)
from ..._native.lanes import blocks, lanes, wide
from ..._support.validation import Array
from ..ending import Ending
from ..intervals.expansion import Expansion, cut_to_domain
from ..intervals.subdivision import Subdivision, expand_in_parts
from ..model import SINGLE, SLACK, Model, with_box
from ..plan import Estimate, Plan, copy, copy_rows, fill
from .errors import (
    Errors,
    add_noise,
    command,
    correct,
    measure,
    predict_estimate,
    predict_state,
    round_command,
    stack,
    unstack,
)
from .frames import Frame, into_states
from .merging import Merger, merge
from .pieces import Pieces, count_pieces, start_piece
from .tube import Prover, Tube
from .zonotope import combine, half_width, larger

# When the zonotope holds this many steps' generators, and this many for each order of the
# expansion, the smaller half gives way to a box.
_STEPS_KEPT, _LEAST_KEPT = 16, 200
# In half-widths. On a single point a constant would do as well as the tangent.
TANGENT_REACH = 1e-6
# In half-widths. Sums of terms up to this size are rounded by far less than a cast to float32.
_LARGEST_TERMS = 2.0**12


class Closure(Record):
    """Proves the margins that last, from the errors at a plan's last step.

    Attributes:
        close: `(closure, plan) -> bool`. Widens `plan.lasting` to cover these errors.
        errors: The `count` columns of their rows `b`, `e` and `q`.
        centre: With `radius`, a box that holds the state.
    """

    close: MachineCode
    errors: WideMatrix
    count: int
    centre: Vector
    radius: Vector
    transient: ClassVar[tuple[str, ...]] = ("errors",)

    def __init__(self, model: Model, columns: int, close: MachineCode) -> None:
        self.close, self.errors = close, wide(2 * model.n + len(model.carried), columns)
        self.centre, self.radius = np.zeros(model.n), np.zeros(model.n)


class LocalTube(Tube):
    """Args:
    frame: How the model is expanded along plans.
    cell_counts: Into how many pieces the whole range of each parameter is cut.
    """

    is_local = True

    def __init__(
        self, ending: Ending, frame: Frame | None = None, cell_counts: Array | None = None
    ) -> None:
        super().__init__(ending)
        self.frame = frame or Frame(self.model, np.eye(self.model.n), self.model.order)
        self.cell_counts = np.ones(self.model.n) if cell_counts is None else cell_counts

    @abc.abstractmethod
    def closure(self, columns: int) -> Closure: ...

    def prover(self, horizon: int) -> "LocalProver":
        return LocalProver(self)


class LocalProver(Prover):
    """Attributes:
    process: The generators `E`, the axis-aligned ones first; and `sensor` likewise `F`.
        `process` ends with a column for each slanted remainder of the step at hand.
    moved: How far the physical bounds moved the point of the last expansion off the centre.
    most: The number of generators from which some are merged.
    """

    model: Model
    ending: Ending
    frame: Frame
    dynamics: Subdivision
    output: Subdivision
    pieces: Pieces
    closure: Closure
    process: Matrix
    sensor: Matrix
    errors: Errors
    following: Errors
    merger: Merger
    most: int
    rests: WideMatrix
    row: WideVector
    scratch: Vector
    moved: Vector
    transient = "rests", "row"

    def __init__(self, tube: LocalTube) -> None:
        self.model, self.frame = model, frame = tube.model, tube.frame
        self.ending, (self.dynamics, self.output) = tube.ending, frame.subdivisions()
        self.pieces, self.prove = Pieces(model, tube.cell_counts), machine_code(_prove)
        process = with_box(model.process_noise, model.allowance)
        # A plan brings its own range for each signal.
        process[model.signal_states, model.signal_states] = model.allowance[model.signal_states]
        self.process = np.pad(process, [(0, 0), (0, len(frame.slanted))])
        self.sensor = with_box(model.measurement_noise, model.reading_rounding)
        added = self.process.shape[1] + self.sensor.shape[1] + len(model.carried)
        self.most = max(_STEPS_KEPT * added, _LEAST_KEPT * frame.order)
        columns, half = self.most + added + 1, model.limits.half_width
        self.errors, self.following = Errors(model, columns), Errors(model, columns)
        self.closure, self.row = tube.closure(columns), wide(columns)
        sizes = np.concatenate([half[: model.n], half[: model.n + len(model.carried)]])
        self.merger, self.rests = Merger(1 / sizes, columns), wide(len(sizes), columns)
        self.scratch, self.moved = np.zeros(max(len(sizes), model.p)), np.zeros(model.n)


@entry
def _prove(prover: LocalProver, estimate: Estimate, plan: Plan) -> bool:
    fill(plan.lasting, 0.0)
    for k in range(plan.steps + 1):
        fill(plan.margins[k], 0.0)
    pieces = count_pieces(prover.pieces, estimate)
    if pieces > 1:
        _observe_by_tangents(prover, plan)
    for piece in range(pieces):
        start_piece(prover.pieces, estimate, piece, prover.errors)
        if not _cover_piece(prover, plan, pieces == 1):
            return False
    for i in range(prover.model.n):
        if prover.model.is_assumed[i]:
            plan.lasting[i] = plan.margins[plan.steps, i]
    return True


@native
def _observe_by_tangents(prover: LocalProver, plan: Plan) -> None:
    """One observer serves all pieces. Any slopes would do for it."""
    dynamics, output = prover.dynamics.whole, prover.output.whole
    for k in range(plan.steps):
        copy(plan.points[k], dynamics.point)
        copy(plan.points[k + 1], output.point)
        for i in range(len(dynamics.reach)):
            dynamics.reach[i] = TANGENT_REACH * prover.model.limits.half_width[i]
        copy(dynamics.reach, output.reach)
        expand_in_parts(prover.dynamics)
        expand_in_parts(prover.output)
        into_states(prover.frame, dynamics, prover.process, prover.scratch)
        copy_rows(dynamics.slope, plan.law.slopes[k], len(dynamics.slope))
        copy_rows(output.slope, plan.law.seen[k], len(output.slope))


@native
def _cover_piece(prover: LocalProver, plan: Plan, is_whole: bool) -> bool:
    """Widen the margins. If the piece `is_whole`, the observer gets the plant's own slopes."""
    model, law, errors, following = prover.model, plan.law, prover.errors, prover.following
    dynamics, output, n = prover.dynamics.whole, prover.output.whole, prover.model.n
    for k in range(plan.steps):
        # The first action is known exactly. Later ones are cast, or rounded to discrete actions.
        inexact = 1.0 if k > 0 else 0.0
        command(errors, law.feedback[k], law.slopes[max(k - 1, 0)])
        _widen_margins(prover, errors, plan.margins[k], inexact)
        round_command(errors, following, model.carried, inexact)

        _set_box(errors.state, errors.count, plan.points[k], 0, dynamics.point, dynamics.reach)
        _set_box(errors.input, errors.count, plan.points[k], n, dynamics.point, dynamics.reach)
        for j in range(n, len(dynamics.reach)):
            dynamics.reach[j] += inexact * model.cast_margins[j]
        if not _expand_inside(prover, prover.dynamics):
            return False
        into_states(prover.frame, dynamics, prover.process, prover.scratch)
        if is_whole:
            copy_rows(dynamics.slope, law.slopes[k], n)
        predict_state(errors, following, dynamics.slope)
        predict_estimate(errors, following, law.slopes[k])
        _add_process_noise(prover, following, plan.points[k + 1], plan.spreads[k + 1])

        _set_box(
            following.state, following.count, plan.points[k + 1], 0, output.point, output.reach
        )
        if not _expand_inside(prover, prover.output):
            return False
        if is_whole:
            copy_rows(output.slope, law.seen[k], model.p)
        measure(following, output.slope)
        _add_sensor_noise(prover, following, plan.points[k + 1], plan.level)
        correct(following, law.seen[k], law.observer[k])
        if not _rounds_harmlessly(
            prover, following, law.observer[k], _next_feedback(prover, plan, k)
        ):
            return False

        errors, following = following, errors
        if errors.count > prover.most and k + 1 < plan.steps:
            set_strains(prover.merger.ranking, law.feedback[k + 1], model.limits.half_width)
            _merge(prover, errors)
    return _hand_over(prover, errors, plan)


@native
def _expand_inside(prover: LocalProver, subdivision: Subdivision) -> bool:
    """Expand inside the physical bounds, and carry the value back along the slopes."""
    expansion, moved = subdivision.whole, prover.moved
    for i in range(len(moved)):
        moved[i] = cut_to_domain(expansion, i)
    is_bounded = expand_in_parts(subdivision)
    for i in range(len(moved)):
        for row in range(len(expansion.value) if moved[i] != 0 else 0):
            expansion.value[row] -= expansion.slope[row, i] * moved[i]
            expansion.remainder[row] += SINGLE * abs(expansion.slope[row, i] * moved[i])
        expansion.reach[i] += abs(moved[i])
    return is_bounded


@native
def _next_feedback(prover: LocalProver, plan: Plan, k: int) -> Matrix:
    if k + 1 < plan.steps:
        return plan.law.feedback[k + 1]
    return prover.ending.law.feedback[prover.ending.entries[plan.course.region]]


@native
def _rounds_harmlessly(prover: LocalProver, errors: Errors, gain: Matrix, feedback: Matrix) -> bool:
    """Huge gains could cancel in the recursion, and yet not in the backup's own rounded sums."""
    half_widths, n, widths = prover.model.limits.half_width, prover.model.n, prover.scratch
    is_harmless = True
    for j in range(prover.model.p):
        widths[j] = half_width(errors.innovation[j], errors.count)
    for i in range(n):
        is_harmless = is_harmless and _size_of(gain[i], widths) <= _LARGEST_TERMS * half_widths[i]
    for i in range(n):
        widths[i] = half_width(errors.estimate[i], errors.count)
        is_harmless = is_harmless and widths[i] <= _LARGEST_TERMS * half_widths[i]
    for j in range(len(feedback)):
        is_harmless = (
            is_harmless and _size_of(feedback[j], widths) <= _LARGEST_TERMS * half_widths[n + j]
        )
    return is_harmless


@native
def _size_of(weights: Vector, widths: Vector) -> float:
    size = 0.0
    for i in range(len(weights)):
        size += abs(weights[i]) * widths[i]
    return size


@native
def _widen_margins(prover: LocalProver, errors: Errors, margins: Vector, inexact: float) -> None:
    model, n, count = prover.model, prover.model.n, errors.count
    for row in range(len(margins)):
        generators = prover.row
        if row < n + model.m:
            generators = errors.state[row] if row < n else errors.input[row - n]
        else:
            combine(generators, False, 1.0, model.limits.rows[row], 0, errors.state, count)
            combine(generators, True, 1.0, model.limits.rows[row], n, errors.input, count)
        width = SLACK * half_width(generators, count) + inexact * model.cast_margins[row]
        margins[row] = larger(margins[row], width)


@native
def _set_box(
    part: WideMatrix, count: int, planned: Vector, first: int, centre: Vector, radius: Vector
) -> None:
    """The box around some errors' true values, as the entries from `first` on."""
    for i in range(len(part)):
        offset = part[i, 0]
        centre[first + i] = planned[first + i] + offset
        blur = 2.0**-51 * abs(centre[first + i]) if offset != 0 else 0.0
        radius[first + i] = SLACK * half_width(part[i], count) - abs(offset) + blur


@native
def _add_process_noise(
    prover: LocalProver, errors: Errors, planned: Vector, spreads: Vector
) -> None:
    model, dynamics, box = prover.model, prover.dynamics.whole, prover.scratch
    for i in range(model.n):
        errors.state[i, 0], box[i] = dynamics.value[i] - planned[i], dynamics.remainder[i]
        for j in range(model.n, len(planned)):
            box[i] += abs(dynamics.slope[i, j]) * model.cast_margins[j]
    for k in range(len(spreads)):
        errors.state[model.signal_states[k], 0] = 0.0
        box[model.signal_states[k]] += spreads[k]
    add_noise(errors, errors.state, prover.process, box)


@native
def _add_sensor_noise(prover: LocalProver, errors: Errors, planned: Vector, level: float) -> None:
    model, output, box = prover.model, prover.output.whole, prover.scratch
    run(model.output.value, planned, box)
    for j in range(model.p):
        errors.innovation[j, 0] = output.value[j] - box[j]
        box[j] = output.remainder[j] + reading_rounding(model, output, j, level)
    add_noise(errors, errors.innovation, prover.sensor, box)


@native
def reading_rounding(model: Model, output: Expansion, j: int, level: float) -> float:
    """What a float32 observation can lose of output `j`, on the box that it was expanded on."""
    largest = abs(output.value[j]) + output.remainder[j]
    for i in range(model.n):
        largest += abs(output.slope[j, i]) * output.reach[i]
    return max(SINGLE * largest, level * model.reading_growth[j])


@native
def _merge(prover: LocalProver, errors: Errors) -> None:
    stacked, centre = prover.closure.errors, prover.scratch
    stack(errors, stacked)
    _shear(stacked, prover.model.n, errors.count, 1.0)
    for row in range(len(stacked)):
        centre[row], stacked[row, 0] = stacked[row, 0], 0.0
    count = merge(prover.merger, stacked, errors.count, prover.most // 2, prover.rests)
    for row in range(len(stacked)):
        stacked[row, count], stacked[row, 0] = stacked[row, 0], centre[row]
    errors.count = count + 1
    _shear(stacked, prover.model.n, errors.count, -1.0)
    unstack(stacked, errors)


@native
def _shear(stacked: WideMatrix, n: int, count: int, sign: float) -> None:
    """From the rows `b` to `d = b + e`, or back. A box in `b` would put the noise of a sensor,
    which moves only the estimate, on the state too."""
    for i in range(n):
        for block in range(blocks(count)):
            stacked[i, lanes(block)] += sign * stacked[n + i, lanes(block)]


@native
def _hand_over(prover: LocalProver, errors: Errors, plan: Plan) -> bool:
    closure, margins = prover.closure, plan.margins[plan.steps]
    for i in range(prover.model.n):
        margins[i] = larger(margins[i], SLACK * half_width(errors.state[i], errors.count))
    _set_box(errors.state, errors.count, plan.points[plan.steps], 0, closure.centre, closure.radius)
    stack(errors, closure.errors)
    closure.count = errors.count
    return plan.course.steps < 0 or run(closure.close, closure, plan)
