"""A CasADi function as machine code, operation for operation, so with the same results."""

import ctypes
import struct
from typing import Any

import casadi as ca
import numpy as np

from .._model.graph import OPERATION_NAMES, Graph
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array
from .objects import ENTRY, MachineCode, compile_ir, fetch, store

_LIBM = "tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf expm1 log1p hypot pow"
_INTRINSICS = "sin cos exp log sqrt fabs floor ceil copysign"
_CALLS = {
    **{name: name for name in _LIBM.split()},
    **{name: f"llvm.{name}.f64" for name in _INTRINSICS.split()},
    "constpow": "pow",
    "fmin": "llvm.minnum.f64",
    "fmax": "llvm.maxnum.f64",
}
_TRUTH = "\n{r} = uitofp i1 {r}t to double"
_BOTH = "{r}a = fcmp une double {0}, 0.0\n{r}b = fcmp une double {1}, 0.0\n"
_INSTRUCTIONS = {
    **{name: f"{{r}} = f{name} double {{0}}, {{1}}" for name in ("add", "sub", "mul", "div")},
    **{
        name: f"{{r}}t = fcmp {test} double {{0}}, {{1}}{_TRUTH}"
        for name, test in {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}.items()
    },
    **{name: f"{_BOTH}{{r}}t = {name} i1 {{r}}a, {{r}}b{_TRUTH}" for name in ("and", "or")},
    "assign": "{r} = fmul double 1.0, {0}",
    "neg": "{r} = fneg double {0}",
    "twice": "{r} = fmul double 2.0, {0}",
    "sq": "{r} = fmul double {0}, {0}",
    "inv": "{r} = fdiv double 1.0, {0}",
    "not": "{r}t = fcmp oeq double {0}, 0.0" + _TRUTH,
    "if_else_zero": "{r}t = fcmp une double {0}, 0.0\n{r} = select i1 {r}t, double {1}, double 0.0",
    "sign": "{r}a = fcmp ogt double {0}, 0.0\n{r}p = select i1 {r}a, double 1.0, double {0}\n"
    "{r}b = fcmp olt double {0}, 0.0\n{r} = select i1 {r}b, double -1.0, double {r}p",
}
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, ctypes.c_void_p)


class Routine(MachineCode):
    """`routine(inputs, outputs)` reads the stacked inputs and writes the nonzeros of the outputs.

    It keeps no state, so threads may share it.
    """

    def __init__(self, function: ca.Function) -> None:
        with SYMBOLIC_LOCK:
            self.function, graph = function, Graph(function)
        self._sizes, ir = (graph.n_inputs, len(graph.outputs)), _write_ir(graph)
        code = fetch(ir)
        if code is None:
            store(ir, code := compile_ir(ir, level=1))
        super().__init__(code)
        self._call = _PROTOTYPE(self.address)

    def __call__(self, *arguments: Any) -> bool:
        for array, size in zip(arguments, self._sizes, strict=True):
            if array.dtype != np.float64 or not array.flags.c_contiguous or array.size < size:
                raise TypeError(f"{self.function.name()} needs {size} contiguous float64 numbers")
        return self._call(*(array.ctypes.data for array in arguments))

    def at(self, *inputs: Any) -> Array:
        """The outputs as a fresh vector."""
        outputs = np.empty(self._sizes[1])
        self(np.hstack(inputs, dtype=float), outputs)
        return outputs

    def __reduce__(self) -> tuple[Any, ...]:
        return Routine, (self.function,)


def _write_ir(graph: Graph) -> str:
    names, lines, declarations = list[str](), [], {}
    for index, (operation, arguments, value) in enumerate(graph.nodes):
        result, name = f"%v{index}", OPERATION_NAMES[operation]
        operands = [names[argument] for argument in arguments]
        if operation == ca.OP_CONST:
            result = "0x" + struct.pack(">d", value).hex()
        elif operation == ca.OP_INPUT:
            lines.append(f"{result}p = getelementptr double, ptr %in, i64 {int(value)}")
            lines.append(f"{result} = load double, ptr {result}p")
        elif name in _CALLS:
            callee, kinds = f"double @{_CALLS[name]}", ", ".join(["double"] * len(operands))
            declarations[callee] = f"declare {callee}({kinds}) nounwind readnone"
            lines.append(f"{result} = call {callee}(double {', double '.join(operands)})")
        elif name in _INSTRUCTIONS:
            lines.append(_INSTRUCTIONS[name].format(*operands, r=result))
        else:
            raise graph.refusal(repr(name))
        names.append(result)
    for place, index in enumerate(graph.outputs):
        lines.append(f"%o{place} = getelementptr double, ptr %out, i64 {place}")
        lines.append(f"store double {names[index]}, ptr %o{place}")
    header = f"define i64 @{ENTRY}(ptr %in, ptr %out) nounwind {{"
    return "\n".join([*declarations.values(), header, *lines, "ret i64 1", "}"])
