"""The online check. Only `Checker.check` makes an `AcceptedPlan`, and only one certifies."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from .._support.kernel import Kernel, built_once, dense_function, fastest_form, sparse
from .._support.validation import Array
from .tubes.tube import KNOWN_SAFE, Tube, margin_size, split_margins


class AcceptedPlan:
    """A plan that passed the check. It is kept as bytes, which are quick to take and immutable."""

    __slots__ = ("_estimate", "_margins", "_moves", "_points", "_steps", "handover")

    def __init__(self, checker: "Checker") -> None:
        self._steps, self.handover = checker.horizon, checker.sizer.handover or checker.horizon
        self._moves, self._points = checker.moves.tobytes(), checker.points.tobytes()
        self._margins, self._estimate = checker.sizer.proved.tobytes(), checker.estimate.tobytes()

    @property
    def action(self) -> Array:
        return np.frombuffer(self._moves, float, len(self._moves) // (8 * self._steps))

    @property
    def points(self) -> Array:
        """One row `(x, u)` per step."""
        return np.frombuffer(self._points).reshape(self._steps + 1, -1)

    @property
    def margins(self) -> Array:
        return np.frombuffer(self._margins)

    @property
    def estimate(self) -> Array:
        return np.frombuffer(self._estimate)


class Checker:
    """Rolls a proposal out on the exact model and compares it with the tube's margins.

    A planner writes the proposal, and nothing that it writes is trusted.

    Attributes:
        moves: Row 0 is the action to apply. Later rows are added to the terminal law.
        offset: The planned initial state less the estimate, where the tube allows one.
        points: The rollout of the last proposal.
    """

    def __init__(self, tube: Tube, horizon: int, estimate: Array) -> None:
        model = tube.model
        self.tube, self.horizon, self.estimate = tube, horizon, estimate
        self.moves, self.offset = np.zeros((horizon, model.m)), np.zeros(model.n)
        self.points = np.zeros((horizon + 1, model.n + model.m))
        self.sizer = tube.sizer(horizon, estimate, self.offset, self.points)
        self._verdict = np.zeros(1)
        self._roll_out = Kernel(
            rollout_function(tube, horizon),
            [estimate, self.offset, self.moves, self.sizer.expected],
            [self.points],
        )
        self._compare = Kernel(
            compare_function(tube, horizon),
            [self.points, self.sizer.proved, estimate],
            [self._verdict],
        )

    def check(self, screen: Callable[[], bool] | None = None) -> AcceptedPlan | None:
        """Judge the proposal. `screen` may read `points`, and reject them to spare the proof."""
        self._roll_out.run()
        if screen is not None and not screen():
            return None
        self.sizer.prove()
        self._compare.run()
        accepted = self._verdict.item() == 1.0
        self.sizer.learn(accepted)
        return AcceptedPlan(self) if accepted else None


@built_once
def rollout_function(tube: Tube, horizon: int) -> ca.Function:
    """`(estimate, offset, moves, margins) -> points`. Later inputs saturate inside the margins."""
    model, terminal = tube.model, tube.terminal
    n, m = model.n, model.m
    state, move, margin = ca.SX.sym("x", n), ca.SX.sym("move", m), ca.SX.sym("margin", m)
    low, high = model.system.input_bounds
    room = margin + 1e-9 * (high - low)
    wanted = ca.DM(terminal.action) + ca.DM(terminal.gain) @ (state - terminal.state) + move
    point = ca.vertcat(state, ca.fmin(ca.fmax(wanted, low + room), high - room))
    stage = dense_function("stage", [state, move, margin], [model.dynamics.value(point), point])

    estimate, offset = ca.MX.sym("estimate", 2 * n + 3), ca.MX.sym("offset", n)
    moves, margins = (
        ca.MX.sym("moves", m, horizon),
        ca.MX.sym("margins", margin_size(model, horizon)),
    )
    points = ca.vertcat(estimate[:n], moves[:, 0])
    if tube.start_metric is not None:
        points += ca.vertcat(offset, ca.DM(tube.feedback_gain) @ offset)
    last = model.dynamics.value(points)
    if horizon > 1:
        inputs = split_margins(model, margins)[0][n : n + m, 1:horizon]
        states, later = stage.mapaccum(horizon - 1)(last, moves[:, 1:], inputs)
        points, last = ca.horzcat(points, later), states[:, -1]
    final = ca.vertcat(
        last, ca.DM(terminal.action) + ca.DM(terminal.gain) @ (last - terminal.state)
    )
    rollout = dense_function(
        "rollout", [estimate, offset, moves, margins], [ca.horzcat(points, final)]
    )
    return fastest_form(rollout, stage.n_instructions() * horizon / 20)


@built_once
def compare_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points, margins, estimate) -> 1` if the plan is safe. Any NaN fails a comparison."""
    model, limits, terminal = tube.model, tube.model.limits, tube.terminal
    size = model.n + model.m
    points = ca.MX.sym("points", size, horizon + 1)
    margins = ca.MX.sym("margins", margin_size(model, horizon))
    estimate = ca.MX.sym("estimate", 2 * model.n + 3)
    stages, radius = split_margins(model, margins)
    planned, reach = points[:, :-1], stages[:size, :-1]
    low, high = (ca.repmat(end, 1, horizon) for end in (limits.low, limits.high))
    distance = ca.norm_2(ca.DM(terminal.metric) @ (points[: model.n, -1] - terminal.state))
    # The last plan proved the limits on the present state, which a box may enclose loosely.
    known_safe = estimate[KNOWN_SAFE]
    unproved = reach[:, :]
    unproved[: model.n, 0] *= 1 - known_safe
    holds = [
        planned + unproved <= high[:size, :],
        planned - unproved >= low[:size, :],
        distance <= radius,
        terminal.least_radius <= radius,
    ]
    further = []
    if len(limits.rows) > size:
        further.append(sparse(limits.rows[size:]) @ planned + stages[size:, :-1] <= high[size:, :])
    if limits.curved_names:
        further.append(limits.curved.map(horizon)(planned, reach) <= 0)
    if further:
        waived = known_safe * ca.DM(1.0 * limits.state_only)
        stacked = ca.vertcat(*further)
        holds += [ca.logic_or(stacked[:, 0], waived), stacked[:, 1:]]
    checks = ca.veccat(*holds)
    verdict = ca.dot(checks, ca.DM.ones(checks.shape)) == checks.numel()
    compare = dense_function("compare", [points, margins, estimate], [verdict])
    return fastest_form(compare, 5 * checks.numel())
