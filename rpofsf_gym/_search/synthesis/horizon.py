"""Choosing a horizon: the shortest that loses next to nothing of what a very long one recovers."""

import numpy as np
import scipy.optimize
import scipy.sparse as sparse

from ..._support.validation import Array
from ..._trusted.checker import Checker
from ..._trusted.tubes.tube import Tube, blank_estimate
from ..planning.actions import ActionSet
from ..planning.planner import Planner
from .anchor import Anchor
from .linear import spectral_radius
from .terminal import steering_gain

LADDER = (10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 80, 90, 100, 120, 150, 200, 250, 300, 400)
# Near the edge of what can be saved, a small loss of room is a large loss of actions.
_KEPT = 0.9998
_DIRECTIONS = 12


def choose_horizon(anchor: Anchor, tube: Tube) -> int:
    """Compare, in several directions, how far out the linearised plant can start."""
    time_constant = 1 / (1 - spectral_radius(anchor.a + anchor.b @ steering_gain(anchor)))
    longest = int(np.clip(8 * time_constant, 40, LADDER[-1]))
    sizer = Checker(tube, longest, blank_estimate(anchor.model.n)).sizer
    sizer.expect()
    margins = np.minimum(sizer.expected[:-1].reshape(longest + 1, -1), tube.steady_margins)
    radius = max(sizer.expected[-1], 0.05)
    index = 0
    for direction in np.random.default_rng(0).normal(size=(_DIRECTIONS, anchor.model.n)):
        wanted = _KEPT * _extent(anchor, tube, direction, radius, margins)
        while (
            LADDER[index] < longest
            and _extent(anchor, tube, direction, radius, margins[: LADDER[index] + 1]) < wanted
        ):
            index += 1
    # The linear program knows nothing of detours around nonlinear constraints.
    return LADDER[min(index + bool(anchor.model.limits.curved_names), len(LADDER) - 1)]


def has_plan(tube: Tube, horizon: int, estimate: Array) -> bool:
    actions = ActionSet(tube.model.system.input_bounds, np.float64)
    request = actions.request(tube.terminal.law(estimate[: tube.model.n]))
    return Planner(tube, horizon, estimate, actions).plan(request, None, 0) is not None


def _extent(anchor: Anchor, tube: Tube, direction: Array, radius: float, margins: Array) -> float:
    """The largest `direction @ x` of a start that reaches the terminal set within the margins."""
    limits, terminal, n = anchor.model.limits, tube.terminal, anchor.model.n
    size, steps, value = anchor.point.size, len(margins), limits.rows @ anchor.point
    low = (limits.low + margins - value) / limits.scale
    high = (limits.high - margins - value) / limits.scale
    dynamics = sparse.kron(sparse.eye(steps - 1, steps, 1), np.eye(n, size)) - sparse.kron(
        sparse.eye(steps - 1, steps), np.hstack([anchor.a, anchor.b])
    )
    further = (limits.rows * limits.half_width / limits.scale[:, None])[size:]
    ending = terminal.metric * anchor.state_scale @ np.eye(n, size)
    rows = sparse.vstack(
        [
            sparse.kron(sparse.eye(steps), further),
            sparse.kron(sparse.eye(1, steps, steps - 1), np.vstack([ending, -ending])),
        ]
    )
    result = scipy.optimize.linprog(
        -direction @ np.eye(n, steps * size),
        A_ub=rows,
        b_ub=np.append(high[:, size:], np.full(2 * n, 0.9 * radius / np.sqrt(n))),
        A_eq=dynamics,
        b_eq=np.zeros(dynamics.shape[0]),
        bounds=np.column_stack([low[:, :size].ravel(), high[:, :size].ravel()]),
    )
    return -float(result.fun) if result.success else 0.0
