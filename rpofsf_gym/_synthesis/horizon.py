"""Choosing a horizon: the shortest that loses little of what a very long one can recover."""

import numpy as np
import scipy.optimize
import scipy.sparse as sparse

from .._planning.actions import ActionSet
from .._planning.planner import Planner
from .._proof.tube import Tube
from .._validation import Array
from .anchor import Anchor
from .linear import spectral_radius
from .terminal import steering_gain

LADDER = (10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 80, 100, 120, 150, 200, 250, 300, 400)
_KEPT = 0.97


def choose_horizon(anchor: Anchor, tube: Tube) -> int:
    """Compare, along rays from the equilibrium, how far out the linearised plant can start."""
    n = anchor.model.n
    time_constant = 1 / (1 - spectral_radius(anchor.a + anchor.b @ steering_gain(anchor)))
    longest = int(np.clip(8 * time_constant, 40, LADDER[-1]))
    diagonals = np.random.default_rng(0).choice((-1.0, 1.0), (4, n))
    rays = np.unique(np.vstack([np.eye(n), -np.eye(n), diagonals]), axis=0)
    index = 0
    for ray in rays:
        reached = _extent(anchor, tube, ray, LADDER[index])
        if reached >= _KEPT * _box_extent(anchor, tube, ray):
            continue
        wanted = _KEPT * _extent(anchor, tube, ray, longest)
        while reached < wanted and LADDER[index] < longest:
            index += 1
            reached = _extent(anchor, tube, ray, LADDER[index])
    # The linear program knows nothing of detours around nonlinear constraints.
    detour = 1 if anchor.model.limits.curved_names else 0
    return LADDER[min(index + detour, len(LADDER) - 1)]


def certifies_start(anchor: Anchor, tube: Tube, horizon: int) -> bool:
    """Whether a plan exists from the middle of the initial states."""
    actions = ActionSet(anchor.model.system.input_bounds, np.float64)
    request = actions.request(tube.terminal.law(anchor.start[: anchor.model.n]).tolist())
    return Planner(tube, horizon, anchor.start, actions).plan(request, None, 0) is not None


def _tightened(anchor: Anchor, tube: Tube) -> tuple[Array, Array]:
    limits, value = anchor.model.limits, anchor.model.limits.rows @ anchor.point
    low, high = limits.low + tube.steady_margins, limits.high - tube.steady_margins
    return (low - value) / limits.scale, (high - value) / limits.scale


def _box_extent(anchor: Anchor, tube: Tube, ray: Array) -> float:
    low, high = (end[: ray.size] for end in _tightened(anchor, tube))
    return float(np.where(ray > 0, high, -low)[ray != 0].min())


def _extent(anchor: Anchor, tube: Tube, ray: Array, horizon: int) -> float:
    """The largest `t` from which `t * ray` reaches the terminal set. Variables: `t`, then points."""
    limits, terminal, n = anchor.model.limits, tube.terminal, anchor.model.n
    size, steps = anchor.point.size, horizon + 1
    low, high = _tightened(anchor, tube)
    step = sparse.kron(sparse.eye(steps), np.eye(n, size)) - sparse.kron(
        sparse.eye(steps, k=-1), np.hstack([anchor.a, anchor.b])
    )
    start = np.zeros((steps * n, 1))
    start[:n, 0] = -ray
    further = (limits.rows * limits.half_width / limits.scale[:, None])[size:]
    ending = terminal.metric * anchor.state_scale @ np.eye(n, size)
    rows = sparse.vstack(
        [
            sparse.kron(sparse.eye(steps), further),
            sparse.kron(sparse.eye(1, steps, horizon), np.vstack([ending, -ending])),
        ]
    )
    radius = min(1.0, ((terminal.room - tube.steady_margins) / terminal.reach).min())
    result = scipy.optimize.linprog(
        -np.eye(1, 1 + steps * size)[0],
        A_ub=sparse.hstack([np.zeros((rows.shape[0], 1)), rows]),
        b_ub=np.append(np.tile(high[size:], steps), np.full(2 * n, 0.9 * radius / np.sqrt(n))),
        A_eq=sparse.hstack([start, step]),
        b_eq=np.zeros(steps * n),
        bounds=[(0, None), *list(zip(low[:size], high[:size], strict=True)) * steps],
    )
    return float(result.x[0]) if result.success else 0.0
