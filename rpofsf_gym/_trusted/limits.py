"""The constraints on a point `z = (x, u)`: linear rows, and curved rows bounded over boxes."""

import copy
import math
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .._model.graph import Graph
from .._model.lifting import Lifted
from .._model.structure import dependence
from .._model.system import NO_LIMIT
from .._native import Indices, Matrix, Record, Vector, native
from .._support.symbolic import Shared, dense_function
from .._support.validation import Array, Box
from .intervals.expansion import around, around_within
from .intervals.rules import ROUNDING
from .intervals.slopes import Map
from .intervals.tape import Enclosure, Tape, output_bounds, propagate
from .rounding import Rounding

# A step at which every row must be proved anew; also the delay of a row that no action moves.
UNPROVED = 2**40
# Far beyond any state at which a plan can be proved, and yet its square is finite.
VAST = 1e150


class Rows(NamedTuple):
    """Constraints `function([z; outer]) <= 0`, for every `outer` in a box; and the box of `z`."""

    function: ca.Function
    outer: Box
    names: list[str]
    state_bounds: Box
    input_bounds: Box


def declared_rows(system: Lifted) -> Rows:
    graph = Graph(system.constraints)
    point = ca.SX.sym("point", graph.n_inputs)
    function = dense_function("constraints", [point], [graph.expression(point)])
    return Rows(
        function,
        system.outer_bounds,
        [f"constraints[{k}]" for k in range(len(graph.outputs))],
        system.enforced_bounds,
        system.input_bounds,
    )


def physical_points(system: Lifted) -> Array:
    """Rows `low` and `high` of the physical bounds on `z`."""
    return np.hstack([system.physical_bounds, np.tile([[-np.inf], [np.inf]], system.n_inputs)])


def for_rounded_inputs(rows: Rows, rounding: Rounding) -> Rows:
    """For the commanded input. The last entries of `outer` are what the applied one differs by."""
    n, m = len(rows.state_bounds[0]), len(rounding.carried)
    point, swing = ca.SX.sym("point", rows.function.nnz_in()), ca.SX.sym("swing", m)
    applied = ca.fmin(ca.fmax(point[n : n + m] + swing, rows.input_bounds[0]), rows.input_bounds[1])
    values = Graph(rows.function).expression(
        ca.vertcat(*ca.vertsplit(point)[:n], applied, *ca.vertsplit(point)[n + m :])
    )
    low, high = np.hstack([rows.outer, [-2 * rounding.carried, 2 * rounding.carried]])
    function = dense_function("constraints", [ca.vertcat(point, swing)], [values])
    return rows._replace(function=function, outer=(low, high), input_bounds=tuple(rounding.bounds))


