"""The searches for the joint tubes."""

import dataclasses
import functools
import itertools

import numpy as np

from ..._native import Indices
from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.endings.equilibria import RegionDesign
from ..._trusted.intervals.singularities import UnboundedError
from ..._trusted.limits import NO_LIMIT
from ..._trusted.tubes.joint import END_EFFORT, JointErrors, too_nonlinear
from ..._trusted.tubes.reachable import narrowed, tabulate
from ..riccati import kalman, lqr
from .anchor import Anchor, usual_radius
from .atlas import cover, find_core
from .gains import Enclosures, GainTuner
from .regions import (
    SNUG,
    Gains,
    around,
    crowding,
    enclose_region,
    grown_extents,
    remainder_within,
    snug_extents,
    steady_margins,
)
from .terminal import find_terminal

Design = dict[str, Array]

_QUICK = 1 / 32
# Below this loop gain, a region could win back little of the margins.
_WORTH_A_REGION, _USUAL_HORIZON = 0.4, 40
# Shares of a region that its steady tube may take.
_ROOMY, _CROWDED = 0.55, 0.8
_MOST_CELLS, _WORTH_MORE_CELLS = 32, 0.25
_LOST_WITH_PUSHES = 1.5
# An expanded region is at least this many times its tube, and may widen the tube by this factor.
_TIGHT, _DEARER = 1.3, 1.25
_NO_GAINS = "no gains were found that make the errors decay"


def design_reachable(anchor: Anchor, progress: Progress) -> Design:
    tuner = GainTuner(anchor, Enclosures([anchor.model.everywhere()]))
    tuner.try_grid()
    _finish_tuning(tuner, progress, by_entries=True)
    if anchor.is_pinned:
        return _pinned(anchor, tuner, progress)

    axes = _curved_axes(anchor)
    shares = (
        _narrow_region(anchor, axes, tuner) if tuner.loop_gain > _WORTH_A_REGION else np.ones(1)
    )

    def build(near: Anchor) -> tuple[RegionDesign, Gains]:
        return find_core(near.shrunk(shares, axes), tuner.gains[0], near is anchor), tuner.gains

    return _listed(anchor, cover(anchor, axes, 0.5 * tuner.margins, build, progress), None)


def _curved_axes(anchor: Anchor) -> Indices:
    model = anchor.model
    return model.planned_axes(np.union1d(model.dynamics.curved_axes, model.output.curved_axes))


def _narrow_region(anchor: Anchor, axes: Indices, tuner: GainTuner) -> Array:
    """The shares of the region that the margins which last fill least."""
    model = anchor.model
    errors = JointErrors(model, model.everywhere(), *tuner.gains)
    start = np.append(usual_radius(model), [1, 0])

    def cost(shares: Array) -> float:
        near = anchor.shrunk(shares, axes)
        lasting = (
            tabulate(errors, narrowed(errors, near.region, _QUICK), _USUAL_HORIZON)[1][-1] @ start
        )
        # A region must also leave room for the ending's own set.
        crowding = np.maximum(lasting / near.room - 0.6, 0.0).max()
        return float(np.linalg.norm(lasting / anchor.room, 4) + crowding)

    shares = np.ones(anchor.point.size)
    least = cost(shares)
    for axis in [*axes, *axes]:
        while True:
            trial = np.where(np.arange(shares.size) == axis, 0.75 * shares, shares)
            if not (found := cost(trial)) < 0.985 * least:
                break
            shares, least = trial, found
    return shares


def design_local(anchor: Anchor, progress: Progress) -> Design:
    model, further = anchor.model, {"expanded": np.array(1.0)} if anchor.is_expanded else {}
    if model.is_fixed.any():
        progress("cutting the parameters into cells")
        anchor = _with_cells(anchor)
        further["cell_counts"] = anchor.cell_counts
    return _design_regions(anchor, progress) | further


def design_expanded(anchor: Anchor, progress: Progress) -> Design:
    """For a tube that is wide however small the noise, as with rounded or misjudged inputs."""
    return design_local(dataclasses.replace(anchor, is_expanded=True), progress)


