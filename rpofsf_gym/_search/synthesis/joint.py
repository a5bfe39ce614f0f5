"""The searches for the joint tubes."""

import numpy as np

from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.tubes.joint import too_nonlinear
from ..._trusted.tubes.local import END_EFFORT
from .anchor import Anchor
from .gains import GainTuner
from .terminal import find_terminal

_QUICK = 1 / 32
_REGION_SHARES = (1.0, 0.65, 0.45, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03, 0.015)


def design_reachable(anchor: Anchor, progress: Progress) -> dict[str, Array]:
    tuner = GainTuner(anchor, anchor.model.dynamics.slopes, anchor.model.output.slopes)
    tuner.try_grid()
    return _finish(anchor, tuner, progress)


def design_local(anchor: Anchor, progress: Progress) -> dict[str, Array]:
    """Choose the terminal region that the tube fills least: a smaller one is more linear."""
    model = anchor.model
    axes = np.union1d(model.dynamics.curved_axes, model.output.curved_axes)
    options = []
    for share in _REGION_SHARES[: None if axes.size else 1]:
        progress(f"trying a terminal region of {share:.0%}")
        shares = np.where(np.isin(np.arange(anchor.point.size), axes), share, 1.0)
        tuner = _tuner_near(anchor, shares, _QUICK)
        tuner.try_grid()
        options.append((tuner.cost, shares, tuner))
        if tuner.cost < np.log(0.3) or tuner.cost > min(cost for cost, *_ in options) + 0.2:
            break
    _, shares, best = min(options, key=lambda option: option[0])

    progress("shaping the terminal region")
    for axis in axes:
        for factor in (1.6, 1 / 1.6):
            while (trial := min(1.0, float(factor * shares[axis]))) != shares[axis]:
                reshaped = np.where(np.arange(shares.size) == axis, trial, shares)
                tuner = _tuner_near(anchor, reshaped, _QUICK)
                tuner.try_gains_of(best)
                if not tuner.cost < best.cost - (0.0 if factor > 1 else 0.03):
                    break
                shares, best = reshaped, tuner
    tuner = _tuner_near(anchor, shares, END_EFFORT)
    tuner.try_gains_of(best)
    tuner.try_grid()
    return _finish(anchor.shrunk(shares), tuner, progress)


def _tuner_near(anchor: Anchor, shares: Array, effort: float) -> GainTuner:
    model, near = anchor.model, anchor.shrunk(shares)
    low, high = near.region
    output = model.output.enclose((low[: model.n], high[: model.n]), effort)
    return GainTuner(near, model.dynamics.enclose((low, high), effort), output)


def _finish(anchor: Anchor, tuner: GainTuner, progress: Progress) -> dict[str, Array]:
    progress("tuning the gains")
    tuner.refine()
    if not tuner.margins.max() < float("inf"):
        raise CertificateError("no gains were found that make the errors decay")
    if not tuner.loop_gain < 1:
        raise too_nonlinear(tuner.loop_gain)
    feedback, observer = tuner.gains
    progress("finding the terminal set")
    terminal = find_terminal(anchor, tuner.margins, feedback)
    return {"feedback_gain": feedback, "observer_gain": observer, **terminal}
