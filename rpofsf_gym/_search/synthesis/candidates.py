"""A proved design with what trials say of it, and the horizon that serves it best."""

import functools
from collections.abc import Sequence

import numpy as np

from ..._support.progress import Progress
from ..._trusted.certificate import Proof
from ..._trusted.certificate_file import StoredDesign
from ..._trusted.model import Model
from .horizon import LADDER
from .regions import Design
from .rehearsal import rehearse
from .trials import Trials, affordable

# A slower method must leave this many times the freedom.
WORTH_THE_TIME = 1.1

# The steps of a rehearsal.
REHEARSED = 400


class Found:
    def __init__(self, proof: Proof, starts: float) -> None:
        self.proof, self.starts = proof, starts
        limits, tube = proof.tube.model.limits, proof.tube
        room = limits.room(tube.ending.homes[0])
        self.share = float((tube.course_margins / room).max())

    @functools.cached_property
    def freedom(self) -> float:
        return Trials(self.proof).freedom() * (0.05 + self.starts)


def proved(model: Model, method: str, design: Design) -> Proof:
    design |= {"between_samples": np.array(1.0)} if model.between_samples else {}
    return Proof(model.system.origin, StoredDesign(method, 1, design))


def states_to_ignore(model: Model) -> list[tuple[int, ...]]:
    """All that can be, and then only those that no output reads."""
    n, options = model.n, []
    is_free = np.isinf(np.array(model.limits.box)[:, :n]).all(axis=0) & ~model.limits.reads[:n]
    is_free &= model.is_assumed == 0
    for free in (is_free, is_free & ~model.output.reads.any(axis=0)):
        for _ in range(n):
            free = free & ~model.dynamics.reads[~free, :n].any(axis=0)
        options.append(tuple(np.flatnonzero(free).tolist()))
    return list(dict.fromkeys(options))


def correction(proof: Proof) -> float:
    """The mean change of an action in a rehearsal, as a share of the inputs' range."""
    found = rehearse(proof, affordable(proof, REHEARSED // 2))
    whole = np.linalg.norm(np.ptp(proof.system.input_bounds, axis=0))
    return float(found.corrected / whole) if found.proofs else 1.0


def with_more_starts(proof: Proof, progress: Progress) -> Found:
    """An env may narrow the initial states at each reset, so missing them is no failure."""
    found = Found(proof, Trials(proof).starts())
    episode_steps = proof.tube.model.episode_steps
    for factor in 1.25, 1.5, 2, 2.5, 4:
        longer = next((steps for steps in LADDER if steps >= factor * proof.horizon), None)
        if found.starts == 1 or longer is None or found.proof.horizon > episode_steps:
            break
        progress(f"trying a horizon of {longer}")
        starts = Trials(proof.with_horizon(longer)).starts()
        if starts > found.starts + 0.1 or starts == 1:
            found = Found(proof.with_horizon(longer), starts)
    return found


def freest_horizon(proof: Proof, progress: Progress, rungs: Sequence[int]) -> Proof:
    """The linearisation knows neither the way to the next region, nor how a local tube grows."""
    freedoms = [Trials(proof).freedom()]
    rungs = [rungs[0], *(k for k in rungs[1:] if k < proof.tube.model.episode_steps)]
    for steps in rungs[1:]:
        progress(f"trying a horizon of {steps}")
        freedoms.append(Trials(proof.with_horizon(steps)).freedom())
        if len(freedoms) > 2 and freedoms[-1] < 1.02 * freedoms[-3]:
            break
    first = next(k for k, freedom in enumerate(freedoms) if freedom >= 0.98 * max(freedoms))
    # Passing from region to region takes a little longer than stopping in one.
    spare = (
        len(proof.tube.ending.homes) > 1
        and proof.tube.ending.period == 1
        and first > 0
        and freedoms[first + 1 :][:1] >= [0.95 * freedoms[first]]
    )
    return proof.with_horizon(rungs[first + spare])
