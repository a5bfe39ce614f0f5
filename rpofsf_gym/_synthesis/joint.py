"""The searches for the joint tubes."""

import numpy as np

from .._errors import CertificateError
from .._progress import Progress
from .._proof.joint import too_nonlinear
from .._validation import Array
from .anchor import Anchor
from .gains import GainTuner
from .terminal import find_terminal

_REGION_SHARES = (1.0, 0.65, 0.45, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03, 0.015)


def design_reachable(anchor: Anchor, progress: Progress) -> dict[str, Array]:
    tuner = GainTuner(anchor, anchor.model.dynamics.slopes, anchor.model.output.slopes)
    tuner.try_grid()
    return _finish(anchor, tuner, progress)


def design_local(anchor: Anchor, progress: Progress) -> dict[str, Array]:
    """Choose the terminal region that the tube fills least: a smaller one is more linear."""
    model, n = anchor.model, anchor.model.n
    axes = np.union1d(model.dynamics.curved_axes, model.output.curved_axes)
    options = []
    for share in _REGION_SHARES[: None if axes.size else 1]:
        progress(f"trying a terminal region of {share:.0%}")
        near = anchor.shrunk(share, axes)
        low, high = near.region
        tuner = GainTuner(
            near,
            model.dynamics.enclose((low, high), 0.25),
            model.output.enclose((low[:n], high[:n])),
        )
        tuner.try_grid()
        options.append((tuner.cost, near, tuner))
        if tuner.cost < np.log(0.4) or tuner.cost > min(cost for cost, *_ in options) + 0.3:
            break
    _, near, tuner = min(options, key=lambda option: option[0])
    return _finish(near, tuner, progress)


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
