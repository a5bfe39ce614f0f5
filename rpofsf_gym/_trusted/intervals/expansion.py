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

import casadi as ca
import numpy as np

from ..._model.graph import Graph
from ..._model.structure import dependence, linear_weights
from ..._native import Indices, Matrix, Record, Vector, entry, machine_code, native
from ..._support.symbolic import Shared
from .operations import COMMON, common_operation, other_operation
from .rules import ROUNDING, TINY
from .tape import Enclosure, Tape, propagate

# Room for the few float64 products in which a value or a slope is then used.
DOUBLE = 2.0**-40
AFFINE, IS_COMMON, IS_OTHER = range(3)
_EXACT = "ASSIGN NEG TWICE LT LE EQ NE NOT AND OR SIGN COPYSIGN FABS FMIN FMAX IF_ELSE_ZERO"


class Expandable(Record, Shared):
    """A tape, with what is fixed about each operation.

    Attributes:
        kinds: `AFFINE`, `IS_COMMON` or `IS_OTHER`.
        weights: The slopes of an affine operation.
        roundings: The relative error of two evaluations: ours, and the plant's.
        curved: The inputs that reach a nonlinear operation.
        ancestors: From `starts[k]` on, the operations that output `k` needs, the last first.
    """

    tape: Tape
    kinds: Indices
    weights: Matrix
    roundings: Vector
    curved: Indices
    ancestors: Indices
    starts: Indices
    needs_intervals: bool

    def __init__(self, graph: Graph) -> None:
        self.tape = tape = Tape(graph, fuse=False)
        exact = {getattr(ca, f"OP_{name}") for name in _EXACT.split()}
        nodes, kinds, weights = [node for node in graph.nodes if node.arguments], [], []
        for node in nodes:
            slopes = linear_weights(graph, node)
            kinds.append(AFFINE if slopes else IS_COMMON if node.operation in COMMON else IS_OTHER)
            weights.append((*(slopes or ()), 0.0, 0.0)[:2])
        self.kinds, self.weights = np.array(kinds, int), np.array(weights).reshape(-1, 2)
        self.roundings = np.array([2 * ROUNDING * (node.operation not in exact) for node in nodes])
        self.curved = np.flatnonzero(dependence(graph)[1].any(axis=0))
        self.needs_intervals = IS_OTHER in kinds

        first = len(tape) - len(nodes)
        needed = np.arange(len(tape))[:, None] == tape.outputs
        for node, (_, i, j, _) in reversed(list(enumerate(tape.operations, first))):
            needed[[i, j]] |= needed[node]
        lists = [first + np.flatnonzero(column[first:])[::-1] for column in needed.T]
        self.ancestors = np.concatenate([np.zeros(0, int), *lists])
        self.starts = np.cumsum([0, *map(len, lists)])


class Expansion(Record):
    """The caller sets `point` and `reach`, and `expand` sets `value`, `slope` and `remainder`.

    The other arrays have an entry for each node.
    """

    function: Expandable
    point: Vector
    reach: Vector
    value: Vector
    slope: Matrix
    remainder: Vector
    values: Vector
    partials: Matrix
    tangents: Matrix
    spans: Vector
    slips: Vector
    residuals: Vector
    adjoints: Matrix
    intervals: Enclosure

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
        self.tangents = np.zeros((nodes, len(function.curved)))
        self.tangents[function.curved, np.arange(len(function.curved))] = 1.0
        self.adjoints = np.zeros((len(tape.outputs), nodes))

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
    if expansion.function.needs_intervals:
        for i in range(len(point)):
            intervals.low[i], intervals.high[i] = around(point[i], reach[i])
        propagate(intervals)
    _forward(expansion)
    _backward(expansion)
    is_bounded = True
    for output in range(len(tape.outputs)):
        expansion.value[output] = expansion.values[tape.outputs[output]]
        size = abs(expansion.value[output])
        for i in range(len(point)):
            expansion.slope[output, i] = adjoints[output, i]
            size += abs(adjoints[output, i]) * (abs(point[i]) + reach[i])
        expansion.remainder[output] += DOUBLE * size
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
            else:
                near_a, near_b = _near(expansion, i, da), _near(expansion, j, db)
                value, slope_a, slope_b, residual = other_operation(operation, a, b, near_a, near_b)
            partials[node, 0], partials[node, 1] = slope_a, slope_b
        span = 0.0
        for c in range(len(function.curved)):
            tangents[node, c] = slope_a * tangents[i, c] + slope_b * tangents[j, c]
            span += abs(tangents[node, c]) * expansion.reach[function.curved[c]]
        inherited = abs(slope_a) * slips[i] + abs(slope_b) * slips[j]
        residual += function.roundings[k] * (abs(value) + span + inherited + residual + TINY)
        values[node], spans[node], slips[node] = value, span, inherited + residual
        expansion.residuals[node] = residual


@native
def _near(expansion: Expansion, node: int, deviation: float) -> tuple[float, float]:
    """Plain intervals know what a symmetric bound cannot, such as that a square is not negative."""
    low, high = around(expansion.values[node], deviation)
    least, most = expansion.intervals.low[node], expansion.intervals.high[node]
    return least if least > low else low, most if most < high else high


@native
def _backward(expansion: Expansion) -> None:
    tape, partials = expansion.function.tape, expansion.partials
    operations, first = tape.operations, len(partials) - len(tape.operations)
    for output in range(len(tape.outputs)):
        adjoints, last, total = expansion.adjoints[output], tape.outputs[output], 0.0
        # Constants collect adjoints too, but nothing reads these.
        for i in range(tape.n_inputs):
            adjoints[i] = 0.0
        for place in range(
            expansion.function.starts[output], expansion.function.starts[output + 1]
        ):
            adjoints[expansion.function.ancestors[place]] = 0.0
        adjoints[last] = 1.0
        for place in range(
            expansion.function.starts[output], expansion.function.starts[output + 1]
        ):
            node = expansion.function.ancestors[place]
            adjoint = adjoints[node]
            total += abs(adjoint) * expansion.residuals[node]
            adjoints[operations[node - first, 1]] += adjoint * partials[node, 0]
            adjoints[operations[node - first, 2]] += adjoint * partials[node, 1]
        expansion.remainder[output] = total
