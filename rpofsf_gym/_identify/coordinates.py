"""From readings to states. They differ only in angles, which may wrap, or come as cos and sin."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.validation import Array, Box
from .logs import Episode
from .terms import functions_for

_ON_THE_CIRCLE, _GRID = 1e-4, 2**16


class Coordinates:
    """Attributes:
    sources: For each state, the reading that it is; or the two that are its cosine and sine.
    bounds: Rows `low` and `high` of the limits on the states.
    turns: Whether a state is an angle that turns freely.
    """

    def __init__(self, episodes: Sequence[Episode], limits: Box, joins_pairs: bool) -> None:
        readings = np.vstack([episode.readings for episode in episodes])
        steps = np.vstack([np.diff(episode.readings, axis=0) for episode in episodes])
        self.sources = _sources(readings) if joins_pairs else [(k,) for k in range(len(limits[0]))]
        ranges = []
        for source in self.sources:
            k, box = source[0], np.array(limits)[:, source]
            if len(source) == 2:
                ranges.append(_arc(readings[:, source], box))
            else:
                ranges.append(_range(readings[:, k], steps[:, k], box[:, 0]))
        self.turns = np.array([each is None for each in ranges])
        self.bounds = np.transpose([[-np.inf, np.inf] if r is None else r for r in ranges])
        self.names = [f"x[{s[0]}]" if len(s) == 1 else f"angle{list(s)}" for s in self.sources]

    def middle(self, state: int) -> float:
        """Of the turn in which an angle that comes as a pair is given."""
        return 0.0 if self.turns[state] else float(self.bounds[:, state].mean())

    def states(self, readings: Array) -> Array:
        columns = []
        for state, source in enumerate(self.sources):
            column = readings[:, source[0]]
            if len(source) == 2:
                angle = np.arctan2(readings[:, source[1]], column)
                column = self.middle(state) + within_half_a_turn(angle - self.middle(state))
            columns.append(column)
        return np.transpose(columns)

    def readings(self, state: Any) -> list[Any]:
        """Of one state, which may be symbolic."""
        found = dict[int, Any]()
        for i, source in enumerate(self.sources):
            value, library = state[i], functions_for(state[i])
            values = [value] if len(source) == 1 else [library.cos(value), library.sin(value)]
            found |= dict(zip(source, values, strict=True))
        return [found[k] for k in range(len(found))]


def within_half_a_turn(angle: Array | float) -> Array:
    return np.asarray(angle - 2 * np.pi * np.rint(angle / (2 * np.pi)))


def _sources(readings: Array) -> list[tuple[int, ...]]:
    single, pairs = list(range(readings.shape[1])), list[tuple[int, ...]]()
    for pair in itertools.combinations(range(readings.shape[1]), 2):
        points = readings[:, pair]
        is_round = abs(np.hypot(*points.T) - 1).max() < _ON_THE_CIRCLE
        if is_round and len(np.unique(points[:, 0])) > 10 and set(pair) <= set(single):
            single = [k for k in single if k not in pair]
            pairs.append(pair)
    return sorted([*pairs, *((k,) for k in single)])


def _arc(points: Array, box: Array) -> Array | None:
    """The angles whose cosine and sine lie in a box; of several arcs, the one with most points."""
    step = 2 * np.pi / _GRID
    grid = step * np.arange(_GRID)
    circle = np.transpose([np.cos(grid), np.sin(grid)])
    is_inside = ((box[0] <= circle) & (circle <= box[1])).all(axis=1)
    if is_inside.all():
        return None
    firsts = grid[is_inside & ~np.roll(is_inside, 1)]
    lasts = grid[is_inside & ~np.roll(is_inside, -1)]
    angles = np.arctan2(points[:, 1], points[:, 0])
    arcs = [(first, ((lasts - first) % (2 * np.pi)).min()) for first in firsts] or [(0.0, 0.0)]
    first, length = max(arcs, key=lambda arc: ((angles - arc[0]) % (2 * np.pi) < arc[1]).sum())
    return within_half_a_turn(first + length / 2) + np.array([-length, length]) / 2


def _range(values: Array, steps: Array, limits: Array) -> Array | None:
    """None for a reading that wraps by whole turns and has no limit within one. If it has a limit,
    it must not wrap either, which would take it past that."""
    jumps, seen = abs(steps[abs(steps) > np.pi]), np.array([values.min(), values.max()])
    if not (1.8 * np.pi < np.ptp(seen) < 2.1 * np.pi and len(jumps) and jumps.min() > 1.5 * np.pi):
        return limits
    is_unlimited = np.ptp(limits) > 6.279 and (limits.clip(*seen) - seen) @ [1, -1] < 0.002
    return None if is_unlimited else limits.clip(*seen)
