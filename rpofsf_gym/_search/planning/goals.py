"""Picking the goal at which a plan ends."""

import contextlib
import itertools
import math
from collections.abc import Mapping

import numpy as np

from ..._native import Indices, Matrix, Record, Stack, Vector, native, run
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..._trusted.certificate import Proof
from ..._trusted.design import opened
from ..._trusted.ending import Ending
from ..._trusted.formats import is_pinned, upgraded
from ..._trusted.model import Model
from ..._trusted.plan import Proposal
from ..._trusted.tubes.orbits import OrbitTube
from ..._trusted.tubes.responses import spectral_radius
from ..._trusted.tubes.standstill import FADING, StillTube
from ..._trusted.tubes.steady import SteadyTube
from ..._trusted.tubes.tube import Tube
from ..riccati import lqr
from .misses import coasting_reach, drift_of, largest_fading, largest_misses
from .qp import dot

_NEWTON_STEPS, _BRAKING, _FOLLOWED = 8, 300.0, 100
# The family of a region in which no budget closes.
_UNUSED = -1


class Goals(Record, Shared):
    """The goals near each region's own, to first order.

    Attributes:
        homes: A goal in each region, with the input that holds it; `gains` brake toward a goal.
        reaches: What a unit miss adds to each row; `radii` are the largest that are worth trying.
        budgeted: The miss that every plan budgets for.
        cores: The box that should hold a goal with its miss, and `boxes` the one that must hold it
            with the lasting margins too.
        tangents: Columns along which an equilibrium stays one; orthonormal in half-widths.
        speedings: How much each of these changes the motion of a finite course.
        drifts: What noise adds to each row in a step of a standstill that lasts only an episode.
        projectors: From a state's offset to the amounts of these that bring the goal closest.
        correctors: From an equilibrium's drift to a change that removes it.
        lowest: With `highest`, where a goal leaves room for the steady tube.
        families: 1 for an orbit that turns the other way than the first, else 0.
        nearness: The weight of each entry in the distance to a region.
        follows_state: Whether a goal moves on with a plan that brakes; `is_restless`, whether its
            region does too.
    """

    ending: Ending
    homes: Matrix
    gains: Stack
    reaches: Matrix
    radii: Vector
    budgeted: Vector
    cores: Stack
    boxes: Stack
    tangents: Stack
    speedings: Stack
    drifts: Vector
    projectors: Stack
    correctors: Stack
    lowest: Matrix
    highest: Matrix
    steady: Matrix
    nearness: Vector
    families: Indices
    has_two_families: bool
    is_curved: bool
    follows_state: bool
    is_restless: bool
    coasts: bool

    def __init__(self, proof: Proof) -> None:
        tube, design = proof.tube, upgraded(proof.method, proof.design)
        ending, model, half = tube.ending, tube.model, tube.model.limits.half_width
        self.ending, self.steady, self.homes = ending, tube.steady_margins, ending.homes
        self.reaches, self.drifts = ending.reaches, np.zeros(len(model.limits.rows))
        self.boxes = self.cores = _without_physical_sides(model, ending.boxes)
        self.nearness = np.append(1 - model.is_assumed, np.ones(model.m)) / half
        self.families, self.budgeted = np.zeros(len(self.homes), int), np.zeros(len(self.homes))
        self.radii = np.full(len(self.homes), np.inf)
        is_closed = self.steady.max(axis=1) < np.inf
        self.families[~is_closed] = _UNUSED
        self.steady = np.where(is_closed[:, None], self.steady, self.steady[0])
        if "equilibrium" in design:
            self._find_room(tube, design)
            self._follow_equilibria(ending, is_pinned(design))
        else:
            self._follow_the_state(tube)
        self.speedings = np.zeros_like(self.tangents[:, : model.n])
        if ending.is_finite:
            changes = ending.law.slopes - np.eye(model.n, len(half))
            self.speedings = ending.is_moving[:, None] * changes @ self.tangents
        self.projectors = np.array([self._projector(region) for region in range(len(self.homes))])

    def _projector(self, region: int) -> Array:
        """By the region's metric; unless braking would then chase a goal that runs ahead of it."""
        ending, n = self.ending, self.ending.model.n
        metric, tangents, gain = ending.metrics[region], self.tangents[region], self.gains[region]
        projector = np.linalg.pinv(metric @ tangents[:n], 1e-6) @ metric
        if self.is_restless or not ending.is_finite:
            return projector
        a, b = np.hsplit(ending.law.slopes[region], [n])
        goal = tangents @ projector
        if spectral_radius(a + b @ (gain + goal[n:] - gain @ goal[:n])) < 1.001:
            return projector
        # The goal that braking passes closest to, in all.
        powers = itertools.accumulate([a + b @ gain] * _FOLLOWED, np.matmul, initial=np.eye(n))
        half = ending.model.limits.half_width
        metric = np.vstack([np.vstack([np.eye(n), gain]) @ k / half[:, None] for k in powers])
        return np.asarray(np.linalg.pinv(metric @ tangents[:n], 1e-6) @ metric)

    def _find_room(self, tube: Tube, design: Mapping[str, Array]) -> None:
        self.gains, size = design["terminal_gain"], self.homes.shape[1]
        if isinstance(tube, SteadyTube):
            self.radii = self.budgeted = largest_misses(tube)
            spare = (self.radii[:, None] * self.reaches[:, :size])[:, None] * [[-1], [1]]
            self.cores = opened(tube.model, design["terminal_core"]) + spare

    def _follow_equilibria(self, ending: Ending, is_pinned: bool) -> None:
        model, n, half = ending.model, ending.model.n, ending.model.limits.half_width
        self.follows_state = bool(ending.is_moving.any())
        self.is_curved = model.has_assumed or not (is_pinned or model.dynamics.is_affine)
        # A goal was chosen for its state, so its input should give way first.
        bases, correctors, ease = [], [], np.where(np.arange(len(half)) < n, 1.0, 5.0)
        for point in ending.homes:
            slope = np.hstack(model.slopes_at(point)[:2]) - np.eye(n, len(half))
            slope *= (ending.is_moving == 0)[:, None] * half / half[:n, None]
            _, singular, right = np.linalg.svd(slope)
            rank = (
                len(half) if is_pinned else int((singular > 1e-9 * singular.max(initial=0)).sum())
            )
            bases.append(half[:, None] * right[rank:].T)
            inverse = np.linalg.pinv(slope * ease, 1e-9)
            correctors.append((ease * half)[:, None] * inverse / half[:n])
        count = max(basis.shape[1] for basis in bases)
        self.tangents = np.array([np.pad(b, [(0, 0), (0, count - b.shape[1])]) for b in bases])
        self.correctors = np.array(correctors)
        # A parameter counts by how far it moves the equilibria.
        for i in np.flatnonzero(model.is_fixed):
            drifts = [model.dynamics.slope_at(point)[:, i] for point in ending.homes]
            moves = np.einsum("rij,rj->ri", self.correctors, drifts * (1 - model.is_assumed))
            self.nearness[i] = np.linalg.norm(moves / half, axis=1).mean()
        pad = 1.5 * self.steady[:, : len(half)]
        low = np.maximum(self.boxes[:, 0] + pad, self.cores[:, 0]).clip(*model.physical)
        high = np.minimum(self.boxes[:, 1] - pad, self.cores[:, 1]).clip(*model.physical)
        # The ending's own set needs room too.
        pad = 0.1 * np.minimum(half, (high - low) / 2)
        self.lowest = np.minimum(low + pad, ending.homes)
        self.highest = np.maximum(high - pad, ending.homes)
        if ending.is_finite:
            # No plan can choose where such a state is, nor the inputs that follow it.
            is_carried = np.append(
                ending.is_moving, (abs(ending.following) > 1e-9).any(axis=(0, 2))
            )
            carried = np.flatnonzero(is_carried)
            self.lowest[:, carried], self.highest[:, carried] = -np.inf, np.inf
            self.cores[:, :, carried] = [[-np.inf], [np.inf]]

    def _follow_the_state(self, tube: Tube) -> None:
        """A standstill can begin anywhere. For an orbit, only place and heading are free."""
        ending, model, n, half = tube.ending, tube.model, tube.model.n, tube.model.limits.half_width
        is_free = ending.is_free[:n] == 1
        self.is_restless = self.follows_state = True
        if isinstance(tube, StillTube):
            is_free = tube.kinds != FADING
            self.homes = ending.homes * np.append(is_free, np.ones(model.m))
            self.reaches, self.coasts = coasting_reach(tube)[None], not is_free.all()
            self.drifts, self.radii = drift_of(tube), np.array([largest_fading(tube)])
        if isinstance(tube, OrbitTube):
            turns = (tube.stations[:, -1, :n] - tube.stations[:, 0, :n]) @ model.is_angle
            self.families = turns[tube.cycle_of_region] * turns[0] < -1
            self.has_two_families = bool(self.families.any())
            extents = ending.extents[:, None, : len(half)] * [[1], [-1]]
            low, high = (self.boxes - ending.centres[:, None] + extents).swapaxes(0, 1)
            widths = np.where(ending.is_free, np.inf, ending.widest[: len(half)])
            ends = np.maximum(low, self.homes - widths), np.minimum(high, self.homes + widths)
            self.boxes = self.cores = np.stack(ends, axis=1)
        self.nearness[[*np.flatnonzero(is_free), *range(n, len(half))]] = 0.0
        self.tangents = np.tile(np.diag(half)[:, :n][:, is_free], (len(self.homes), 1, 1))
        self.lowest, self.highest = np.full((2, *self.homes.shape), [[[-np.inf]], [[np.inf]]])
        self.gains = np.zeros((len(self.homes), model.m, n))
        if ending.clock >= 0:
            self.nearness, self.gains = np.eye(len(half))[ending.clock], tube.feedback_gains
            return
        is_braked = (self.nearness[:n] > 0) & (np.ptp(self.homes[:, :n], axis=0) < 1e-6 * half[:n])
        if is_braked.any() and not self.coasts:
            a, b, _ = model.slopes_at(self.homes[0])
            weights = _BRAKING / half[:n][is_braked] ** 2, half[n:] ** -2
            with contextlib.suppress(np.linalg.LinAlgError):
                self.gains[:, :, is_braked] = lqr(
                    a[np.ix_(is_braked, is_braked)], b[is_braked], *weights
                )[0]

    def law(self, region: int, goal: Array, state: Array) -> Array:
        n = len(state)
        return np.asarray(goal[n:] + self.gains[region] @ (state - goal[:n]))


