"""The local tube of plans that end in a standstill: one input, held from then on, with no feedback.

That input may lie on its limit. Under it each state is one of five kinds:

- *still*: the graph gives it back unchanged, and it has no noise. An allowance for rounding would
  add up for ever, so this is read off the operations. A signal counts too, since its box at the
  plan's last step holds all its later values;
- *free*: it has no limit, and no other kind of state depends on it;
- *fading*, as a speed under friction: it has no noise, and stays zero once all such states are;
- *coasting*, as a position: it has no noise, and is still once the fading states are zero;
- *settling*: any other.

Each plan needs a box that the last three never leave. For the settling states, the model's
expansion on it must lie inside, side by side. A side also holds if it lies on a physical bound, or
if the fastest drift on the box cannot reach it before the episode ends. For the fading states `v`
within `p` of zero, with slopes on the box of at most `G` for themselves and `H` for the coasting
states `x`,

    G p <= rate p        gives        |v_k| <= rate^k p,   |x_k - x_0| <= H p / (1 - rate)

A plant coasts mostly one way. If the slope of `v_j` in itself is from 0 to `g`, and all else adds
at most `o rate^k` to its step, then the positive parts of `v_j` add up to at most

    (max(v_j at the start, 0) + o / (1 - rate)) / (1 - g)

and the negative parts likewise. With the signs of the slopes `H`, that bounds each side by itself.
"""

import functools
import itertools
import math

import numpy as np

from ..._choices.kinds import fading_states, settled_boxes
from ..._model.graph import Graph
from ..._model.structure import held_input
from ..._native import Indices, Matrix, Vector, entry, machine_code, native
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..ending import Ending
from ..intervals.expansion import Expansion, around, around_within, cut_to_domain, expand
from ..intervals.tape import Enclosure, Tape, output_bounds, propagate
from ..model import SINGLE, SLACK, Model
from ..plan import Plan, zero_law
from .clamps import held_at_zero
from .frames import Frame
from .local import Closure, LocalTube

STILL, FREE, FADING, COASTING, SETTLING = range(5)
_ROUNDS, _PLAIN_ROUNDS = 40, 8
# Each guess at the box is this much wider than the last one needed.
_SPARE = 1.05


def kinds_of(model: Model, inputs: Array) -> Indices:
    return kinds_and_box(model, inputs)[0]


def kinds_and_box(model: Model, inputs: Array) -> tuple[Indices, Array]:
    """A clamp may hold only once a lag has settled, as a brake does. So this is the first of some
    boxes of states in which any are fading."""
    boxes = settled_boxes(model.system, model.dynamics.graph, inputs)
    found = ((_kinds_within(model, inputs, box), box) for box in boxes)
    first = next(found)
    return next((each for each in itertools.chain([first], found) if FADING in each[0]), first)


def _kinds_within(model: Model, inputs: Array, box: Array) -> Indices:
    n, graph = model.n, model.dynamics.graph
    is_quiet, held = ~model.process_noise.any(axis=1), held_input(graph, inputs)
    is_still = (held.is_unchanged & is_quiet) | model.system.stands_for("s")
    is_free = np.isinf(model.limits.box)[:, :n].all(axis=0) & ~model.limits.reads[:n]
    is_free &= (model.slides[:n] & ~is_still) & (model.is_assumed == 0)
    for _ in range(n):
        is_free &= ~held.reads[~is_free].any(axis=0)
    may_fade = is_quiet & ~is_still & ~is_free & np.isinf(box[0])
    is_fading = may_fade & fading_states(
        functools.partial(held_at_zero, model, inputs, box), may_fade
    )
    at_rest = held_at_zero(model, inputs, box, is_fading)
    is_fading = is_fading & at_rest.is_zero[is_fading].all()
    is_coasting = at_rest.is_unchanged & is_quiet & ~is_fading & is_fading.any()
    return np.select([is_still, is_free, is_fading, is_coasting], range(4), SETTLING)


class StillTube(LocalTube):
    """`home` is any state, with the input to hold. Along plans each axis is cut into `splits`."""

    def __init__(self, model: Model, home: Array, splits: Array | None = None) -> None:
        n, inputs = model.n, home[model.n :]
        exact = model.actions if model.is_discrete else inputs.astype(np.float32)[None]
        if not (exact == inputs).all(axis=1).any():
            raise CertificateError(
                "the input of a standstill must be an action, or exact in float32"
            )
        metric = np.diag(1 / model.limits.half_width[:n])
        ending = Ending(model, home[None], zero_law(model, 1), metric[None])
        ending.is_free, ending.is_exact = np.arange(len(home)) < n, True
        ending.limits = model.exact_limits.for_any_margin()
        ending.widest, ending.boxes[:, :, n:] = ending.limits.widest, [[-np.inf], [np.inf]]
        super().__init__(ending, Frame(model, np.eye(n), model.order, splits))
        self.kinds, box = kinds_and_box(model, inputs)
        low, high = ending.boxes[0, :, :n]
        ending.boxes[0, :, :n] = np.maximum(low, box[0]), np.minimum(high, box[1])
        ending.is_adrift = self.kinds == FREE
        if (self.kinds == FADING).any():
            # Slopes bound differences only if the model is continuous.
            model.dynamics.cells()
            self.slopes = Tape(Graph(model.dynamics.jacobian()))
        self.steady_margins = (abs(model.limits.rows[:, :n]) @ model.process_box)[None]
        self.course_margins, self.constants = self.steady_margins[0], {}

    def closure(self, columns: int) -> Closure:
        return _InvariantBox(self, columns)


