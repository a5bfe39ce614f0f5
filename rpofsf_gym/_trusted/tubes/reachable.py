"""Joint error tubes through one enclosure of the Jacobians over the whole box."""

import casadi as ca
import numpy as np

from ..._support.kernel import built_once, dense_function, fastest_form
from ..._support.validation import Array
from ..model import SLACK, Model
from ..terminal import TerminalSet
from .joint import AllTimeBound, Frame, JointErrors, joint_constants, observe
from .tube import FixedSizer, Sizer, Transition, Tube

# The start's effect is followed exactly for this many steps past the horizon, at the most.
_LOOK_AHEAD = 512


class ReachableTube(Tube):
    """From a box of radius `r` around the estimate, each margin is `M r + b`."""

    def __init__(
        self, model: Model, terminal: TerminalSet, feedback_gain: Array, observer_gain: Array
    ) -> None:
        super().__init__(model, terminal, feedback_gain, observer_gain)
        self._errors = JointErrors(
            model, model.dynamics.slopes, model.output.slopes, feedback_gain, observer_gain
        )
        bound = AllTimeBound(model, self._errors)
        self.steady_margins = bound.steady[: -model.n] + model.cast_margins
        self.constants = joint_constants(self._errors, bound)
        self._require_room()

    @built_once
    def _margins(self, horizon: int) -> ca.Function:
        model, n = self.model, self.model.n
        bound = AllTimeBound(model, self._errors, least=2 * horizon + 2)
        steps = min(len(bound.responses) - 1, horizon + _LOOK_AHEAD)
        both = np.vstack([np.eye(n), np.eye(n)])  # the plan starts at the estimate, so d = e
        free = abs(bound.responses @ both)

        # Each step's [M, b]: the start and the noise, plus the remainders of all earlier steps.
        noise = np.cumsum(bound.noise_steps, axis=0) - bound.noise_steps
        affine = np.concatenate([free[:steps], noise[:steps, :, None]], axis=2)
        newest_last = np.hstack(list(bound.loop_steps[steps - 1 :: -1]))
        width = affine.shape[1]
        for step in range(1, steps):
            affine[step] += newest_last[:, -step * width :] @ affine[:step].reshape(-1, n + 1)

        # Beyond `steps`, all that is known so far only forces the small-gain loop.
        worst_loop = np.maximum.accumulate(bound.loop_steps[::-1])[::-1] + bound.loop_tail
        forcing = free[steps:].max(axis=0) + bound.tail @ both
        forcing += np.einsum("kij,kjl->il", worst_loop[:steps][::-1], affine[:, :, :n])
        lasting = np.maximum(affine[horizon:, :, :n].max(axis=0), bound.amplifier @ forcing)

        stages = SLACK * affine[: horizon + 1, :-n]
        stages[0, : n + model.m, :n] = np.eye(n + model.m, n)
        stages[1:, :, n] += model.cast_margins
        estimate, offset = ca.MX.sym("estimate", 2 * n + 3), ca.MX.sym("offset", n)
        radius = estimate[n : 2 * n]
        margins = ca.DM(stages.reshape(-1, n + 1)) @ ca.vertcat(radius, 1)
        terminal = self.terminal.radius(ca.DM(SLACK * lasting[:-n]) @ radius + self.steady_margins)
        function = dense_function("margins", [estimate, offset], [ca.vertcat(margins, terminal)])
        return fastest_form(function, 4 * stages.size)

    def sizer(self, horizon: int, estimate: Array, offset: Array, plan: Array) -> Sizer:
        return FixedSizer(self._margins(horizon), estimate, offset)

    def advance(
        self, estimate: Array, transition: Transition, points: Array, margins: Array
    ) -> Array:
        model = self.model
        before, after = (
            Frame(part.slopes.middle, model.system.state_bounds)
            for part in (model.dynamics, model.output)
        )
        return observe(model, self.observer_gain, estimate, transition, before, after)
