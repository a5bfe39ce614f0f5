"""Which of a zonotope's generators to merge, and into which kind of box."""

import numpy as np

from .._native import Matrix, Record, Vector, WideMatrix, WideVector, native
from .._native.lanes import LANES, blocks, filled, lanes, leading, summed, where_positive, wide
from .._support.validation import Array

# The share of the inputs' range that a plain box may cost.
STRAINED = 0.25


class Ranking(Record):
    """Attributes:
    weights: Of each row in a generator's size.
    strains: What a unit of each row costs in a plain box.
    """

    weights: Vector
    strains: Vector
    sizes: WideVector

    def __init__(self, weights: Array, columns: int) -> None:
        self.weights, self.strains, self.sizes = weights, np.zeros(len(weights)), wide(columns)


@native
def rank(ranking: Ranking, generators: WideMatrix, count: int, most: int) -> float:
    """Set the `sizes`, and return a threshold that at most `most` of them exceed."""
    sizes, largest = ranking.sizes, 0.0
    for b in range(blocks(count)):
        size = filled(0.0)
        for row in range(len(generators)):
            if ranking.weights[row] > 0:
                size += ranking.weights[row] * abs(generators[row, lanes(b)])
        sizes[lanes(b)] = leading(size, count - b * LANES)
    for c in range(count):
        largest = sizes[c] if sizes[c] > largest else largest
    # The threshold is bisected on a logarithmic scale.
    low, threshold = 1e-6 * largest, largest
    for _ in range(8):
        middle, above = (low * threshold) ** 0.5, filled(0.0)
        for b in range(blocks(count)):
            above += where_positive(sizes[lanes(b)] - filled(middle), filled(1.0))
        low, threshold = (middle, threshold) if summed(above) > most else (low, middle)
    return threshold


@native
def set_strains(ranking: Ranking, gain: Matrix, half_width: Vector) -> None:
    """For the rows `d` and `e` of a tube with `u = gain (d - e)`."""
    m, n = gain.shape[0], gain.shape[1]
    for i in range(n):
        strain = 0.0
        for j in range(m):
            strain += abs(gain[j, i]) / half_width[n + j] / m
        ranking.strains[i] = ranking.strains[n + i] = strain
