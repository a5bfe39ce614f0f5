"""The proof that a function with switches is continuous.

CasADi gives a switch the derivative zero, so the mean value theorem needs this. Take each switch
on the surface where it flips, with all others in any position. The outputs must be the same
expressions in each of its positions. So must the arguments of the other switches, which could
otherwise jump across their own surfaces without ever lying on them.
"""

from typing import Any

import casadi as ca

from ..._model.graph import Graph, rebuild

_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
_LOGIC = {ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_SIGNS = {ca.OP_SIGN, ca.OP_COPYSIGN}


def first_jump(graph: Graph) -> str | None:
    """Name an operation at which the function may be discontinuous, if there is one."""
    for index, (operation, arguments, _) in enumerate(graph.nodes):
        if operation in _LOGIC or operation == ca.OP_IF_ELSE_ZERO:
            conditions = arguments[:1] if operation == ca.OP_IF_ELSE_ZERO else arguments
            if any(graph.nodes[c].operation not in _COMPARISONS | _LOGIC for c in conditions):
                return "if_else"
        elif _is_switch(graph, index) and not _is_seamless(graph, index):
            return "if_else or a comparison" if operation in _COMPARISONS else "sign"
    return None


def _is_switch(graph: Graph, index: int) -> bool:
    """A comparison of two truth values is logic, and flips only when one of them does."""
    operation, arguments, _ = graph.nodes[index]
    kinds = {graph.nodes[argument].operation for argument in arguments}
    is_logic = operation in _COMPARISONS and kinds <= _COMPARISONS | _LOGIC | {ca.OP_CONST}
    return operation in _COMPARISONS | _SIGNS and not is_logic


def _is_seamless(graph: Graph, switch: int) -> bool:
    nodes, inputs = graph.nodes, ca.SX.sym("input", graph.n_inputs)
    operation, arguments, _ = nodes[switch]
    switches = {k: ca.SX.sym("switch") for k in range(len(nodes)) if _is_switch(graph, k)}
    deciding = [k for other in switches for k in nodes[other].arguments]
    if operation in _SIGNS:
        pinned, source, positions = arguments[-1], None, [-1.0, 0.0, 1.0]
    else:
        # Pin the side that is not a constant, or else the one that is computed later.
        source, pinned = sorted(arguments, key=lambda k: (nodes[k].operation != ca.OP_CONST, k))
        positions = [0.0, 1.0]
    results = []
    for position in positions:
        switches[switch] = ca.SX(position)
        values: list[Any] = []
        for index, node in enumerate(nodes):
            if index == pinned and source is None:
                values.append(ca.SX(0.0))
            elif index == pinned and source is not None:
                is_constant = nodes[source].operation == ca.OP_CONST
                values.append(ca.SX(nodes[source].value) if is_constant else values[source])
            elif node.operation == ca.OP_COPYSIGN:
                values.append(ca.fabs(values[node.arguments[0]]) * switches[index])
            else:
                values.append(
                    switches[index] if index in switches else rebuild(node, values, inputs)
                )
        results.append(ca.vertcat(*(values[k] for k in (*graph.outputs, *deciding))))
    merged = ca.cse(ca.horzcat(*results))
    return all(ca.is_equal(merged[:, 0], merged[:, k]) for k in range(1, len(results)))
