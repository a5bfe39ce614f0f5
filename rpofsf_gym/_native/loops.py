"""The machine code of an entry."""

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Any

from .._support.symbolic import SYMBOLIC_LOCK
from .building import build
from .marks import Unit, symbol_of
from .objects import MachineCode, link
from .records import Record, address_of

_C_TYPES: dict[Any, Any] = {None: None, int: ctypes.c_int64, bool: ctypes.c_bool}
_LOADED: dict[Callable[..., Any], "CompiledLoop"] = {}


class CompiledLoop(MachineCode):
    """Takes the entry's own arguments. A call releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, unit = function, Unit(function)
        for callee in unit.entries:
            link(symbol_of(callee), machine_code(callee).address)
        super().__init__(build(unit))
        kinds = inspect.get_annotations(function).values()
        *parameters, self._result = (_C_TYPES.get(kind, ctypes.c_void_p) for kind in kinds)
        self._call = ctypes.CFUNCTYPE(self._result, *parameters)(self.address)

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)

    def bound(self, record: Record) -> Callable[[], Any]:
        """The call on one record, with the least overhead. It is copied along with the record."""
        function = ctypes.CFUNCTYPE(self._result)(self.address)
        call = _Bound(function, ctypes.c_void_p(address_of(record)))
        call.origin = self, record
        return call

    def __reduce__(self) -> tuple[Any, ...]:
        return machine_code, (self._function,)


class _Bound(functools.partial[Any]):
    origin: tuple[CompiledLoop, Record]

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledLoop.bound, self.origin


def machine_code(function: Callable[..., Any]) -> CompiledLoop:
    if function not in _LOADED:
        with SYMBOLIC_LOCK:
            _LOADED[function] = _LOADED.get(function) or CompiledLoop(function)
    return _LOADED[function]
