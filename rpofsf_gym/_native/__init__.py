"""Running plain Python loops, and a model's graphs, as machine code.

A function marked `@native` or `@entry` is ordinary Python over `Record`s and arrays, and gives the
same results when it is called as it stands. `machine_code(function)` is an entry's compiled form.
"""

from .loops import machine_code
from .marks import entry, native, run
from .objects import MachineCode
from .ownership import OwnsArrays
from .records import (
    Indices,
    Matrix,
    Record,
    Stack,
    Table,
    Vector,
    WideMatrix,
    WideStack,
    WideVector,
)
from .routines import Routine

__all__ = [
    "Indices",
    "MachineCode",
    "Matrix",
    "OwnsArrays",
    "Record",
    "Routine",
    "Stack",
    "Table",
    "Vector",
    "WideMatrix",
    "WideStack",
    "WideVector",
    "entry",
    "machine_code",
    "native",
    "run",
]
