"""The local tube of plans that end on a course which repeats with a *clock*: an angle that turns.

It is an orbit whose stations may each have other limits and slopes. But no law need be able to
steer the clock, so the true one slips against the stations. The backup therefore enters the course
anew every `renewal` steps, at the entry nearest to its estimate of the clock. That is a new miss.

The errors are `z = (b, e, q)`, as in `responses`. Let `s` be the clock's entry of `b`, and `t` the
course's tangent along the clock. A renewal moves the station by about `t s`, and leaves of `s` at
most half the spacing of the entries. So with all bounds by magnitudes,

    before a renewal:   |z - t s| <= F |z at the last one| + noise
    after it:           |z|       <= G |z - t s| + jump

`G` only drops `s`. `jump` is for what is left of it, and for how far the course bends from its
tangent. That is bounded within the clock's width, so `s` must stay in that too.
"""

import copy
import math

import numpy as np

from ..._choices.motion import along_the_clock
from ..._native import Indices
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..backup import wrapped
from ..intervals.rules import ROUNDING
from ..model import SLACK, Model
from .orbits import HALF_TURNS, Cycle, Orbits, OrbitTube, PeriodicBound, free_states

# The most stations of a cycle, times the steps to a renewal.
MOST_RESPONSES = 2**19


def shiftable_states(model: Model) -> Indices:
    """Those along which the course may lie anywhere in the bounds, as nothing else sees them."""
    is_seen = model.limits.reads[: model.n] | model.output.bends.any(axis=0)
    return np.asarray(free_states(model) & ~is_seen)


class ClockTube(OrbitTube):
    def __init__(self, model: Model, orbits: Orbits, clock: int, renewal: int) -> None:
        if not (model.is_angle[clock] and orbits.widths[clock] > 0):
            raise CertificateError("expected the clock to be an angle, with a positive width")
        if not 1 <= renewal <= MOST_RESPONSES // orbits.stations.shape[1]:
            raise CertificateError(f"the clock's renewal after {renewal} steps is out of range")
        self._clock, self._renewal = clock, renewal
        super().__init__(model, orbits, shiftable_states(model))

    def _bound_errors(self, cycles: list[Cycle], orbits: Orbits) -> list[PeriodicBound]:
        ending, clock, renewal = self.ending, self._clock, self._renewal
        excess = np.max(
            [excess_along(self.model, c.stations, c.reach) for c in cycles], axis=(0, 1)
        )
        if not (excess <= 0).all():
            name = (ending.limits.names + ending.limits.curved_names)[int(np.argmax(excess))]
            raise CertificateError(f"the course and its tube break the limit on {name}")
        ending.clock, ending.renewal = clock, renewal
        ending.homes = ending.stations[ending.entries]
        # Renewals may keep to a cycle's fastest part, and each may leap across the whole tube.
        fastest = abs(np.diff([cycle.turned for cycle in cycles], axis=1, prepend=0)).max()
        ending.pace = (fastest + 2 * orbits.widths[clock] / renewal) / (np.pi * HALF_TURNS)
        ending.headroom = HALF_TURNS
        bounds = [
            up_to_a_renewal(cycle, (feedback, observer), orbits.stride, clock, renewal)
            for cycle, feedback, observer in zip(
                cycles, orbits.feedback, orbits.observer, strict=True
            )
        ]
        count = math.floor(min(1 / ending.pace, self.model.episode_steps) / renewal)
        jump = jump_at_renewal(
            self.model, self.stations, orbits.stride, clock, orbits.widths[clock]
        )
        return [with_renewals(bounds, jump, clock, count)] * len(cycles)


def excess_along(model: Model, stations: Array, reach: Array) -> Array:
    """How far each limit may be broken within reach of each station, in any context."""
    limits, reach = model.limits, SLACK * reach + 8 * ROUNDING * abs(stations)
    value, margin = stations @ limits.rows.T, reach @ abs(limits.rows.T)
    linear = np.maximum(value + margin - limits.high, limits.low - value + margin)
    ends = np.clip([stations - reach, stations + reach], *limits.physical)
    outer = np.repeat(np.array(limits.outer)[:, None], len(stations), axis=1)
    return np.hstack([linear, limits.curved.enclose(*np.dstack([ends, outer]))[1]])