class _InvariantBox(Closure):
    """The box is `step.point +- step.reach`, as far as that is physical. `steepest` has the
    largest slopes on it, and `spreads` what all else adds to each state's own step."""

    model: Model
    kinds: Indices
    noise: Vector
    step: Expansion
    spreads: Vector
    lead: float
    has_fading: bool
    slopes: Enclosure
    steepest: Matrix

    def __init__(self, tube: StillTube, columns: int) -> None:
        super().__init__(tube.model, columns, machine_code(_close))
        self.model, self.kinds, self.noise = tube.model, tube.kinds, tube.model.process_box
        self.step, self.has_fading = Expansion(tube.model.dynamics.expandable), FADING in tube.kinds
        self.spreads = np.zeros(tube.model.n)
        if self.has_fading:
            self.slopes, self.steepest = Enclosure(tube.slopes), np.zeros((len(self.kinds),) * 2)


@entry
def _close(box: _InvariantBox, plan: Plan) -> bool:
    """The course becomes the box, and the margins that last are those of the plan's last step."""
    step, rows, n, last = box.step, box.model.limits.rows, box.model.n, plan.margins[plan.steps]
    for i in range(len(step.point)):
        step.point[i] = plan.points[plan.steps, i] if i < n else plan.course.goal[i]
        step.reach[i] = last[i] if i < n else 0.0
        if i < n and box.kinds[i] == FREE:
            # The model must be defined wherever it drifts. It is affine in all but an angle.
            step.reach[i] = 3.1416 if box.model.is_angle[i] else 0.0
        elif i < n and box.kinds[i] == FADING:
            step.point[i], step.reach[i] = 0.0, SLACK * (abs(step.point[i]) + last[i]) + 1e-100
    if not _find_invariant_box(box, plan):
        return False
    for row in range(len(rows)):
        plan.lasting[row] = whole = 0.0
        for i in range(n):
            plan.lasting[row] += abs(rows[row, i]) * min(last[i], step.reach[i])
            whole += SLACK * abs(rows[row, i]) * step.reach[i]
        plan.course.extents[row] = whole - plan.lasting[row]
    for i in range(n):
        plan.course.centre[i] = step.point[i]
    return True


@native
def _find_invariant_box(box: _InvariantBox, plan: Plan) -> bool:
    for attempt in range(_ROUNDS):
        # States that feed each other creep up on their box, unless later guesses lead further.
        box.lead = _SPARE + max(attempt - _PLAIN_ROUNDS, 0) / _PLAIN_ROUNDS
        for i in range(len(box.kinds)):
            if box.kinds[i] == SETTLING:
                cut_to_domain(box.step, i)
        if not expand(box.step):
            return False
        # At most one of these widens the box, so that both judge the same one when it holds.
        if _settles(box, plan) and (not box.has_fading or _fades(box, plan)):
            return True
    return False


@native
def _settles(box: _InvariantBox, plan: Plan) -> bool:
    """Whether the settling states stay inside. If not, the box is widened."""
    step, is_invariant = box.step, True
    for i in range(len(box.kinds)):
        spread = step.remainder[i] + box.noise[i]
        for j in range(len(box.kinds)):
            spread += abs(step.slope[i, j]) * step.reach[j] if j != i else 0.0
        is_invariant = is_invariant and math.isfinite(spread)
        box.spreads[i] = spread
    for i in range(len(box.kinds)):
        if box.kinds[i] == SETTLING:
            below, above = _lacking(box, plan, i, -1.0), _lacking(box, plan, i, 1.0)
            if not below + above <= 0:
                _move_sides(step, i, below, above)
                is_invariant = False
    return is_invariant