class Limits(Record, Shared):
    """`low <= rows @ z <= high`, box rows first, and `curved(z, outer) <= 0`.

    A tube gives one margin per linear row. A curved row is bounded from above on the tube's box,
    so it needs neither convexity nor smoothness. Any row that reads the context, a signal, a
    parameter or a disturbance counts as curved.

    Attributes:
        box: The bounds on `z`, which may be infinite. An assumed state has none. They include the
            `physical` ones, which `low` and `high` leave out, since nothing need enforce them.
        half_width: The usual size of each entry of `z`, and `scale` that of each row.
        widest: The largest margin that the proofs allow on each row, besides its limits.
        delays: For each row, linear and then curved, the first step at which an action can move it.
        reads: The entries of `z` that some constraint depends on.
        reads_signals: 1 for each curved row that does, and `reads_context` likewise.
    """

    box: Matrix
    physical: Matrix
    rows: Matrix
    low: Vector
    high: Vector
    widest: Vector
    delays: Indices
    curved: Tape
    half_width: Vector
    scale: Vector
    reads_signals: Indices

    def __init__(
        self, system: Lifted, further: Rows, half_width: Array, domain: Box, widest: Array
    ) -> None:
        n, size = system.n_states, len(half_width)
        is_assumed = np.append(system.stands_for("wpcs"), [False] * (size - n))
        low, high = map(
            np.concatenate, zip(further.state_bounds, further.input_bounds, strict=True)
        )
        low = np.where((low > -NO_LIMIT) & ~is_assumed, low, -np.inf)
        high = np.where((high < NO_LIMIT) & ~is_assumed, high, np.inf)
        self.physical = physical_points(system)
        physical = np.where(abs(self.physical) < NO_LIMIT, self.physical, [[-np.inf], [np.inf]])
        self.box = np.clip([low, high], *physical)
        self.half_width, self.outer = half_width, further.outer
        self.graph, point = Graph(further.function), ca.SX.sym("point", further.function.nnz_in())
        values, (reads, bends) = self.graph.expression(point), dependence(self.graph)
        reads, outer_reads = np.hsplit(reads, [size])
        is_curved = bends.any(axis=1) | outer_reads.any(axis=1) | reads[:, is_assumed].any(axis=1)
        is_enforced = ~self._is_implied()
        flat, bent = (np.flatnonzero(kind & is_enforced) for kind in (~is_curved, is_curved))
        self.reads_context = outer_reads[bent, : system.context_size].any(axis=1)
        self.reads_signals = np.asarray(outer_reads[bent, system.signal_places].any(axis=1))
        self.signal_places = system.signal_places

        def part(rows: Indices, arguments: ca.SX) -> ca.Function:
            chosen = ca.vertcat(ca.SX(0, 1), *(values[int(k)] for k in rows))
            return dense_function("constraints", [arguments], [chosen])

        normals, offsets = np.zeros((0, size)), np.zeros(0)
        if flat.size:
            linear = Map(part(flat, point[:size]))
            normals = linear.slope_at(np.zeros(size))
            # The terms that cancel in a row leave their rounding behind.
            offsets = linear.value.at(np.zeros(size)) + linear.cells()(domain).rounding[0]
        self.rows = np.vstack([np.eye(size), normals])
        self.low, self.high = np.append(low, np.full(len(flat), -np.inf)), np.append(high, -offsets)
        self.widest = np.append(widest, np.full(len(flat), np.inf))
        self.scale = abs(self.rows) @ half_width + 1e-300
        self.curved_function = part(bent, point)
        self.curved = Tape(Graph(self.curved_function))
        self.reads = np.asarray(reads.any(axis=0))
        delays = _delays(dependence(Graph(system.dynamics))[0])
        self.delays = np.append(
            delays, np.where(reads, delays, UNPROVED).min(axis=1)[[*flat, *bent]]
        )
        inputs = [f"u[{index}]" for index in range(size - n)]
        self.names = [*system.state_names, *inputs, *(further.names[k] for k in flat)]
        self.curved_names = [further.names[k] for k in bent]

    def _is_implied(self) -> NDArray[np.bool_]:
        """Which rows the physical bounds keep by themselves."""
        if not np.isfinite(self.physical).any():
            return np.zeros(len(self.graph.outputs), bool)
        ends = np.hstack([self.physical.clip(-VAST, VAST), self.outer])
        return np.asarray(Tape(self.graph).enclose(*ends)[1] <= 0)

    def room(self, point: Array) -> Array:
        """The largest margin that `point` leaves room for on each linear row."""
        value = self.rows @ point
        return np.minimum(np.minimum(self.high - value, value - self.low), self.widest)

    def for_any_margin(self) -> "Limits":
        """For a margin that holds a course, and not an error that an observer must follow."""
        limits = copy.copy(self)
        limits.widest = np.full(len(self.rows), np.inf)
        return limits

    def for_exact_inputs(self, bounds: Box) -> "Limits":
        """Undo `for_rounded_inputs`."""
        limits, size, m = copy.copy(self), len(self.half_width), len(bounds[0])
        limits.low, limits.high = self.low.copy(), self.high.copy()
        limits.low[size - m : size], limits.high[size - m : size] = bounds
        low, high = (np.append(end[:-m], np.zeros(m)) for end in self.outer)
        limits.outer = low, high
        return limits

    def enclosure(self) -> "Curved":
        """For the curved rows. It covers every context, until `set_context` is called on it."""
        curved, size = Curved(self.curved), len(self.half_width)
        outer, curved.first_signal = (
            slice(size, self.curved.n_inputs),
            size + self.signal_places.start,
        )
        curved.nodes.low[outer], curved.nodes.high[outer] = self.outer
        return curved

    def set_context(self, curved: "Curved", context: Array) -> None:
        places = slice(len(self.half_width), len(self.half_width) + len(context))
        curved.nodes.low[places] = curved.nodes.high[places] = context

    def curved_excess(
        self, low: Array, high: Array, context: Array | None = None, signals: Array | None = None
    ) -> Array:
        """Upper bounds on the curved rows. `signals` has rows `low` and `high`. Rows that read
        them, or the context, are left out unless that is given."""
        outer = np.array(self.outer)
        if context is not None:
            outer[:, : len(context)] = context
        if signals is not None:
            outer[:, self.signal_places] = signals
        highest = self.curved.enclose(*np.hstack([np.clip([low, high], *self.physical), outer]))[1]
        is_unknown = self.reads_context & (context is None)
        return np.where(
            is_unknown | (self.reads_signals == 1) & (signals is None), -np.inf, highest
        )

    def excess(
        self, low: Array, high: Array, context: Array | None = None, signals: Array | None = None
    ) -> Array:
        """How far each row may be broken on a box, in its own units; negative inside."""
        value, reach = self.rows @ (low / 2 + high / 2), abs(self.rows) @ (high / 2 - low / 2)
        linear = np.maximum(value + reach - self.high, self.low - value + reach)
        return np.append(linear, self.curved_excess(low, high, context, signals))


