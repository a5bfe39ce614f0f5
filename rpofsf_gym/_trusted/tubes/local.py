"""Plan-local tubes: the joint errors along each plan, with its own slopes and gains.

Until the handover the backup's observer is linear about the plan. With `A, B, C` the slopes at a
step, `K, L` its gains, and remainders `a, c` that `expand` bounds on the tube's own box:

    u  = K (d - e)                      the input less the plan's
    d+ = A d + B u + E w + a            the state less the plan's
    p  = A e + E w + a                  the error of the observer's prediction
    e+ = p - L (C p + F v + c)          corrected with the newest measurement

`(d, e)` lies in a zonotope, which these maps carry exactly. So the model need be defined only
where the plan's tube is. Parameters and disturbances are states, so their generators follow the
plan too. From the handover on, the ending's gains and bounds take over.

With several `pieces`, the plant's slopes are those of a middle course and the observer's are the
plan's. Then `p` gains `(A - A') d + (B - B') u`, and the innovation `(C - C') d+`. Discrete
actions are as in `joint`, with `S` the last step's `B'`.
"""

import abc

import numpy as np

from ..._choices.generators import set_strains
from ..._native import Matrix, Stack, Vector, WideMatrix, WideVector, entry, machine_code, native
from ..._native.lanes import wide
from ..._support.validation import Array
from ..intervals.expansion import Expansion, expand
from ..model import SINGLE, SLACK, Model, with_box
from ..plan import Estimate, Plan, Transition, copy, copy_rows
from .budget import Budget, close_budget
from .frames import Frame, into_states
from .lasting import LastingBounds, meets, widen_lasting
from .merging import Merger, merge
from .pieces import Pieces, cut_up, gap_between, observe_middle, start_piece, steer
from .pushes import Pushes, add_pushes
from .tube import Prover, Tube
from .zonotope import add_rows, clear, half_width, larger

# When the zonotope holds this many steps' generators, and this many at all, the smaller half gives
# way to a box.
_STEPS_KEPT, _LEAST_KEPT = 16, 200