def _without_physical_sides(model: Model, boxes: Array) -> Array:
    is_physical = boxes == model.physical
    return np.where(is_physical, [[-np.inf], [np.inf]], boxes)


@native
def turned(goals: Goals, region: int, point: Vector, i: int) -> float:
    """The whole turns between a point and a region, in one entry."""
    model = goals.ending.model
    if i >= model.n or not model.is_angle[i]:
        return 0.0
    return 2 * math.pi * np.rint((point[i] - goals.homes[region, i]) / (2 * math.pi))


@native
def nearest_region(goals: Goals, point: Vector, count: int, family: int) -> int:
    """By the first `count` entries of a point, as shares of each region's size."""
    best, least = 0, math.inf
    for region in range(len(goals.homes) if len(goals.homes) > 1 else 0):
        distance = 0.0 if goals.families[region] == family else math.inf
        for i in range(count):
            if not (distance < least and goals.nearness[i] > 0):
                continue
            offset = point[i] - turned(goals, region, point, i) - goals.homes[region, i]
            distance += (offset * goals.nearness[i]) ** 2
        if distance < least:
            best, least = region, distance
    return best


@native
def aim(goals: Goals, plan: Proposal, state: Vector, amounts: Vector) -> None:
    """Set the goal to the equilibrium of the plan's region that is closest to a state."""
    region, goal, half = plan.region, plan.goal, goals.ending.model.limits.half_width
    tangents, n, count = goals.tangents[region], len(plan.offset), goals.tangents.shape[2]
    for i in range(len(goal)):
        goal[i] = goals.homes[region, i] + turned(goals, region, state, i)
    for t in range(count):
        amounts[t] = 0.0
        for i in range(n):
            amounts[t] += goals.projectors[region, t, i] * (state[i] - goal[i])
    for i in range(len(goal)):
        goal[i] += dot(tangents[i], amounts, count)
    for _ in range(3):
        is_inside = True
        for i in range(len(goal)):
            value = goal[i] - turned(goals, region, state, i)
            excess = value - min(max(value, goals.lowest[region, i]), goals.highest[region, i])
            length = dot(tangents[i], tangents[i], count) if excess != 0 else 0.0
            if length > 1e-12 * half[i] ** 2:
                is_inside = False
                for j in range(len(goal)):
                    goal[j] -= excess / length * dot(tangents[j], tangents[i], count)
        if is_inside:
            break
    adapt(goals, plan, state, amounts)


