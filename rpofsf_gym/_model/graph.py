"""A CasADi function as a plain list of operations, and the test that it is continuous."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca

from .._support.errors import CertificateError

OPERATION_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name[:3] == "OP_"}

_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
_LOGIC = {ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_SIGNS = {ca.OP_SIGN, ca.OP_COPYSIGN}

# Keeps the derivative of a Euclidean norm finite at zero; far below the rounding allowance.
_NORM_FLOOR = 1e-30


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

    def expression(self, inputs: ca.SX) -> ca.SX:
        """The output, with calls inlined and norms written so that they can be differentiated."""
        values: list[Any] = []
        for index, node in enumerate(self.nodes):
            legs = self._legs(index)
            if legs is None:
                values.append(_apply(node, values, inputs))
            else:
                norm = ca.SX(_NORM_FLOOR)
                for leg in legs:
                    norm = ca.hypot(norm, values[leg])
                values.append(norm)
        return ca.vertcat(*(values[index] for index in self.outputs))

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

    def first_jump(self) -> str | None:
        """Name an operation at which the function may be discontinuous, if there is one.

        CasADi gives a switch the derivative zero, so the mean value theorem needs this proof: on
        the surface where it flips, the output must be the same expression in either position.
        """
        for index, (operation, arguments, _) in enumerate(self.nodes):
            if operation in _LOGIC or operation == ca.OP_IF_ELSE_ZERO:
                conditions = arguments[:1] if operation == ca.OP_IF_ELSE_ZERO else arguments
                if any(self.nodes[c].operation not in _COMPARISONS | _LOGIC for c in conditions):
                    return "if_else"
            elif operation in _COMPARISONS | _SIGNS and not self._is_seamless(index):
                return "if_else or a comparison" if operation in _COMPARISONS else "sign"
        return None

    def _is_seamless(self, switch: int) -> bool:
        operation, arguments, _ = self.nodes[switch]
        inputs = ca.SX.sym("input", self.n_inputs)
        others = {
            index: ca.SX.sym("switch")
            for index, node in enumerate(self.nodes)
            if node.operation in _COMPARISONS | _SIGNS
        }
        if operation in _SIGNS:
            pinned, source, positions = arguments[-1], None, (-1.0, 0.0, 1.0)
        else:
            # Pin the side that is not a constant, or else the one that is computed later.
            source, pinned = sorted(
                arguments, key=lambda i: (self.nodes[i].operation != ca.OP_CONST, i)
            )
            positions = (0.0, 1.0, 1.0)
        results = []
        for position in dict.fromkeys(positions):
            others[switch] = ca.SX(position)
            values: list[Any] = []
            for index, node in enumerate(self.nodes):
                if index == pinned and source is None:
                    values.append(ca.SX(0.0))
                elif index == pinned and source is not None:
                    side = self.nodes[source]
                    is_constant = side.operation == ca.OP_CONST
                    values.append(ca.SX(side.value) if is_constant else values[source])
                elif node.operation == ca.OP_COPYSIGN:
                    values.append(ca.fabs(values[node.arguments[0]]) * others[index])
                else:
                    values.append(
                        others[index] if index in others else _apply(node, values, inputs)
                    )
            results.append(ca.vertcat(*(values[index] for index in self.outputs)))
        merged = ca.cse(ca.horzcat(*results))
        return all(ca.is_equal(merged[:, 0], merged[:, k]) for k in range(1, len(results)))


def _apply(node: Node, values: Sequence[Any], inputs: ca.SX) -> ca.SX:
    if node.operation == ca.OP_INPUT:
        return inputs[int(node.value)]
    if node.operation == ca.OP_CONST:
        return ca.SX(node.value)
    build = ca.SX.unary if len(node.arguments) == 1 else ca.SX.binary
    return build(node.operation, *(values[index] for index in node.arguments))
