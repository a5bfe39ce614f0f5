"""Bounds that a plant seems unable to cross. Samples suggest them, and the user decides."""

import numpy as np

from .._model.scales import usual_box
from .._model.system import physical_box
from .._support.validation import Array
from .._trusted.model import Model

_SAMPLES = 64


def natural_bounds(model: Model) -> Array | None:
    """Rows `low` and `high` with each bound that the model rests or starts on, but never crosses.

    They include the declared physical bounds. None if there is no other.
    """
    system, n = model.system, model.system.origin.n_states
    low, high = np.hstack([usual_box(system), system.input_bounds])
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_SAMPLES, len(low))).clip(0, 1)
    shares[:2] = [[0.0], [1.0]]
    declared, ends = np.array(physical_box(system.origin)), np.array(system.enforced_bounds)[:, :n]
    found = declared.copy()
    for side, state in np.argwhere(np.isfinite(ends)):
        points, bound = low + shares * (high - low), ends[side, state]
        points[:, state], tolerance = bound, 1e-12 * model.limits.half_width[state]
        beyond = (2 * side - 1) * (
            np.array([model.dynamics.value.at(p)[state] for p in points]) - bound
        )
        is_met = beyond.max() > -tolerance or system.initial_state[side][state] == bound
        if beyond.max() <= tolerance and is_met:
            found[side, state] = bound
    return None if np.array_equal(found, declared) else found


def physical_advice(model: Model, bounds: Array) -> str:
    declared = np.array(physical_box(model.system.origin))
    sides = [
        f"{model.limits.names[state]} {('below', 'above')[side]} {bounds[side, state]:g}"
        for state, side in np.argwhere((bounds != declared).T)
    ]
    low, high = (repr(end.tolist()).replace("inf", "np.inf") for end in bounds)
    return (
        f"The model never takes {', nor '.join(sides)}, and yet no margin for noise fits on such a "
        f"bound. If the plant cannot either, add physical_bounds=({low}, {high}) to the System."
    )
