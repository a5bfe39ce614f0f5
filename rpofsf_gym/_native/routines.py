"""A CasADi function as machine code, operation for operation, so with the same results."""

import ctypes
import struct
from typing import Any

import casadi as ca
import numpy as np

from .._model.graph import OPERATION_NAMES, Graph
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array
from .index_checks import CHECKS_INDICES, TRAP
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
# The arrays' sizes follow their addresses. Only the build that checks indices reads them.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_bool, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)
_SIZE_CHECK = """\
%{array}_fits = icmp uge i64 %{array}_size, {needed}
br i1 %{array}_fits, label %{array}_good, label %{array}_bad
{array}_bad:
call void @{trap}(ptr @where, i64 {last}, i64 %{array}_size)
unreachable
{array}_good:"""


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
            # NumPy's `carray` is contiguous, aligned and writable.
            if array.dtype != np.float64 or not array.flags.carray or array.size < size:
                raise TypeError(
                    f"{self.function.name()} needs {size} float64 numbers in a contiguous, "
                    "aligned and writable array"
                )
        inputs, outputs = arguments
        return self._call(inputs.ctypes.data, outputs.ctypes.data, inputs.size, outputs.size)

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
    parameters = "ptr %in, ptr %out"
    if CHECKS_INDICES:
        parameters += ", i64 %in_size, i64 %out_size"
        declarations[TRAP] = f"declare void @{TRAP}(ptr, i64, i64) noreturn nounwind"
        declarations["where"] = '@where = constant [10 x i8] c"a routine\\00"'
        for array, needed in ("in", graph.n_inputs), ("out", len(graph.outputs)):
            check = _SIZE_CHECK.format(array=array, needed=needed, last=needed - 1, trap=TRAP)
            lines.insert(0, check)
    header = f"define i64 @{ENTRY}({parameters}) nounwind {{"
    return "\n".join([*declarations.values(), header, *lines, "ret i64 1", "}"])
