"""The rows of a QP that bind, with the inverse of their gradients' products.

With `G` their gradients, `root' root` is the inverse of `G G'`. The root is square and not kept
triangular, so a row joins or leaves by a few sums of rows, with no chain of divisions.
"""

import math

import numpy as np

from ..._native import Indices, Record, Vector, WideMatrix, WideVector, native
from ..._native.lanes import blocks, filled, lanes, wide
from ..._trusted.tubes.zonotope import product


class ActiveSet(Record):
    """Each array has room for one more row after the first `count`: the *candidate*.

    Attributes:
        rows: Their names. `sides` is 1 at an upper bound, and -1 at a lower one.
        products: Of each gradient with the candidate's; or any right-hand side for `invert`.
        direction: With `squares`, the result of `invert`; `drop` keeps both up to date.
    """

    count: int
    rows: Indices
    sides: Vector
    multipliers: Vector
    gradients: WideMatrix
    root: WideMatrix
    products: WideVector
    direction: WideVector
    squares: float
    column: WideVector
    spread: WideVector
    transient = "multipliers", "gradients", "root", "products", "direction", "column", "spread"

    def __init__(self, most: int, variables: int) -> None:
        self.rows, self.sides, self.multipliers = np.zeros(most, int), *np.zeros((2, most))
        self.gradients, self.root = wide(most, variables), wide(most, most)
        self.products, self.direction, self.column, self.spread = wide(4, most)


@native
def combine(target: WideVector, weights: Vector, rows: WideMatrix, count: int, length: int) -> None:
    """`target = weights @ rows`, for `count` rows of this length."""
    for b in range(blocks(length)):
        total = filled(0.0)
        for a in range(count):
            total += weights[a] * rows[a, lanes(b)]
        target[lanes(b)] = total


@native
def invert(active: ActiveSet) -> None:
    """Solve `G G' direction = products`, and set `squares` to `products @ direction`."""
    count, squares = active.count, 0.0
    for a in range(count):
        entry = active.column[a] = product(active.root[a], active.products, count)
        squares += entry * entry
    combine(active.direction, active.column, active.root, count, count)
    active.squares = squares


@native
def admit(active: ActiveSet, curvature: float) -> None:
    """Add the candidate after `invert`. `curvature` is its own product less `squares`."""
    new, root, scale = active.count, active.root, 1 / math.sqrt(curvature)
    for b in range(blocks(new)):
        root[new, lanes(b)] = -scale * active.direction[lanes(b)]
    for a in range(new):
        root[a, new] = 0.0
    root[new, new], active.count = scale, new + 1


@native
def drop(active: ActiveSet, dropped: int, has_candidate: bool) -> None:
    """Reflect the dropped column of the root into its last row, and then leave both out."""
    count, root, column, spread = active.count, active.root, active.column, active.spread
    last = active.count = count - 1
    for a in range(count):
        column[a] = root[a, dropped]
    combine(spread, column, root, count, count)
    share = active.direction[dropped] / spread[dropped]
    active.squares -= share * active.direction[dropped]
    length = math.copysign(math.sqrt(spread[dropped]), column[last])
    scale = 1 / (length * (column[last] + length))
    for b in range(blocks(count)):
        active.direction[lanes(b)] -= share * spread[lanes(b)]
        spread[lanes(b)] = scale * (spread[lanes(b)] + length * root[last, lanes(b)])
    for a in range(last):
        weight, moved = column[a], root[a, last] - column[a] * spread[last]
        for b in range(blocks(last)):
            root[a, lanes(b)] -= weight * spread[lanes(b)]
        root[a, dropped] = moved
    _move(active, last, dropped)
    if has_candidate:
        _move(active, count, last)


@native
def _move(active: ActiveSet, source: int, target: int) -> None:
    active.rows[target], active.sides[target] = active.rows[source], active.sides[source]
    active.multipliers[target] = active.multipliers[source]
    active.direction[target] = active.direction[source]
    for b in range(blocks(active.gradients.shape[1])):
        active.gradients[target, lanes(b)] = active.gradients[source, lanes(b)]