@native
def adapt(goals: Goals, plan: Proposal, state: Vector, drift: Vector) -> None:
    """Make the goal an equilibrium of the plant with the state's parameters, and its signals."""
    model = goals.ending.model
    if model.has_assumed:
        for i in range(model.n):
            plan.goal[i] = state[i] if model.is_fixed[i] else plan.goal[i]
        for k in range(len(plan.signals)):
            plan.goal[model.signal_states[k]] = plan.signals[k]
        polish(goals, plan, drift)


@native
def polish(goals: Goals, plan: Proposal, drift: Vector) -> None:
    """Move the goal onto the equilibria, by Newton's method with the region's own slope."""
    model, goal = goals.ending.model, plan.goal
    for _ in range(_NEWTON_STEPS if goals.is_curved else 0):
        run(model.dynamics.value, goal, drift)
        largest = 0.0
        for i in range(model.n):
            is_given = goals.ending.is_moving[i] or model.is_assumed[i]
            drift[i] = 0.0 if is_given else drift[i] - goal[i]
            largest = max(largest, abs(drift[i]) / model.limits.half_width[i])
        if largest < 1e-8:
            return
        for i in range(len(goal)):
            goal[i] -= dot(goals.correctors[plan.region, i], drift, model.n)


@native
def distance(goals: Goals, plan: Proposal, state: Vector, offsets: Vector) -> float:
    """From the goal in its region's metric. `offsets` gets the metric's coordinates."""
    metric, n = goals.ending.metrics[plan.region], len(plan.offset)
    is_assumed = goals.ending.model.is_assumed
    for row in range(n):
        offset = 0.0
        for i in range(n):
            offset += metric[row, i] * (0.0 if is_assumed[i] else state[i] - plan.goal[i])
        offsets[row] = offset
    return math.sqrt(dot(offsets, offsets, n))


@native
def largest_radius(goals: Goals, plan: Proposal, lasting: Vector) -> float:
    """Of an ending around the goal, as far as the boxes go."""
    ending, region, radius = goals.ending, plan.region, goals.radii[plan.region]
    for i in range(len(plan.goal)):
        value = plan.goal[i] - turned(goals, region, plan.goal, i)
        room = min(value - goals.boxes[region, 0, i], goals.boxes[region, 1, i] - value)
        room = min(room, ending.widest[i]) - lasting[i]
        room = min(room, value - goals.cores[region, 0, i], goals.cores[region, 1, i] - value)
        radius = min(radius, room / goals.reaches[region, i])
    return radius
