"""Objects whose named fields machine code can read and write."""

import ctypes
import inspect
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeAlias, get_origin

import numpy as np
from numpy.typing import NDArray

from .lanes import LANES
from .objects import MachineCode
from .ownership import OwnsArrays, is_private, private_copy


class ArrayKind(NamedTuple):
    """The last axis of a wide array has whole blocks of `LANES` entries."""

    dtype: str
    dimensions: int
    is_wide: bool = False


Vector: TypeAlias = Annotated[NDArray[np.float64], ArrayKind("float64", 1)]
Matrix: TypeAlias = Annotated[NDArray[np.float64], ArrayKind("float64", 2)]
Stack: TypeAlias = Annotated[NDArray[np.float64], ArrayKind("float64", 3)]
WideVector: TypeAlias = Annotated[NDArray[np.float64], ArrayKind("float64", 1, True)]
WideMatrix: TypeAlias = Annotated[NDArray[np.float64], ArrayKind("float64", 2, True)]
WideStack: TypeAlias = Annotated[NDArray[np.float64], ArrayKind("float64", 3, True)]
Indices: TypeAlias = Annotated[NDArray[Any], ArrayKind("int64", 1)]
Table: TypeAlias = Annotated[NDArray[np.int64], ArrayKind("int64", 2)]


class Field(NamedTuple):
    """A field takes one slot of 8 bytes. An array's shape follows in further slots."""

    slot: int
    kind: Any


class Record(OwnsArrays):
    """Machine code sees the attributes annotated as numbers, arrays, records or machine code.

    It receives one pointer, however many fields there are. Other attributes are Python's alone.
    A subclass appends its fields, so it can stand for its base. A field takes a copy of an array
    that machine code could not safely write: a read-only, unaligned or memory-mapped one.

    `transient` names the arrays that keep only constants from one of a filter's half steps to the
    next. Records of the same make may share these within a thread.
    """

    transient: ClassVar[tuple[str, ...]] = ()
    layout: ClassVar[dict[str, Field]] = {}
    _size: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        cls.layout = dict(cls.layout)
        for name, annotation in inspect.get_annotations(cls).items():
            kind = kind_of(annotation)
            if kind is not None and name not in cls.layout:
                cls.layout[name] = field = Field(cls._size, kind)
                cls._size += 1 + getattr(kind, "dimensions", 0)
                setattr(cls, name, (_Number if kind in _CELLS else _Pointer)(name, field))

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        self = super().__new__(cls)
        slots = (ctypes.c_int64 * cls._size)()
        cells = {kind: memoryview(slots).cast("B").cast(code) for kind, code in _CELLS.items()}
        vars(self).update(slot_views=cells, _as_parameter_=ctypes.c_void_p(ctypes.addressof(slots)))
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name, f in self.layout.items() if f.kind in _CELLS}
        local = "slot_views", "_as_parameter_", "_built"
        return state | {k: value for k, value in super().__getstate__().items() if k not in local}

    def _restore(self, name: str, value: Any) -> None:
        """A field also writes its slots."""
        setattr(self, name, value)


def kind_of(annotation: Any) -> Any:
    """How machine code sees a value with this annotation; None if it does not."""
    if get_origin(annotation) is Annotated:
        return annotation.__metadata__[0]
    if get_origin(annotation) is None and isinstance(annotation, type):
        if issubclass(annotation, MachineCode):
            return MachineCode
        if annotation in _CELLS or issubclass(annotation, Record):
            return annotation
    return None


def address_of(record: Record) -> int:
    return int(vars(record)["_as_parameter_"].value)


def size_of(record: Record) -> int:
    return int(vars(record)["slot_views"][int].nbytes)


_CELLS: dict[type, Any] = {int: "q", bool: "q", float: "d"}


class _Number:
    def __init__(self, name: str, field: Field) -> None:
        self._slot, self._kind = field

    def __get__(self, record: Any, owner: type) -> Any:
        return self if record is None else self._kind(record.slot_views[self._kind][self._slot])

    def __set__(self, record: Any, value: Any) -> None:
        record.slot_views[self._kind][self._slot] = self._kind(value)


class _Pointer:
    """Has no `__get__`, so Python reads the attribute at full speed."""

    def __init__(self, name: str, field: Field) -> None:
        self._name, (self._slot, self._kind) = name, field

    def __set__(self, record: Any, value: Any) -> None:
        kind = self._kind
        if isinstance(kind, ArrayKind):
            value = np.ascontiguousarray(value, kind.dtype)
            value = value if is_private(value) else private_copy(value)
            if value.ndim != kind.dimensions:
                raise TypeError(f"{self._name} needs {kind.dimensions} axes, got {value.shape}")
            if kind.is_wide and value.shape[-1] % LANES:
                raise TypeError(f"{self._name} needs rows of whole blocks, got {value.shape}")
            words = value.ctypes.data, *value.shape
        elif not isinstance(value, kind):
            raise TypeError(f"{self._name} needs a {kind.__name__}, got {value!r}")
        else:
            words = (value.address if kind is MachineCode else address_of(value),)
        vars(record)[self._name] = value
        for slot, word in enumerate(words, self._slot):
            record.slot_views[int][slot] = word
