"""Zonotopes as matrices with a row per quantity and a column per generator, `count` of them.

Later columns may hold anything, and may be overwritten. A linear map acts on each column alike.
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
def set_product(target: WideMatrix, matrix: Matrix, source: WideMatrix, count: int) -> None:
    """`target = matrix @ source`, with the first columns of `matrix`."""
    for i in range(len(target)):
        combine(target[i], False, 1.0, matrix[i], 0, source, count)


@native
def add_product(
    target: WideMatrix, sign: float, matrix: Matrix, first: int, source: WideMatrix, count: int
) -> None:
    """`target += sign * matrix @ source`, with the columns of `matrix` from `first` on."""
    for i in range(len(target)):
        combine(target[i], True, sign, matrix[i], first, source, count)


@native
def combine(
    target: WideVector,
    adds: bool,
    sign: float,
    weights: Vector,
    first: int,
    source: WideMatrix,
    count: int,
) -> None:
    """One row of such a product. Most slopes are sparse, so zero weights are skipped."""
    for i in range(len(source)):
        weight, row = sign * weights[first + i], source[i]
        if weight != 0:
            for b in range(blocks(count)):
                before = target[lanes(b)] if adds else filled(0.0)
                target[lanes(b)] = before + weight * row[lanes(b)]
            adds = True
    for b in range(0 if adds else blocks(count)):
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