def _with_cells(anchor: Anchor) -> Anchor:
    """Halve the cells along the parameter that feeds back most on the tube, while that matters."""
    axes, tiny = _curved_axes(anchor), 1e-6 * anchor.model.limits.half_width

    def tuner_for(counts: Array) -> GainTuner:
        cut = dataclasses.replace(anchor, cell_counts=counts, is_expanded=False)
        return GainTuner(cut, enclose_region(around(cut, axes, tiny), 0.0))

    counts, fixed = anchor.cell_counts.copy(), np.flatnonzero(anchor.model.is_fixed)
    enough = _WORTH_MORE_CELLS / (4 if anchor.is_expanded else 1)
    for axis in itertools.cycle(fixed):
        try:
            tuner = tuner_for(counts)
            break
        except UnboundedError:
            counts[axis] *= 2
            if counts.prod() > _MOST_CELLS:
                raise
    tuner.try_grid()
    while 2 * counts.prod() <= _MOST_CELLS and tuner.loop_gain > enough:
        options = [counts * (1 + np.eye(len(counts))[k]) for k in fixed]
        tuners = [tuner_for(option) for option in options]
        for other in tuners:
            other.try_gains_of(tuner)
        best = int(np.argmin([other.loop_gain for other in tuners]))
        if not tuners[best].loop_gain < 0.97 * tuner.loop_gain:
            break
        counts, tuner = options[best], tuners[best]
        tuner.try_grid()
    return dataclasses.replace(anchor, cell_counts=counts)


def _tuned_by_slopes(anchor: Anchor, axes: Indices, progress: Progress) -> tuple[GainTuner, Array]:
    """Gains and region depend on each other, so both grow in turn from the linearisation."""
    model, half = anchor.model, anchor.model.limits.half_width
    tuner = GainTuner(anchor, enclose_region(around(anchor, axes, 1e-6 * half), 0.0))
    tuner.try_grid()
    if not tuner.margins.max() < np.inf:
        raise CertificateError(_NO_GAINS)
    extents = np.maximum(SNUG * tuner.margins[: half.size], 1e-3 * half)
    for is_last in (False, True):
        if not is_last and crowding(around(anchor, axes, extents), tuner.gains, 0.0) > 0.9:
            for _ in range(3):
                tuner.refine(by_entries=False)
                if tuner.loop_gain > _LOST_WITH_PUSHES and model.has_assumed:
                    raise too_nonlinear(tuner.loop_gain)
                extents = np.maximum(SNUG * tuner.margins[: half.size], 1e-3 * half)
                tuner = _retuned(around(anchor, axes, extents), tuner, 0.0)
            tuner.refine(by_entries=False)
        extents = grown_extents(anchor, axes, tuner.gains, extents, _QUICK)
        tuner = _retuned(around(anchor, axes, extents), tuner, END_EFFORT if is_last else _QUICK)
    # Plans that stop anywhere take their gains from the weights, so only these are tuned.
    _finish_tuning(tuner, progress, by_entries=anchor.is_pinned)
    return tuner, extents


def _tuned_by_expansion(
    anchor: Anchor, axes: Indices, progress: Progress
) -> tuple[GainTuner, Array]:
    half, plain = anchor.model.limits.half_width, dataclasses.replace(anchor, is_expanded=False)
    enclosures = enclose_region(around(plain, axes, 1e-6 * half), 0.0)
    exact = [
        anchor.model.with_slopes(p, p.dynamics.middle, p.output.middle, p.push)
        for p in enclosures.parts
    ]
    enclosures = enclosures._replace(parts=exact, believed=enclosures.believed or exact[0])
    tuner = GainTuner(anchor, enclosures._replace(remainder=remainder_within(anchor, _TIGHT)))
    tuner.try_grid()
    tuner.refine(by_entries=False)
    _finish_tuning(tuner, progress, by_entries=False)
    # Plans need room beyond the steady tube, but a wider region has a larger remainder.
    best, extents, least = np.inf, half, np.inf
    for factor in _TIGHT * 1.1 ** np.arange(8):
        trial = np.maximum(factor * tuner.margins[: half.size], 1e-3 * half)
        region = around(anchor, axes, trial)
        margins = steady_margins(region, tuner.gains, 0.0)
        share = (margins / region.room)[axes].max(initial=0)
        taken = (margins / anchor.whole_room).max()
        least = min(least, taken)
        if share < best and taken < _DEARER * least:
            best, extents = share, trial
    return tuner, extents


