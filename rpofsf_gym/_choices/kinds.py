"""Which states of a standstill to take for fading ones."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from .._model.graph import Graph
from .._model.lifting import Lifted
from .._model.scales import scales_of, start_of
from .._model.structure import Held, clamps_at_zero, held_input
from .._support.validation import Array

_SETTLING_STEPS, _BOXES = 200, 6


def fading_states(
    with_zeros: Callable[[NDArray[np.bool_]], Held], candidates: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The most that stay zero together, less those that would then stay anywhere.

    There are none unless some state coasts on them, since a box does better for all others.
    """
    is_fading, others = candidates.copy(), np.eye(len(candidates)) == 0
    for _ in candidates:
        is_fading &= with_zeros(is_fading).is_zero
    for state in np.flatnonzero(is_fading):
        rest = with_zeros(is_fading & others[state])
        is_fading[state] = not rest.is_unchanged[state]
    for _ in candidates:
        is_fading &= with_zeros(is_fading).is_zero
    coasts = with_zeros(is_fading).is_unchanged & candidates & ~is_fading
    return np.asarray(is_fading & coasts.any())


def settled_boxes(system: Lifted, graph: Graph, inputs: Array) -> Iterator[Array]:
    """All states; and then, if the model has a clamp, narrower and narrower boxes around where
    its lags settle under these inputs."""
    n = system.n_states
    yield np.tile([[-np.inf], [np.inf]], n)
    if not clamps_at_zero(graph):
        return
    reads, is_own = held_input(graph, inputs).reads, ~system.stands_for("wpcs")
    # A lag follows only the inputs, itself and what is assumed.
    is_lag = is_own & ~(reads & is_own & (np.eye(n) == 0)).any(axis=1)
    state = before = start_of(system)
    for _ in range(_SETTLING_STEPS if is_lag.any() else 0):
        state, before = system.dynamics(state, inputs).full().ravel(), state
    sizes = scales_of(system).size
    is_lag &= abs(state - before) < 1e-3 * sizes
    for share in 0.5 ** np.arange(_BOXES if is_lag.any() else 0):
        yield np.where(is_lag, state + share * np.array([-sizes, sizes]), [[-np.inf], [np.inf]])
