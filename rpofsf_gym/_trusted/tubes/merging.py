"""Replacing some of a zonotope's generators by a box around their sum."""

import numpy as np

from ..._choices.generators import STRAINED, Ranking, rank
from ..._native import Indices, Matrix, Record, Vector, WideMatrix, native
from ..._native.lanes import blocks, lanes
from ..._support.validation import Array
from ..model import SLACK
from .zonotope import half_width, product

_BLUR = 2.0**-44


class Merger(Record):
    """Attributes:
    order: The columns to keep, and from the other end those to merge.
    """

    ranking: Ranking
    order: Indices
    frame: Matrix
    squares: Vector
    widths: Vector
    blurs: Vector

    def __init__(self, weights: Array, columns: int) -> None:
        self.ranking, rows = Ranking(weights, columns), len(weights)
        self.squares, self.widths, self.blurs = np.zeros((3, rows))
        self.order, self.frame = np.zeros(columns, int), np.zeros((rows, rows))


@native
def merge(merger: Merger, generators: WideMatrix, count: int, most: int, rests: WideMatrix) -> int:
    """Leave at most `most` generators, which must exceed the rows. Returns the new count.

    `rests` is room to work in, of the same shape.
    """
    kept, order, strain = _partition(merger, generators, count, most), merger.order, 0.0
    for row in range(len(generators)):
        for c in range(kept, count):
            rests[row, c - kept] = generators[row, order[c]]
        for c in range(kept):
            generators[row, c] = generators[row, order[c]]
        strain += merger.ranking.strains[row] * half_width(rests[row], count - kept)
    _enclose(merger, rests, count - kept, strain > STRAINED)
    for j in range(len(generators)):
        for i in range(len(generators)):
            generators[i, kept + j] = merger.frame[i, j] * merger.widths[j]
    return kept + len(generators)


@native
def _partition(merger: Merger, generators: WideMatrix, count: int, most: int) -> int:
    """Set `order`, and return how many to keep, with room for the box. They stay in order."""
    most -= len(generators)
    threshold, kept = rank(merger.ranking, generators, count, most), 0
    for c in range(count):
        is_kept = (merger.ranking.sizes[c] > threshold) & (kept < most)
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
        rest = rests[i]
        terms, blurs[i] = half_width(rest, count), 0.0
        for j in range(len(rests)):
            share = 0.0
            if is_slanted and j < i and terms > 0 and squares[j] > 1e-200:
                share = product(rest, rests[j], count) / squares[j]
                for b in range(blocks(count)):
                    rest[lanes(b)] -= share * rests[j, lanes(b)]
                blurs[i] += abs(share) * (blurs[j] + _BLUR * widths[j])
            merger.frame[i, j] = 1.0 if j == i else share
        width = half_width(rest, count)
        blurs[i] += _BLUR * terms
        widths[i] = SLACK * width + blurs[i]
        # A rest that is mostly rounding would give later rows huge shares.
        squares[i] = product(rest, rest, count) if width > 1e-6 * terms else 0.0
