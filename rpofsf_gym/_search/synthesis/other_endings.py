"""The endings of a plant that no equilibrium holds."""

import contextlib
import itertools

import numpy as np

from ..._model.scales import start_of, usual_box
from ..._support.errors import CertificateError, SynthesisError
from ..._support.progress import Progress
from ..._trusted.certificate import Proof
from ..._trusted.model import Model, model_of
from ..._trusted.tubes.standstill import FADING, kinds_of
from .anchor import find_anchor
from .at_equilibria import by_method
from .candidates import (
    WORTH_THE_TIME,
    Found,
    correction,
    freest_horizon,
    proved,
    states_to_ignore,
    with_more_starts,
)
from .clocks import design_clock
from .equilibria import find_rest
from .horizon import LADDER
from .orbits import design_orbit
from .periodic import find_clock
from .regions import Design
from .standstill import braking_steps, standstills, waiting_proof, why_no_standstill
from .trials import Trials

_ORBIT_RUNGS = 8, 12, 20, 30, 50, 80
_CLOCK_RUNGS = 60, 120, 250
_WAITING_RUNGS, _COMPARED = (1, 15, 40), 4
_BRAKING_RUNGS = 4, 6, 10, 15, 25, 40, 60
_OTHER_ENDINGS = (
    ' With method="auto" and no equilibrium, plans may also end in a standstill or on an orbit.'
)


def without_equilibrium(
    model: Model,
    method: str,
    horizon: int | None,
    failure: str,
    has_no_rest: bool,
    progress: Progress,
) -> Proof:
    """Of the other endings, the one that leaves most freedom; or else an orbit."""
    if method not in ("auto", "local") or model.system.equilibrium is not None:
        raise SynthesisError(failure + _OTHER_ENDINGS * has_no_rest)
    found, reasons = list[Found](), [failure]
    for ending in in_a_standstill, _with_a_clock, _in_a_drift:
        try:
            found += ending(model, horizon, progress)
        except SynthesisError as error:
            reasons = [str(error)]
    if usable := [each for each in found if each.starts > 0]:
        progress("comparing the endings")
        return (max(usable, key=lambda each: each.freedom) if usable[1:] else usable[0]).proof
    if has_no_rest and find_clock(model) is None:
        reasons.append(why_no_standstill(model))
        try:
            if design := design_orbit(model, find_rest(model), progress):
                return _on_orbits(model, design, horizon, progress).proof
        except CertificateError as error:
            reasons.append(f"Nor can an orbit: {error}.")
    if horizon is None and (proof := to_the_very_end(model, progress)):
        return proof
    if found:
        return found[-1].proof
    raise SynthesisError("\n".join(filter(None, reasons)))


def in_a_standstill(model: Model, horizon: int | None, progress: Progress) -> list[Found]:
    progress("looking for a standstill")
    homes = standstills(model)
    # A brake that holds the plant is better than friction that only just does.
    first = sorted(
        itertools.islice(homes, _COMPARED), key=lambda home: _stopping_steps(model, home)
    )
    for index, home in enumerate(itertools.chain(first, homes)):
        proof = proved(model, "local", {"standstill": home})
        if not model.is_discrete:
            proof = proof.with_horizon(horizon or 1)
            if horizon is None and FADING in kinds_of(model, home[model.n :]):
                steps = braking_steps(proof.with_horizon(_BRAKING_RUNGS[-1]))
                rungs = [k for k in _BRAKING_RUNGS if k >= steps]
                proof = freest_horizon(proof.with_horizon(rungs[0]), progress, rungs)
        if index < 3 and horizon is None and model.system.origin.physical_bounds:
            progress("rehearsing")
            proof = _least_corrected(proof)
        # The first inputs are the likeliest, and many may follow.
        if Trials(proof).starts(stops_at_one=True, count=16 if index < 3 else 2):
            return [Found(proof, Trials(proof).starts())]
        waiting = waiting_proof(proof, horizon) if index < 3 else None
        if waiting is not None:
            return [Found(waiting, Trials(waiting).starts())]
    return []


