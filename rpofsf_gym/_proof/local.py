"""Plan-local tubes: the joint recursion with slopes along the plan and remainders around it."""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .._kernel import Evaluator, built_once, dense_function, sparse
from .._validation import Array
from .joint import AllTimeBound, Frame, JointErrors, joint_constants, observe
from .lasting import LastingBound
from .local_sizer import LocalSizer
from .model import SLACK, Model
from .terminal import TerminalSet
from .tube import Sizer, Transition, Tube

# The share of the usual number of cells that is spent on the terminal region.
END_EFFORT = 0.25


class LocalTube(Tube):
    """From the handover on, one enclosure over the terminal region takes over."""

    is_costly = True

    def __init__(
        self, model: Model, terminal: TerminalSet, feedback_gain: Array, observer_gain: Array
    ) -> None:
        super().__init__(model, terminal, feedback_gain, observer_gain)
        low, high = terminal.design.region
        states = (low[: model.n], high[: model.n])
        dynamics = model.dynamics.enclose((low, high), END_EFFORT)
        output = model.output.enclose(states, END_EFFORT)
        self._end_frames = Frame(dynamics.middle, states), Frame(output.middle, states)
        self.errors = JointErrors(model, dynamics, output, feedback_gain, observer_gain)
        self.bound = AllTimeBound(model, self.errors)
        self.steady_margins = self.bound.steady[: -model.n] + model.cast_margins
        self.constants = joint_constants(self.errors, self.bound)
        self._require_room()
        usual_reach = 1.5 * self.steady_margins[: low.size] + 0.03 * model.limits.half_width
        self._nearby = model.dynamics.curvature_nearby(usual_reach)
        # The watched rows begin with d and end with e.
        self.error_rows = np.r_[
            : model.n, len(self.errors.watch) - model.n : len(self.errors.watch)
        ]

    def curvatures(self, points: Array) -> Array:
        """Bounds on the second derivatives of the dynamics around each point."""
        return np.zeros((len(points), 0)) if self._nearby is None else self._nearby(points)

    @built_once
    def _linearisation(self) -> ca.Function:
        """`(two points, reach, error, curvature) -> (slope, output slope, next reach, remainders)`.

        The true `(x, u)` is within `reach` of the first point, and `|e| <= error`. The observer
        clips to the reach, so every segment that the remainders cover lies within it.
        """
        model, n, size = self.model, self.model.n, self.model.n + self.model.m
        points, reach, error = ca.SX.sym("z", size, 2), ca.SX.sym("r", size), ca.SX.sym("e", n)
        curvature = ca.SX.sym("curvature", 0 if self._nearby is None else self._nearby.size)
        nearby = None if self._nearby is None else (curvature, self._nearby.radius)
        slope, spread, mean_spread = model.dynamics.linearise(points[:, 0], reach, nearby)
        tracking = mean_spread @ reach + model.process_rounding
        predicting = spread[:, :n] @ error + model.process_rounding
        next_reach = ca.fabs(slope) @ reach + tracking + model.process_box
        output_slope, output_spread, _ = model.output.linearise(points[:n, 1], next_reach)
        predicted_error = ca.fabs(slope[:, :n]) @ error + predicting + model.process_box
        sensing = output_spread @ predicted_error + model.measurement_rounding
        remainders = ca.vertcat(tracking, predicting, sensing)
        return ca.Function(
            "linearisation",
            [points, reach, error, curvature],
            [slope, output_slope, next_reach, remainders],
        )

    @built_once
    def step_function(self) -> tuple[ca.Function, Array, NDArray[np.intp]]:
        """One step's matrix: the transition of a generator, stacked on the new generators.

        Returns `(two points and a curvature, bound on the watched rows) -> ` its entries that
        vary, the matrix with its other entries, and the flat places of the former.
        """
        model, n, size = self.model, self.model.n, self.model.n + self.model.m
        watch = sparse(self.errors.watch)
        points, bound = ca.SX.sym("points", size, 2), ca.SX.sym("bound", watch.shape[0])
        curvature = self._linearisation().sx_in(3)
        slope, output_slope, _, remainders = self._linearisation()(
            points, SLACK * bound[:size] + model.cast_margins[:size], SLACK * bound[-n:], curvature
        )
        kept = ca.SX.eye(n) - ca.DM(self.observer_gain) @ output_slope
        # The watched rows begin with the deviation of `(x, u)`, on which the slope acts.
        transition = ca.SX(2 * n, watch.shape[0])
        transition[:n, :size], transition[n:, -n:] = slope, kept @ slope[:, :n]

        into_d, into_e = ca.vertcat(ca.SX.eye(n), ca.SX(n, n)), ca.vertcat(ca.SX(n, n), kept)
        from_sensor = ca.vertcat(ca.SX(n, model.p), -ca.DM(self.observer_gain))
        aligned = np.count_nonzero(model.measurement_noise, axis=0) <= 1
        remainders[2 * n :] += abs(model.measurement_noise[:, aligned]).sum(axis=1)
        generators = ca.horzcat(
            ca.horzcat(into_d, into_e, from_sensor) @ ca.diag(remainders),
            (into_d + into_e) @ sparse(model.process_noise),
            from_sensor @ sparse(model.measurement_noise[:, ~aligned]),
        )
        entries = ca.densify(ca.vec(watch @ ca.horzcat(transition, generators)))
        listed = entries.nonzeros()
        varying = np.flatnonzero([not entry.is_constant() for entry in listed])
        constants = np.array([float(entry) if entry.is_constant() else 0.0 for entry in listed])
        around = ca.vertcat(ca.vec(points), curvature)
        function = dense_function("step", [around, bound], [ca.cse(entries[varying.tolist()])])
        return function, constants.reshape(-1, watch.shape[0]), varying

    def lasting_margins(self, generators: Array) -> Array:
        """Margins for all time from this zonotope of `(d, e)`, while in the terminal region."""
        return self._lasting_bound()(generators)[: -self.model.n] + self.model.cast_margins

    @built_once
    def _lasting_bound(self) -> LastingBound:
        return LastingBound(self.bound, self.bound.steady[self.error_rows])

    def sizer(self, horizon: int, estimate: Array, offset: Array, plan: Array) -> Sizer:
        return LocalSizer(self, horizon, estimate, plan)

    def advance(
        self, estimate: Array, transition: Transition, points: Array, margins: Array
    ) -> Array:
        frames = self._end_frames
        if len(points):
            n, (low, high) = self.model.n, self.model.system.state_bounds
            reach = margins[0, : points.shape[1]]
            slope, output_slope, next_reach = np.split(
                Evaluator(self._frame_function())(
                    points[:2].ravel(), reach, self.curvatures(points[:1])[0]
                ),
                np.cumsum([n * len(reach), self.model.p * n]),
            )
            boxes = [
                (np.maximum(centre - radius, low), np.minimum(centre + radius, high))
                for centre, radius in ((points[0, :n], reach[:n]), (points[1, :n], next_reach))
            ]
            frames = (
                Frame(slope.reshape(n, -1), boxes[0]),
                Frame(output_slope.reshape(-1, n), boxes[1]),
            )
        return observe(self.model, self.observer_gain, estimate, transition, *frames)

    @built_once
    def _frame_function(self) -> ca.Function:
        points, reach, error, curvature = self._linearisation().sx_in()
        parts = self._linearisation()(points, reach, error, curvature)[:3]
        return dense_function(
            "frames", [points, reach, curvature], [ca.vertcat(*(ca.vec(p.T) for p in parts))]
        )
