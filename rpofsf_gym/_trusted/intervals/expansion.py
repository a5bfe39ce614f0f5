"""A function near a point, to first order, with a bound on the remainder.

For every `z` within `reach` of `point`, and for `f` as the reals or as float64 would compute it:

    |f(z) - value - slope (z - point)| <= remainder

Each node of the graph is its own linearisation plus a residual. The residuals travel to the
outputs through the linearised graph, so with `adjoint = d output / d node` at the point,

    remainder = sum over the nodes of |adjoint| * residual

A residual needs to know how far its node's arguments deviate. That is their own linear part,
`|tangent| @ reach`, plus their `slip`, the earlier residuals carried along by magnitudes.
Cancellation in a Runge-Kutta step or a mass matrix is thus kept, where intervals would lose it.
"""

import math
import operator

import casadi as ca
import numpy as np

from ..._model.graph import Graph
from ..._model.structure import dependence, linear_weights
from ..._native import (
    Indices,
    Matrix,
    Record,
    Vector,
    WideMatrix,
    WideStack,
    WideVector,
    entry,
    machine_code,
    native,
)
from ..._native.lanes import LANES, blocks, filled, lanes, marked, summed, wide
from ..._support.symbolic import Shared
from .operations import COMMON, WAVES, common_operation, other_operation, wave_operation
from .rules import ROUNDING, TINY
from .tape import Enclosure, Tape, propagate

# Room for the few float64 products in which a value or a slope is then used.
DOUBLE = 2.0**-40
AFFINE, IS_COMMON, IS_WAVE, IS_OTHER = range(4)
_KINDS = dict.fromkeys(COMMON, IS_COMMON) | dict.fromkeys(WAVES, IS_WAVE)
_EXACT = "ASSIGN NEG TWICE LT LE EQ NE NOT AND OR SIGN COPYSIGN FABS FMIN FMAX IF_ELSE_ZERO"


class Expandable(Record, Shared):
    """A tape, with what is fixed about each operation.

    Attributes:
        kinds: `AFFINE`, `IS_COMMON`, `IS_WAVE` or `IS_OTHER`.
        weights: The slopes of an affine operation.
        roundings: The relative error of two evaluations: ours, and the plant's.
        work: The number of pairs of an output and an operation that it needs.
        curved: The inputs that reach a nonlinear operation.
        is_argument: 1 for an operation that reaches one, or is one. Others need no tangent, since
            their span counts only toward the rounding.
        ancestors: From `starts[b]` on, the operations that the `b`-th block of outputs needs, the
            last first. `needed_by` has a bit for each output that does.
    """

    tape: Tape
    kinds: Indices
    weights: Matrix
    roundings: Vector
    curved: Indices
    is_argument: Indices
    ancestors: Indices
    starts: Indices
    needed_by: Indices
    needs_intervals: bool

    def __init__(self, graph: Graph) -> None:
        self.tape = tape = Tape(graph, fuse=False)
        exact = {getattr(ca, f"OP_{name}") for name in _EXACT.split()}
        nodes = [graph.nodes[k] for k in tape.order if graph.nodes[k].arguments]
        kinds, weights = [], []
        for node in nodes:
            slopes = linear_weights(graph, node)
            kinds.append(AFFINE if slopes else _KINDS.get(node.operation, IS_OTHER))
            weights.append((*(slopes or ()), 0.0, 0.0)[:2])
        self.kinds, self.weights = np.array(kinds, int), np.array(weights).reshape(-1, 2)
        self.roundings = np.array([2 * ROUNDING * (node.operation not in exact) for node in nodes])
        self.curved = np.flatnonzero(dependence(graph)[1].any(axis=0))
        self.needs_intervals = IS_OTHER in kinds

        first = len(tape) - len(nodes)
        needed = np.zeros((len(tape), LANES * blocks(len(tape.outputs))), bool)
        needed[tape.outputs, np.arange(len(tape.outputs))] = True
        is_argument = np.append(np.zeros(first, bool), self.kinds != AFFINE)
        for node, (_, i, j, _) in reversed(list(enumerate(tape.operations, first))):
            needed[[i, j]] |= needed[node]
            is_argument[[i, j]] |= is_argument[node]
        self.is_argument = is_argument[first:]
        parts = [needed[:, lanes(b)] for b in range(blocks(len(tape.outputs)))]
        lists = [first + np.flatnonzero(part[first:].any(axis=1))[::-1] for part in parts]
        self.ancestors = np.concatenate([np.zeros(0, int), *lists])
        self.starts = np.cumsum([0, *map(len, lists)])
        flags = np.vstack([np.zeros((0, LANES)), *map(operator.getitem, parts, lists)])
        self.needed_by, self.work = flags @ 2 ** np.arange(LANES), int(flags.sum())


