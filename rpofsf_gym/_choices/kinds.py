"""Which states of a standstill to take for fading ones."""

import numpy as np
from numpy.typing import NDArray

from .._model.graph import Graph
from .._model.structure import held_input
from .._support.validation import Array


def fading_states(graph: Graph, inputs: Array, candidates: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The most that stay zero together, less those that would then stay anywhere.

    There are none unless some state coasts on them, since a box does better for all others.
    """
    is_fading, others = candidates.copy(), np.eye(len(candidates)) == 0
    for _ in candidates:
        is_fading &= held_input(graph, inputs, is_fading).is_zero
    for state in np.flatnonzero(is_fading):
        rest = held_input(graph, inputs, is_fading & others[state])
        is_fading[state] = not rest.is_unchanged[state]
    for _ in candidates:
        is_fading &= held_input(graph, inputs, is_fading).is_zero
    coasts = held_input(graph, inputs, is_fading).is_unchanged & candidates & ~is_fading
    return np.asarray(is_fading & coasts.any())
