"""Joint error tubes through one enclosure of the Jacobians over the whole box.

The recursion of `joint` is linear in the start's box `r`, the noise and the remainders, and the
remainders are linear in earlier bounds. So each margin is `M r + b + g level`, tabled offline.
"""

import numpy as np

from ..._native import Stack, entry, machine_code
from ..._support.errors import CertificateError
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..endings.equilibria import Equilibria
from ..model import SLACK
from ..plan import Estimate, Plan, Transition
from .joint import AllTimeBound, JointErrors
from .tube import Prover, Tube

# The start's effect is followed exactly for this many steps past the horizon, at the most.
_LOOK_AHEAD = 512


class ReachableTube(Tube):
    def __init__(self, ending: Equilibria, feedback_gains: Array, observer_gains: Array) -> None:
        super().__init__(ending, feedback_gains, observer_gains)
        if any((gains != gains[0]).any() for gains in (feedback_gains, observer_gains)):
            raise CertificateError('the method "reachable" has one pair of gains for all regions')
        model = self.model
        self.errors = JointErrors(model, model.everywhere(), feedback_gains[0], observer_gains[0])
        bound = AllTimeBound(self.errors)
        self.steady_margins = np.tile(bound.steady_margins, (ending.regions, 1))
        self.constants = bound.constants

    @built_once
    def _tables(self, horizon: int) -> tuple[Array, Array]:
        """`[M, b, g]` for the margins at each step, and for those that last from each step on."""
        model, n = self.model, self.model.n
        bound = AllTimeBound(self.errors, least=2 * horizon + 2)
        steps = min(len(bound.responses) - 1, horizon + _LOOK_AHEAD)
        both = np.vstack([np.eye(n), np.eye(n)])  # the plan starts at the estimate, so d = e
        free = abs(bound.responses @ both)

        # Each step's bound: the start and the noise, plus the remainders of all earlier steps.
        forced = np.stack([bound.noise_steps, bound.growth_steps], axis=2)
        affine = np.concatenate([free, np.cumsum(forced, axis=0) - forced], axis=2)[:steps]
        newest_last = np.hstack(list(bound.loop_steps[steps - 1 :: -1]))
        width = affine.shape[1]
        for step in range(1, steps):
            affine[step] += newest_last[:, -step * width :] @ affine[:step].reshape(-1, n + 2)

        # Beyond `steps`, all that is known so far only forces the small-gain loop.
        worst_loop = np.maximum.accumulate(bound.loop_steps[::-1])[::-1] + bound.loop_tail
        forcing = free[steps:].max(axis=0) + bound.tail @ both
        forcing += np.einsum("kij,kjl->il", worst_loop[:steps][::-1], affine[:, :, :n])
        lasting = np.maximum.accumulate(affine[::-1])[::-1][: horizon + 1].copy()
        lasting[:, :, :n] = np.maximum(lasting[:, :, :n], bound.amplifier @ forcing)
        lasting[:, :, n], lasting[:, :, n + 1] = bound.steady, bound.growth

        stages, lasting = SLACK * affine[: horizon + 1, :-n], SLACK * lasting[:, :-n]
        stages[0, : n + model.m, :n] = np.eye(n + model.m, n)
        stages[1:, :, n] += model.cast_margins
        lasting[:, :, n] += model.cast_margins
        return stages, lasting

    def prover(self, horizon: int) -> Prover:
        return TableProver(*self._tables(horizon), needs_box=True)

    def observe(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        return self.errors.observe(points, deviation, transition, 0 * plan.shift)


class TableProver(Prover):
    stages: Stack
    lasting: Stack

    def __init__(self, stages: Array, lasting: Array, needs_box: bool) -> None:
        self.needs_box = needs_box
        self.stages, self.lasting, self.prove = stages, lasting, machine_code(_prove)


@entry
def _prove(prover: TableProver, estimate: Estimate, plan: Plan) -> bool:
    n, stages, lasting = len(estimate.radius), prover.stages, prover.lasting[plan.steps]
    plan.handover = plan.steps
    for k in range(plan.steps):
        for row in range(len(plan.lasting)):
            margin = stages[k, row, n] + stages[k, row, n + 1] * plan.level
            for i in range(n):
                margin += stages[k, row, i] * estimate.radius[i]
            plan.margins[k, row] = margin
    for row in range(len(plan.lasting)):
        plan.lasting[row] = lasting[row, n] + lasting[row, n + 1] * plan.level
        for i in range(n):
            plan.lasting[row] += lasting[row, i] * estimate.radius[i]
    return True
