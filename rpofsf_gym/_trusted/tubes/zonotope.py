"""Zonotopes as matrices with a row per quantity and a column per generator, `count` of them.

Later columns may hold anything, and may be overwritten.
"""

from ..._native import Matrix, Vector, WideMatrix, WideVector, native
from ..._native.lanes import LANES, blocks, filled, lanes, leading, summed


@native
def larger(first: float, second: float) -> float:
    """NaN if either is."""
    return first if second <= first or first != first else second


@native
def clear(generators: Matrix, start: int, end: int) -> None:
    for row in range(len(generators)):
        for c in range(start, end):
            generators[row, c] = 0.0


@native
def add_rows(
    target: WideVector,
    kept: float,
    sign: float,
    weights: Vector,
    source: WideMatrix,
    first: int,
    rows: int,
    count: int,
) -> None:
    """`target = kept * target + sign * weights @ source[first : first + rows]`.

    `kept` is 0 or 1. Most slopes are sparse, so zero weights are skipped.
    """
    is_empty = kept == 0
    for i in range(rows):
        weight, row = sign * weights[i], source[first + i]
        if weight != 0:
            for b in range(blocks(count)):
                before = filled(0.0) if is_empty else target[lanes(b)]
                target[lanes(b)] = before + weight * row[lanes(b)]
            is_empty = False
    for b in range(blocks(count) if is_empty else 0):
        target[lanes(b)] = filled(0.0)


@native
def half_width(row: WideVector, count: int) -> float:
    if count <= 0:
        return 0.0
    last = (count - 1) // LANES
    total = abs(leading(row[lanes(last)], count - last * LANES))
    for b in range(last):
        total += abs(row[lanes(b)])
    return summed(total)


@native
def product(first: WideVector, second: WideVector, count: int) -> float:
    if count <= 0:
        return 0.0
    last = (count - 1) // LANES
    total = leading(first[lanes(last)] * second[lanes(last)], count - last * LANES)
    for b in range(last):
        total += first[lanes(b)] * second[lanes(b)]
    return summed(total)
