"""What a graph's form shows: where it is affine, and how it answers a shift of one input.

These are read off the operations, so they do not depend on what CasADi simplifies.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .._support.validation import Array
from .graph import Graph, Node, rebuild

_LINEAR: dict[int, tuple[float, ...]] = {
    ca.OP_ASSIGN: (1,),
    ca.OP_NEG: (-1,),
    ca.OP_TWICE: (2,),
    ca.OP_ADD: (1, 1),
    ca.OP_SUB: (1, -1),
}
_TURNS_PER_PERIOD = {ca.OP_SIN: 1.0, ca.OP_COS: 1.0, ca.OP_TAN: 0.5}


def linear_weights(graph: Graph, node: Node) -> tuple[float, ...] | None:
    """The constant slope in each argument of an affine operation; None for any other."""
    arguments = [graph.nodes[index] for index in node.arguments]
    constants = [a.value if a.operation == ca.OP_CONST else None for a in arguments]
    if node.operation == ca.OP_MUL and constants != [None, None]:
        return (0.0, constants[0] or 0.0) if constants[1] is None else (constants[1], 0.0)
    if node.operation == ca.OP_DIV and constants[1]:
        return 1 / constants[1], 0.0
    return _LINEAR.get(node.operation) if arguments else ()


def dependence(graph: Graph) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which inputs each output depends on, and which of them through a nonlinear operation."""
    reads, bends = np.zeros((2, len(graph.nodes), graph.n_inputs), bool)
    reads[: graph.n_inputs] = np.eye(graph.n_inputs)
    for index, node in enumerate(graph.nodes):
        for argument in node.arguments:
            reads[index] |= reads[argument]
            bends[index] |= bends[argument]
        if linear_weights(graph, node) is None:
            bends[index] = reads[index]
    return reads[graph.outputs], bends[graph.outputs]


def shift_response(graph: Graph, axis: int, by_whole_turns: bool) -> Array:
    """`c` with `f(z + s e_axis) = f(z) + c s`, for any `s` or for `s = 2 pi`; NaN if unknown."""
    gains: list[float] = []
    for index, node in enumerate(graph.nodes):
        incoming, weights = [gains[k] for k in node.arguments], linear_weights(graph, node)
        period = _TURNS_PER_PERIOD.get(node.operation) if by_whole_turns else None
        if not any(incoming):
            gains.append(float(index == axis))
        elif weights is not None:
            gains.append(sum(w * gain for w, gain in zip(weights, incoming, strict=True)))
        else:
            gains.append(0.0 if period and (incoming[0] / period).is_integer() else math.nan)
    return np.array(gains)[graph.outputs]


def clamps_at_zero(graph: Graph) -> list[int]:
    """The nodes `max(a, 0)` and `min(a, 0)`."""
    zero = Node(ca.OP_CONST, value=0.0)
    return [
        index
        for index, (operation, arguments, _) in enumerate(graph.nodes)
        if operation in (ca.OP_FMAX, ca.OP_FMIN) and zero in (graph.nodes[k] for k in arguments)
    ]


class Held(NamedTuple):
    """Which outputs are their own argument, bit for bit; which are zero; and which arguments each
    still depends on. All this holds wherever every node is finite."""

    is_unchanged: NDArray[np.bool_]
    is_zero: NDArray[np.bool_]
    reads: NDArray[np.bool_]


def held_input(
    graph: Graph,
    inputs: Array,
    is_zeroed: NDArray[np.bool_] | None = None,
    clamped: Collection[int] = (),
) -> Held:
    """With the last arguments at `inputs`, and some of the others at zero. The `clamped` nodes are
    known to be zero then."""
    n = graph.n_inputs - len(inputs)
    # Each node is a number, or else the index of the first node that equals it.
    same: list[float | int] = [*range(n), *map(float, inputs)]
    for state in np.flatnonzero(is_zeroed if is_zeroed is not None else []):
        same[state] = 0.0
    is_fed = [k < n and isinstance(value, float) for k, value in enumerate(same)]
    reads = np.eye(len(graph.nodes), n, dtype=bool)
    for index, node in enumerate(graph.nodes[graph.n_inputs :], graph.n_inputs):
        known = [same[k] for k in node.arguments]
        is_zero = [isinstance(value, float) and value == 0 for value in known]
        is_fed.append(any(is_fed[k] for k in node.arguments))
        if index in clamped:
            same.append(0.0)
        elif node.operation in (ca.OP_COPYSIGN, ca.OP_ATAN2) and any(is_zero):
            # These see the sign of a zero, which is not followed here.
            same.append(index)
        elif all(isinstance(value, float) for value in known):
            value = float(rebuild(node, {k: ca.SX(same[k]) for k in node.arguments}, ca.SX()))
            # Near such a zero, rounding does not shrink with the states that were set to zero.
            same.append(index if value == 0 and is_fed[-1] and not any(is_zero) else value)
        elif (node.operation == ca.OP_MUL and any(is_zero)) or (
            node.operation == ca.OP_DIV and is_zero[0]
        ):
            same.append(0.0)
        elif node.operation in (ca.OP_ADD, ca.OP_SUB) and is_zero[1]:
            same.append(known[0])
        elif node.operation == ca.OP_ADD and is_zero[0]:
            same.append(known[1])
        else:
            same.append(index)
        if isinstance(same[-1], int):
            reads[index] = reads[list(node.arguments)].any(axis=0)
    is_own = [
        isinstance(same[k], int) and same[k] == state for state, k in enumerate(graph.outputs)
    ]
    is_zero = [isinstance(same[k], float) and same[k] == 0 for k in graph.outputs]
    return Held(np.array(is_own), np.array(is_zero), reads[graph.outputs])
