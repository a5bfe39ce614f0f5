"""A function near a point, to first order, with a bound on the remainder.

For every `z` of the function's domain within `reach` of `point`, and for `f` as the reals or as
float64 would compute it:

    |f(z) - value - slope (z - point)| <= remainder

Each node of the graph is its own linearisation plus a residual. The residuals travel to the
outputs through the linearised graph, so with `adjoint = d output / d node` at the point,

    remainder = sum over the nodes of |adjoint| * residual

A residual needs to know how far its node's arguments deviate. That is their own linear part,
`|tangent| @ reach`, plus their `slip`, the earlier residuals carried along by magnitudes.
Cancellation in a Runge-Kutta step or a mass matrix is thus kept, where intervals would lose it.

At an `order` above 1 the residuals cancel too. Each node's tangent grows into a polynomial of that
order, which takes over most of its residual; see `series`. The remainder then includes the output's
own terms past the linear ones. And a kink or a steep step within reach gets its chord for a slope,
or none at all, where that misses less than its tangent. So `slope` then depends on `reach`.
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
from .operations import (
    COMMON,
    WAVES,
    WIDE_WAVE,
    Local,
    chord,
    common_operation,
    other_operation,
    wave_operation,
)
from .polynomials import Monomials, fill_peaks, nonlinear_size
from .rules import DIV, INV, MUL, ROUNDING, TINY, apply_rule
from .series import Series, set_coefficients, sum_series
from .tape import Enclosure, Tape, propagate

# Room for the few float64 products in which a value or a slope is then used.
DOUBLE = 2.0**-40
AFFINE, IS_COMMON, IS_WAVE, IS_OTHER = range(4)
_KINDS = dict.fromkeys(COMMON, IS_COMMON) | dict.fromkeys(WAVES, IS_WAVE)
_EXACT = "ASSIGN NEG TWICE LT LE EQ NE NOT AND OR SIGN COPYSIGN FABS FMIN FMAX IF_ELSE_ZERO"


class Expandable(Record, Shared):
    """A tape, with what is fixed about each operation.

    Attributes:
        domain: Rows `low` and `high` of a box outside which no bound is needed.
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
    domain: Matrix
    monomials: Monomials
    kinds: Indices
    weights: Matrix
    roundings: Vector
    curved: Indices
    is_argument: Indices
    ancestors: Indices
    starts: Indices
    needed_by: Indices
    needs_intervals: bool

    def __init__(self, graph: Graph, order: int = 1, domain: Matrix | None = None) -> None:
        self.tape = tape = Tape(graph, fuse=False)
        everywhere = np.tile([[-np.inf], [np.inf]], tape.n_inputs)
        self.domain = everywhere if domain is None else domain[:, : tape.n_inputs]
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
        self.monomials = Monomials(len(self.curved), order)
        divides = any(
            node.operation in (DIV, INV) and kind for node, kind in zip(nodes, kinds, strict=True)
        )
        self.needs_intervals = IS_OTHER in kinds or (divides and order > 1)

        first = len(tape) - len(nodes)
        needed = np.zeros((len(tape), LANES * blocks(len(tape.outputs))), bool)
        needed[tape.outputs, np.arange(len(tape.outputs))] = True
        is_argument = np.append(np.zeros(first, bool), self.kinds != AFFINE)
        for node, (_, i, j, _) in reversed(list(enumerate(tape.operations, first))):
            needed[[i, j]] |= needed[node]
            is_argument[[i, j]] |= is_argument[node]
        self.is_argument = is_argument[first:] | (order > 1)
        parts = [needed[:, lanes(b)] for b in range(blocks(len(tape.outputs)))]
        lists = [first + np.flatnonzero(part[first:].any(axis=1))[::-1] for part in parts]
        self.ancestors = np.concatenate([np.zeros(0, int), *lists])
        self.starts = np.cumsum([0, *map(len, lists)])
        flags = np.vstack([np.zeros((0, LANES)), *map(operator.getitem, parts, lists)])
        self.needed_by, self.work = flags @ 2 ** np.arange(LANES), int(flags.sum())