def _design_regions(anchor: Anchor, progress: Progress) -> Design:
    model, axes = anchor.model, _curved_axes(anchor)
    progress("sizing the terminal region")
    tuner, extents = (_tuned_by_expansion if anchor.is_expanded else _tuned_by_slopes)(
        anchor, axes, progress
    )
    home = around(anchor, axes, extents)
    if anchor.is_pinned:
        return _pinned(home, tuner, progress)
    weights, n, usual = tuner.weights, model.n, crowding(home, tuner.gains, _QUICK)

    def build(near: Anchor, most: float) -> tuple[RegionDesign, Gains]:
        if near is anchor:
            return find_core(home, tuner.gains[0], grows=True), tuner.gains
        states, inputs, process, sensor = np.split(weights, [n, n + model.m, 2 * n + model.m])
        a, b, c = model.slopes_at(near.point)
        gains = lqr(a, b, states, inputs)[0], kalman(a, c, process, sensor)[0]
        region = around(near, axes, extents)
        if not crowding(region, gains, _QUICK) < min(max(1.3 * usual, 0.5), most):
            snug = snug_extents(near, axes, gains)
            region = around(near, axes, grown_extents(near, axes, gains, snug, 0.0))
            if not (steady_margins(region, gains, 0.0) < most * region.room).all():
                raise CertificateError("no region holds the tube")
        return find_core(region, gains[0], grows=False), gains

    # A plan's own tube adds to the steady one, so crowded regions are the last resort.
    is_crowded = (tuner.margins > _ROOMY * home.room).any()
    for most in (_ROOMY, _CROWDED)[: 1 + is_crowded]:
        regions = cover(anchor, axes, tuner.margins, functools.partial(build, most=most), progress)
        if is_crowded and most == _ROOMY and len(regions) > 1:
            return _listed(anchor, regions[1:], weights)
    return _listed(anchor, regions, weights)


def _retuned(anchor: Anchor, last: GainTuner, effort: float) -> GainTuner:
    tuner = GainTuner(anchor, enclose_region(anchor, effort))
    tuner.try_gains_of(last)
    tuner.try_grid()
    return tuner


def _finish_tuning(tuner: GainTuner, progress: Progress, by_entries: bool) -> None:
    progress("tuning the gains")
    tuner.refine(by_entries)
    if not tuner.margins.max() < float("inf"):
        raise CertificateError(_NO_GAINS)
    if not tuner.loop_gain < 1:
        raise too_nonlinear(tuner.loop_gain)


def _pinned(anchor: Anchor, tuner: GainTuner, progress: Progress) -> Design:
    progress("finding the terminal set")
    region = find_terminal(anchor, tuner.margins, tuner.gains[0])
    if anchor.moving or anchor.model.ignored or not np.isfinite(region.region).all():
        is_moving = np.isin(np.arange(anchor.point.size), anchor.moving)
        region = region._replace(core=np.where(is_moving, region.region, region.core))
        return _listed(
            dataclasses.replace(anchor, is_pinned=not anchor.moving), [(region, tuner.gains)], None
        )
    return one_equilibrium(region, tuner.gains)


def one_equilibrium(region: RegionDesign, gains: Gains) -> Design:
    return {
        "feedback_gain": gains[0],
        "observer_gain": gains[1],
        "equilibrium": region.equilibrium,
        "terminal_gain": region.gain,
        "terminal_metric": region.metric,
        "terminal_region": region.region,
    }


def _listed(
    anchor: Anchor, regions: list[tuple[RegionDesign, Gains]], weights: Array | None
) -> Design:
    model = anchor.model
    each = [one_equilibrium(*r) | {"terminal_core": r[0].core} for r in regions]
    design = {name: np.array([one[name] for one in each]) for name in each[0]}
    for name in ("terminal_core", "terminal_region"):
        design[name] = design[name].clip(-NO_LIMIT, NO_LIMIT)
    return design | {
        "ignored": 1.0 * np.isin(np.arange(model.n), model.ignored),
        "moving": 1.0 * np.isin(np.arange(model.n), anchor.moving),
        "pinned": np.array(float(anchor.is_pinned)),
        "gain_weights": np.zeros(2 * model.n + model.m + model.p) if weights is None else weights,
    }
