"""The searches for the joint tubes."""

import dataclasses

import numpy as np

from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.endings.equilibria import RegionDesign
from ..._trusted.limits import NO_LIMIT
from ..._trusted.tubes.joint import AllTimeBound, JointErrors, too_nonlinear
from ..._trusted.tubes.local import END_EFFORT
from ..riccati import kalman, lqr
from .anchor import Anchor
from .atlas import cover, find_core
from .gains import GainTuner
from .terminal import find_terminal

Design = dict[str, Array]
Gains = tuple[Array, Array]

_QUICK = 1 / 32
_REGION_SHARES = (1.0, 0.65, 0.45, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03, 0.015)


def design_reachable(anchor: Anchor, progress: Progress) -> Design:
    tuner = GainTuner(anchor, anchor.model.everywhere())
    tuner.try_grid()
    _finish_tuning(tuner, progress, by_entries=True)
    if anchor.is_pinned:
        return _pinned(anchor, tuner, progress)

    def build(near: Anchor) -> tuple[RegionDesign, Gains]:
        return find_core(near, tuner.gains[0], grows=near is anchor), tuner.gains

    axes = anchor.model.dynamics.curved_axes
    return _listed(anchor, cover(anchor, axes, tuner.margins, build, progress), None)


def design_local(anchor: Anchor, progress: Progress) -> Design:
    model = anchor.model
    axes = np.union1d(model.dynamics.curved_axes, model.output.curved_axes).astype(int)
    shares, best = _shape_region(anchor, axes, progress)
    home = anchor.shrunk(shares, axes)
    tuner = _tuner_on(home, END_EFFORT)
    tuner.try_gains_of(best)
    tuner.try_grid()
    # Plans that stop anywhere take their gains from the weights, so only these are tuned.
    _finish_tuning(tuner, progress, by_entries=anchor.is_pinned)
    if anchor.is_pinned:
        return _pinned(home, tuner, progress)
    weights, n = tuner.weights, model.n

    def build(near: Anchor) -> tuple[RegionDesign, Gains]:
        if near is anchor:
            return find_core(home, tuner.gains[0], grows=True), tuner.gains
        states, inputs, process, sensor = np.split(weights, [n, n + model.m, 2 * n + model.m])
        a, b = np.hsplit(model.dynamics.slope_at(near.point), [n])
        c = model.output.slope_at(near.point[:n])
        gains = lqr(a, b, states, inputs)[0], kalman(a, c, process, sensor)[0]
        for factor in (1.0, 0.6, 0.3):
            smaller = near.shrunk(factor * shares, axes)
            if _holds_tube(smaller, gains):
                return find_core(smaller, gains[0], grows=False), gains
        raise CertificateError("no region holds the tube")

    return _listed(anchor, cover(anchor, axes, tuner.margins, build, progress), weights)


def _shape_region(anchor: Anchor, axes: Array, progress: Progress) -> tuple[Array, GainTuner]:
    """Choose the region that the tube fills least: a smaller one is more linear."""
    options, failure = [], None
    for share in _REGION_SHARES[: None if axes.size else 1]:
        progress(f"trying a terminal region of {share:.0%}")
        shares = np.full(anchor.point.size, share)
        try:
            tuner = _tuner_on(anchor.shrunk(shares, axes), _QUICK)
        except CertificateError as error:
            failure = error
            continue
        tuner.try_grid()
        options.append((tuner.cost, shares, tuner))
        if tuner.cost < np.log(0.3) or tuner.cost > min(cost for cost, *_ in options) + 0.2:
            break
    if not options:
        raise failure or CertificateError("no region was found")
    _, shares, best = min(options, key=lambda option: option[0])

    progress("shaping the terminal region")
    for axis in axes:
        for factor in (1.6, 1 / 1.6):
            while (trial := min(1.0, float(factor * shares[axis]))) != shares[axis]:
                reshaped = np.where(np.arange(shares.size) == axis, trial, shares)
                try:
                    tuner = _tuner_on(anchor.shrunk(reshaped, axes), _QUICK)
                except CertificateError:
                    break
                tuner.try_gains_of(best)
                if not tuner.cost < best.cost - (0.0 if factor > 1 else 0.03):
                    break
                shares, best = reshaped, tuner
    return shares, best


def _tuner_on(anchor: Anchor, effort: float) -> GainTuner:
    return GainTuner(anchor, anchor.model.enclose((anchor.region[0], anchor.region[1]), effort))


def _holds_tube(anchor: Anchor, gains: Gains) -> bool:
    try:
        enclosed = anchor.model.enclose((anchor.region[0], anchor.region[1]), _QUICK)
        bound = AllTimeBound(JointErrors(anchor.model, enclosed, *gains))
    except CertificateError:
        return False
    return bool(
        bound.constants["loop_gain"] < 0.9 and (bound.steady_margins < 0.8 * anchor.room).all()
    )


def _finish_tuning(tuner: GainTuner, progress: Progress, by_entries: bool) -> None:
    progress("tuning the gains")
    tuner.refine(by_entries)
    if not tuner.margins.max() < float("inf"):
        raise CertificateError("no gains were found that make the errors decay")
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
    model, each = (
        anchor.model,
        [one_equilibrium(*r) | {"terminal_core": r[0].core} for r in regions],
    )
    design = {name: np.array([one[name] for one in each]) for name in each[0]}
    for name in ("terminal_core", "terminal_region"):
        design[name] = design[name].clip(-NO_LIMIT, NO_LIMIT)
    return design | {
        "ignored": 1.0 * np.isin(np.arange(model.n), model.ignored),
        "moving": 1.0 * np.isin(np.arange(model.n), anchor.moving),
        "pinned": np.array(float(anchor.is_pinned)),
        "gain_weights": np.zeros(2 * model.n + model.m + model.p) if weights is None else weights,
    }
