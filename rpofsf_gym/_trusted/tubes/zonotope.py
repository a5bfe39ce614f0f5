"""Zonotopes as matrices with a row per quantity and a column per generator, `count` of them."""

from ..._native import Matrix, Vector, native
from ..model import SLACK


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
    target: Vector,
    kept: float,
    sign: float,
    weights: Vector,
    source: Matrix,
    first: int,
    rows: int,
    count: int,
) -> None:
    """`target = kept * target + sign * weights @ source[first : first + rows]`.

    `kept` is 0 or 1. Most slopes are sparse, so zero weights are skipped.
    """
    for c in range(count if kept == 0 else 0):
        target[c] = 0.0
    for i in range(rows):
        weight, row = sign * weights[i], source[first + i]
        if weight != 0:
            for c in range(count):
                target[c] += weight * row[c]


@native
def half_width(row: Vector, count: int) -> float:
    # Four sums, since a processor adds them side by side.
    first = second = third = fourth = 0.0
    for c in range(count // 4):
        first += abs(row[4 * c])
        second += abs(row[4 * c + 1])
        third += abs(row[4 * c + 2])
        fourth += abs(row[4 * c + 3])
    for c in range(count - count % 4, count):
        first += abs(row[c])
    return (first + second) + (third + fourth)


@native
def reduce_order(
    generators: Matrix, count: int, most: int, weights: Vector, sizes: Vector, box: Vector
) -> int:
    """Replace the smallest generators by a box around their sum. Returns the new count.

    Rows with a weight of zero are left out. `most` must exceed the number of the others.
    """
    rows, largest = len(generators), 0.0
    for c in range(count):
        sizes[c] = 0.0
    for row in range(rows):
        box[row] = 0.0
        if weights[row] > 0:
            most -= 1
            for c in range(count):
                sizes[c] += weights[row] * abs(generators[row, c])
    for c in range(count):
        largest = max(largest, sizes[c])
    # The threshold is bisected on a logarithmic scale. Any threshold is sound.
    low, threshold = 1e-6 * largest, largest
    for _ in range(8):
        middle, above = (low * threshold) ** 0.5, 0
        for c in range(count):
            above += 1 if sizes[c] > middle else 0
        low, threshold = (middle, threshold) if above > most else (low, middle)
    kept = 0
    for c in range(count):
        if sizes[c] > threshold and kept < most:
            for row in range(rows):
                generators[row, kept] = generators[row, c]
            kept += 1
        else:
            for row in range(rows):
                box[row] += abs(generators[row, c])
    for row in range(rows):
        if weights[row] > 0:
            clear(generators, kept, kept + 1)
            generators[row, kept] = SLACK * box[row]
            kept += 1
    return kept
