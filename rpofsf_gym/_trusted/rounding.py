"""Following a continuous law with discrete actions, by carrying each rounding error forward.

    applied = commanded + q - q+,      |q| <= carried, for any commanded input in `bounds`

If the actions hold a grid, each input is rounded to its nearest level, and `|q|` is at most half
the widest gap. If they move one input at a time, the inputs take turns. Each may then command only
its share of its range, and `q` also holds what has built up since its last turn.
"""

import itertools
import math

import numpy as np

from .._native import Matrix, Record, Vector, native
from .._support.validation import Array

NO_ROUNDING = (
    "the actions neither hold a grid of at least two levels for each input, nor move each input on "
    "its own to two levels, so no feedback law can be followed with them. Add the missing ones"
)


class Rounding(Record):
    """`rest` is where the other inputs stay while one has its turn; None if all act at once.

    Attributes:
        levels: A row for each input, padded with its last level.
    """

    levels: Matrix
    rest: Vector
    bounds: Matrix
    carried: Vector

    def __init__(self, levels: list[Array], rest: Array | None) -> None:
        most, turns = max(map(len, levels)), 1 if rest is None else len(levels)
        self.levels = np.array([np.pad(each, (0, most - len(each)), "edge") for each in levels])
        self.rest, ends = np.zeros(0) if rest is None else rest, self.levels[:, [0, -1]].T
        offsets = ends - (0.0 if rest is None else rest)
        self.bounds = ends if rest is None else rest + offsets / turns
        gaps = np.diff(self.levels).max(axis=1)
        self.carried = (1 + 1e-9) * (gaps / 2 + abs(offsets).max(axis=0) * (turns - 1) / turns)


@native
def round_input(rounding: Rounding, owed: Vector, step: int, action: Vector) -> None:
    """Set the `action` for `owed = commanded + q`."""
    for j in range(len(owed)):
        action[j] = rounding.levels[j, 0]
        for k in range(rounding.levels.shape[1]):
            if abs(rounding.levels[j, k] - owed[j]) < abs(action[j] - owed[j]):
                action[j] = rounding.levels[j, k]
        if len(rounding.rest) > 0 and j != step % len(owed):
            action[j] = rounding.rest[j]


def rounding_for(actions: Array) -> Rounding | None:
    listed, columns = set(map(tuple, actions.tolist())), list(actions.T)
    options = []
    for levels in (
        [np.unique(c) for c in columns],
        [np.unique([c.min(), c.max()]) for c in columns],
    ):
        sizes = [len(each) for each in levels]
        if (
            min(sizes) > 1
            and math.prod(sizes) <= len(listed)
            and listed >= set(itertools.product(*levels))
        ):
            options.append(Rounding(levels, None))
    rest = np.array([max(np.unique(c), key=lambda v: (c == v).sum()) for c in columns])
    is_moved = actions != rest
    levels = [np.unique(c[is_moved.sum(axis=1) == is_moved[:, j]]) for j, c in enumerate(columns)]
    if min(map(len, levels)) > 1:
        options.append(Rounding(levels, rest))
    ranges = np.ptp(actions, axis=0)
    return min(options, key=lambda option: (option.carried / ranges).max(), default=None)