class LocalTube(Tube):
    """Each kind of ending has a subclass, which bounds the errors from the handover on."""

    is_local = True
    lasting: LastingBounds
    # `S` for each region. It is zero where the ending rounds nothing.
    carries: Array | None = None
    # Only a tube with a single piece may have one that is not the states' own.
    frame: Frame | None = None

    def prover(self, horizon: int) -> "LocalProver":
        model = self.model
        frame = self.frame or Frame(model, np.eye(model.n), model.order)
        prover = LocalProver(model, frame, self.lasting, horizon)
        prover.carries = np.zeros((1, model.n, model.m)) if self.carries is None else self.carries
        return prover

    def carry(self, plan: Plan, step: int) -> Array | None:
        if step < plan.handover:
            return plan.slopes[step - 1, :, self.model.n :]
        return None if self.carries is None else self.carries[plan.region]

    def feedback(self, plan: Plan, step: int) -> Array:
        return plan.feedback[step] if step < plan.handover else super().feedback(plan, step)

    @abc.abstractmethod
    def observe_later(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        """`observe`, from the handover on."""

    def observe(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        if step >= plan.handover:
            return self.observe_later(plan, step, points, deviation, transition)
        model = self.model
        moved = (
            transition.action - points[0, model.n :]
            if model.is_discrete
            else plan.feedback[step] @ deviation
        )
        prediction = plan.slopes[step] @ np.append(deviation, moved)
        planned = model.output.value.at(points[1, : model.n])
        innovation = transition.next_measurement - planned - plan.seen[step] @ prediction
        return np.asarray(prediction + plan.observer[step] @ innovation)


class LocalProver(Prover):
    """Each array of generators has a row per quantity, of which the first `count` columns hold.

    Attributes:
        errors: Rows `d`, `u`, `e` and any steady pushes; and `following` the same after the step.
        innovations: Rows `C p + F v + c`.
        process: `E` with its axis-aligned columns first, as a diagonal; and `sensor` `F`.
            `process` ends with a column for each slanted remainder of the step at hand.
        carry: This step's `S`, and `owed` a bound on `S q`.
    """

    model: Model
    frame: Frame
    lasting: LastingBounds
    dynamics: Expansion
    output: Expansion
    process: Matrix
    sensor: Matrix
    errors: WideMatrix
    following: WideMatrix
    innovations: WideMatrix
    row: WideVector
    merger: Merger
    box: Vector
    peaks: Vector
    most: int
    carries: Stack
    carry: Matrix
    owed: Vector
    pieces: Pieces
    pushes: Pushes
    has_pushes: bool
    budget: Budget
    has_budget: bool
    transient = "errors", "following", "innovations", "row"

    def __init__(self, model: Model, frame: Frame, lasting: LastingBounds, horizon: int) -> None:
        n, half = model.n, model.limits.half_width
        self.model, self.lasting, self.prove = model, lasting, machine_code(_prove)
        self.frame = frame
        self.dynamics, self.output = Expansion(frame.dynamics), Expansion(frame.output)
        process = with_box(model.process_noise, model.allowance)
        self.process = np.pad(process, [(0, 0), (0, len(frame.slanted))])
        self.sensor = with_box(model.measurement_noise, model.reading_rounding)
        self.carry, self.owed = np.zeros((n, model.m)), np.zeros(n)
        added = self.process.shape[1] + self.sensor.shape[1] + 2 * len(model.carried)
        self.most = max(_STEPS_KEPT * added, _LEAST_KEPT)
        self.pieces, columns = Pieces(model, lasting.cells, horizon), self.most + added + 1
        self.errors, self.following = (wide(lasting.responses.shape[1], columns) for _ in range(2))
        self.innovations, self.row = wide(model.p, columns), wide(columns)
        weights = np.concatenate([1 / half[:n], np.zeros(model.m), 1 / half[:n]])
        self.merger = Merger(np.pad(weights, (0, len(self.errors) - len(weights))), columns)
        self.box = np.zeros(lasting.deviations.shape[1])
        self.peaks = np.zeros(len(model.limits.rows) + n)


@entry
def _prove(prover: LocalProver, estimate: Estimate, plan: Plan) -> bool:
    if not (prover.hands_over_early or plan.handover == plan.steps):
        return False
    for row in range(len(plan.lasting)):
        plan.lasting[row] = 0.0
        for k in range(plan.handover + 1):
            plan.margins[k, row] = 0.0
    cut_up(prover.pieces, estimate, plan, prover.dynamics, prover.output)
    for piece in range(prover.pieces.total):
        start_piece(prover.pieces, estimate, plan, piece)
        if not _widen_for_piece(prover, plan):
            return False
    for i in range(prover.model.n):
        if prover.model.is_assumed[i]:
            plan.lasting[i] = plan.margins[plan.handover, i]
    for k in range(plan.handover, plan.steps + 1):
        copy(plan.lasting, plan.margins[k])
    return True


@native
def _widen_for_piece(prover: LocalProver, plan: Plan) -> bool:
    """The zonotope lies around the piece's middle course, which for a single piece is the plan."""
    model, pieces, errors, following = prover.model, prover.pieces, prover.errors, prover.following
    n, size, count, reach = model.n, model.n + model.m, model.n, prover.dynamics.reach
    clear(errors, 0, count)
    for i in range(n):
        errors[i, i] = errors[size + i, i] = reach[i] = pieces.radius[i]
        prover.owed[i] = 0.0
    for k in range(plan.handover):
        steer(pieces, plan, k)
        _bound_rows(prover, errors, count, plan, k)
        copy(pieces.point, prover.dynamics.point)
        for j in range(len(model.carried) if k > 0 else 0):
            reach[n + j] += 2 * model.carried[j]
        if not expand(prover.dynamics):
            return False
        into_states(prover.frame, prover.dynamics, prover.process, pieces.prediction)
        if pieces.total == 1:
            copy_rows(prover.dynamics.slope, plan.slopes[k], n)
        count = _predict(prover, errors, following, count, plan, k)
        if len(model.carried) > 0 and k > 0:
            count = _round(prover, following, count, plan, k)
        for i in range(n):
            pieces.point[i] = (
                prover.dynamics.value[i] if pieces.total > 1 else plan.points[k + 1, i]
            )
            reach[i] = SLACK * (half_width(following[i], count) + prover.owed[i])
        copy(pieces.point, prover.output.point)
        copy(reach, prover.output.reach)
        if not expand(prover.output):
            return False
        if pieces.total == 1:
            copy_rows(prover.output.slope, plan.seen[k], model.p)
        count = _correct(prover, following, count, plan, k)
        errors, following = following, errors
        if count > prover.most and k + 1 < plan.handover:
            set_strains(prover.merger.ranking, plan.feedback[k + 1], model.limits.half_width)
            count = merge(prover.merger, errors, count, prover.most // 2, following)
    return _hand_over(prover, errors, count, plan)


@native
def _hand_over(prover: LocalProver, errors: WideMatrix, count: int, plan: Plan) -> bool:
    """From here on the errors count from the plan again, so the middle course is a generator."""
    pieces, n, size, radius = prover.pieces, prover.model.n, len(plan.goal), prover.output.reach
    clear(errors, count, count + 1)
    for i in range(n):
        errors[i, count] = pieces.point[i] - plan.points[plan.handover, i]
        errors[size + i, count] = errors[i, count] - pieces.deviation[i]
        reach = radius[i] + SLACK * abs(errors[i, count])
        plan.margins[plan.handover, i] = larger(plan.margins[plan.handover, i], reach)
    if prover.has_budget:
        return close_budget(prover.budget, plan, radius, errors, count, prover.row)
    if prover.has_pushes and not add_pushes(
        prover.pushes, plan, pieces.point, radius, errors, count, prover.box
    ):
        return False
    lasting, is_met = prover.lasting, False
    for i in range(n if lasting.is_split else 0):
        for c in range(count + 1):
            errors[i, c] -= errors[size + i, c]
    for cell in range(len(lasting.cells)):
        if meets(lasting, cell, pieces.point, radius):
            widen_lasting(
                lasting, cell, errors, count + 1, plan, prover.row, prover.box, prover.peaks
            )
            is_met = True
    return is_met


@native
def _bound_rows(prover: LocalProver, errors: WideMatrix, count: int, plan: Plan, k: int) -> None:
    """Set `u` and its reach, and widen the margins. Only later actions are rounded unchecked."""
    model, n, size, reach = prover.model, prover.model.n, len(plan.goal), prover.dynamics.reach
    for row in range(len(plan.lasting)):
        cast = model.cast_margins[row] if k > 0 else 0.0
        if n <= row < size:
            add_rows(errors[row], 0.0, 1.0, plan.feedback[k, row - n], errors, 0, n, count)
            add_rows(errors[row], 1.0, -1.0, plan.feedback[k, row - n], errors, size, n, count)
            reach[row] = SLACK * half_width(errors[row], count) + cast
        if row < size:
            width, offset = reach[row], prover.pieces.point[row] - plan.points[k, row]
        else:
            add_rows(prover.row, 0.0, 1.0, model.limits.rows[row], errors, 0, size, count)
            width, offset = SLACK * half_width(prover.row, count) + cast, 0.0
            for i in range(n if model.is_discrete else 0):
                width += SLACK * abs(model.limits.rows[row, i]) * prover.owed[i]
            for i in range(size if prover.pieces.total > 1 else 0):
                offset += model.limits.rows[row, i] * (prover.pieces.point[i] - plan.points[k, i])
        plan.margins[k, row] = larger(plan.margins[k, row], width + SLACK * abs(offset))


@native
def _predict(
    prover: LocalProver, errors: WideMatrix, following: WideMatrix, count: int, plan: Plan, k: int
) -> int:
    """`d+`, and `p` in the place of `e`. Returns the new count."""
    model, slope, noise = prover.model, prover.dynamics.slope, prover.process
    n, size, pieces = model.n, model.n + model.m, prover.pieces
    for i in range(n):
        add_rows(following[i], 0.0, 1.0, slope[i], errors, 0, size, count)
        believed = plan.slopes[k, i]
        add_rows(following[size + i], 0.0, 1.0, believed, errors, size, n, count)
        if pieces.total > 1:
            gap = gap_between(pieces, slope[i], believed)
            add_rows(following[size + i], 1.0, 1.0, gap, errors, 0, size, count)
        for c in range(noise.shape[1]):
            following[i, count + c] = following[size + i, count + c] = noise[i, c]
        remainder = prover.dynamics.remainder[i]
        for j in range(n, size):
            remainder += abs(slope[i, j]) * model.cast_margins[j]
        following[i, count + i] = following[size + i, count + i] = noise[i, i] + remainder
    return count + noise.shape[1]


@native
def _round(prover: LocalProver, following: WideMatrix, count: int, plan: Plan, k: int) -> int:
    """Add the generators of `q` and `q+`, and move on to the next `S`. Returns the new count."""
    model, slope, carry = prover.model, prover.dynamics.slope, prover.carry
    n, m, size = model.n, model.m, len(plan.goal)
    believed = plan.slopes[k]
    for i in range(n):
        for j in range(m):
            plant, own = slope[i, n + j], believed[i, n + j]
            for h in range(n):
                plant, own = plant - slope[i, h] * carry[h, j], own - believed[i, h] * carry[h, j]
            # The first action was exact, so it left no error.
            carried = model.carried[j]
            following[i, count + j] = plant * carried if k > 1 else 0.0
            following[size + i, count + j] = (plant - own) * carried if k > 1 else 0.0
    for i in range(n):
        prover.owed[i] = 0.0
        for j in range(m):
            is_last, carried = k + 1 == plan.handover, model.carried[j]
            carry[i, j] = prover.carries[plan.region, i, j] if is_last else believed[i, n + j]
            following[i, count + m + j] = (carry[i, j] - slope[i, n + j]) * carried
            following[size + i, count + m + j] = (believed[i, n + j] - slope[i, n + j]) * carried
            prover.owed[i] += abs(carry[i, j]) * carried
    return count + 2 * m


@native
def _correct(prover: LocalProver, errors: WideMatrix, count: int, plan: Plan, k: int) -> int:
    """`e+` from `p`. Returns the new count."""
    model, output, noise = prover.model, prover.output, prover.sensor
    n, size, total = model.n, model.n + model.m, count + noise.shape[1]
    pieces, gain, level = prover.pieces, plan.observer[k], plan.level
    clear(errors, count, total)
    if pieces.total > 1:
        observe_middle(pieces, plan, k, output.value)
    for j in range(model.p):
        missed = output.remainder[j]
        believed = plan.seen[k, j]
        add_rows(prover.innovations[j], 0.0, 1.0, believed, errors, size, n, count)
        if pieces.total > 1:
            gap = gap_between(pieces, output.slope[j], believed)
            add_rows(prover.innovations[j], 1.0, 1.0, gap, errors, 0, n, count)
            for i in range(n):
                missed += abs(gap[i]) * prover.owed[i]
        for c in range(noise.shape[1]):
            prover.innovations[j, count + c] = noise[j, c]
        reading = abs(output.value[j]) + output.remainder[j]
        for i in range(n):
            reading += abs(output.slope[j, i]) * output.reach[i]
        rounding = max(SINGLE * reading, level * model.reading_growth[j])
        prover.innovations[j, count + j] += missed + rounding
    for i in range(n):
        add_rows(errors[size + i], 1.0, -1.0, gain[i], prover.innovations, 0, model.p, total)
    return total
