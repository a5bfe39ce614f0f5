"""Having Numba translate native functions to LLVM's IR."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global

from .index_checks import CHECKS_INDICES
from .marks import Unit, run, symbol_of
from .numba_types import CODE, WORD, ArrayType, RecordType, entry_count, type_of
from .objects import ENTRY
from .sharing import prefetch

# Division by zero gives infinity or NaN as IEEE 754 says, and nothing is reference-counted.
_OPTIONS = {"error_model": "numpy", "fastmath": False, "_nrt": False}


def translate(unit: Unit) -> str:
    """The IR of an entry, with its helpers in it. The entries that it calls must be linked."""
    for function in unit.helpers:
        _register_helper(function)
    for function in unit.entries:
        _register_entry(function)
    # The user's settings are for the user's code.
    before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        signature = _signature(unit.root)
        # A bool is returned as a whole word, since LLVM leaves the other bits of a byte undefined.
        result = types.int64 if signature.return_type == types.boolean else signature.return_type
        compiled = numba.cfunc(result(*signature.args), **_OPTIONS)(unit.root)
    finally:
        numba.config.DISABLE_JIT = before
    text = str(compiled.inspect_llvm()).replace(f"@{compiled.native_name}(", f"@{ENTRY}(")
    return text.replace("{ noinline }", "{ nounwind }")


def _signature(function: Callable[..., Any]) -> Any:
    *parameters, result = map(type_of, inspect.get_annotations(function).values())
    return result(*parameters)


@functools.cache
def _register_helper(function: Callable[..., Any]) -> None:
    extending.register_jitable(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@functools.cache
def _register_entry(function: Callable[..., Any]) -> None:
    """A call of another entry goes to its symbol, which is linked when the code is loaded."""
    signature = _signature(function)

    @infer_global(function)
    class _(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            fits = all(given == wanted for given, wanted in pairs if isinstance(wanted, RecordType))
            return signature if fits else None

    @extending.lower_builtin(function, *signature.args)
    def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result, pairs = signature.return_type, zip(signature.args, arguments, strict=True)
        values = [context.get_value_as_argument(builder, *pair) for pair in pairs]
        returned = ir.VoidType() if result == types.void else WORD
        prototype = ir.FunctionType(returned, [value.type for value in values])
        callee = cgutils.get_or_insert_function(builder.module, prototype, symbol_of(function))
        value = builder.call(callee, values)
        if result == types.void:
            return context.get_dummy_value()
        return builder.trunc(value, context.get_value_type(result))


@extending.type_callable(run)
def _type_run(context: Any) -> Any:
    return lambda code, first, second=None, third=None: types.boolean if code == CODE else None


@extending.lower_builtin(run, CODE, types.VarArg(types.Any))
def _run(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointers, sizes = [], []
    for kind, value in zip(signature.args[1:], arguments[1:], strict=True):
        if isinstance(kind, ArrayType):
            # Only routines take arrays. They see no shapes, so to check them they need the sizes.
            sizes += [entry_count(builder, value)] if CHECKS_INDICES else []
            value = builder.extract_value(value, 0)
        cast = builder.inttoptr if value.type == WORD else builder.bitcast
        pointers.append(cast(value, cgutils.voidptr_t))
    prototype = ir.FunctionType(WORD, [cgutils.voidptr_t] * len(pointers) + [WORD] * len(sizes))
    callee = builder.bitcast(arguments[0], prototype.as_pointer())
    return builder.trunc(builder.call(callee, pointers + sizes), ir.IntType(1))


@extending.type_callable(prefetch)
def _type_prefetch(context: Any) -> Any:
    return lambda address: types.void


@extending.lower_builtin(prefetch, types.int64)
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    flag, pointer = ir.IntType(32), cgutils.voidptr_t
    prototype = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    callee = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    for_reading, to_keep, as_data = flag(0), flag(3), flag(1)
    builder.call(callee, [builder.inttoptr(arguments[0], pointer), for_reading, to_keep, as_data])
    return context.get_dummy_value()
