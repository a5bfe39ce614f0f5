"""Where an input saturates. Searches keep inside that, since no slope leads back from beyond."""

import casadi as ca
import numpy as np

from .._model.lifting import Lifted
from .._model.scales import usual_box
from .._support.validation import Array

_POINTS, _HALVINGS = 24, 40
# As shares of an input's range: a shorter flat end is not worth leaving out, and a shorter rest
# is a switch.
_LEAST_FLAT, _LEAST_FELT = 1e-3, 1e-6
# Searches stay this share of the range inside, since the kink itself has no slope.
_OFF_THE_KINK = 1e-6


def felt_inputs(system: Lifted) -> Array:
    """Rows `low` and `high`: the input bounds, less any end on which nothing changes any more."""
    bounds, rng = np.array(system.input_bounds), np.random.default_rng(0)
    if system.origin.actions is not None:
        return bounds
    states, inputs, outer = (
        rng.uniform(low, high, (_POINTS, len(low))).T
        for low, high in (usual_box(system), bounds, system.outer_bounds)
    )

    def effect(j: int, value: float) -> Array:
        changed = np.where(np.arange(len(inputs))[:, None] == j, value, inputs)
        rows = system.constraints(states, changed, outer if len(outer) else ca.DM(0, 1))
        return np.append(system.dynamics(states, changed).full(), rows.full())

    def edge(j: int, end: float, other: float) -> float:
        flat, felt, at_end = end + _LEAST_FLAT * (other - end), other, effect(j, end)
        if not np.array_equal(effect(j, flat), at_end, equal_nan=True):
            return end
        for _ in range(_HALVINGS):
            middle = flat / 2 + felt / 2
            is_flat = np.array_equal(effect(j, middle), at_end, equal_nan=True)
            flat, felt = (middle, felt) if is_flat else (flat, middle)
        return flat

    felt = bounds.copy()
    for j, (low, high) in enumerate(bounds.T):
        least, most = edge(j, low, high), edge(j, high, low)
        spare = _OFF_THE_KINK * (most - least) * np.array([least > low, most < high])
        inner = least + spare[0], most - spare[1]
        # If a flat end begins with a jump, it does what no input inside can.
        whole = abs(effect(j, high) - effect(j, low))
        is_smooth = [
            np.nanmax(abs(effect(j, inside) - effect(j, end)) - 1e-3 * whole, initial=0) <= 0
            for inside, end in zip(inner, (low, high), strict=True)
        ]
        if most - least > _LEAST_FELT * (high - low):
            felt[:, j] = np.where(is_smooth, inner, (low, high))
    return felt
