"""Teaching Numba the operations of `lanes`, as LLVM's vectors.

LLVM splits a vector into what the processor has, so this needs no special instructions.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global

from .lanes import LANES, blocks, filled, greater, lanes, leading, marked, summed, where_positive

VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class BlockType(types.Type):
    pass


class PlaceType(types.Type):
    """What `lanes` returns: the index of a block's first entry."""


BLOCK, PLACE = BlockType("block"), PlaceType("lanes")
for _kind, _value in (BlockType, VECTOR), (PlaceType, ir.IntType(64)):
    extending.register_model(_kind)(
        lambda manager, kind, value=_value: extending.models.PrimitiveModel(manager, kind, value)
    )


def _define(function: Any, result: Any, parameters: list[Any], write: Callable[..., Any]) -> None:
    @infer_global(function)
    class _(AbstractTemplate):
        metadata = {"target": "cpu"}  # noqa: RUF012

        def generic(self, arguments: Any, keywords: Any) -> Any:
            fits = [kind == BLOCK for kind in arguments] == [kind == BLOCK for kind in parameters]
            return result(*parameters) if fits else None

    extending.lower_builtin(function, *parameters)(
        lambda context, builder, signature, arguments: write(builder, *arguments)
    )


def _pick(builder: Any, vector: Any, chosen: Any) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), list(chosen))
    return builder.shuffle_vector(vector, vector, indices)


def _count_blocks(builder: Any, count: Any) -> Any:
    return builder.udiv(builder.add(count, count.type(LANES - 1)), count.type(LANES))


def _fill(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    return _pick(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), [0] * LANES)


def _sum(builder: Any, block: Any) -> Any:
    while (count := len(block.type)) > 1:
        halves = range(count // 2), range(count // 2, count)
        block = builder.fadd(*(_pick(builder, block, half) for half in halves))
    return builder.extract_element(block, ir.IntType(32)(0))


def _greater(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _leading(builder: Any, block: Any, count: Any) -> Any:
    places = ir.Constant(ir.VectorType(count.type, LANES), list(range(LANES)))
    return builder.select(builder.icmp_signed("<", places, _fill(builder, count)), block, VECTOR(0))


def _marked(builder: Any, block: Any, bits: Any) -> Any:
    # Lane 0 is the lowest bit only on a little-endian processor.
    flags = builder.bitcast(
        builder.trunc(bits, ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES)
    )
    order = range(LANES) if sys.byteorder == "little" else range(LANES)[::-1]
    return builder.select(_pick(builder, flags, order), block, VECTOR(0))


def _where_positive(builder: Any, test: Any, block: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, VECTOR(0)), block, VECTOR(0))


def _magnitude(builder: Any, block: Any) -> Any:
    name, prototype = f"llvm.fabs.v{LANES}f64", ir.FunctionType(VECTOR, [VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), [block])


for _name in "add", "sub", "mul":
    _write = getattr(ir.IRBuilder, f"f{_name}")
    for _prefix in "", "i":
        _define(getattr(operator, _prefix + _name), BLOCK, [BLOCK, BLOCK], _write)
_define(operator.mul, BLOCK, [types.float64, BLOCK], lambda b, x, y: b.fmul(_fill(b, x), y))
_define(abs, BLOCK, [BLOCK], _magnitude)
_define(lanes, PLACE, [types.int64], lambda b, k: b.mul(k, k.type(LANES), flags=["nsw"]))
_define(blocks, types.int64, [types.int64], _count_blocks)
_define(filled, BLOCK, [types.float64], _fill)
_define(leading, BLOCK, [BLOCK, types.int64], _leading)
_define(marked, BLOCK, [BLOCK, types.int64], _marked)
_define(where_positive, BLOCK, [BLOCK, BLOCK], _where_positive)
_define(greater, BLOCK, [BLOCK, BLOCK], _greater)
_define(summed, types.float64, [BLOCK], _sum)
