"""The constraints on a point `z = (x, u)`: linear rows, and curved rows bounded over boxes."""

import casadi as ca
import numpy as np

from .._model.graph import Graph
from .._model.system import System
from .._support.kernel import Evaluator, Shared, dense_function
from .._support.validation import Array, Box
from .intervals.arithmetic import interval_extension


class Limits(Shared):
    """`low <= rows @ z <= high`, box rows first, and `curved(z, reach) <= 0`.

    A tube gives one margin per linear row. `curved` bounds each nonlinear constraint from above
    on the box `z +- reach`, so it needs neither convexity nor smoothness. `curved_unrounded` is
    a cheaper version for planners, and proves nothing.
    """

    def __init__(self, system: System) -> None:
        n, m = system.n_states, system.n_inputs
        low, high = map(np.concatenate, zip(system.state_bounds, system.input_bounds, strict=True))
        self.box: Box = (low, high)
        self.half_width: Array = (high - low) / 2
        point = ca.SX.sym("point", n + m)
        values = ca.SX(0, 1)
        if system.constraints is not None:
            values = Graph(system.constraints).expression(point)
        flat = [k for k in range(values.numel()) if _is_affine(values[k], point)]
        bent = [k for k in range(values.numel()) if k not in flat]

        linear = ca.vertcat(ca.SX(0, 1), *(values[k] for k in flat))
        normals, offsets = ca.Function("rows", [point], [ca.jacobian(linear, point), linear])(0)
        self.rows: Array = np.vstack([np.eye(n + m), normals.full().reshape(-1, n + m)])
        self.low: Array = np.concatenate([low, np.full(len(flat), -np.inf)])
        self.high: Array = np.concatenate([high, -offsets.full().ravel()])
        self.scale: Array = abs(self.rows) @ self.half_width + 1e-300
        self.names = [
            *system.state_names,
            *(f"u[{index}]" for index in range(m)),
            *(f"constraints[{k}]" for k in flat),
        ]

        self.curved_names = [f"constraints[{k}]" for k in bent]
        curved = ca.vertcat(ca.SX(0, 1), *(values[k] for k in bent))
        self.curved = _highest(curved, point, rigorous=True)
        self.curved_unrounded = _highest(curved, point, rigorous=False)
        self.curved_exact = dense_function("curved", [point], [curved])
        # The rows beyond the box, linear then curved, that the input cannot move.
        extra = [values[k] for k in flat + bent]
        self.state_only = np.array([not ca.depends_on(g, point[n:]) for g in extra], dtype=bool)

    def room(self, point: Array) -> Array:
        """The distance from `point` to the nearer limit of each linear row."""
        value = self.rows @ point
        return np.minimum(self.high - value, value - self.low)

    def curved_hold_on(self, box: Box) -> bool:
        low, high = box
        highest = Evaluator(self.curved)((low + high) / 2, (high - low) / 2)
        return bool((highest <= 0).all())

    def excess(self) -> ca.Function:
        """`z -> ` how far each constraint is broken there, in its own units; negative inside."""
        point = ca.SX.sym("point", len(self.half_width))
        value = ca.DM(self.rows) @ point
        linear = ca.fmax(value - self.high, self.low - value)
        return dense_function("excess", [point], [ca.vertcat(linear, self.curved_exact(point))])


def _highest(values: ca.SX, point: ca.SX, rigorous: bool) -> ca.Function:
    reach, highest = ca.SX.sym("reach", point.numel()), ca.SX(0, 1)
    for k in range(values.numel()):
        function = dense_function("constraints", [point], [values[k]])
        enclosure = interval_extension(function, rigorous=rigorous)
        highest = ca.vertcat(highest, enclosure(point - reach, point + reach)[1])
    return dense_function("curved", [point, reach], [highest])


def _is_affine(value: ca.SX, point: ca.SX) -> bool:
    # A step function has a constant derivative too, so continuity must be shown.
    constant_slope = not ca.depends_on(ca.jacobian(value, point), point)
    if not constant_slope:
        return False
    function = dense_function("constraints", [point], [value])
    interval_extension(function)
    return Graph(function).first_jump() is None
