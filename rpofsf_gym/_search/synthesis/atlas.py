"""Covering the equilibria with regions, so that a plan can stop near wherever it is.

A region spans every axis in which the model is affine. Along the others, regions are laid over a
sample of the equilibria, each time at the one that is furthest from those covered. Those of the
middle parameters come first, since every episode starts with them.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import scipy.linalg

from ..._native import Indices
from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.backup import wrapped
from ..._trusted.endings.equilibria import ENOUGH, RegionDesign, unit_set
from ..._trusted.endings.steady import CourseDesign
from ..._trusted.model import SLACK
from ..riccati import lqr
from .anchor import Anchor
from .equilibria import is_equilibrium, polished
from .linear import matrix_power, spectral_radius
from .regions import EXPANDED_CORE

_SAMPLES, _MOST_REGIONS = 200, 64
_CORE_SHARES = (1.0, 0.65, 0.45, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03, 0.015, 0.005)
# An equilibrium is covered within this share of the way to a core's edge.
_COVERED = 0.6
# Steps in which a plan passes to a core nearby, and the attempts that a region may cost.
_HOP, _PATIENCE = 6, 6
_QUICK, _CORNERS = 1 / 32, 24
_Design = TypeVar("_Design", RegionDesign, CourseDesign)
_Extra = TypeVar("_Extra")


def cover(
    anchor: Anchor,
    axes: Indices,
    margins: Array,
    build: Callable[[Anchor], tuple[_Design, _Extra]],
    progress: Progress,
) -> list[tuple[_Design, _Extra]]:
    """Regions from `build`, the first at the anchor. `axes` are those in which they are bounded."""
    regions, model = [build(anchor)], anchor.model
    samples = np.array(list(_equilibria(anchor, axes, margins))).reshape(-1, anchor.point.size)
    is_angle, half = np.append(model.is_angle, [0] * model.m), model.limits.half_width
    gaps = np.full(len(samples), np.inf)
    is_open = np.ones(len(samples), bool)
    is_usual = (samples == anchor.point)[:, np.flatnonzero(model.is_fixed)].all(axis=1)
    design = regions[0][0]
    for attempt in range(2 * _MOST_REGIONS):
        offsets = wrapped(samples - design.equilibrium, is_angle)
        # Nothing lies beyond a limit, so a core that reaches one covers all up to it.
        low, high = np.where(design.core == model.limits.box, 1, _COVERED) * (
            design.core - design.equilibrium
        )
        beyond = (offsets - offsets.clip(low, high)) * np.isin(np.arange(half.size), axes)
        is_open &= ~_is_a_hop(anchor.at(design.equilibrium), beyond, offsets)
        gaps = np.minimum(gaps, np.linalg.norm((offsets / half)[:, axes], axis=1))
        is_futile = attempt > _PATIENCE * len(regions)
        if not is_open.any() or is_futile or len(regions) == _MOST_REGIONS:
            break
        progress(f"covering the equilibria: {len(regions)} regions")
        chosen = int(np.argmax(np.where(is_open, gaps + 1e3 * is_usual, -1)))
        is_open[chosen] = False
        with contextlib.suppress(CertificateError, np.linalg.LinAlgError):
            regions.append(build(anchor.at(samples[chosen])))
            design = regions[-1][0]
    return regions


def _is_a_hop(anchor: Anchor, beyond: Array, offsets: Array) -> Indices:
    """Whether each equilibrium is in the core, or half the input brings it there in a few steps."""
    n, half = anchor.model.n, anchor.model.limits.half_width
    shares = (abs(beyond) / (abs(offsets) + 1e-300)).max(axis=1, keepdims=True)
    moves = (shares * offsets * (beyond != 0) / half)[:, :n].T
    pushes = np.hstack([np.linalg.matrix_power(anchor.a, k) @ anchor.b for k in range(_HOP)])
    inputs = np.linalg.lstsq(pushes, moves, rcond=1e-9)[0]
    is_exact = abs(pushes @ inputs - moves).max(axis=0) <= 0.01 * abs(moves).max(axis=0)
    is_gentle = abs(inputs).max(axis=0) <= 0.5 * (anchor.whole_room[: half.size] / half)[n:].min()
    return (shares[:, 0] == 0) | (is_exact & is_gentle & moves.any(axis=0))


def _equilibria(anchor: Anchor, axes: Indices, margins: Array) -> Iterator[Array]:
    """Those that leave room for the margins, from random points along the axes."""
    model, rng = anchor.model, np.random.default_rng(0)
    half, size = model.limits.half_width, anchor.point.size
    low, high = np.clip(model.domain, anchor.point - 3 * half, anchor.point + 3 * half)
    fixed = np.flatnonzero(model.is_fixed)
    for index in range(_SAMPLES * (1 + bool(fixed.size)) if len(axes) else 0):
        guess = anchor.point.copy()
        guess[axes] = rng.uniform(low, high)[axes]
        if index >= _SAMPLES:
            guess[fixed] = rng.uniform(low - 0.2 * half, high + 0.2 * half).clip(low, high)[fixed]
        point = polished(model, guess, anchor.moving, steps=10)
        room = model.limits.room(point)[:size]
        if (
            is_equilibrium(model, point, anchor.moving)
            and (room > 1.5 * margins[:size] + 0.03 * half).all()
        ):
            yield point


def find_core(anchor: Anchor, tube_gain: Array, grows: bool) -> RegionDesign:
    """A law that contracts on as much of the anchor's region as can be proved.

    With `grows`, each axis is then widened on its own.
    """
    model, axes = anchor.model, anchor.model.planned_axes(anchor.model.dynamics.curved_axes)
    axes = (
        np.union1d(axes, model.planned_axes(model.output.curved_axes))
        if anchor.is_expanded
        else axes
    )
    laws, largest = list(_laws(anchor, tube_gain)), EXPANDED_CORE if anchor.is_expanded else 1

    def attempt(shares: Array, candidates: list[tuple[Array, Array]]) -> RegionDesign | None:
        core = anchor.shrunk(shares, axes).region
        with contextlib.suppress(CertificateError):
            for effort in (0.0, _QUICK):
                slopes = model.enclose((core[0], core[1]), effort).dynamics
                for gain, metric in candidates:
                    with contextlib.suppress(CertificateError):
                        if SLACK * slopes.norm(metric, unit_set(model, gain, metric)[0]) < ENOUGH:
                            return RegionDesign(anchor.point, gain, metric, core, anchor.region)
        return None

    # The last law is a poor one, and serves only where the others cannot.
    for candidates in (laws[:-2], laws[-2:]):
        for share in [s for s in _CORE_SHARES if s <= largest][: None if len(axes) else 1]:
            shares = np.full(anchor.point.size, share)
            if found := attempt(shares, candidates):
                for axis in axes if grows else axes[axes >= model.n]:
                    for wider in (
                        s for s in (1.0, 2.5 * share, 1.5 * share) if share < s <= largest
                    ):
                        trial = np.where(np.arange(shares.size) == axis, wider, shares)
                        if larger := attempt(trial, [found[1:3]]):
                            shares, found = trial, larger
                            break
                return found
    raise CertificateError("no terminal set was found that the model keeps invariant")


def _laws(anchor: Anchor, tube_gain: Array) -> Iterator[tuple[Array, Array]]:
    """Gains, each with metrics in which the largest half-width of the unit set is one."""
    model, n = anchor.model, anchor.model.n
    half = model.limits.half_width
    weights = (half / braking_room(anchor)) ** 2
    options = [lqr(anchor.a, anchor.b, weights[:n], effort * weights[n:]) for effort in (1.0, 0.1)]
    scaled = tube_gain * anchor.state_scale / anchor.input_scale[:, None]
    for gain, cost in [*options, (scaled, np.diag(weights[:n]))]:
        closed = anchor.a + anchor.b @ gain
        radius, squares = spectral_radius(closed), [cost]
        if radius < 1:
            rate = (1 + 2 * radius) / 3
            squares.append(scipy.linalg.solve_discrete_lyapunov(closed.T / rate, cost))
            if model.is_fixed.any():
                squares = [_shared_square(anchor, gain, squares[-1]), squares[-1]]
        for square in [*squares, cost][:2]:
            metric = matrix_power(square, 0.5)
            reach = np.linalg.norm(np.vstack([np.eye(n), gain]) @ np.linalg.inv(metric), axis=1)
            yield anchor.feedback_in_units(gain), reach.max() * metric / anchor.state_scale


def _shared_square(anchor: Anchor, gain: Array, near: Array) -> Array:
    """A quadratic form that decays at the corners of the parameters' box, or else `near`."""
    # cvxpy takes a second to import.
    from .lmis import common_square

    model, n = anchor.model, anchor.model.n
    signs = np.unique(
        np.random.default_rng(0).integers(2, size=(_CORNERS, n)) * model.is_fixed, axis=0
    )
    loops = []
    for corner in np.where(signs, *(end[:n] for end in model.domain)):
        point = np.append(np.where(model.is_fixed, corner, anchor.point[:n]), anchor.point[n:])
        there = anchor.at(polished(model, point, anchor.moving))
        loops.append(there.a + there.b @ gain)
    return common_square(loops, near)


def braking_room(anchor: Anchor) -> Array:
    """The room of each state and input; but no more than braking takes, for a position."""
    n = anchor.model.n
    room = np.minimum(anchor.room[: anchor.point.size], anchor.model.limits.half_width)
    shares = room / anchor.model.limits.half_width
    # The steps in which full input takes the fastest state across its room.
    reached, response, steps = np.zeros(n), anchor.b * shares[n:], 0
    while steps < 200 and (reached < shares[:n]).all():
        reached = reached + abs(response).sum(axis=1)
        response = anchor.a @ response
        steps = steps + 1
    others = abs(anchor.a - np.diag(anchor.a.diagonal()))
    is_position = (others.sum(axis=0) < 0.01 * others.sum(axis=1)) & (
        abs(anchor.a.diagonal() - 1) < 1e-3
    )
    covered = max(steps, 10) * (others @ shares[:n] + abs(anchor.b) @ shares[n:])
    shares[:n] = np.where(is_position, np.minimum(shares[:n], covered), shares[:n])
    return np.asarray(shares * anchor.model.limits.half_width)
