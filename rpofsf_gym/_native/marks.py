"""Marking plain Python functions for machine code, and finding what goes into each piece of it."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

from .index_checks import CHECKS_INDICES
from .objects import MachineCode
from .records import Record

_Function = TypeVar("_Function", bound=Callable[..., Any])
_HELPERS: set[Callable[..., Any]] = set()
ENTRIES: dict[str, Callable[..., Any]] = {}


def native(function: _Function) -> _Function:
    """Mark a function for machine code: loops over numbers, which neither raise nor allocate.

    Arrays take integer indices that are not negative, `lanes`, `len` and `shape`, and nothing else.
    """
    _HELPERS.add(function)
    return function


def entry(function: _Function) -> _Function:
    """Mark a native function of records, ints and bools, to be compiled on its own."""
    ENTRIES[symbol_of(function)] = function
    return function


def run(code: MachineCode, *arguments: Any) -> bool:
    """Call machine code that a record holds: a routine, or an entry from records to a bool."""
    return bool(code(*arguments))


def symbol_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__qualname__}"


class Unit:
    """An entry, the helpers that are compiled into it, and the other entries that these call.

    Attributes:
        identity: A digest of their code, and of the constants, signatures and layouts in it.
            It differs in the build that checks indices.
    """

    def __init__(self, root: Any) -> None:
        reached, self.entries = [root], list[Any]()
        parts = [sys.version, _own_source(), f"checks indices: {CHECKS_INDICES}"]
        records = list(inspect.get_annotations(root).values())
        for function in reached:
            code = function.__code__
            values = [function.__globals__.get(name) for name in code.co_names]
            callees = [value for value in values if isinstance(value, FunctionType)]
            reached += [f for f in callees if f in _HELPERS and f not in reached]
            self.entries += [
                f for f in callees if symbol_of(f) in ENTRIES and f not in self.entries
            ]
            constants = [value for value in values if isinstance(value, int | float)]
            names = code.co_names, list(map(symbol_of, callees))
            parts.append(repr((code.co_code, code.co_consts, names, constants)))
        for record in records:
            if isinstance(record, type) and issubclass(record, Record):
                parts.append(repr(record.layout))
                records += [f.kind for f in record.layout.values() if f.kind not in records]
        parts += [repr(inspect.get_annotations(function)) for function in (root, *self.entries)]
        self.root, self.helpers = root, reached[1:]
        self.size = sum(len(function.__code__.co_code) for function in reached)
        self.identity = hashlib.sha256("\n".join(parts).encode()).hexdigest()


@functools.cache
def _own_source() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
