"""Teaching Numba about records and their arrays.

An array is a pointer and a shape. Unlike Numba's own it has no negative indices, slices or
reference count, so loops over it translate several times faster and run with no overhead.
"""

import functools
import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

from .index_checks import CHECKS_INDICES, TRAP
from .numba_lanes import BLOCK, PLACE, VECTOR
from .objects import MachineCode
from .records import ArrayKind

WORD = ir.IntType(64)
CODE = types.Opaque("rpofsf_gym machine code")
_NUMBERS = {int: types.int64, bool: types.boolean, float: types.float64, None: types.void}


class RecordType(types.Type):
    def __init__(self, record: Any) -> None:
        self.layout = record.layout
        super().__init__(f"{record.__module__}.{record.__qualname__}")


class ArrayType(types.Type):
    def __init__(self, entries: Any, dimensions: int, is_wide: bool) -> None:
        self.entries, self.dimensions, self.is_wide = entries, dimensions, is_wide
        super().__init__(f"{entries} with {dimensions} axes{', wide' * is_wide}")

    def indexed(self, index: Any) -> Any:
        """The type of what an integer, or a tuple of integers, picks. The last may be `lanes`."""
        indices = list(index) if isinstance(index, types.BaseTuple) else [index]
        left = self.dimensions - len(indices)
        is_block = self.is_wide and left == 0 and indices[-1] == PLACE
        indices = indices[:-1] if is_block else indices
        if left < 0 or not all(isinstance(kind, types.Integer) for kind in indices):
            return None
        if is_block:
            return BLOCK
        return ArrayType(self.entries, left, self.is_wide) if left else self.entries


extending.register_model(RecordType)(extending.models.OpaqueModel)


@extending.register_model(ArrayType)
class _ArrayModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, array: ArrayType) -> None:
        pointer = manager.lookup(array.entries).get_value_type().as_pointer()
        super().__init__(
            manager, array, ir.LiteralStructType([pointer] + [WORD] * array.dimensions)
        )


def type_of(kind: Any) -> Any:
    if isinstance(kind, ArrayKind):
        return ArrayType(getattr(types, kind.dtype), kind.dimensions, kind.is_wide)
    if kind is MachineCode:
        return CODE
    return _NUMBERS[kind] if kind in _NUMBERS else RecordType(kind)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return type_of(record.layout[name].kind) if name in record.layout else None


@extending.infer_getattr
class _Shape(AttributeTemplate):
    key = ArrayType

    def resolve_shape(self, array: ArrayType) -> Any:
        return types.UniTuple(types.int64, array.dimensions)


def _type_array_operation(function: Any, rule: Any) -> None:
    @infer_global(function)
    class _(AbstractTemplate):
        metadata = {"target": "cpu"}  # noqa: RUF012

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return rule(*arguments) if isinstance(arguments[0], ArrayType) else None


def _type_reading(array: ArrayType, index: Any) -> Any:
    picked = array.indexed(index)
    return picked and picked(array, index)


_type_array_operation(len, lambda array: types.int64(array))
_type_array_operation(operator.getitem, _type_reading)
_type_array_operation(operator.setitem, lambda a, index, _: types.void(a, index, a.indexed(index)))


def _packed(builder: Any, kind: Any, values: list[Any]) -> Any:
    packed = kind(ir.Undefined)
    for place, value in enumerate(values):
        packed = builder.insert_value(packed, value, place)
    return packed


def _shape(builder: Any, array: Any) -> list[Any]:
    return [builder.extract_value(array, axis) for axis in range(1, len(array.type))]


def entry_count(builder: Any, array: Any) -> Any:
    return functools.reduce(builder.mul, _shape(builder, array))


def _check_index(context: Any, builder: Any, index: Any, length: Any) -> None:
    """Rows have whole blocks, so a block lies inside if its first entry does."""
    # Read without a sign, a negative index is larger than any length.
    with builder.if_then(builder.icmp_unsigned(">=", index, length), likely=False):
        function = context.fndesc
        where = context.insert_const_string(
            builder.module, f"{function.modname}.{function.qualname}"
        )
        prototype = ir.FunctionType(ir.VoidType(), [where.type, WORD, WORD])
        trap = cgutils.get_or_insert_function(builder.module, prototype, TRAP)
        trap.attributes.add("noreturn")
        trap.attributes.add("nounwind")
        builder.call(trap, [where, index, length])


def _locate(
    context: Any, builder: Any, index_type: Any, array: Any, index: Any
) -> tuple[Any, list[Any]]:
    """The address of what an index picks, and the shape that is left."""
    indices, shape = [index], _shape(builder, array)
    if isinstance(index_type, types.BaseTuple):
        indices = [builder.extract_value(index, axis) for axis in range(len(index_type))]
    if CHECKS_INDICES:
        for along_axis, length in zip(indices, shape, strict=False):
            _check_index(context, builder, along_axis, length)
    offset = indices[0]
    for axis, length in enumerate(shape[1:], 1):
        offset = builder.mul(offset, length, flags=["nsw"])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis], flags=["nsw"])
    address = builder.gep(builder.extract_value(array, 0), [offset], inbounds=True)
    return address, shape[len(indices) :]


@extending.lower_builtin(len, ArrayType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@extending.lower_getattr(ArrayType, "shape")
def _read_shape(context: Any, builder: Any, kind: ArrayType, array: Any) -> Any:
    return _packed(builder, ir.ArrayType(WORD, kind.dimensions), _shape(builder, array))


@extending.lower_builtin(operator.getitem, ArrayType, types.Any)
def _read_entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, shape = _locate(context, builder, signature.args[1], *arguments)
    if signature.return_type == BLOCK:
        return builder.load(builder.bitcast(address, VECTOR.as_pointer()), align=8)
    if not shape:
        return builder.load(address)
    return _packed(builder, context.get_value_type(signature.return_type), [address, *shape])


@extending.lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _write_entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, value = _locate(context, builder, signature.args[1], *arguments[:2])[0], arguments[2]
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=8)
    return context.get_dummy_value()


def _slot(builder: Any, record: Any, slot: int, kind: Any) -> Any:
    address = builder.gep(record, [WORD(8 * slot)], inbounds=True)
    return builder.bitcast(address, kind.as_pointer())


@extending.lower_getattr_generic(RecordType)
def _read_field(context: Any, builder: Any, record_type: RecordType, record: Any, name: str) -> Any:
    slot, kind = record_type.layout[name]
    value_type = context.get_value_type(type_of(kind))
    if kind is bool:
        return builder.trunc(builder.load(_slot(builder, record, slot, WORD)), value_type)
    if kind in _NUMBERS:
        return builder.load(_slot(builder, record, slot, value_type))
    parts = value_type.elements if isinstance(kind, ArrayKind) else [value_type]
    words = [builder.load(_slot(builder, record, k, part)) for k, part in enumerate(parts, slot)]
    for word in words:
        # Only Python sets pointers and shapes, so loops need not load them again.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return _packed(builder, value_type, words) if isinstance(kind, ArrayKind) else words[0]


@imputils.lower_setattr_generic(RecordType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    slot, kind = signature.args[0].layout[name]
    value = context.cast(builder, arguments[1], signature.args[1], _NUMBERS[kind])
    value = builder.zext(value, WORD) if kind is bool else value
    builder.store(value, _slot(builder, arguments[0], slot, value.type))
