"""The search for a tube with slopes that hold on the whole box."""

import numpy as np

from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.tubes.reachable import enclosed_errors, narrowed, tabulate, too_nonlinear
from .aims import tuned_for_signals
from .anchor import Anchor, usual_radius
from .atlas import cover
from .gains import GainTuner
from .regions import Design, Region, braking_room, design_of, region_at

_QUICK = 1 / 32
# Below this loop gain, a region could win back little of the margins.
_WORTH_A_REGION, _USUAL_HORIZON = 0.4, 40
_LARGE_GRAPH, _WITHOUT_HALVING = 2000, 0.99


def design_reachable(anchor: Anchor, progress: Progress) -> Design:
    if len(anchor.model.dynamics.graph.nodes) > _LARGE_GRAPH:
        # Halving cells whose slopes are unbounded could take many minutes, so give up before that.
        anchor.model.enclose(tuple(anchor.model.limits.box), _WITHOUT_HALVING)
    progress("tuning the gains")
    tuner = tuned_for_signals(anchor, _tuned, lambda tuner: tuner.margins)
    if not tuner.margins.max() < np.inf:
        raise CertificateError("no gains were found that make the errors decay")
    if not tuner.loop_gain < 1:
        raise too_nonlinear(tuner.loop_gain)
    shares = _narrow_region(anchor, tuner) if tuner.loop_gain > _WORTH_A_REGION else np.ones(1)

    def build(near: Anchor) -> Region:
        near = near.shrunk(shares, anchor.curved_axes)
        return region_at(near, tuner.gains, near.region, braking_room(near))

    design = design_of(anchor, cover(anchor, 0.5 * tuner.margins, build, progress))
    return design | {"terminal_region": design["terminal_core"]}


def _tuned(anchor: Anchor) -> GainTuner:
    tuner = GainTuner(anchor)
    tuner.try_grid()
    tuner.refine()
    return tuner


def _narrow_region(anchor: Anchor, tuner: GainTuner) -> Array:
    """The shares of the region that the margins which last fill least."""
    model, axes = anchor.model, anchor.curved_axes
    errors = enclosed_errors(model, model.everywhere(), *tuner.gains)
    start = np.append(usual_radius(model), [1, 0])

    def cost(shares: Array) -> float:
        near = anchor.shrunk(shares, axes)
        enclosed = narrowed(model, near.region, _QUICK)
        lasting = tabulate(errors, model.everywhere(), enclosed, _USUAL_HORIZON)[1][-1] @ start
        # A region must also leave room for a plan to miss its goal.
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
