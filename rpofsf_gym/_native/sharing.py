"""Keeping many records' memory in the processor's cache, when one thread serves them in turn."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._support.symbolic import Shared
from .ownership import private_copy
from .records import Indices, Record, address_of, size_of

_LINE, _MOST_FETCHED = 64, 1024


def share_transients(records: Sequence[Record]) -> None:
    """Give records of the same make, and those in them, one new copy of each transient array."""
    for alike in zip(*map(_parts, records), strict=True):
        for name, array in _arrays(alike[0]):
            if name in alike[0].transient:
                common = private_copy(array)
                for record in alike:
                    setattr(record, name, common)


def lines_of(record: Record) -> Indices:
    """An address in each cache line of what is the record's alone, or of an array's start."""
    lines = set[int]()
    for part in _parts(record):
        own = (array for name, array in _arrays(part) if name not in part.transient)
        spans = [(address_of(part), size_of(part)), *((a.ctypes.data, a.nbytes) for a in own)]
        for start, size in spans:
            lines.update(range(start - start % _LINE, start + min(size, _MOST_FETCHED), _LINE))
    return np.array(sorted(lines))


def prefetch(address: int) -> None:
    """Have the processor start to load a line. Any address is harmless."""


def _parts(record: Record) -> list[Record]:
    parts = [record]
    for part in parts:
        for value in map(vars(part).get, part.layout):
            if isinstance(value, Record) and not isinstance(value, Shared) and value not in parts:
                parts.append(value)
    return parts


def _arrays(record: Record) -> Iterator[tuple[str, np.ndarray]]:
    fields = ((name, vars(record).get(name)) for name in record.layout)
    return ((name, value) for name, value in fields if isinstance(value, np.ndarray))