def _stopping_steps(model: Model, home: np.ndarray) -> int:
    """Until what fades is zero, from a usual speed. Only a clamp ever gets it there."""
    inputs = home[model.n :]
    is_fading = kinds_of(model, inputs) == FADING
    state = np.where(is_fading, np.mean(usual_box(model.system), axis=0), home[: model.n])
    for step in range(LADDER[-1] if state[is_fading].any() else 0):
        if not (state := model.dynamics.value.at(state, inputs))[is_fading].any():
            return step
    return LADDER[-1]


def _least_corrected(proof: Proof) -> Proof:
    """A box around a standstill forgets that what one state gains another loses. A plan that first
    waits for them to settle does not, and a model may bend most near a bound."""
    model, least = proof.tube.model, np.inf
    if model.is_discrete:
        return proof
    finer = {"orders": np.array([2.0]), "splits": np.ones(model.n + model.m)}
    finer_proof = Proof(proof.system, proof.stored._replace(arrays=proof.design | finer))
    for other in [
        proof,
        *(finer_proof.with_horizon(k) for k in _WAITING_RUNGS if k >= proof.horizon),
    ]:
        if starts := Trials(other).starts(count=6):
            cost = correction(other) * (2 - starts)
            proof, least = (other, cost) if WORTH_THE_TIME * cost < least else (proof, least)
    return proof


def _with_a_clock(model: Model, horizon: int | None, progress: Progress) -> list[Found]:
    model = model_of(model.system, states_to_ignore(model)[0], model.between_samples)
    if (clock := find_clock(model)) is None:
        return []
    try:
        return [_on_orbits(model, design_clock(model, clock, progress), horizon, progress)]
    except (CertificateError, np.linalg.LinAlgError) as error:
        name = model.limits.names[clock]
        raise SynthesisError(f"{name} turns by itself, and {error}.") from None


def _in_a_drift(model: Model, horizon: int | None, progress: Progress) -> list[Found]:
    """What cannot be held for ever may still be held to the episode's end."""
    if model.episode_steps == np.inf or (model.is_discrete and model.rounding is None):
        return []
    model = model_of(model.system, states_to_ignore(model)[-1], model.between_samples)
    progress("looking for a steady motion")
    try:
        return [by_method(find_anchor(model, False, may_drift=True), "local", horizon, progress)]
    except (SynthesisError, CertificateError, np.linalg.LinAlgError) as error:
        raise SynthesisError(
            f"no ending was found that lasts for {model.episode_steps:.0f} steps, the System's "
            f"episode_steps: {str(error).rstrip('.')}."
        ) from None


def to_the_very_end(model: Model, progress: Progress) -> Proof | None:
    """A plan that outlasts a short episode needs no ending, and so any will do for its design."""
    if model.episode_steps > LADDER[-1] or model.is_discrete:
        return None
    progress("planning to the end of the episode")
    inputs = model.felt.mean(axis=0).astype(np.float32)
    design = {"standstill": np.append(start_of(model.system), inputs)}
    with contextlib.suppress(CertificateError):
        design |= {"orders": np.array([2.0]), "splits": np.ones(model.n + model.m)}
        proof = proved(model, "local", design).with_horizon(int(model.episode_steps) + 1)
        return proof if Trials(proof).starts(stops_at_one=True, count=3) else None
    return None


def _on_orbits(model: Model, design: Design, horizon: int | None, progress: Progress) -> Found:
    progress("proving the orbits")
    proof = proved(model, "local", design).with_horizon(horizon or _ORBIT_RUNGS[0])
    if horizon:
        return Found(proof, Trials(proof).starts())
    found = with_more_starts(freest_horizon(proof, progress, _ORBIT_RUNGS), progress)
    # A slow plant may take a whole turn of its clock to reach the course.
    for steps in _CLOCK_RUNGS if "clock" in design else ():
        if found.starts < 0.5 and steps > found.proof.horizon:
            longer = Found(proof.with_horizon(steps), Trials(proof.with_horizon(steps)).starts())
            found = longer if longer.starts > found.starts else found
    return found
