"""Plan-local tubes: the joint recursion with slopes along the plan and remainders around it."""

import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..._support.kernel import Evaluator, built_once, dense_function, sparse
from ..._support.validation import Array
from ..model import SLACK, Model
from ..terminal import TerminalSet
from .joint import AllTimeBound, Frame, JointErrors, joint_constants, observe
from .lasting import LastingBound
from .local_sizer import LocalSizer
from .tube import Sizer, Transition, Tube

# The share of the usual number of cells that is spent on the terminal region.
END_EFFORT = 0.25


class StepMatrix(NamedTuple):
    """One step's matrix: the transition of a generator, stacked on the new generators.

    Attributes:
        general: `(two points and a curvature, bound on the watched rows) ->` the entries that vary.
        narrow: The same in fewer operations, and 1 if the tube is narrow enough for them to hold.
        constants: The matrix, with its other entries.
        varying: The flat places of the entries that vary.
    """

    general: ca.Function
    narrow: ca.Function
    constants: Array
    varying: NDArray[np.intp]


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
        self.nearby = model.dynamics.curvature_nearby(usual_reach)
        self._usual_reach = np.minimum(usual_reach, self.nearby.radius)
        # The watched rows begin with d and end with e.
        self.error_rows = np.r_[
            : model.n, len(self.errors.watch) - model.n : len(self.errors.watch)
        ]
        self._lasting = LastingBound(self.bound, self.error_rows)

    @built_once
    def cell_function(self, count: int) -> ca.Function:
        """`points -> ` their rows in the table of second derivatives."""
        return self.nearby.cell.map(count)

    @built_once
    def _linearisation(self, narrow: bool = False) -> ca.Function:
        """`(two points, reach, error, curvature) -> (slope, output slope, next reach, remainders)`.

        The true `(x, u)` is within `reach` of the first point, and `|e| <= error`. The observer
        clips to the reach, so every segment that the remainders cover lies within it. If `narrow`,
        the results hold only up to the usual reach.
        """
        model, n, size = self.model, self.model.n, self.model.n + self.model.m
        points, reach, error = ca.SX.sym("z", size, 2), ca.SX.sym("r", size), ca.SX.sym("e", n)
        curvature = ca.SX.sym("curvature", self.nearby.table.shape[1])
        slope, spread, mean_spread = (
            model.dynamics.linearise_within(points[:, 0], reach, curvature, self._usual_reach)
            if narrow
            else model.dynamics.linearise(points[:, 0], reach, (curvature, self.nearby.radius))
        )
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
    def step_matrix(self) -> StepMatrix:
        size, width = self.model.n + self.model.m, len(self.errors.watch)
        points, bound = ca.SX.sym("points", size, 2), ca.SX.sym("bound", width)
        curvature = self._linearisation().sx_in(3)
        reach = SLACK * bound[:size] + self.model.cast_margins[:size]
        arguments = points, reach, SLACK * bound[-self.model.n :], curvature
        general, narrow = (
            self._step_entries(*self._linearisation(narrow)(*arguments)) for narrow in (False, True)
        )
        pairs = list(zip(general.nonzeros(), narrow.nonzeros(), strict=True))
        fixed = [first.is_constant() and ca.is_equal(first, second) for first, second in pairs]
        constants = np.zeros(len(pairs))
        constants[fixed] = [float(pair[0]) for pair in itertools.compress(pairs, fixed)]
        varying = np.flatnonzero(np.logical_not(fixed))
        inputs = [ca.vertcat(ca.vec(points), curvature), bound]
        fits = ca.sum1(reach <= self._usual_reach) == size
        return StepMatrix(
            dense_function("step", inputs, [ca.cse(general[varying.tolist()])]),
            dense_function("narrow_step", inputs, ca.cse([narrow[varying.tolist()], fits])),
            constants.reshape(-1, width),
            varying,
        )

    def _step_entries(
        self, slope: ca.SX, output_slope: ca.SX, _: ca.SX, remainders: ca.SX
    ) -> ca.SX:
        model, n, size = self.model, self.model.n, self.model.n + self.model.m
        watch = sparse(self.errors.watch)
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
        return ca.densify(ca.vec(watch @ ca.horzcat(transition, generators)))

    def lasting_margins(self, generators: Array, bound: Array) -> Array:
        """Margins for all time in the terminal region, from a zonotope and the box around it."""
        return self._lasting(generators, bound)[: -self.model.n] + self.model.cast_margins

    def sizer(self, horizon: int, estimate: Array, offset: Array, plan: Array) -> Sizer:
        return LocalSizer(self, horizon, estimate, plan)

    def advance(
        self, estimate: Array, transition: Transition, points: Array, margins: Array
    ) -> Array:
        frames = self._end_frames
        if len(points):
            n, (low, high) = self.model.n, self.model.system.state_bounds
            reach = margins[0, : points.shape[1]]
            cell = int(Evaluator(self.nearby.cell)(points[0]).item())
            slope, output_slope, next_reach = np.split(
                Evaluator(self._frame_function())(
                    points[:2].ravel(), reach, self.nearby.table[cell]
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
