"""Sizing the region of a local tube: a smaller one is more linear, but must hold the tube."""

import dataclasses

import numpy as np

from ..._native import Indices
from ..._support.errors import CertificateError
from ..._support.signals import deliver_signals
from ..._support.validation import Array
from ..._trusted.tubes.joint import AllTimeBound, JointErrors
from .anchor import Anchor

Gains = tuple[Array, Array]

# A region starts at this many times the margins that it must hold.
SNUG = 1.6
_GROWTH = 1.5


def around(anchor: Anchor, axes: Indices, extents: Array) -> Anchor:
    """With the region cut, along `axes`, to `point +- extents`. A whole turn is no cut."""
    model, point = anchor.model, anchor.point
    is_whole_turn = np.append(model.is_angle, [0] * model.m) * (extents >= np.pi) == 1
    is_cut = np.isin(np.arange(point.size), axes) & ~is_whole_turn
    region = np.where(is_cut, [point - extents, point + extents], anchor.region)
    return dataclasses.replace(anchor, region=np.clip(region, *anchor.region))


def steady_margins(anchor: Anchor, gains: Gains, effort: float) -> Array:
    """In the anchor's region; infinite if there are none."""
    deliver_signals()
    try:
        enclosed = anchor.model.enclose(
            (anchor.region[0], anchor.region[1]), effort, hull_only=True
        )
        return AllTimeBound(JointErrors(anchor.model, enclosed, *gains)).steady_margins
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
