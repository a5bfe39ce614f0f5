"""Cheap tests that turn hopeless proposals away before the checker spends time on them."""

import casadi as ca
import numpy as np

from ..._support.kernel import Kernel, built_once, dense_function, fastest_form, sparse
from ..._trusted.checker import Checker, rollout_function
from ..._trusted.tubes.tube import Tube, margin_size, split_margins

# Most proposals that fail do so within this share of the horizon.
_START = 0.1


class Screens:
    """Reads the checker's proposal. A wrong answer costs time or freedom, never safety."""

    def __init__(self, checker: Checker) -> None:
        tube, horizon, least = checker.tube, checker.horizon, checker.sizer.least
        self._verdict = np.zeros(1)
        self._start = Kernel(
            _start_function(tube, horizon),
            [checker.estimate, checker.moves, least],
            [self._verdict],
        )
        self._course = None
        if tube.is_costly:
            function = _course_function(tube, horizon)
            self._course = Kernel(function, [checker.points, least], [self._verdict])

    def starts_well(self) -> bool:
        """Whether the first few states stay in bounds. It needs no rollout beforehand."""
        self._start.run()
        return self._verdict.item() == 1.0

    def is_worth_proving(self) -> bool:
        """Whether the checker's rollout leaves room for the least margins."""
        if self._course is None:
            return True
        self._course.run()
        return self._verdict.item() == 1.0


@built_once
def _start_function(tube: Tube, horizon: int) -> ca.Function:
    model, steps = tube.model, max(int(_START * horizon), 1)
    estimate, moves = ca.SX.sym("estimate", 2 * model.n + 3), ca.SX.sym("moves", model.m, horizon)
    margins = ca.SX.sym("margins", margin_size(model, horizon))
    early = margins[: margin_size(model, steps)]
    states = rollout_function(tube, steps)(estimate, 0, moves[:, :steps], early)[: model.n, 1:]
    low, high = (ca.repmat(end, 1, steps) for end in model.system.state_bounds)
    reach = split_margins(model, early)[0][: model.n, 1:]
    excess = ca.mmax(ca.fmax(states - high, low - states) + reach)
    return dense_function("start", [estimate, moves, margins], [excess <= 0])


@built_once
def _course_function(tube: Tube, horizon: int) -> ca.Function:
    model, limits, terminal = tube.model, tube.model.limits, tube.terminal
    points = ca.MX.sym("points", model.n + model.m, horizon + 1)
    margins = ca.MX.sym("margins", margin_size(model, horizon))
    stages, radius = split_margins(model, margins)
    distance = ca.norm_2(ca.DM(terminal.metric) @ (points[: model.n, -1] - terminal.state))
    excesses = [distance - radius]
    if horizon > 1:
        planned, reach = points[:, 1:-1], stages[:, 1:-1]
        low, high = (ca.repmat(end, 1, horizon - 1) for end in (limits.low, limits.high))
        values = sparse(limits.rows) @ planned
        excesses += [values + reach - high, low + reach - values]
        if limits.curved_names:
            curved = limits.curved_unrounded.map(horizon - 1)
            excesses.append(curved(planned, reach[: planned.shape[0], :]))
    checks = ca.veccat(*excesses) <= 0
    verdict = ca.dot(checks, ca.DM.ones(checks.shape)) == checks.numel()
    return fastest_form(dense_function("course", [points, margins], [verdict]), 5 * checks.numel())
