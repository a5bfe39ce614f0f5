"""Enclosing a graph on a box, by the interval rule of each operation in turn.

This runs outside CasADi, whose simplifier could rewrite a bound or drop a NaN.
"""

import math

import casadi as ca
import numpy as np

from ..._model.graph import OPERATION_NAMES, Graph
from ..._native import Indices, Matrix, Record, Table, Vector, entry, machine_code, native
from ..._support.symbolic import Shared
from ..._support.validation import Array, Box
from . import rules
from .rules import apply_rule


class Tape(Record, Shared):
    """A graph's nodes: first its inputs, then its constants, then its operations.

    Attributes:
        order: The graph's index of each node.
        constants: Their values.
        operations: A row `(rule, node, node, node)` for each; unused arguments repeat the first.
        outputs: Their nodes.

    Args:
        fuse: Give each of CasADi's patterns for `if_else` and for some derivatives one rule.

    Raises:
        CertificateError: The graph uses an operation that has no rule.
    """

    n_inputs: int
    constants: Vector
    operations: Table
    outputs: Indices

    def __init__(self, graph: Graph, fuse: bool = True) -> None:
        rank = {ca.OP_INPUT: 0, ca.OP_CONST: 1}
        depths = list[int]()
        for operation, arguments, _ in graph.nodes:
            depths.append(max((depths[k] + 2 for k in arguments), default=rank.get(operation, 0)))
        # Neighbours of one depth do not wait for each other, so a processor overlaps them.
        self.order = order = sorted(
            range(len(depths)), key=lambda k: (depths[k], graph.nodes[k].arguments)
        )
        place = {index: position for position, index in enumerate(order)}
        self.n_inputs = graph.n_inputs
        self.constants = np.array([n.value for n in graph.nodes if n.operation == ca.OP_CONST])
        rows = []
        for index in order[graph.n_inputs + len(self.constants) :]:
            operation, arguments, _ = graph.nodes[index]
            if operation not in rules.OPERATIONS:
                raise graph.refusal(repr(OPERATION_NAMES[operation]))
            rule, arguments = _fused(graph, index) if fuse else (operation, arguments)
            rows.append([rule, *(place[k] for k in (*arguments, *arguments[:1] * 2)[:3])])
        self.operations = np.array(rows, int).reshape(-1, 4)
        self.outputs = np.array([place[index] for index in graph.outputs], int)

    def __len__(self) -> int:
        return self.n_inputs + len(self.constants) + len(self.operations)

    def enclose(self, low: Array, high: Array) -> Box:
        """Bounds on the outputs for each row of `low` and `high`; infinite where undefined."""
        batch = _Batch(Enclosure(self), np.atleast_2d(low), np.atleast_2d(high))
        machine_code(_enclose_each)(batch)
        shape = (*np.shape(low)[:-1], len(self.outputs))
        return batch.lowest.reshape(shape), batch.highest.reshape(shape)


class Enclosure(Record):
    """An interval for each node of a tape. The caller sets those of the inputs."""

    tape: Tape
    low: Vector
    high: Vector

    def __init__(self, tape: Tape) -> None:
        self.tape, self.low, self.high = tape, np.zeros(len(tape)), np.zeros(len(tape))
        constants = slice(tape.n_inputs, tape.n_inputs + len(tape.constants))
        self.low[constants] = self.high[constants] = tape.constants


@entry
def propagate(enclosure: Enclosure) -> None:
    """Enclose every node. One that may be undefined or infinite is NaN, and so is all after it."""
    operations, low, high = enclosure.tape.operations, enclosure.low, enclosure.high
    first = len(low) - len(operations)
    for k in range(len(operations)):
        i, j, h = operations[k, 1], operations[k, 2], operations[k, 3]
        least = most = math.nan
        if low[i] <= high[i] and low[j] <= high[j] and low[h] <= high[h]:
            a, b, c = (low[i], high[i]), (low[j], high[j]), (low[h], high[h])
            least, most = apply_rule(operations[k, 0], a, b, c)
        if not (math.isfinite(least) and math.isfinite(most)):
            least = most = math.nan
        low[first + k], high[first + k] = least, most


@native
def output_bounds(enclosure: Enclosure, output: int) -> tuple[float, float]:
    """The bounds on an output after `propagate`; infinite if it may be undefined."""
    node = enclosure.tape.outputs[output]
    low, high = enclosure.low[node], enclosure.high[node]
    return (low, high) if low <= high else (-math.inf, math.inf)


class _Batch(Record):
    enclosure: Enclosure
    low: Matrix
    high: Matrix
    lowest: Matrix
    highest: Matrix

    def __init__(self, enclosure: Enclosure, low: Array, high: Array) -> None:
        if not low.shape == high.shape == (len(low), enclosure.tape.n_inputs):
            raise TypeError(f"expected {enclosure.tape.n_inputs} columns, got {low.shape}")
        self.enclosure, self.low, self.high = enclosure, low, high
        self.lowest, self.highest = np.empty((2, len(low), len(enclosure.tape.outputs)))


@entry
def _enclose_each(batch: _Batch) -> None:
    enclosure = batch.enclosure
    for box in range(len(batch.low)):
        for i in range(enclosure.tape.n_inputs):
            enclosure.low[i], enclosure.high[i] = batch.low[box, i], batch.high[box, i]
        propagate(enclosure)
        for i in range(len(enclosure.tape.outputs)):
            batch.lowest[box, i], batch.highest[box, i] = output_bounds(enclosure, i)


def _fused(graph: Graph, index: int) -> tuple[int, tuple[int, ...]]:
    """The rule for one node and its arguments. A pattern that is not seen only costs width."""
    operation, arguments, _ = graph.nodes[index]
    if operation == ca.OP_ADD:
        for first, second in ([graph.nodes[k] for k in o] for o in (arguments, arguments[::-1])):
            if first.operation == second.operation == ca.OP_IF_ELSE_ZERO:
                negated = graph.nodes[second.arguments[0]]
                if (negated.operation, negated.arguments) == (ca.OP_NOT, first.arguments[:1]):
                    return rules.IF_ELSE, (*first.arguments, second.arguments[1])
            # The derivatives of fmin and fmax divide by (a <= b) + (b <= a).
            is_comparison = first.operation == second.operation == ca.OP_LE
            if is_comparison and first.arguments == second.arguments[::-1]:
                return rules.EITHER_ORDER, arguments
    if operation == ca.OP_DIV:
        divisor = graph.nodes[arguments[1]]
        if divisor.operation == ca.OP_HYPOT and arguments[0] in divisor.arguments:
            return rules.LEG_OVER_HYPOT, arguments
    return operation, arguments