class Expansion(Record):
    """The caller sets `point` and `reach`, and `expand` sets `value`, `slope` and `remainder`.

    `curved_reach` has the `curved` entries of `reach`. The other arrays have an entry for each
    node, and `adjoints` has that for each block of outputs.
    """

    function: Expandable
    point: Vector
    reach: Vector
    value: Vector
    slope: Matrix
    remainder: Vector
    curved_reach: WideVector
    totals: WideVector
    values: Vector
    partials: Matrix
    tangents: WideMatrix
    spans: Vector
    slips: Vector
    residuals: Vector
    adjoints: WideStack
    intervals: Enclosure
    transient = (
        "point", "reach", "value", "slope", "remainder", "curved_reach", "totals",
        "values", "partials", "tangents", "spans", "slips", "residuals", "adjoints",
    )  # fmt: skip

    def __init__(self, function: Expandable) -> None:
        tape, nodes = function.tape, len(function.tape)
        self.function, self.intervals = function, Enclosure(tape)
        self.point, self.reach = np.zeros(tape.n_inputs), np.zeros(tape.n_inputs)
        self.value, self.remainder = np.zeros(len(tape.outputs)), np.zeros(len(tape.outputs))
        self.slope = np.zeros((len(tape.outputs), tape.n_inputs))
        self.values = self.intervals.low.copy()
        self.spans, self.slips, self.residuals = (np.zeros(nodes) for _ in range(3))
        self.partials = np.zeros((nodes, 2))
        self.partials[nodes - len(function.weights) :] = function.weights
        self.tangents = wide(nodes, len(function.curved))
        self.tangents[function.curved, np.arange(len(function.curved))] = 1.0
        self.adjoints = wide(blocks(len(tape.outputs)), nodes, LANES)
        self.curved_reach, self.totals = wide(len(function.curved)), wide(len(tape.outputs))

    def at(self, point: Vector, reach: Vector | float) -> "Expansion":
        self.point[:], self.reach[:] = point, reach
        machine_code(expand)(self)
        return self