@native
def _lacking(box: _InvariantBox, plan: Plan, i: int, side: float) -> float:
    """Zero if state `i` cannot leave through this side. Otherwise, about how far to move that."""
    step, steps = box.step, plan.course.steps
    point, reach, slope = step.point[i], step.reach[i], step.slope[i, i]
    if side * (point + side * reach) >= side * box.model.physical[1 if side > 0 else 0, i]:
        return 0.0
    moved = side * (step.value[i] - point)
    image = around(moved, SLACK * (box.spreads[i] + abs(slope) * reach))[1]
    # A side that moves out takes a share of its image along.
    lacking = (image - reach) / max(1 - abs(slope), 1e-6)
    if steps < math.inf:
        drift = around(moved, SLACK * (box.spreads[i] + abs(slope - 1) * reach))[1]
        start = around(side * (plan.points[plan.steps, i] - point), plan.margins[plan.steps, i])[1]
        lacking = min(lacking, start + SLACK * steps * max(drift, 0.0) - reach)
    return 0.0 if lacking <= 0 else box.lead * lacking


@native
def _fades(box: _InvariantBox, plan: Plan) -> bool:
    """Whether the fading states decay, and the coasting ones stay inside."""
    reach, n, rate, holds = box.step.reach, len(box.kinds), 0.0, True
    _enclose_slopes(box)
    for i in range(n):
        if box.kinds[i] == FADING:
            moved, own = _moved_by_fading(box, i), min(box.steepest[i, i], 1 - 1e-6)
            # The others may use up half of what the state's own decay leaves.
            needed = 2 * (moved - own * reach[i]) / (1 - own)
            rate = max(rate, moved / reach[i])
            if not needed <= reach[i]:
                reach[i], holds = _SPARE * needed, False
    for i in range(n if holds and rate < 1 else 0):
        if box.kinds[i] == COASTING:
            below, above = _overrun(box, plan, i, -1.0, rate), _overrun(box, plan, i, 1.0, rate)
            if not below + above <= 0:
                _move_sides(box.step, i, _SPARE * below, _SPARE * above)
                holds = False
    return holds and rate < 1


@native
def _overrun(box: _InvariantBox, plan: Plan, i: int, side: float, rate: float) -> float:
    """How far coasting may take state `i` past this side of the box; zero if it stays inside."""
    step, allowance, size = box.step, box.model.allowance[i], len(box.step.point)
    first, way = _moved_by_fading(box, i), 0.0
    for j in range(len(box.kinds)):
        if box.kinds[j] == FADING:
            low, high = output_bounds(box.slopes, i * size + j)
            way += max(high, 0.0) * _sum_of_parts(box, plan, j, side, rate)
            way += max(-low, 0.0) * _sum_of_parts(box, plan, j, -side, rate)
    way = min(first / (1 - rate), (1 + SINGLE) * way) + allowance / (1 - rate)
    # Rounding a sum loses at most the allowance, and at most the term that was added.
    rounding = math.sqrt(allowance + SINGLE * abs(step.point[i]))
    rounding *= math.sqrt(first + allowance) / (1 - math.sqrt(rate))
    start = side * (plan.points[plan.steps, i] - step.point[i])
    furthest = around(start, SLACK * (plan.margins[plan.steps, i] + way + rounding))[1]
    return 0.0 if furthest <= step.reach[i] else furthest - step.reach[i]


@native
def _sum_of_parts(box: _InvariantBox, plan: Plan, j: int, sign: float, rate: float) -> float:
    """Over all steps, of the part of the fading state `j` that has this sign."""
    reach, own = box.step.reach[j], box.steepest[j, j]
    # A slope below zero turns the sign, and so counts with all else.
    turned = max(-output_bounds(box.slopes, j * len(box.step.point) + j)[0], 0.0)
    others = (1 + SINGLE) * turned * reach
    for k in range(len(box.kinds)):
        others += (
            box.steepest[j, k] * box.step.reach[k] if box.kinds[k] == FADING and k != j else 0.0
        )
    start = around(sign * plan.points[plan.steps, j], plan.margins[plan.steps, j])[1]
    return min(reach / (1 - rate), (max(start, 0.0) + others / (1 - rate)) / (1 - own))


@native
def _move_sides(step: Expansion, i: int, below: float, above: float) -> None:
    step.point[i] += (above - below) / 2
    step.reach[i] += (above + below) / 2
    step.reach[i] += 1e-6 * step.reach[i] + 2.0**-50 * abs(step.point[i])


@native
def _enclose_slopes(box: _InvariantBox) -> None:
    step, slopes = box.step, box.slopes
    for i in range(len(step.point)):
        slopes.low[i], slopes.high[i] = around_within(
            box.model.physical, i, step.point[i], step.reach[i]
        )
    propagate(slopes)
    for i in range(len(box.kinds)):
        for j in range(len(box.kinds)):
            low, high = output_bounds(slopes, i * len(step.point) + j)
            # A state that is kept in float32 is rounded in proportion to its size.
            box.steepest[i, j] = (1 + SINGLE) * max(-low, high)


@native
def _moved_by_fading(box: _InvariantBox, i: int) -> float:
    moved = 0.0
    for j in range(len(box.kinds)):
        moved += box.steepest[i, j] * box.step.reach[j] if box.kinds[j] == FADING else 0.0
    return moved