def _tangents(stations: Array, clock: int) -> Array:
    """`t` at each station of a cycle. Any would do that is zero for the clock itself."""
    return np.where(np.arange(stations.shape[1]) == clock, 0.0, along_the_clock(stations, clock))


def up_to_a_renewal(
    cycle: Cycle, gains: tuple[Array, Array], stride: int, clock: int, renewal: int
) -> PeriodicBound:
    """Its `final` bounds are for `z - t s`."""
    n, size = cycle.model.n, 2 * cycle.model.n + len(cycle.model.carried)
    watched = np.tile(np.eye(size), (len(cycle.stations), 1, 1))
    watched[:, :n, clock] -= _tangents(cycle.stations, clock)[:, :n]
    return PeriodicBound(cycle, *gains, stride, (renewal, watched))


def jump_at_renewal(model: Model, stations: Array, stride: int, clock: int, width: float) -> Array:
    """From any station to any entry that a renewal may take."""
    n, turn = model.n, 2 * np.pi
    states, entries = stations[:, :, :n], stations[:, ::stride, :n].reshape(-1, n)
    phases = np.sort(entries[:, clock] % turn)
    half_spacing = SLACK * np.diff(phases, append=phases[0] + turn).max() / 2 + 1e-9
    if not width + half_spacing < 3:
        raise CertificateError("the clock's width and the spacing of its entries reach half a turn")
    tangents, jump = (
        np.array([_tangents(cycle, clock)[:, :n] for cycle in stations]),
        np.zeros(2 * n + len(model.carried)),
    )
    for entry in entries:
        moved = wrapped(entry[clock] - states[:, :, clock, None], np.array(True))
        misses = abs(entry - states - tangents * moved) + abs(tangents) * half_spacing
        is_near = abs(moved) <= width + half_spacing
        jump[:n] = np.maximum(jump[:n], (misses * is_near).max(axis=(0, 1)))
    jump[clock] = half_spacing
    return SLACK * jump


def with_renewals(
    bounds: list[PeriodicBound], jump: Array, clock: int, count: int
) -> PeriodicBound:
    """One bound for all cycles, since a renewal may enter any of them, through `count` renewals.

    With `X = G F`, the errors after the `k`-th are at most `X^k z + (I + ... + X^(k-1)) added`.
    """
    joint, gain = copy.copy(bounds[0]), np.diag(np.arange(len(jump)) != clock)
    for name in "peaks", "noises", "growth", "final", "final_noise", "final_growth":
        setattr(joint, name, np.max([getattr(bound, name) for bound in bounds], axis=0))
    if count == 0:
        return joint
    # One more stretch makes the clock's margin cover `s`.
    is_clock = np.arange(len(joint.growth)) == clock
    joint.peaks = np.vstack([joint.peaks, np.outer(is_clock, joint.final[clock])[None]])
    joint.noises = np.vstack([joint.noises, is_clock * joint.final_noise[clock]])
    joint.growth = np.maximum(joint.growth, is_clock * joint.final_growth[clock])
    power = peak = gain @ joint.final
    total = np.eye(len(gain))
    for _ in range(math.ceil(math.log2(count))):
        peak, total = np.maximum(peak, peak @ power), total + power @ total
        power = power @ power
    added, growth = total @ (gain @ joint.final_noise + jump), total @ gain @ joint.final_growth
    if not np.isfinite([*peak.flat, *added]).all():
        raise CertificateError("the errors grow from one renewal of the clock to the next")
    joint.growth = joint.growth + SLACK * (joint.peaks @ growth).max(axis=0)
    joint.noises = np.vstack([joint.noises, joint.noises + SLACK * joint.peaks @ added])
    joint.peaks = np.vstack([joint.peaks, SLACK * joint.peaks @ peak])
    return joint
