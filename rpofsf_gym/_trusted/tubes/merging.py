"""Replacing a zonotope's smallest generators by a box around their sum."""

import numpy as np

from ..._native import Indices, Matrix, Record, Vector, WideMatrix, WideVector, native
from ..._native.lanes import LANES, blocks, filled, lanes, leading, summed, where_positive, wide
from ..._support.validation import Array
from ..model import SLACK
from .zonotope import half_width, product

_BLUR = 2.0**-44
# The share of the inputs' range that a plain box may cost.
_STRAINED = 0.25


class Merger(Record):
    """Attributes:
    weights: Of each row in a generator's size. Rows with a weight of zero are left out.
    strains: What a unit of each row costs in a plain box.
    order: The columns to keep, and from the other end those to merge.
    """

    weights: Vector
    strains: Vector
    sizes: WideVector
    order: Indices
    frame: Matrix
    squares: Vector
    widths: Vector
    blurs: Vector

    def __init__(self, weights: Array, columns: int) -> None:
        self.weights, rows = weights, len(weights)
        self.strains, self.squares, self.widths, self.blurs = np.zeros((4, rows))
        self.sizes, self.order = wide(columns), np.zeros(columns, int)
        self.frame = np.zeros((rows, rows))


@native
def merge(merger: Merger, generators: WideMatrix, count: int, most: int, rests: WideMatrix) -> int:
    """Leave at most `most` generators, which must exceed the rows. Returns the new count.

    `rests` is room to work in, of the same shape.
    """
    kept, order, strain = _choose(merger, generators, count, most), merger.order, 0.0
    for row in range(len(generators)):
        if merger.weights[row] > 0:
            for c in range(kept, count):
                rests[row, c - kept] = generators[row, order[c]]
            for c in range(kept):
                generators[row, c] = generators[row, order[c]]
            strain += merger.strains[row] * half_width(rests[row], count - kept)
    _enclose(merger, rests, count - kept, strain > _STRAINED)
    for j in range(len(generators)):
        if merger.weights[j] > 0:
            for i in range(len(generators)):
                generators[i, kept] = merger.frame[i, j] * merger.widths[j]
            kept += 1
    return kept


@native
def _choose(merger: Merger, generators: WideMatrix, count: int, most: int) -> int:
    """Set `order`, and return how many to keep. Those stay in their order. Any choice is sound."""
    sizes, largest, kept = merger.sizes, 0.0, 0
    for b in range(blocks(count)):
        size = filled(0.0)
        for row in range(len(generators)):
            if merger.weights[row] > 0:
                size += merger.weights[row] * abs(generators[row, lanes(b)])
        sizes[lanes(b)] = leading(size, count - b * LANES)
    for row in range(len(generators)):
        most -= 1 if merger.weights[row] > 0 else 0
    for c in range(count):
        largest = sizes[c] if sizes[c] > largest else largest
    # The threshold is bisected on a logarithmic scale.
    low, threshold = 1e-6 * largest, largest
    for _ in range(8):
        middle, above = (low * threshold) ** 0.5, filled(0.0)
        for b in range(blocks(count)):
            above += where_positive(sizes[lanes(b)] - filled(middle), filled(1.0))
        low, threshold = (middle, threshold) if summed(above) > most else (low, middle)
    for c in range(count):
        is_kept = (sizes[c] > threshold) & (kept < most)
        merger.order[kept if is_kept else count - 1 - (c - kept)] = c
        kept += is_kept
    return kept


@native
def _enclose(merger: Merger, rests: WideMatrix, count: int, is_slanted: bool) -> None:
    """Set the `frame` and the `widths` of a box around these generators.

    Each row is `R_i + sum over j < i of frame[i, j] R_j`, for any `frame`. A slanted one makes the
    rests `R` orthogonal, and so keeps to the slow modes along which old generators lie.
    """
    squares, widths, blurs = merger.squares, merger.widths, merger.blurs
    for i in range(len(rests)):
        rest, length = rests[i], count if merger.weights[i] > 0 else 0
        terms, blurs[i] = half_width(rest, length), 0.0
        for j in range(len(rests)):
            share = 0.0
            if is_slanted and j < i and terms > 0 and squares[j] > 1e-200:
                share = product(rest, rests[j], count) / squares[j]
                for b in range(blocks(count)):
                    rest[lanes(b)] -= share * rests[j, lanes(b)]
                blurs[i] += abs(share) * (blurs[j] + _BLUR * widths[j])
            merger.frame[i, j] = 1.0 if j == i else share
        width = half_width(rest, length)
        blurs[i] += _BLUR * terms
        widths[i] = SLACK * width + blurs[i]
        # A rest that is mostly rounding would give later rows huge shares.
        squares[i] = product(rest, rest, length) if width > 1e-6 * terms else 0.0
