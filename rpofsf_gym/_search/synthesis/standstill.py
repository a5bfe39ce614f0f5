"""The search for an input under which the plant stands still."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from ..._model.scales import start_of, usual_box
from ..._model.structure import held_input
from ..._native import machine_code
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..._trusted.certificate import Proof
from ..._trusted.checker import Checker, check
from ..._trusted.model import Model
from ..._trusted.tubes.standstill import FADING, SETTLING, StillTube, kinds_and_box, kinds_of
from ..planning.planner import Planner
from ..planning.rollouts import set_reference
from .anchor import first_estimate
from .horizon import LADDER

_MOST_TRIED = 256
# A state has faded at this share of its half-width.
_FADED = 1e-5
# Braking is done at this share of the speed.
_BRAKED, _BRAKINGS = 0.25, 15


def standstills(model: Model) -> Iterator[Array]:
    """Points `(x, u)` at which every state that is not still, free or confined decays; or, in
    a finite episode, does not grow much."""
    fastest = 1 - 1e-6 if model.episode_steps == np.inf else 1 + 2 / model.episode_steps
    for inputs in _inputs(model):
        home = np.append(start_of(model.system), inputs)
        (kinds, box), limits = kinds_and_box(model, inputs), model.limits
        home[: model.n] = np.where(
            np.isfinite(box[0]), np.nan_to_num(box).mean(axis=0), home[: model.n]
        )
        is_open = np.isinf(limits.low) & np.isinf(limits.high)
        is_confined = np.isfinite(np.ptp(model.physical, axis=0)) & is_open[: len(home)]
        settling = np.flatnonzero(np.isin(kinds, [SETTLING, FADING]) & ~is_confined[: model.n])
        home[: model.n] *= kinds != FADING
        slopes = abs(model.dynamics.slope_at(home))[np.ix_(settling, settling)]
        if np.isfinite(slopes).all() and abs(np.linalg.eigvals(slopes)).max(initial=0) < fastest:
            yield home


def braking_steps(proof: Proof) -> int:
    """How long braking usually takes. A shorter horizon leaves the rest to coasting."""
    model, counts = proof.tube.model, []
    planner = Planner(proof, first_estimate(model, start_of(model.system)))
    for state in np.random.default_rng(0).uniform(*usual_box(model.system), (_BRAKINGS, model.n)):
        planner.checker.estimate.centre[:] = state
        machine_code(set_reference)(planner.proposer, -1, -1)
        states = planner.proposer.reference[:, : model.n]
        speeds = np.linalg.norm(states * planner.proposer.brake.weights, axis=1)
        counts.append(min((speeds > _BRAKED * speeds[0]).sum(), proof.horizon))
    return int(np.median(counts))


def waiting_proof(proof: Proof, horizon: int | None) -> Proof | None:
    """For a plant that cannot brake: plans long enough to wait for what fades, with a model that is
    expanded closely enough for so long a way. None if the plant has no plan even so."""
    tube, model = proof.tube, proof.tube.model
    if model.is_discrete or not (isinstance(tube, StillTube) and FADING in tube.kinds):
        return None
    state, inputs, waited = start_of(model.system), tube.ending.homes[0, model.n :], 0
    while waited < LADDER[-1]:
        state, waited = model.dynamics.value.at(state, inputs), waited + 1
        if (abs(state) < _FADED * model.limits.half_width[: model.n])[tube.kinds == FADING].all():
            break
    steps, options = horizon or next(k for k in LADDER if k >= waited), []
    axes = [k for k in model.dynamics.curved_axes if k < model.n and not model.is_assumed[k]]
    entries = np.arange(model.n + model.m)
    for splits in [1.0**entries, *(np.where(entries == k, 4.0, 1.0) for k in axes)]:
        design = proof.design | {"orders": np.array([2.0]), "splits": splits}
        with contextlib.suppress(CertificateError):
            finer = Proof(proof.system, proof.stored._replace(horizon=steps, arrays=design))
            options.append((_width_after_waiting(finer) * splits.prod() ** 0.2, finer))
    width, best = min(options, key=lambda option: option[0], default=(np.inf, None))
    return best if width < np.inf else None


def _width_after_waiting(proof: Proof) -> float:
    model, home = proof.tube.model, proof.tube.ending.homes[0]
    checker = Checker(
        proof.tube, proof.horizon, first_estimate(model, start_of(model.system)), False
    )
    plan = checker.proposal
    checker.relax(np.inf, np.inf)
    plan.steps, plan.action[:], plan.goal[:] = proof.horizon, home[model.n :], home
    # An input on its limit leaves no room for its cast.
    inputs = home[model.n :] + 1e-5 * (np.mean(model.system.input_bounds, axis=0) - home[model.n :])
    plan.points[:, model.n :] = inputs
    if not machine_code(check)(checker):
        return np.inf
    return float((checker.trial.margins[plan.steps] / model.limits.scale).sum())


def why_no_standstill(model: Model) -> str:
    """If only noise is in the way, a sentence that says so; else an empty one."""
    noise, names = abs(model.process_noise).sum(axis=1), model.limits.names
    for inputs in _inputs(model):
        is_unchanged = held_input(model.dynamics.graph, inputs).is_unchanged
        is_settling = kinds_of(model, inputs) == SETTLING
        home = np.append(start_of(model.system), inputs)
        rates = model.dynamics.slope_at(home).diagonal()[is_settling & ~is_unchanged]
        if (drifting := np.flatnonzero(is_unchanged & is_settling)).size and (rates < 1).all():
            listed = ", ".join(f"{names[k]} by {noise[k]:.3g}" for k in drifting)
            return (
                f"No standstill can hold it either: with the input at {inputs.tolist()}, noise "
                f"still moves {listed} a step, which adds up for ever. If that noise vanishes at "
                "rest, as slip or a gain error does, make it a disturbance that multiplies the "
                "input, such as u[0] * (1 + w[0]). Otherwise the input must push both ways."
            )
    return ""


def _inputs(model: Model) -> Iterator[Array]:
    if model.is_discrete:
        yield from model.system.origin.actions
        return
    options = []
    for least, most in zip(*model.system.input_bounds, strict=True):
        values = np.array([0.0, least, most, (least + most) / 2], np.float32)
        inward = np.nextafter(values, np.float32((least + most) / 2))
        values = np.where(
            (least <= values.astype(float)) & (values.astype(float) <= most), values, inward
        )
        options.append(dict.fromkeys(v for v in values.tolist() if least <= v <= most))
    yield from map(np.array, itertools.islice(itertools.product(*options), _MOST_TRIED))
