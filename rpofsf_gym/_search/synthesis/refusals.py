"""Why no tube fits around an equilibrium, in the user's terms, and how much less noise would do."""

import contextlib
import dataclasses

import numpy as np

from ..._support.errors import CertificateError
from ..._trusted.model import Model, model_of
from .evolution import minimise
from .steady_tubes import TrialTube

_NOISE_FACTORS = 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01
# The share of the room that a tube may take and still leave the agent some.
_COMFORTABLE, _TRIALS = 0.4, 300


def explain_tube(tube: TrialTube) -> str:
    """For the narrowest tube that was found, with which there is no certificate."""
    home, names = tube.home, tube.home.anchor.model.limits.names
    linear = narrowest_without_remainders(tube)
    row = int(np.argmax(linear.linear / home.room))
    needs, room = linear.linear[row], home.room[row]
    if needs > room:
        cause = (
            f"The noise is too large for this plant. Even on its linearisation, the best gains "
            f"that were found overflow the limit on {names[row]}: they need {needs:.3g} where the "
            f"equilibrium leaves {room:.4g}, mostly for {_largest_source(linear, row)}."
        )
    elif np.isfinite(margins := tube.margins()).all():
        row = int(np.argmax(margins / home.room))
        cause = (
            f"A safe filter may exist, but none could be proved. With the model's nonlinearity, "
            f"the margin on {names[row]} is {margins[row]:.3g} where the equilibrium leaves "
            f"{home.room[row]:.4g}, and no plan ends inside that."
        )
    else:
        cause = (
            f"A safe filter may exist, but none could be proved. The linearised plant needs only "
            f"{needs / room:.2g} of its room. But within those margins the model is too nonlinear "
            f"in {_most_nonlinear(tube)}: each wider margin needs a wider one still."
        )
    factor = next((k for k in _NOISE_FACTORS if _fits_with_less_noise(tube, k)), None)
    wider = " A wider limit would also make room." if needs > room else ""
    if factor is None:
        return f"{cause} Less noise alone would not be enough.{wider}"
    return (
        f"{cause} Less noise helps: with process_noise and measurement_noise {factor:g} times as "
        f"large, the margins at the equilibrium were found to fit.{wider}"
    )


def narrowest_without_remainders(tube: TrialTube) -> TrialTube:
    def cost(exponents: np.ndarray) -> float:
        with contextlib.suppress(CertificateError):
            other = TrialTube(tube.home, tube.weights * np.exp(exponents))
            return float(np.linalg.norm(other.linear / tube.home.room, 8))
        return np.inf

    best = minimise(cost, np.zeros(len(tube.weights)), _TRIALS)
    return TrialTube(tube.home, tube.weights * np.exp(best))


def _largest_source(tube: TrialTube, row: int) -> str:
    model, corner = tube.home.anchor.model, tube.corners[0]
    effects = corner.responses.to_steady(corner.errors.noise).total[row]
    half = tube.home.anchor.state_scale
    states = abs(model.process_noise / half[:, None]).argmax(axis=0)
    outputs = abs(model.measurement_noise / model.measurement_box[:, None]).argmax(axis=0)
    sources = [f"the noise on {model.limits.names[k]}" for k in states]
    sources += [f"the noise of the sensor y[{k}]" for k in outputs]
    sources += ["the gaps between the actions"] * (len(effects) - len(sources))
    pushed = corner.added_by(tube.home.slopes.push)[:, row].max()
    return [*sources, "the parameters and disturbances"][int(np.argmax([*effects, pushed]))]


def _most_nonlinear(tube: TrialTube) -> str:
    """The states and inputs without whose margins the remainders shrink most."""
    model, added = tube.home.anchor.model, list[float]()
    axes = tube.home.anchor.curved_axes
    for axis in axes:
        box = np.where(np.arange(len(tube.linear)) == axis, 0.0, tube.linear)
        added.append((tube.with_remainders(box) / tube.linear).max())
    whole, order = (tube.with_remainders(tube.linear) / tube.linear).max(), np.argsort(added)
    matters = [k for k in order[:2] if k == order[0] or added[k] - 1 < 0.8 * (whole - 1)]
    chosen = [model.limits.names[axes[k]] for k in matters]
    return " and ".join(chosen) or "its parameters and disturbances"


def _fits_with_less_noise(tube: TrialTube, factor: float) -> bool:
    home, model = tube.home, _quieter(tube.home.anchor.model, factor)
    with contextlib.suppress(CertificateError):
        quieter = home.changed(anchor=dataclasses.replace(home.anchor, model=model))
        return bool((TrialTube(quieter, tube.weights).margins() < _COMFORTABLE * home.room).all())
    return False


def _quieter(model: Model, factor: float) -> Model:
    system = model.system.origin
    noises = {k: factor * getattr(system, k) for k in ("process_noise", "measurement_noise")}
    return model_of(dataclasses.replace(system, **noises), model.ignored, model.between_samples)
