"""Choosing a horizon: the shortest that loses next to nothing of what a very long one recovers."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sparse

from ..._support.signals import deliver_signals
from ..._support.validation import Array
from ..._trusted.certificate import Proof
from ..._trusted.tubes.responses import spectral_radius
from ..planning.planner import guides
from ..riccati import lqr
from .anchor import Anchor

LADDER = (10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 80, 90, 100, 120, 150, 200, 250, 300, 400)
# Near the edge of what can be saved, a small loss of room is a large loss of actions.
_KEPT_IF_PINNED = 0.9998
# Where plans stop anywhere, the last states to be saved are the few that barely stop at all.
_KEPT_ON_AVERAGE = 0.99
_DIRECTIONS, _LONGEST_IN_AN_EPISODE = 12, 50


def choose_horizon(anchor: Anchor, proof: Proof) -> int:
    """Compare, in several directions, how far out the linearised plant can start."""
    half, n = anchor.model.limits.half_width, anchor.model.n
    weights = (half / anchor.whole_room[: half.size]) ** 2
    gain = lqr(anchor.a, anchor.b, weights[:n], weights[n:], anchor.discount)[0]
    time_constant = 1 / (1 - anchor.discount * spectral_radius(anchor.a + anchor.b @ gain))
    longest, model = int(np.clip(8 * time_constant, 40, LADDER[-1])), anchor.model
    # Each program takes longer than the last, and a drift is slow only because nothing stops it.
    longest = (
        int(min(longest, _LONGEST_IN_AN_EPISODE, model.episode_steps))
        if anchor.discount < 1
        else longest
    )
    program, index = _Program(anchor, proof), 0
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, model.n))
    directions *= ~model.slides[: model.n] | (model.is_angle == 1)
    wanted = np.array([program.extent(direction, longest) for direction in directions])
    kept, goal = np.zeros(_DIRECTIONS), _KEPT_IF_PINNED if anchor.is_pinned else _KEPT_ON_AVERAGE
    while LADDER[index] < longest:
        deliver_signals()
        for k in np.flatnonzero(kept < _KEPT_IF_PINNED):
            kept[k] = (
                program.extent(directions[k], LADDER[index]) / wanted[k] if wanted[k] > 0 else 1
            )
        if (kept.min() if anchor.is_pinned else kept.mean()) >= goal:
            break
        # Far from the goal, a rung can be skipped.
        index = min(index + 1 + (kept.mean() < 0.85), len(LADDER) - 1)
    # The linear program knows nothing of detours around nonlinear constraints.
    return LADDER[min(index + bool(model.limits.curved_names), len(LADDER) - 1)]


class _Program:
    """Over each step's `(x, u)` in half-widths from the anchor, and then the goal's."""

    def __init__(self, anchor: Anchor, proof: Proof) -> None:
        tube, limits, n = proof.tube, anchor.model.limits, anchor.model.n
        self._anchor, size, value = anchor, anchor.point.size, limits.rows @ anchor.point
        margins, ending, goals = tube.steady_margins[0], tube.ending, guides(proof)[0]
        self._low = (anchor.model.sought[0] + margins - value) / limits.scale
        self._high = (anchor.model.sought[1] - margins - value) / limits.scale
        self._further = (limits.rows * limits.half_width / limits.scale[:, None])[size:]
        room = (anchor.room - margins) / ending.reaches[0]
        room[:size] = np.minimum(
            room[:size], abs(goals.cores[0] - anchor.point).min(axis=0) / ending.reaches[0, :size]
        )
        radius = (0.9 if anchor.is_pinned else 0.1) * max(room.min(), 0.05)
        self._side = min(radius, goals.radii[0]) / np.sqrt(n)
        self._ending = ending.metrics[0] * anchor.state_scale @ np.eye(n, size)
        tangents = goals.tangents[0] / limits.half_width[:, None]
        self._off_goals = scipy.linalg.null_space(tangents.T).T if tangents.size else np.eye(size)

    def extent(self, direction: Array, steps: int) -> float:
        """The largest `direction @ x` of a start that reaches an ending within the margins."""
        anchor, (n, size), count = self._anchor, self._ending.shape, steps + 2
        dynamics = sparse.kron(sparse.eye(steps, count, 1), np.eye(n, size)) - sparse.kron(
            sparse.eye(steps, count), np.hstack([anchor.a, anchor.b])
        )
        goal, last = sparse.eye(1, count, count - 1), sparse.eye(1, count, count - 2)
        equal = sparse.vstack([dynamics, sparse.kron(goal, self._off_goals)])
        ending = sparse.kron(last - goal, np.vstack([self._ending, -self._ending]))
        low, high = (np.tile(end[:size], (count, 1)) for end in (self._low, self._high))
        # A start lies within the usual size of a state that has no close bounds.
        low[0, :n], high[0, :n] = np.maximum(low[0, :n], -2), np.minimum(high[0, :n], 2)
        angles = np.flatnonzero(anchor.model.is_angle)
        low[0, angles], high[0, angles] = -0.5, 0.5
        result = scipy.optimize.linprog(
            -direction @ np.eye(n, count * size),
            A_ub=sparse.vstack([sparse.kron(sparse.eye(count), self._further), ending]),
            b_ub=np.append(np.tile(self._high[size:], count), np.full(2 * n, self._side)),
            A_eq=equal,
            b_eq=np.zeros(equal.shape[0]),
            bounds=np.column_stack([low.ravel(), high.ravel()]),
        )
        return -float(result.fun) if result.success else 0.0
