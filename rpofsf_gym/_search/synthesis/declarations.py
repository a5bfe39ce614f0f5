"""What a plant that never rests must declare. Each remedy is briefly tried first."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._support.errors import CertificateError, SynthesisError
from ..._trusted.limits import UNPROVED
from ..._trusted.model import Model, model_of
from ..faces import natural_bounds, physical_advice
from .anchor import find_anchor
from .courses import homes_at
from .diagnosis import undamped_states
from .equilibria import drift
from .periodic import turn_of
from .steady_tubes import TrialTube, coarse_weights

_EPISODES = 1000, 300, 100, 30
# The share of the room that a tube may take before its gains are tuned.
_ROOMY = 0.5


def missing_declaration(
    model: Model, has_ending: Callable[[Model], bool], is_restless: bool
) -> str | None:
    """The states that are to blame, and the line to add. None if no declaration would help.

    `has_ending` tries the endings that take no tuning. An episode's end is offered only to a plant
    that `is_restless`, and not to one that is merely too noisy.
    """
    if is_restless and (advice := _undeclared_clock(model)):
        return advice
    natural, declared = natural_bounds(model), model.system.origin.episode_steps
    confined = [] if natural is None else [_with(model, physical_bounds=tuple(natural))]
    physical = "" if natural is None else physical_advice(model, natural)
    if any(has_ending(each) for each in confined):
        return physical
    for each, also in zip([model, *confined] * is_restless, ["", " " + physical], strict=False):
        for steps in (steps for steps in _EPISODES if steps < (declared or np.inf)):
            finite = _with(each, episode_steps=steps)
            if _may_drift(finite) or has_ending(finite):
                return _episode_advice(finite, steps, declared) + also
    return None


def _with(model: Model, **changes: Any) -> Model:
    return model_of(dataclasses.replace(model.system.origin, **changes), (), model.between_samples)


def _undeclared_clock(model: Model) -> str | None:
    system = model.system.origin
    for state in range(system.n_states):
        is_read = model.limits.reads[state] or state in model.dynamics.curved_axes
        is_unsteered = model.limits.delays[state] >= UNPROVED and not model.is_angle[state]
        if is_read and is_unsteered and (turn := turn_of(model, state)):
            with contextlib.suppress(CertificateError):
                angles = sorted([*system.angles, state])
                _with(model, angles=angles)
                return (
                    f"{system.state_names[state]} advances by itself, by {turn:.3g} a step, and "
                    f"the model repeats in it every 2 pi. Add angles={angles} to the System."
                )
    return None


def _may_drift(model: Model) -> bool:
    """Whether a steady motion and a first guess at its tube stay inside the bounds to the end."""
    with contextlib.suppress(SynthesisError, CertificateError, np.linalg.LinAlgError, IndexError):
        anchor = find_anchor(model, False, may_drift=True)
        home, end = homes_at(anchor)[0], anchor.point.copy()
        end[: model.n] += model.episode_steps * drift(model, end) * anchor.state_scale
        room = np.minimum(model.limits.room(end), home.room)
        tube = TrialTube(home, coarse_weights(home))
        margins = tube.with_remainders(tube.linear)
        low, high = np.sort([anchor.point, end], axis=0) + margins[: len(end)] * [[-1], [1]]
        keeps_constraints = (model.limits.curved_excess(low, high) <= 0).all()
        return bool(keeps_constraints and (margins < _ROOMY * room).all())
    return False


def _episode_advice(model: Model, steps: int, declared: int | None) -> str:
    states = []
    with contextlib.suppress(SynthesisError):
        anchor = find_anchor(model, False, may_drift=True)
        states = list(anchor.moving) or undamped_states(anchor)
    is_unchanged = model.dynamics.slope_at(np.mean(model.domain, axis=0)).diagonal() > 1 - 1e-9
    states = states or np.flatnonzero(is_unchanged & (model.is_assumed == 0)).tolist()
    names = ", ".join(model.limits.names[k] for k in states) or "the state"
    if declared is not None:
        return (
            f"No input can hold {names} at rest for as long as the episode. With "
            f"episode_steps={steps}, the margins were found to fit."
        )
    clocks = [k for k in states if model.limits.delays[k] >= UNPROVED and turn_of(model, k)]
    clocks = [k for k in clocks if not model.is_angle[k]]
    periodic = (
        f" If the plant repeats in {model.limits.names[clocks[0]]}, you may instead count that in "
        "radians, with 2 pi for a period, and list it in angles."
        if clocks
        else ""
    )
    return (
        f"No input can hold {names} at rest for ever. If episodes end, add episode_steps={steps} "
        f"to the System. For so many steps the margins were found to fit; a longer episode may not."
        f"{periodic}"
    )
