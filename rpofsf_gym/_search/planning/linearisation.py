"""The linearised problem around a plan, in half-widths.

The constrained quantities are, for each step, the input, the further constraint rows and the next
state; and then the terminal coordinates of the last state.
"""

import casadi as ca
import numpy as np

from ..._support.kernel import built_once, dense_function, fastest_form, sparse
from ..._support.validation import Array
from ..._trusted.tubes.tube import KNOWN_SAFE, Tube, margin_size, split_margins
from .surrogate import planning_slope, varying_entries

UNBOUNDED = 1e30
# How much tighter than the checker the QP aims, in half-widths. Near a limit that the input moves
# only weakly, even 5e-5 costs a percent of the input's range.
HAIR = 1.5e-5


@built_once
def _stage(tube: Tube) -> tuple[ca.Function, Array]:
    """`(point, margin) -> (terms, slacks of the further rows)`, and `stage_weights`."""
    model, limits = tube.model, tube.model.limits
    n, half, size = model.n, limits.half_width, model.n + model.m
    point, margin = ca.SX.sym("point", size), ca.SX.sym("margin", len(limits.rows))
    linear = sparse(limits.rows) @ point + margin - limits.high
    curved = limits.curved_unrounded(point, margin[:size])
    slopes, slacks = ca.SX(0, size), ca.SX(0, 1)
    for value in [*ca.vertsplit(linear)[size:], *ca.vertsplit(curved)]:
        slope = ca.jacobian(value, point) * half[None]
        scale = ca.sum2(ca.fabs(slope)) + 1e-3 * ca.fabs(value) + 1e-300
        slopes, slacks = ca.vertcat(slopes, slope / scale), ca.vertcat(slacks, -value / scale)

    dynamics, (further_terms, further) = planning_slope(model), varying_entries(slopes)
    weights = np.zeros((len(further) + len(dynamics.weights), model.m + slacks.numel() + n, size))
    weights[0, : model.m, n:] = np.eye(model.m)
    weights[: len(further), model.m : -n] = further
    weights[len(further) :, -n:] = dynamics.weights
    with_law = np.eye(size)
    with_law[n:, :n] = tube.terminal.gain * half[:n] / half[n:, None]
    terms = ca.vertcat(further_terms, dynamics.terms(point))
    return dense_function("stage", [point, margin], ca.cse([terms, slacks])), weights @ with_law


def stage_weights(tube: Tube) -> Array:
    """A step's terms times these give its matrix, from the state and the move to its quantities."""
    return _stage(tube)[1]


@built_once
def linearise_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points, margins, estimate) -> (terms, upper, lower)`, with bounds on each change."""
    model, limits, terminal = tube.model, tube.model.limits, tube.terminal
    n, size, half, stage = model.n, model.n + model.m, limits.half_width, _stage(tube)[0]
    points = ca.MX.sym("points", size, horizon + 1)
    margins = ca.MX.sym("margins", margin_size(model, horizon))
    estimate = ca.MX.sym("estimate", 2 * n + 3)
    stages, radius = split_margins(model, margins)
    planned, reach = points[:, :-1], stages[:size, :-1]
    terms, slack = stage.map(horizon)(planned, stages[:, :-1])
    if slack.numel():
        waived = UNBOUNDED * np.outer(limits.state_only, np.arange(horizon) == 0)
        slack += estimate[KNOWN_SAFE] * sparse(waived) - HAIR

    def in_order(box: ca.MX, further: ca.MX, free: float) -> ca.MX:
        following = ca.horzcat(box[:n, 1:], np.full((n, 1), free))
        return ca.vec(ca.vertcat(box[n:, :], further, following))

    hair = HAIR * (np.arange(horizon) > 0)
    tightening, per_width = np.outer(half, hair), np.outer(1 / half, np.ones(horizon))
    upper = (ca.DM(limits.box[1][:, None] - tightening) - reach - planned) * per_width
    lower = (ca.DM(limits.box[0][:, None] + tightening) + reach - planned) * per_width

    # A box with its corners on the terminal ellipsoid, stretched toward the plan's present end.
    end = ca.DM(terminal.metric) @ (points[:n, -1] - terminal.state)
    aim = 0.99 * radius
    inside = end * ca.fmin(1, 0.9 * aim / (ca.norm_2(end) + 1e-300))
    sides = ca.sqrt(inside**2 + (aim**2 - ca.sumsqr(inside)) / n)
    upper = ca.vertcat(in_order(upper, slack, UNBOUNDED), sides - end)
    lower = ca.vertcat(in_order(lower, np.full(slack.shape, -UNBOUNDED), -UNBOUNDED), -sides - end)
    function = dense_function("linearise", [points, margins, estimate], [terms, upper, lower])
    return fastest_form(function, (stage.n_instructions() + 16 * size) * horizon)


@built_once
def error_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points before, points after, predicted changes, steps) -> ` the states' largest error."""
    model, n, quantities = tube.model, tube.model.n, stage_weights(tube).shape[1]
    before, after = (ca.MX.sym("points", n + model.m, horizon + 1) for _ in range(2))
    prediction, steps = ca.MX.sym("prediction", quantities * horizon + n), ca.MX.sym("steps")
    per_width = np.outer(1 / model.limits.half_width[:n], np.ones(horizon))
    predicted = ca.reshape(prediction[:-n], quantities, horizon)[-n:, :]
    errors = ca.fabs((after - before)[:n, 1:] * per_width - predicted)
    counted = ca.DM(np.outer(np.ones(n), np.arange(horizon))) < steps
    inputs = [before, after, prediction, steps]
    return fastest_form(
        dense_function("error", inputs, [ca.mmax(errors * counted)]), 12 * n * horizon
    )