class Expansion(Record):
    """The caller sets `point` and `reach`, and `expand` sets `value`, `slope` and `remainder`.

    `curved_reach` has the `curved` entries of `reach`, and then their monomials. The other
    arrays have an entry for each node, and `adjoints` has that for each block of outputs.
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
    series: Series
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
        self.tangents, self.series = (
            wide(nodes, len(function.monomials)),
            Series(function.monomials),
        )
        self.tangents[function.curved, np.arange(len(function.curved))] = 1.0
        self.adjoints = wide(blocks(len(tape.outputs)), nodes, LANES)
        self.curved_reach, self.totals = wide(len(function.monomials)), wide(len(tape.outputs))

    def at(self, point: Vector, reach: Vector | float) -> "Expansion":
        self.point[:], self.reach[:] = point, reach
        machine_code(expand)(self)
        return self


@entry
def expand(expansion: Expansion) -> bool:
    """Expand at `point`. False, with an infinite remainder, if the function may be undefined."""
    tape, point, reach = expansion.function.tape, expansion.point, expansion.reach
    intervals, adjoints = expansion.intervals, expansion.adjoints
    monomials = expansion.function.monomials
    for i in range(len(point)):
        expansion.values[i], expansion.slips[i] = point[i], reach[i]
    # The other inputs count only toward the rounding, for which magnitudes do.
    for c in range(len(expansion.function.curved)):
        i = expansion.function.curved[c]
        expansion.spans[i], expansion.slips[i] = reach[i], 0.0
        expansion.curved_reach[c] = reach[i]
    expansion.series.underflow = TINY * (1 + fill_peaks(monomials, expansion.curved_reach))
    if expansion.function.needs_intervals:
        for i in range(len(point)):
            intervals.low[i], intervals.high[i] = around_within(
                expansion.function.domain, i, point[i], reach[i]
            )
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
        polynomial = expansion.tangents[tape.outputs[output]]
        curvature = nonlinear_size(monomials, polynomial, expansion.curved_reach)
        expansion.remainder[output] = (
            expansion.totals[output] + curvature + DOUBLE * (size + curvature)
        )
        if not expansion.remainder[output] < math.inf:
            expansion.remainder[output], is_bounded = math.inf, False
    return is_bounded


@native
def around(centre: float, radius: float) -> tuple[float, float]:
    """An interval that holds `centre +- radius`, although the sums are rounded."""
    radius += 2.0**-51 * (abs(centre) + radius) if radius > 0 else 0.0
    return centre - radius, centre + radius


@native
def around_within(box: Matrix, i: int, centre: float, radius: float) -> tuple[float, float]:
    """The same, cut down to entry `i` of a box; but it still holds the centre. NaN stays."""
    low, high = around(centre, radius)
    least, most = min(box[0, i], centre), max(box[1, i], centre)
    return least if least > low else low, most if most < high else high


@native
def cut_to_domain(expansion: Expansion, i: int) -> float:
    """Drop the part of the box that lies outside the domain. Returns how far its point moved."""
    domain, before = expansion.function.domain, expansion.point[i]
    low, high = around(before, expansion.reach[i])
    if (low < domain[0, i] <= high) or (low <= domain[1, i] < high):
        low, high = max(low, domain[0, i]), min(high, domain[1, i])
        expansion.point[i] = low / 2 + high / 2
        expansion.reach[i] = high / 2 - low / 2 + 2.0**-50 * (abs(low) + abs(high))
    return expansion.point[i] - before


@native
def _forward(expansion: Expansion) -> None:
    function, values, partials = expansion.function, expansion.values, expansion.partials
    tangents, spans, slips = expansion.tangents, expansion.spans, expansion.slips
    operations, first = function.tape.operations, len(values) - len(function.kinds)
    angle = sine = cosine = math.nan
    tiny = expansion.series.underflow
    is_higher, terms = function.monomials.order > 1, len(function.monomials.factors)
    for k in range(len(operations)):
        node, kind = first + k, function.kinds[k]
        operation, i, j = operations[k, 0], operations[k, 1], operations[k, 2]
        a, b = values[i], values[j]
        has_series = False
        if kind == AFFINE:
            slope_a, slope_b = partials[node, 0], partials[node, 1]
            value, residual = slope_a * a + slope_b * b, 0.0
        else:
            da, db = spans[i] + slips[i], spans[j] + slips[j]
            if kind == IS_COMMON:
                tangent = common_operation(operation, a, b, da, db)
            elif kind == IS_WAVE:
                if a != angle:
                    angle, sine, cosine = a, math.sin(a), math.cos(a)
                tangent = wave_operation(operation, sine, cosine, da)
            else:
                near_a, near_b = _near(expansion, i, da), _near(expansion, j, db)
                tangent = other_operation(operation, a, b, near_a, near_b)
            value, slope_a, slope_b, residual = tangent
            if is_higher and (kind == IS_OTHER or operation == DIV or operation == INV):
                value, slope_a, slope_b, residual = _closest(expansion, k, tangent)
            is_tangent = not (kind == IS_WAVE and da > WIDE_WAVE)
            has_series = (
                is_higher and is_tangent and slope_a == tangent[1] and slope_b == tangent[2]
            )
            partials[node, 0], partials[node, 1] = slope_a, slope_b
        span = 0.0 if function.is_argument[k] else abs(slope_a) * spans[i] + abs(slope_b) * spans[j]
        for c in range(blocks(terms) if function.is_argument[k] else 0):
            linear = slope_a * tangents[i, lanes(c)] + slope_b * tangents[j, lanes(c)]
            tangents[node, lanes(c)] = linear
            span += summed(abs(linear) * expansion.curved_reach[lanes(c)])
        inherited = abs(slope_a) * slips[i] + abs(slope_b) * slips[j]
        if has_series:
            span, residual = _add_series(expansion, k, value, span, inherited, residual)
        residual += function.roundings[k] * (tiny + abs(value) + residual + span + inherited)
        values[node], spans[node], slips[node] = value, span, inherited + residual
        expansion.residuals[node] = residual


@native
def _closest(expansion: Expansion, k: int, tangent: Local) -> Local:
    """Of the tangent, the chord and a constant, the one that leaves the least slip."""
    operations, values = expansion.function.tape.operations, expansion.values
    operation, i, j = operations[k, 0], operations[k, 1], operations[k, 2]
    near_a = _near(expansion, i, expansion.spans[i] + expansion.slips[i])
    near_b = _near(expansion, j, expansion.spans[j] + expansion.slips[j])
    low, high = apply_rule(operation, near_a, near_b, near_b)
    best, least = tangent, _slip_after(tangent, expansion.slips[i], expansion.slips[j])
    if not math.isfinite(high - low):
        return tangent
    value = tangent[0]
    if operation == DIV or operation == INV:
        value = (values[i] if operation == DIV else 1.0) / values[j]
    constant = value, 0.0, 0.0, (1 + ROUNDING) * max(high - value, value - low)
    for other in (chord(operation, values[i], values[j], near_a, near_b), constant):
        slip = _slip_after(other, expansion.slips[i], expansion.slips[j])
        if slip < math.inf and not least <= slip:
            best, least = other, slip
    return best


@native
def _slip_after(local: Local, slip_a: float, slip_b: float) -> float:
    return local[3] + abs(local[1]) * slip_a + abs(local[2]) * slip_b


@native
def _add_series(
    expansion: Expansion, k: int, value: float, span: float, inherited: float, residual: float
) -> tuple[float, float]:
    """Add an operation's higher terms, if that lessens its residual. Returns its span and that."""
    operations, series = expansion.function.tape.operations, expansion.series
    polynomials, slips, peaks = expansion.tangents, expansion.slips, expansion.curved_reach
    operation, i, j = operations[k, 0], operations[k, 1], operations[k, 2]
    node, a, b = len(slips) - len(operations) + k, expansion.values[i], expansion.values[j]
    lead, lead_slip = (node, inherited) if operation == DIV else (i, slips[i])
    base = j if operation == MUL or operation == DIV else i
    slope = expansion.partials[node, 1 if operation == INV else 0]
    reach = expansion.spans[base] + slips[base]
    rest_factor = set_coefficients(series, operation, a, b, value, slope, reach)
    if not rest_factor < math.inf:
        return span, residual
    smaller = sum_series(
        series, rest_factor, polynomials[lead], lead_slip, polynomials[base], slips[base], peaks
    )
    if not smaller < residual:
        return span, residual
    span = 0.0
    for term in range(len(series.terms)):
        polynomials[node, term] += series.terms[term]
        span += abs(polynomials[node, term]) * peaks[term]
    return span, smaller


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
