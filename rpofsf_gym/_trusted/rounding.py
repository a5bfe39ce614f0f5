"""Following a continuous law with discrete actions, by carrying each rounding error forward.

    applied = commanded + q - q+,      |q| <= carried, for any commanded input in `bounds`

If the actions hold a grid, each input is rounded to its nearest level, and `|q|` is at most half
the widest gap. If they move one input at a time, the inputs take turns. Each may then command only
its share of its range, and `q` also holds what has built up since its last turn.
"""

import itertools
import math

import numpy as np

from .._support.validation import Array

NO_ROUNDING = (
    "the actions neither hold a grid of at least two levels for each input, nor move each input on "
    "its own to two levels, so no feedback law can be followed with them. Add the missing ones"
)


class Rounding:
    """`rest` is where the other inputs stay while one has its turn; None if all act at once."""

    def __init__(self, levels: list[Array], rest: Array | None) -> None:
        self._levels, self._rest, turns = levels, rest, 1 if rest is None else len(levels)
        ends = np.array([(each[0], each[-1]) for each in levels]).T
        offsets = ends - (0.0 if rest is None else rest)
        self.bounds = ends if rest is None else rest + offsets / turns
        gaps = np.array([np.diff(each).max() for each in levels])
        self.carried = (1 + 1e-9) * (gaps / 2 + abs(offsets).max(axis=0) * (turns - 1) / turns)

    def action(self, owed: Array, step: int) -> Array:
        """For `owed = commanded + q`."""
        nearest = np.array(
            [each[abs(each - v).argmin()] for each, v in zip(self._levels, owed, strict=True)]
        )
        if self._rest is None:
            return nearest
        return np.where(np.arange(len(owed)) == step % len(owed), nearest, self._rest)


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
