"""A function as JSON that any version of CasADi reads, and that can hold nothing but arithmetic.

Each step is `["input", index]`, `["const", number]`, or an operation with the earlier steps that
it acts on.
"""

from typing import Any

import casadi as ca

from .._model.graph import OPERATION_NAMES, Graph, Node, rebuild
from .._support import validation as check
from .._support.files import whole
from .._support.symbolic import dense_function

_UNARY = (
    "neg exp log sqrt sq twice sin cos tan asin acos atan not floor ceil fabs sign erf inv sinh "
    "cosh tanh asinh acosh atanh erfinv log1p expm1"
)
_BINARY = (
    "add sub mul div pow constpow lt le eq ne and or fmod remainder copysign if_else_zero fmin "
    "fmax atan2 hypot"
)
_ARITIES = dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2)


def program_of(function: ca.Function) -> dict[str, Any]:
    graph, steps = Graph(function), list[list[Any]]()
    for operation, arguments, value in graph.nodes:
        name = OPERATION_NAMES[operation]
        if not arguments:
            steps.append([name, value if abs(value) < float("inf") else repr(value)])
        elif name in _ARITIES:
            steps.append([name, *arguments])
        else:
            raise graph.refusal(name)
    sizes = [function.nnz_in(k) for k in range(function.n_in())]
    return {"sizes": sizes, "steps": steps, "outputs": graph.outputs}


def function_of(name: str, program: dict[str, Any]) -> ca.Function:
    """Its arguments are `x`, `u` and `w`, or the first of these."""
    sizes = [check.as_count("sizes", whole(k), 1, check.MAX_STATES) for k in program["sizes"]]
    letters, values = list("xuw"[: len(sizes)]), list[Any]()
    symbols = [ca.SX.sym(letter, size) for letter, size in zip(letters, sizes, strict=True)]
    inputs = ca.vertcat(*symbols)

    def index(value: Any, count: int) -> int:
        return check.as_count(f"an index in {name}", whole(value), 0, count - 1)

    for operation, *arguments in program["steps"]:
        if operation == "input":
            node = Node(ca.OP_INPUT, value=index(arguments[0], sum(sizes)))
        elif operation == "const":
            node = Node(ca.OP_CONST, value=float(arguments[0]))
        elif _ARITIES.get(operation) == len(arguments):
            earlier = tuple(index(k, len(values)) for k in arguments)
            node = Node(getattr(ca, f"OP_{operation.upper()}"), earlier)
        else:
            raise ValueError(f"{name} has an unknown step {[operation, *arguments]}")
        values.append(rebuild(node, values, inputs))
    result = ca.vertcat(*(values[index(k, len(values))] for k in program["outputs"]))
    return dense_function(name, symbols, [result], letters if "w" in letters else None)
