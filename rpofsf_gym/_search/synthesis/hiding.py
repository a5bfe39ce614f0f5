"""A horizon in which a plan can get out of the signals' way.

A plan must not just stop, but slow to the lowest speed limit, leave a level crossing, or give way
to a wall that closes in.
"""

import bisect
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._model.scales import start_of, usual_box
from ..._model.system import NO_LIMIT
from ..._support.validation import Array
from ..._trusted.certificate import Proof
from .anchor import usual_radius
from .horizon import LADDER
from .trials import Trials, affordable

_LONGEST, _DRAWN, _TRIED, _SOLVES = 100, 2000, 30, 8
# Rollouts keep an action up for a part of the horizon, and the agent's may not be the quickest.
_SPARE = 1.25


class _Threat(NamedTuple):
    """At this state, one of these rows fails for signals in this box."""

    state: Array
    rows: Any
    signals: Array


def can_hide(proof: Proof) -> bool:
    """False if some rows hold at rest wherever the signals are, but not with the margins."""
    limits, home = proof.tube.model.limits, proof.tube.ending.homes[0]
    if not limits.reads_signals.any():
        return True
    low, high = (np.append(home, end) for end in limits.outer)
    # A home that a solver found is at rest only up to its rounding.
    low[: home.size] = high[: home.size] = home * (abs(home) > 1e-6 * limits.half_width)
    rows = (limits.curved.enclose(low, high)[1] <= 0) & (limits.reads_signals == 1)
    if not rows.any():
        return True
    trials = Trials(proof)
    trials.must_hide_from(rows, np.array(limits.outer)[:, limits.signal_places])
    return trials.starts(stops_at_one=True, count=4) > 0


def with_time_to_hide(proof: Proof) -> Proof:
    model = proof.tube.model
    rungs = [proof.horizon, *(k for k in LADDER if proof.horizon < k <= _LONGEST)]
    if not model.limits.reads_signals.any() or (model.is_discrete and proof.horizon == 1):
        return proof
    radius = usual_radius(model)

    def hides(steps: int, threats: list[_Threat]) -> Iterator[bool]:
        trials = Trials(proof.with_horizon(steps))
        for state, rows, signals in threats:
            trials.must_hide_from(rows, signals)
            yield trials.has_plan(state, radius, _SOLVES)

    late = _threats(proof)
    late = [k for k, is_done in zip(late, hides(rungs[0], late), strict=True) if not is_done]
    late = list(itertools.compress(late, hides(rungs[-1], late)))
    if not late:
        return proof
    needed = rungs[bisect.bisect_left(rungs[:-1], True, key=lambda steps: all(hides(steps, late)))]
    return proof.with_horizon(next((k for k in rungs if k >= _SPARE * needed), rungs[-1]))


def _threats(proof: Proof) -> list[_Threat]:
    """Rows that hold somewhere for all signals are threatened by all at once. The others are by
    any one value, if the signals are bounded."""
    model, limits, home = proof.tube.model, proof.tube.model.limits, proof.tube.ending.homes[0]
    rng, places = np.random.default_rng(0), limits.signal_places
    states = rng.uniform(*usual_box(model.system), (_DRAWN, model.n))
    states = np.where(model.is_assumed, start_of(model.system), states)
    points = np.vstack([np.hstack([states, np.tile(home[model.n :], (_DRAWN, 1))]), home])
    anywhere = np.repeat(np.array(limits.outer)[:, None], len(points), axis=1)
    somewhere = anywhere.copy()
    somewhere[:, :, places] = rng.uniform(*anywhere[:, :, places])

    def fail(outer: Array) -> Any:
        is_kept = limits.curved.enclose(*np.dstack([[points, points], outer]))[1] <= 0
        return ~is_kept & (limits.reads_signals == 1)

    may_be_safe = (limits.curved.enclose(*np.dstack([[points, points], anywhere]))[0] <= 0).all(
        axis=1
    )
    has_refuge, threats = ~fail(anywhere).all(axis=0), []
    is_bounded = abs(anywhere[:, :, places]).max() < NO_LIMIT
    for rows, outer in (has_refuge, anywhere), (~has_refuge & is_bounded, somewhere):
        is_exposed = (fail(outer)[:, rows].any(axis=1) & may_be_safe)[:-1]
        exposed = np.flatnonzero(is_exposed)[: affordable(proof, _TRIED)]
        threats += [_Threat(states[k], rows, outer[:, k, places]) for k in exposed]
    return threats
