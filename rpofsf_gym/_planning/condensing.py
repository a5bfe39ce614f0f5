"""The linearised problem around a plan, as a banded triangular system.

The unknowns are the changes of every constrained quantity, in half-widths: for each step the
state, the input and the further constraint rows; then the last state and its terminal coordinates.
Solving the system for a unit change of each free move gives the QP's constraint matrix.
"""

import casadi as ca
import numpy as np

from .._kernel import built_once, dense_function, unroll_if_small
from .._proof.tube import KNOWN_SAFE, Tube, margin_size, split_margins

UNBOUNDED = 1e30
# How much tighter than the checker the QP aims, in half-widths: at step 1, and at the most.
_FIRST_HAIR, _LARGEST_HAIR = 3e-5, 3e-4


def stage_size(tube: Tube) -> int:
    limits = tube.model.limits
    return len(limits.rows) + len(limits.curved_names)


def _further_rows(tube: Tube, point: ca.SX, margin: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The slope and the slack of the constraints beyond the box, scaled."""
    limits, size = tube.model.limits, point.numel()
    per_width = ca.diag(ca.DM(limits.half_width))
    rows = ca.DM(limits.rows[size:].reshape(-1, size))
    slopes = (
        [ca.DM(limits.rows[size:] / limits.scale[size:, None]) @ per_width] if rows.numel() else []
    )
    slacks = (
        [(limits.high[size:] - margin[size:] - rows @ point) / limits.scale[size:]]
        if slopes
        else []
    )
    for value in ca.vertsplit(limits.curved(point, margin[:size])):
        slope = ca.jacobian(value, point) @ per_width
        scale = ca.sum2(ca.fabs(slope)) + 1e-3 * ca.fabs(value) + 1e-300
        slopes.append(slope / scale)
        slacks.append(-value / scale)
    return ca.vertcat(ca.SX(0, size), *slopes), ca.vertcat(ca.SX(0, 1), *slacks)


def _band(block: ca.SX, depth: int) -> ca.SX:
    """LAPACK's lower band storage of the columns of `block`, whose row 0 is on the diagonal."""
    padded = ca.vertcat(block, ca.SX(depth, block.shape[1]))
    return ca.horzcat(*(padded[k : k + depth, k] for k in range(block.shape[1])))


@built_once
def band_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points, margins) -> band`, for a matrix with a unit diagonal."""
    model, terminal = tube.model, tube.terminal
    n, m, size = model.n, model.m, stage_size(tube)
    half, depth = model.limits.half_width, size + model.n
    point, margin = ca.SX.sym("point", n + m), ca.SX.sym("margin", len(model.limits.rows))
    slope = ca.sparsify(model.dynamics.jacobian(point)) * (half / half[:n, None])
    following = ca.vertcat(_further_rows(tube, point, margin)[0], slope)
    block = ca.SX(depth, size)
    block[n : n + m, :n] = -terminal.gain * half[:n] / half[n:, None]
    block[n + m :, : n + m] = -following
    stage = dense_function("stage", [point, margin], [_band(block, depth)])
    last = ca.SX(2 * n, 2 * n)
    last[n:, :n] = -terminal.metric * half[:n]

    points = ca.MX.sym("points", n + m, horizon + 1)
    margins = ca.MX.sym("margins", margin_size(model, horizon))
    stages = stage.map(horizon)(points[:, :-1], split_margins(model, margins)[0][:, :-1])
    band = ca.horzcat(stages, ca.evalf(ca.densify(_band(last, depth))))
    return unroll_if_small(dense_function("band", [points, margins], [band]), stage, horizon)


@built_once
def bounds_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points, margins, estimate) -> (upper, lower)` on every unknown but the initial state."""
    model, limits, terminal = tube.model, tube.model.limits, tube.terminal
    n, size = model.n, model.n + model.m
    point, margin = ca.SX.sym("point", size), ca.SX.sym("margin", len(limits.rows))
    further = dense_function("further", [point, margin], [_further_rows(tube, point, margin)[1]])

    points = ca.SX.sym("points", size, horizon + 1)
    margins = ca.SX.sym("margins", margin_size(model, horizon))
    estimate = ca.SX.sym("estimate", 2 * n + 3)
    stages, radius = split_margins(model, margins)
    (low, high), per_width = limits.box, 1 / limits.half_width
    upper, lower = [], []
    for step in range(horizon):
        hair = min(step * _FIRST_HAIR, _LARGEST_HAIR)
        point, margin = points[:, step], stages[:, step]
        slack = further(point, margin) - max(hair, _FIRST_HAIR)
        if step == 0 and slack.numel():
            slack += UNBOUNDED * estimate[KNOWN_SAFE] * ca.DM(limits.state_only * 1.0)
        tightening = hair * limits.half_width
        upper += [(high - tightening - margin[:size] - point) * per_width, slack]
        lower += [(low + tightening + margin[:size] - point) * per_width]
        lower += [ca.DM(np.full(slack.numel(), -UNBOUNDED))] if slack.numel() else []

    # A box with its corners on the terminal ellipsoid, stretched toward the plan's present end.
    end = ca.DM(terminal.metric) @ (points[:n, -1] - terminal.state)
    aim = 0.99 * radius
    inside = end * ca.fmin(1, 0.9 * aim / (ca.norm_2(end) + 1e-300))
    sides = ca.sqrt(inside**2 + (aim**2 - ca.sumsqr(inside)) / n)
    upper += [ca.DM(np.full(n, UNBOUNDED)), sides - end]
    lower += [ca.DM(np.full(n, -UNBOUNDED)), -sides - end]
    return dense_function(
        "bounds", [points, margins, estimate], [ca.vertcat(*side)[n:] for side in (upper, lower)]
    )


@built_once
def promise_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points, margins, estimate, multipliers) -> ` the cost that the slack left could save."""
    bounds = bounds_function(tube, horizon)
    arguments = bounds.sx_in()
    upper, lower = bounds(*arguments)
    multipliers = ca.SX.sym("multipliers", upper.numel())
    saving = ca.dot(ca.fmax(multipliers, 0), upper) + ca.dot(ca.fmin(multipliers, 0), lower)
    return dense_function("promise", [*arguments, multipliers], [saving])