@entry
def expand(expansion: Expansion) -> bool:
    """Expand at `point`. False, with an infinite remainder, if the function may be undefined."""
    tape, point, reach = expansion.function.tape, expansion.point, expansion.reach
    intervals, adjoints = expansion.intervals, expansion.adjoints
    for i in range(len(point)):
        expansion.values[i], expansion.slips[i] = point[i], reach[i]
    # The other inputs count only toward the rounding, for which magnitudes do.
    for c in range(len(expansion.function.curved)):
        i = expansion.function.curved[c]
        expansion.spans[i], expansion.slips[i] = reach[i], 0.0
        expansion.curved_reach[c] = reach[i]
    if expansion.function.needs_intervals:
        for i in range(len(point)):
            intervals.low[i], intervals.high[i] = around(point[i], reach[i])
        propagate(intervals)
    _forward(expansion)
    carry_residuals(expansion)
    is_bounded = True
    for output in range(len(tape.outputs)):
        expansion.value[output] = expansion.values[tape.outputs[output]]
        size = abs(expansion.value[output])
        for i in range(len(point)):
            slope = expansion.slope[output, i] = adjoints[output // LANES, i, output % LANES]
            size += abs(slope) * (abs(point[i]) + reach[i])
        expansion.remainder[output] = expansion.totals[output] + DOUBLE * size
        if not expansion.remainder[output] < math.inf:
            expansion.remainder[output], is_bounded = math.inf, False
    return is_bounded


@native
def around(centre: float, radius: float) -> tuple[float, float]:
    """An interval that holds `centre +- radius`, although the sums are rounded."""
    radius += 2.0**-51 * (abs(centre) + radius) if radius > 0 else 0.0
    return centre - radius, centre + radius


@native
def _forward(expansion: Expansion) -> None:
    function, values, partials = expansion.function, expansion.values, expansion.partials
    tangents, spans, slips = expansion.tangents, expansion.spans, expansion.slips
    operations, first = function.tape.operations, len(values) - len(function.kinds)
    angle = sine = cosine = math.nan
    for k in range(len(operations)):
        node, kind = first + k, function.kinds[k]
        operation, i, j = operations[k, 0], operations[k, 1], operations[k, 2]
        a, b = values[i], values[j]
        if kind == AFFINE:
            slope_a, slope_b = partials[node, 0], partials[node, 1]
            value, residual = slope_a * a + slope_b * b, 0.0
        else:
            da, db = spans[i] + slips[i], spans[j] + slips[j]
            if kind == IS_COMMON:
                value, slope_a, slope_b, residual = common_operation(operation, a, b, da, db)
            elif kind == IS_WAVE:
                if a != angle:
                    angle, sine, cosine = a, math.sin(a), math.cos(a)
                value, slope_a, slope_b, residual = wave_operation(operation, sine, cosine, da)
            else:
                near_a, near_b = _near(expansion, i, da), _near(expansion, j, db)
                value, slope_a, slope_b, residual = other_operation(operation, a, b, near_a, near_b)
            partials[node, 0], partials[node, 1] = slope_a, slope_b
        span = 0.0 if function.is_argument[k] else abs(slope_a) * spans[i] + abs(slope_b) * spans[j]
        for c in range(blocks(len(function.curved)) if function.is_argument[k] else 0):
            tangent = slope_a * tangents[i, lanes(c)] + slope_b * tangents[j, lanes(c)]
            tangents[node, lanes(c)] = tangent
            span += summed(abs(tangent) * expansion.curved_reach[lanes(c)])
        inherited = abs(slope_a) * slips[i] + abs(slope_b) * slips[j]
        residual += function.roundings[k] * (TINY + abs(value) + residual + span + inherited)
        values[node], spans[node], slips[node] = value, span, inherited + residual
        expansion.residuals[node] = residual


@native
def _near(expansion: Expansion, node: int, deviation: float) -> tuple[float, float]:
    """Plain intervals know what a symmetric bound cannot, such as that a square is not negative."""
    low, high = around(expansion.values[node], deviation)
    least, most = expansion.intervals.low[node], expansion.intervals.high[node]
    return least if least > low else low, most if most < high else high


@native
def carry_residuals(expansion: Expansion) -> None:
    """Set the `adjoints`, and `totals` to the sum of `|adjoint| * residual` for each output.

    A node counts only toward the outputs that need it, as it may be undefined.
    """
    function, partials, every = expansion.function, expansion.partials, lanes(0)
    tape, first = function.tape, len(partials) - len(function.kinds)
    for b in range(len(expansion.adjoints)):
        adjoints, total = expansion.adjoints[b], filled(0.0)
        # Constants collect adjoints too, but nothing reads these.
        for i in range(tape.n_inputs):
            adjoints[i, every] = filled(0.0)
        for place in range(function.starts[b], function.starts[b + 1]):
            adjoints[function.ancestors[place], every] = filled(0.0)
        for lane in range(min(len(tape.outputs) - b * LANES, LANES)):
            adjoints[tape.outputs[b * LANES + lane], lane] = 1.0
        for place in range(function.starts[b], function.starts[b + 1]):
            node, needed = function.ancestors[place], function.needed_by[place]
            i, j = tape.operations[node - first, 1], tape.operations[node - first, 2]
            adjoint = adjoints[node, every]
            total += marked(expansion.residuals[node] * abs(adjoint), needed)
            if partials[node, 0] != 0:
                adjoints[i, every] += marked(partials[node, 0] * adjoint, needed)
            if partials[node, 1] != 0:
                adjoints[j, every] += marked(partials[node, 1] * adjoint, needed)
        expansion.totals[lanes(b)] = total
