"""The closest action that keeps the next state in bounds, without a solver.

No later move can mend the next state, so no plan has a closer action. If some continuation of this
one passes the check, it is optimal.
"""

import casadi as ca
import numpy as np

from ..._support.kernel import Kernel, built_once, dense_function
from ..._support.validation import Array
from ..._trusted.checker import Checker
from ..._trusted.tubes.tube import Tube, margin_size, split_margins
from .actions import FURTHEST_TARGET, Request
from .linearisation import HAIR


class Projection:
    """Handles the usual case, in which one bound on the next state is all that binds."""

    def __init__(self, checker: Checker) -> None:
        m = checker.tube.model.m
        self._target, self._action, self._found = np.zeros(m), np.zeros(m), np.zeros(1)
        self._project = Kernel(
            _projection_function(checker.tube, checker.horizon),
            [checker.estimate, checker.sizer.expected, checker.sizer.least, self._target],
            [self._action, self._found],
        )

    def __call__(self, request: Request) -> Array | None:
        """The action, in a buffer that is reused; None if the request is not that case."""
        self._target[...] = request.target
        self._project.run()
        return self._action if self._found.item() == 1.0 else None


@built_once
def _projection_function(tube: Tube, horizon: int) -> ca.Function:
    """`(estimate, expected margins, least margins, target) -> (action, whether it was found)`."""
    model, n = tube.model, tube.model.n
    estimate, wanted = ca.SX.sym("estimate", 2 * n + 3), ca.SX.sym("target", model.m)
    margins = [ca.SX.sym("margins", margin_size(model, horizon)) for _ in range(2)]
    action = ca.SX.sym("u", model.m)
    (low, high), (least, most) = model.system.state_bounds, model.system.input_bounds
    following = model.dynamics.value(ca.vertcat(estimate[:n], action))
    offsets = (following - (low + high) / 2) / ((high - low) / 2)
    room, most_room = (1 - split_margins(model, m)[0][:n, 1] / ((high - low) / 2) for m in margins)
    slopes = ca.jacobian(offsets, action)
    at = ca.Function("next", [estimate, action], [offsets, slopes])

    pull = FURTHEST_TARGET * (most - least) / 2
    target = ca.fmin(ca.fmax(wanted, least - pull), most + pull)
    nearest = ca.fmin(ca.fmax(target, least), most)
    first, slopes = at(estimate, nearest)
    # Of the broken bounds, the one that lies furthest from the request.
    distances = (ca.fabs(first) - room) / ca.sqrt(ca.sum2(slopes**2) + 1e-300)
    furthest = ca.mmax(distances)
    side = ca.sign(first) * (distances == furthest)
    aim = ca.dot(ca.fabs(side), room - HAIR)
    normal = slopes.T @ side
    excess = ca.dot(side, first) + ca.dot(normal, target - nearest) - aim
    moved = target - normal * excess / ca.sumsqr(normal)
    # A second step, with the slope at the first one's end, removes what curvature left.
    second, slopes = at(estimate, moved)
    normal = slopes.T @ side
    error = ca.dot(side, second) - aim
    excess = error + ca.dot(normal, target - moved)
    closest = target - normal * excess / ca.sumsqr(normal)

    holds = ca.vertcat(
        ca.dot(side, first) > ca.dot(ca.fabs(side), most_room),
        ca.sumsqr(side) == 1,
        excess > 0,
        ca.fabs(closest - moved) < 0.01 * (most - least),
        closest >= least,
        closest <= most,
    )
    found = ca.sum1(holds) == holds.numel()
    return dense_function("project", [estimate, *margins, wanted], ca.cse([closest, found]))
