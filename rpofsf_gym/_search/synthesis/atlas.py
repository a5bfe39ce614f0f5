"""Covering the equilibria with regions, so that a plan can stop near wherever it is.

A region spans every axis in which the model is affine. Along the others, regions are laid over a
sample of the equilibria, each time at the one that is furthest from those covered. Those of the
middle parameters come first, since every episode starts with them.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ..._model.scales import start_of
from ..._native import Indices
from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.backup import wrapped
from .anchor import Anchor
from .equilibria import is_equilibrium, polished
from .regions import Region

_SAMPLES, _MOST_REGIONS = 200, 64
# An equilibrium is covered within this share of the way to a core's edge.
_COVERED = 0.6
# Steps in which a plan passes to a core nearby, and the attempts that a region may cost.
_HOP, _PATIENCE = 6, 6
_NEARBY = 0.1


def cover(
    anchor: Anchor, margins: Array, build: Callable[[Anchor], Region], progress: Progress
) -> list[Region]:
    """Regions from `build`, the first at the anchor. A pinned one has no others."""
    regions, model, axes = [build(anchor)], anchor.model, anchor.curved_axes
    if anchor.is_pinned:
        return regions
    samples = np.array(list(sampled_equilibria(anchor, margins))).reshape(-1, anchor.point.size)
    is_angle, half = np.append(model.is_angle, [0] * model.m), model.limits.half_width
    gaps = np.full(len(samples), np.inf)
    is_open = np.ones(len(samples), bool)
    is_usual = (samples == anchor.point)[:, np.flatnonzero(model.is_fixed)].all(axis=1)
    # The first sample is where the plant starts.
    is_start, design = np.arange(len(samples)) == 0, regions[0]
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
        chosen = int(np.argmax(np.where(is_open, gaps + 1e3 * is_usual + 1e6 * is_start, -1)))
        is_open[chosen] = False
        with contextlib.suppress(CertificateError, np.linalg.LinAlgError):
            regions.append(build(anchor.at(samples[chosen])))
            design = regions[-1]
    return regions


def neighbours(anchor: Anchor) -> list[Array]:
    """Equilibria as far from the anchor as a region should reach."""
    model, half, found = anchor.model, anchor.model.limits.half_width, []
    for axis in () if anchor.is_pinned else anchor.curved_axes:
        for side in (-_NEARBY, _NEARBY):
            guess = anchor.point + side * half * (np.arange(len(half)) == axis)
            point = polished(model, guess, anchor.moving)
            is_apart = abs((point - anchor.point) / half).max() > _NEARBY / 4
            found += [point] * bool(is_apart and is_equilibrium(model, point, anchor.moving))
    return found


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


def sampled_equilibria(anchor: Anchor, margins: Array) -> Iterator[Array]:
    """Those that leave room for the margins, from random points along the axes."""
    model, axes, rng = anchor.model, anchor.curved_axes, np.random.default_rng(0)
    half, size = model.limits.half_width, anchor.point.size
    low, high = np.clip(model.domain, anchor.point - 3 * half, anchor.point + 3 * half)
    fixed = np.flatnonzero(model.is_fixed)
    for index in range(_SAMPLES * (1 + bool(fixed.size)) if len(axes) else 0):
        guess = anchor.point.copy()
        guess[axes] = rng.uniform(low, high)[axes]
        if index == 0:
            guess = np.append(start_of(model.system), anchor.point[model.n :])
        if index >= _SAMPLES:
            guess[fixed] = rng.uniform(low - 0.2 * half, high + 0.2 * half).clip(low, high)[fixed]
        point = polished(model, guess, anchor.moving, steps=10)
        room = model.limits.room(point)[:size]
        if (
            is_equilibrium(model, point, anchor.moving)
            and (room > 1.5 * margins[:size] + 0.03 * half).all()
        ):
            yield point
