"""Finding the functions that object code calls. LLVM ends the process if it misses one."""

import ctypes
import functools
import struct
import sys
from collections.abc import Iterator

import llvmlite.binding as llvm

from .._support.errors import SafetyFilterError

_ELF_MAGIC, _ELF_SYMBOL_TABLE, _MACH_O_SYMBOL_TABLE = b"\x7fELF", 2, 2
# LLVM's loader defines this one itself.
_OFFSET_TABLE = "_GLOBAL_OFFSET_TABLE_"


def resolve_imports(code: bytes) -> None:
    """Bind what the code takes from the C library, and make sure that the rest is known.

    Left alone, LLVM takes the first library of the process that has the name. On Windows that may
    be none, or an old runtime whose mathematics has other bits than Python's and CasADi's.
    """
    for name in imports_of(code):
        if function := getattr(_c_library(), name, None):
            llvm.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
        elif not llvm.address_of_symbol(name):
            raise SafetyFilterError(
                f"the filter's machine code calls {name!r}, which neither the C library nor "
                "anything else in this process provides"
            )


def imports_of(code: bytes) -> set[str]:
    """The undefined symbols of 64-bit object code: Mach-O on macOS, and else ELF, Windows too."""
    read = _elf_imports if code.startswith(_ELF_MAGIC) else _mach_o_imports
    return set(read(code)) - {"", _OFFSET_TABLE}


@functools.cache
def _c_library() -> ctypes.CDLL:
    """Outside Windows, the interpreter itself has loaded libc and libm."""
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def _elf_imports(code: bytes) -> Iterator[str]:
    first, stride, count = struct.unpack_from("=40xQ10xHH", code)
    sections = [struct.unpack_from("=4xI16xQQI", code, first + k * stride) for k in range(count)]
    for kind, start, size, names_section in sections:
        if kind == _ELF_SYMBOL_TABLE:
            names = sections[names_section][1]
            for name, section in struct.iter_unpack("=I2xH16x", code[start : start + size]):
                if section == 0:
                    yield _text_at(code, names + name)


def _mach_o_imports(code: bytes) -> Iterator[str]:
    commands, place = struct.unpack_from("=16xI", code)[0], 32
    for _ in range(commands):
        kind, size = struct.unpack_from("=II", code, place)
        if kind == _MACH_O_SYMBOL_TABLE:
            start, count, names = struct.unpack_from("=8xIII", code, place)
            for name, section in struct.iter_unpack("=IxB10x", code[start : start + 16 * count]):
                if section == 0:
                    yield _text_at(code, names + name).removeprefix("_")
        place += size


def _text_at(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()
