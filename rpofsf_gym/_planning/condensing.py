"""The linearised problem around a plan, as a banded triangular system.

The unknowns are the changes of every constrained quantity, in half-widths: for each step the
state, the input and the further constraint rows; then the last state and its terminal coordinates.
Solving the system for a unit change of each free move gives the QP's constraint matrix.
"""

import casadi as ca
import numpy as np

from .._kernel import built_once, dense_function, fastest_form, sparse
from .._proof.tube import KNOWN_SAFE, Tube, margin_size, split_margins
from .surrogate import planning_slope

UNBOUNDED = 1e30
# How much tighter than the checker the QP aims, in half-widths. Near a limit that the input moves
# only weakly, even 5e-5 costs a percent of the input's range.
_HAIR = 1.5e-5


def stage_size(tube: Tube) -> int:
    limits = tube.model.limits
    return len(limits.rows) + len(limits.curved_names)


@built_once
def _further_rows(tube: Tube) -> ca.Function:
    """`(point, margin) -> (slope, slack)` of the constraints beyond the box, scaled."""
    limits, size = tube.model.limits, len(tube.model.limits.half_width)
    point, margin = ca.SX.sym("point", size), ca.SX.sym("margin", len(limits.rows))
    linear = sparse(limits.rows) @ point + margin - limits.high
    values = [*ca.vertsplit(linear)[size:], *ca.vertsplit(limits.curved(point, margin[:size]))]
    slopes, slacks = ca.SX(0, size), ca.SX(0, 1)
    for value in values:
        slope = ca.gradient(value, point) * limits.half_width
        scale = ca.sum1(ca.fabs(slope)) + 1e-3 * ca.fabs(value) + 1e-300
        slopes, slacks = ca.vertcat(slopes, slope.T / scale), ca.vertcat(slacks, -value / scale)
    return ca.Function("further", [point, margin], ca.cse([slopes, slacks]))


def _band(block: ca.SX, depth: int) -> ca.SX:
    """LAPACK's lower band storage of the columns of `block`, whose row 0 is on the diagonal."""
    padded = ca.vertcat(block, ca.SX(depth, block.shape[1]))
    return ca.horzcat(*(padded[k : k + depth, k] for k in range(block.shape[1])))


@built_once
def linearise_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points, margins, estimate) -> (band, upper, lower)`; the matrix has a unit diagonal.

    The bounds are on every unknown but the initial state.
    """
    model, limits, terminal = tube.model, tube.model.limits, tube.terminal
    n, size, half = model.n, model.n + model.m, limits.half_width
    depth = stage_size(tube) + n
    point, margin = ca.SX.sym("point", size), ca.SX.sym("margin", len(limits.rows))
    slopes, slacks = _further_rows(tube)(point, margin)
    block = ca.SX(depth, stage_size(tube))
    block[n:size, :n] = -terminal.gain * half[:n] / half[n:, None]
    block[size:, :size] = -ca.vertcat(slopes, planning_slope(model)(point))
    stage = ca.Function("stage", [point, margin], [_band(block, depth), ca.densify(slacks)])
    last = ca.SX(2 * n, 2 * n)
    last[n:, :n] = -terminal.metric * half[:n]

    points = ca.MX.sym("points", size, horizon + 1)
    margins = ca.MX.sym("margins", margin_size(model, horizon))
    estimate = ca.MX.sym("estimate", 2 * n + 3)
    stages, radius = split_margins(model, margins)
    planned, reach = points[:, :-1], stages[:size, :-1]
    bands, slack = stage.map(horizon)(planned, stages[:, :-1])
    band = ca.horzcat(bands, ca.evalf(_band(last, depth)))

    hair = _HAIR * (np.arange(horizon) > 0)
    tightening, per_width = np.outer(half, hair), np.outer(1 / half, np.ones(horizon))
    upper = (ca.DM(limits.box[1][:, None] - tightening) - reach - planned) * per_width
    lower = (ca.DM(limits.box[0][:, None] + tightening) + reach - planned) * per_width
    if slacks.numel():
        waived = UNBOUNDED * np.outer(limits.state_only, np.arange(horizon) == 0)
        slack -= _HAIR
        upper = ca.vertcat(upper, slack + estimate[KNOWN_SAFE] * sparse(waived))
        lower = ca.vertcat(lower, np.full(slack.shape, -UNBOUNDED))

    # A box with its corners on the terminal ellipsoid, stretched toward the plan's present end.
    end = ca.DM(terminal.metric) @ (points[:n, -1] - terminal.state)
    aim = 0.99 * radius
    inside = end * ca.fmin(1, 0.9 * aim / (ca.norm_2(end) + 1e-300))
    sides = ca.sqrt(inside**2 + (aim**2 - ca.sumsqr(inside)) / n)
    upper = ca.vertcat(ca.vec(upper)[n:], np.full(n, UNBOUNDED), sides - end)
    lower = ca.vertcat(ca.vec(lower)[n:], np.full(n, -UNBOUNDED), -sides - end)
    function = dense_function("linearise", [points, margins, estimate], [band, upper, lower])
    return fastest_form(function, (stage.n_instructions() + 8 * size) * horizon)
