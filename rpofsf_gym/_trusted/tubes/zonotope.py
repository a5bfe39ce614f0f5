"""Zonotopes as matrices with a row per quantity and a column per generator, `count` of them."""

from ..._native import Matrix, Vector, native
from ..model import SLACK

_BLUR = 2.0**-44
# The share of the inputs' range that a plain box may cost.
_STRAINED = 0.25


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
    generators: Matrix,
    count: int,
    most: int,
    weights: Vector,
    strains: Vector,
    sizes: Vector,
    frame: Matrix,
) -> int:
    """Replace the smallest generators by a box around their sum. Returns the new count.

    Rows with a weight of zero are left out. `most` must exceed the number of the others.
    `strains` say what a unit of each row costs in a plain box. `sizes` and `frame` are room to work
    in; `frame` is square but for three more rows.
    """
    rows, largest = len(generators), 0.0
    for c in range(count):
        sizes[c] = 0.0
    for row in range(rows):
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
    kept, strained = 0, 0.0
    for c in range(count):
        if sizes[c] > threshold and kept < most:
            for row in range(rows):
                generators[row, kept], generators[row, c] = (
                    generators[row, c],
                    generators[row, kept],
                )
            kept += 1
        else:
            for row in range(rows):
                strained += strains[row] * abs(generators[row, c])
    return _enclose_rest(generators, kept, count, weights, frame, strained > _STRAINED)


@native
def _enclose_rest(
    generators: Matrix, first: int, count: int, weights: Vector, frame: Matrix, is_slanted: bool
) -> int:
    """Replace the generators from `first` on by a box, which may be slanted. Returns the new count.

    Each row is `R_i + sum over j < i of frame[i, j] R_j`, for any `frame`. A slanted one makes the
    rests `R` orthogonal, and so keeps to the slow modes along which old generators lie.
    """
    rows = len(generators)
    squares, widths, blurs = frame[rows], frame[rows + 1], frame[rows + 2]
    for i in range(rows):
        rest, end, terms, blurs[i] = generators[i], count if weights[i] > 0 else 0, 0.0, 0.0
        for c in range(first, end):
            terms += abs(rest[c])
        for j in range(rows):
            share, earlier = 0.0, generators[j]
            if is_slanted and j < i and terms > 0 and squares[j] > 1e-200:
                for c in range(first, count):
                    share += rest[c] * earlier[c]
                share /= squares[j]
                for c in range(first, count):
                    rest[c] -= share * earlier[c]
                blurs[i] += abs(share) * (blurs[j] + _BLUR * widths[j])
            frame[i, j] = 1.0 if j == i else share
        width = square = 0.0
        for c in range(first, end):
            width, square = width + abs(rest[c]), square + rest[c] * rest[c]
        blurs[i] += _BLUR * terms
        # A rest that is mostly rounding would give later rows huge shares.
        widths[i], squares[i] = SLACK * width + blurs[i], square if width > 1e-6 * terms else 0.0
    for j in range(rows):
        if weights[j] > 0:
            for i in range(rows):
                generators[i, first] = frame[i, j] * widths[j]
            first += 1
    return first