class Curved(Record):
    """The curved rows on a box of `[z; outer]`.

    Attributes:
        first_signal: Where the signals begin in that box.
        slack: By how much each row may be broken along a plan, and in a second row in its ending.
            It is zero for any plan that certifies. `is_ending` says which applies.
    """

    nodes: Enclosure
    first_signal: int
    slack: Matrix
    is_ending: bool

    def __init__(self, tape: Tape) -> None:
        self.nodes, self.slack = Enclosure(tape), np.zeros((2, len(tape.outputs)))


@native
def excess_of(curved: Curved, k: int) -> float:
    """An upper bound on row `k`, less its slack, after `propagate`."""
    slack = curved.slack[1 if curved.is_ending else 0, k]
    return -NO_LIMIT if slack == math.inf else output_bounds(curved.nodes, k)[1] - slack


@native
def tighten(curved: Curved) -> None:
    for k in range(curved.slack.shape[1]):
        curved.slack[0, k] = curved.slack[1, k] = 0.0


def _delays(reads: NDArray[np.bool_]) -> Array:
    """The first step at which an action can move each entry of `z`, by what the dynamics read."""
    n, delays = len(reads), np.where(np.arange(reads.shape[1]) < len(reads), UNPROVED, 0)
    for _ in range(n):
        delays[:n] = np.minimum(np.where(reads, delays, UNPROVED).min(axis=1) + 1, UNPROVED)
    return delays


@native
def limits_hold(limits: Limits, curved: Curved, point: Vector, margins: Vector, step: int) -> bool:
    """Whether every limit holds within `margins` of `point`. Any NaN fails a comparison.

    If the last action was certified, `step` counts from now; otherwise it is `UNPROVED`. A row that
    no action can move by that step is the same under the last plan, which proved it.
    """
    size, rows = len(point), len(limits.rows)
    for row in range(rows):
        value, margin = point[row] if row < size else 0.0, margins[row]
        for i in range(size if row >= size else 0):
            value += limits.rows[row, i] * point[i]
            margin += 4 * ROUNDING * abs(limits.rows[row, i] * point[i])
        low, high = around(value, margin)
        if not (step < limits.delays[row] or (limits.low[row] <= low and high <= limits.high[row])):
            return False
        if not (math.isfinite(value) and margins[row] <= limits.widest[row]):
            return False
    if len(limits.curved.outputs) > 0:
        enclose_curved(limits, curved, point, margins)
        for k in range(len(limits.curved.outputs)):
            is_known = step < limits.delays[rows + k]
            if not (is_known or excess_of(curved, k) <= 0):
                return False
    return True


@native
def enclose_curved(limits: Limits, curved: Curved, point: Vector, margins: Vector) -> None:
    for i in range(len(point)):
        curved.nodes.low[i], curved.nodes.high[i] = around_within(
            limits.physical, i, point[i], margins[i]
        )
    propagate(curved.nodes)
