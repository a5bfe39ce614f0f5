"""A CasADi function as a plain list of operations."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca

from .._support.errors import CertificateError

OPERATION_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name[:3] == "OP_"}


class Node(NamedTuple):
    operation: int
    arguments: tuple[int, ...] = ()
    value: float = 0.0  # a constant, or the index of an input


class Graph:
    """The operations that map a function's stacked inputs to its dense output, in order."""

    def __init__(self, function: ca.Function) -> None:
        self.name = function.name()
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}
        self.n_inputs = function.nnz_in()
        inputs = [self._add(Node(ca.OP_INPUT, value=index)) for index in range(self.n_inputs)]
        self.outputs = self._read(function, inputs)

    def _add(self, node: Node) -> int:
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return self._indices[node]

    def _read(self, function: ca.Function, inputs: Sequence[int], depth: int = 0) -> list[int]:
        # A function with no graph, such as an interpolant, expands to a call of itself.
        if depth > 32:
            raise self.refusal(f"a call of {function.name()!r}")
        if not function.is_a("SXFunction"):
            try:
                function = function.expand()
            except RuntimeError as error:
                raise self.refusal(f"a call of {function.name()!r}") from error
        slots: dict[int, int] = {}
        outputs: dict[tuple[int, ...], int] = {}
        for index in range(function.n_instructions()):
            operation = function.instruction_id(index)
            sources = function.instruction_input(index)
            targets = function.instruction_output(index)
            if operation == ca.OP_INPUT:
                skipped = sum(function.nnz_in(earlier) for earlier in range(sources[0]))
                slots[targets[0]] = inputs[skipped + sources[1]]
            elif operation == ca.OP_OUTPUT:
                outputs[tuple(targets)] = slots[sources[0]]
            elif operation == ca.OP_CONST:
                constant = function.instruction_constant(index)
                slots[targets[0]] = self._add(Node(operation, value=constant))
            elif operation == ca.OP_CALL:
                callee = function.instructions_sx()[index].which_function()
                results = self._read(callee, [slots[source] for source in sources], depth + 1)
                slots.update(zip(targets, results, strict=True))
            else:
                arguments = tuple(slots[source] for source in sources)
                slots[targets[0]] = self._add(Node(operation, arguments))
        return [outputs[position] for position in sorted(outputs)]

    def refusal(self, what: str) -> CertificateError:
        return CertificateError(
            f"{self.name} uses {what}, which interval arithmetic cannot enclose. Write it with "
            "arithmetic, elementary functions, fabs, fmin and fmax."
        )

    def expression(self, inputs: ca.SX, norm_floor: float = 0.0) -> ca.SX:
        """The output, with calls inlined and in operations whose derivatives are known.

        A norm becomes `hypot`, whose slope is bounded. With a floor it has one at zero too.
        """
        values: list[Any] = []
        for index, node in enumerate(self.nodes):
            legs, arguments = self._legs(index), [values[k] for k in node.arguments]
            if legs is not None:
                values.append(functools.reduce(ca.hypot, [values[k] for k in legs], norm_floor))
            elif node.operation == ca.OP_COPYSIGN:
                values.append(ca.fabs(arguments[0]) * ca.copysign(1, arguments[1]))
            elif node.operation == ca.OP_POW and not arguments[1].is_constant():
                values.append(ca.exp(arguments[1] * ca.log(arguments[0])))
            else:
                values.append(rebuild(node, values, inputs))
        return ca.vertcat(ca.SX(0, 1), *(values[index] for index in self.outputs))

    def _legs(self, index: int) -> list[int] | None:
        """The terms of a node that is a Euclidean norm."""
        operation, arguments, _ = self.nodes[index]
        if operation == ca.OP_HYPOT:
            return list(arguments)
        if operation != ca.OP_SQRT:
            return None
        legs, pending = [], list(arguments)
        while pending:
            term = self.nodes[pending.pop()]
            if term.operation == ca.OP_SQ:
                legs.append(term.arguments[0])
            elif term.operation == ca.OP_ADD and len(legs) + len(pending) < 64:
                pending.extend(term.arguments)
            else:
                return None
        return legs


def rebuild(node: Node, values: Sequence[Any] | dict[int, Any], inputs: ca.SX) -> ca.SX:
    """The expression of a node, from those of the earlier ones."""
    if node.operation == ca.OP_INPUT:
        return inputs[int(node.value)]
    if node.operation == ca.OP_CONST:
        return ca.SX(node.value)
    build = ca.SX.unary if len(node.arguments) == 1 else ca.SX.binary
    return build(node.operation, *(values[index] for index in node.arguments))
