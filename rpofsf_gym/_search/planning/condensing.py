"""Condensing: how each constrained quantity of a plan responds to a few shapes of moves."""

import collections
from typing import Any

import numpy as np

from ..._support.validation import Array


def move_shapes(horizon: int, free: int) -> Array:
    """One column per shape: `free` single moves, then tents that double in width.

    Late moves matter only through their trend, so few tents do nearly as well as all moves.
    """
    knots, gap = list(range(min(free, horizon))), 1
    while knots[-1] < horizon - 1:
        gap *= 2
        knots.append(min(knots[-1] + gap, horizon - 1))
    return np.array([np.interp(range(horizon), knots, peak) for peak in np.eye(len(knots))]).T


class Condenser:
    """Chains the steps' matrices, with one product per step and no Python between them.

    Args:
        stages: A buffer with a matrix per step, from `(state, move)` to the step's quantities,
            which end with the next state.
        ending: The matrix from the last state to the terminal coordinates.
        shapes: See `move_shapes`. Each input gets every shape.
    """

    def __init__(self, stages: Array, ending: Array, shapes: Array) -> None:
        self._arguments = stages, ending, shapes
        (horizon, quantities, size), n = stages.shape, len(ending)
        m, stride = size - n, quantities + size - n
        # Each step reads its state and its move, and writes the rows right after them.
        self._chain = chain = np.zeros((horizon * stride + 2 * n, m * shapes.shape[1]))
        starts = stride * np.arange(horizon)
        move_rows = np.add.outer(starts + n, np.arange(m)).ravel()
        chain[move_rows] = np.kron(shapes, np.eye(m))
        self._kept = np.setdiff1d(np.arange(n, len(chain)), move_rows)
        self._factors = [*stages, ending]
        self._read = [chain[start : start + size] for start in starts] + [chain[-2 * n : -n]]
        self._written = [chain[start + size :][:quantities] for start in starts] + [chain[-n:]]
        self.responses = np.zeros((len(self._kept), chain.shape[1]))

    def update(self) -> None:
        collections.deque(map(np.ndarray.dot, self._factors, self._read, self._written), 0)
        self._chain.take(self._kept, 0, self.responses, "clip")

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a view would no longer share its memory.
        return Condenser, self._arguments
