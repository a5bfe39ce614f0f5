"""Sizing the region of a local tube: a smaller one is more linear, but must hold the tube."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from ..._native import Indices, machine_code
from ..._support.errors import CertificateError
from ..._support.signals import deliver_signals
from ..._support.validation import Array
from ..._trusted.intervals.expansion import Expansion, expand
from ..._trusted.tubes.joint import AllTimeBound, JointErrors
from ..._trusted.tubes.pushes import push_at
from ..._trusted.tubes.regional import Core, enclose_cells
from .anchor import Anchor
from .gains import Enclosures

Gains = tuple[Array, Array]

# A region starts at this many times the margins that it must hold.
SNUG = 1.6
_GROWTH = 1.5
# The largest share of an expanded region that its core takes.
EXPANDED_CORE = 0.2


def around(anchor: Anchor, axes: Indices, extents: Array) -> Anchor:
    """With the region cut, along `axes`, to `point +- extents`. A whole turn is no cut."""
    model, point = anchor.model, anchor.point
    is_whole_turn = np.append(model.is_angle, [0] * model.m) * (extents >= np.pi) == 1
    is_cut = np.isin(np.arange(point.size), axes) & ~is_whole_turn
    region = np.where(is_cut, [point - extents, point + extents], anchor.region)
    return dataclasses.replace(anchor, region=np.clip(region, *anchor.region))


def enclose_region(anchor: Anchor, effort: float) -> Enclosures:
    """For a few cells at the corners, with the push that a plan ending at the anchor would have."""
    model, counts = anchor.model, anchor.cell_counts
    cells = model.cells(counts)
    finest = [k for k in np.argsort(-counts)[:2] if counts[k] > 1]
    corners = [
        np.argmax(cells[:, 0, finest] @ np.array(signs, float))
        for signs in itertools.product((-1, 1), repeat=len(finest))
    ]
    effort *= len(corners) / len(cells)
    inner = anchor.point + EXPANDED_CORE * (anchor.region - anchor.point)
    core = Core(anchor.point, inner) if anchor.is_expanded else None
    believed, parts = enclose_cells(model, anchor.region, cells[corners], effort, core)
    return Enclosures(parts, believed, push_at(model, anchor.point))


def remainder_within(anchor: Anchor, snug: float) -> Callable[[Array], Array]:
    """About that of an expanded region which is `snug` times as wide as some margins."""
    model, half = anchor.model, anchor.model.limits.half_width
    step, reading = Expansion(model.dynamics.expandable), Expansion(model.output.expandable)
    step.point[:], reading.point[:] = anchor.point, anchor.point[: model.n]
    is_cut = np.isin(np.arange(len(half)), model.planned_axes(np.arange(len(half))))
    whole = half / np.append(anchor.cell_counts, np.ones(model.m))

    def remainder(margins: Array) -> Array:
        found = np.zeros(model.n + model.p)
        for share in (1, EXPANDED_CORE):
            step.reach[:] = np.where(is_cut, share * snug * margins[: len(half)], whole)
            reading.reach[:] = step.reach[: model.n]
            machine_code(expand)(step), machine_code(expand)(reading)
            found += np.append(step.remainder, reading.remainder)
        return found

    return remainder


def steady_margins(anchor: Anchor, gains: Gains, effort: float) -> Array:
    """In the anchor's region; infinite if there are none."""
    deliver_signals()
    try:
        parts, believed, push, _ = enclose_region(anchor, effort)
        assert push is not None
        bounds = [AllTimeBound(JointErrors(anchor.model, part, *gains, believed)) for part in parts]
        return np.max(
            [b.steady_margins + b.pushed(push)[: -anchor.model.n] for b in bounds], axis=0
        )
    except CertificateError:
        return np.full(len(anchor.model.limits.rows), np.inf)


def crowding(anchor: Anchor, gains: Gains, effort: float) -> float:
    """About the largest share of the room that the steady tube takes."""
    return float(np.linalg.norm(steady_margins(anchor, gains, effort) / anchor.valued_room, 4))


def snug_extents(anchor: Anchor, axes: Indices, gains: Gains) -> Array:
    """Those of a region that just holds its own tube, or the last that had one."""
    half = anchor.model.limits.half_width
    extents = 1e-6 * half
    for _ in range(4):
        margins = steady_margins(around(anchor, axes, extents), gains, 0.0)[: half.size]
        extents = np.maximum(SNUG * margins, 1e-3 * half) if np.isfinite(margins).all() else extents
    return extents


def grown_extents(
    anchor: Anchor, axes: Indices, gains: Gains, extents: Array, effort: float
) -> Array:
    """Grow all axes together, and then each alone, while the tube takes no more of the room."""
    largest = np.minimum(
        abs(anchor.region - anchor.point).max(axis=0), 4 * anchor.model.limits.half_width
    )
    least = crowding(around(anchor, axes, extents), gains, effort)
    for grown in [axes, *axes, *axes]:
        # Room that costs almost nothing is worth having: plans can end sooner in it.
        while (extents[grown] < largest[grown]).any():
            trial = extents.copy()
            trial[grown] = np.minimum(_GROWTH * extents, np.maximum(largest, extents))[grown]
            found = crowding(around(anchor, axes, trial), gains, effort)
            if not found < max(1.01 * least, 0.25):
                break
            extents, least = trial, min(found, least)
    return extents
