"""What a design holds for each region, and the laws that lead a plan there."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._model.system import NO_LIMIT
from ..._support.validation import Array
from ..._trusted.tubes.responses import spectral_radius
from ..riccati import lqr
from .aims import room_to_stand
from .anchor import Anchor
from .linear import matrix_power

Design = dict[str, Array]
_FIRM = 2.0


class Region(NamedTuple):
    """Attributes:
    gains: The tube's feedback and observer gains.
    braking: The gain with which a planner brakes toward a goal.
    metric: In which a plan's miss of its goal is measured.
    core: Rows `low` and `high` of the box in which goals are likely to pass.
    """

    equilibrium: Array
    gains: tuple[Array, Array]
    braking: Array
    metric: Array
    core: Array


def region_at(anchor: Anchor, gains: tuple[Array, Array], core: Array, sizes: Array) -> Region:
    """With a metric that shrinks under the tube's own gain.

    A miss counts by how far it takes each state and input, in `sizes`.
    """
    n, half = anchor.model.n, anchor.model.limits.half_width
    own = gains[0] * anchor.state_scale / anchor.input_scale[:, None]
    closed, onto_points = anchor.a + anchor.b @ own, np.vstack([np.eye(n), own])
    cost = onto_points.T @ (onto_points * (half / sizes)[:, None] ** 2)
    rate = max(spectral_radius(closed), 0.5) / 0.9
    metric = matrix_power(scipy.linalg.solve_discrete_lyapunov(closed.T / rate, cost), 0.5)
    reach = np.linalg.norm(onto_points @ np.linalg.inv(metric), axis=1).max()
    room = braking_room(anchor)
    if anchor.model.episode_steps < np.inf:
        # Discounted by the episode, a law that is as gentle as the room allows would never arrive.
        room[:n] = np.minimum(room[:n], _FIRM * sizes[:n])
    room[:n] = np.minimum(room[:n], room_to_stand(anchor)[:n])
    braking = braking_gain(anchor, room)
    return Region(anchor.point, gains, braking, reach * metric / anchor.state_scale, core)


def braking_gain(anchor: Anchor, room: Array) -> Array:
    weights, n = (anchor.model.limits.half_width / room) ** 2, anchor.model.n
    gain = lqr(anchor.a, anchor.b, weights[:n], weights[n:], anchor.discount)[0]
    return anchor.feedback_in_units(gain)


def design_of(anchor: Anchor, regions: list[Region]) -> Design:
    """The arrays that all methods share."""
    model = anchor.model
    return {
        "equilibrium": np.array([region.equilibrium for region in regions]),
        "feedback_gain": np.array([region.gains[0] for region in regions]),
        "observer_gain": np.array([region.gains[1] for region in regions]),
        "terminal_gain": np.array([region.braking for region in regions]),
        "terminal_metric": np.array([region.metric for region in regions]),
        "terminal_core": np.clip([region.core for region in regions], -NO_LIMIT, NO_LIMIT),
        "ignored": 1.0 * np.isin(np.arange(model.n), model.ignored),
        "moving": 1.0 * np.isin(np.arange(model.n), anchor.moving),
        "pinned": np.array(float(anchor.is_pinned and not anchor.moving)),
        "gain_weights": np.zeros(2 * model.n + model.m + model.p),
        "orders": np.ones(2),
    }


def braking_room(anchor: Anchor) -> Array:
    """The room of each state and input; but no more than braking takes, for a position."""
    n = anchor.model.n
    room = np.minimum(anchor.room[: anchor.point.size], anchor.model.limits.half_width)
    shares = room / anchor.model.limits.half_width
    # The steps in which full input takes the fastest state across its room.
    reached, response, steps = np.zeros(n), anchor.b * shares[n:], 0
    while steps < 200 and (reached < shares[:n]).all():
        reached = reached + abs(response).sum(axis=1)
        response = anchor.a @ response
        steps = steps + 1
    others = abs(anchor.a - np.diag(anchor.a.diagonal()))
    is_position = (others.sum(axis=0) < 0.01 * others.sum(axis=1)) & (
        abs(anchor.a.diagonal() - 1) < 1e-3
    )
    covered = max(steps, 10) * (others @ shares[:n] + abs(anchor.b) @ shares[n:])
    shares[:n] = np.where(is_position, np.minimum(shares[:n], covered), shares[:n])
    if anchor.model.episode_steps < np.inf:
        shares[list(anchor.moving)] = 100
    return np.asarray(shares * anchor.model.limits.half_width)
