"""Joint error tubes through one enclosure of the Jacobians over the whole box.

The recursion of `joint` is linear in the start's box `r`, the noise and the remainders, and the
remainders are linear in earlier bounds. So the bound at step `t` is `M r + b + g level`:

    bound(t) = |response(t)| r + noise(t) + sum over k < t of loop(t - 1 - k) bound(k)

After its last step a plan stays in a region, where the same slopes miss less
and the loop is weaker.
"""

import numpy as np

from ..._native import Stack, Vector, entry, machine_code, native
from ..._support.errors import CertificateError
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..endings.equilibria import Equilibria
from ..intervals.slopes import Slopes
from ..model import SLACK
from ..plan import Estimate, Plan, Transition
from .joint import END_EFFORT, AllTimeBound, JointErrors
from .tube import Prover, Tube

# The start's effect is followed exactly for this many steps past the horizon, at the most.
_LOOK_AHEAD = 512


def tabulate(errors: JointErrors, near: JointErrors, horizon: int) -> tuple[Array, Array]:
    """`[M, b, g]` for the bound at each step, and for one that lasts from each step on.

    The loop is that of `errors` up to the horizon, and then that of `near`. A plan that ends
    sooner only changes to the weaker loop sooner.
    """
    n, whole = errors.model.n, AllTimeBound(errors, least=2 * horizon + 2)
    later = whole if near is errors else AllTimeBound(near, least=2 * horizon + 2)
    steps = min(len(whole.responses) - 1, horizon + _LOOK_AHEAD)
    both = np.vstack([np.eye(n), np.eye(n)])  # the plan starts at the estimate, so d = e
    free, noise = abs(whole.responses @ both), np.stack([whole.noise_steps, whole.growth_steps], 2)
    bounds = np.concatenate([free, np.cumsum(noise, axis=0) - noise], axis=2)[:steps]
    for step in range(steps):
        loop = (whole if step < horizon else later).loop_steps[: steps - step - 1]
        bounds[step + 1 :] += (loop.reshape(-1, loop.shape[2]) @ bounds[step]).reshape(
            -1, *bounds.shape[1:]
        )

    # Past these steps, the start, the noise and the early bounds only force the small-gain loop.
    early = (horizon + steps) // 2
    start = free[steps:].max(axis=0) + whole.tail @ both
    forcing = np.column_stack([start, whole.noise_total, whole.growth_total])
    worst_loop = np.maximum.accumulate(whole.loop_steps[::-1])[::-1] + whole.loop_tail
    forcing += np.einsum("kij,kjl->il", worst_loop[steps - early : steps][::-1], bounds[:early])
    # A bound that the loop keeps, and that also covers the late steps, holds for ever.
    forcing += np.maximum(bounds[early:].max(axis=0) - later.amplifier @ forcing, 0.0)
    lasting = np.maximum.accumulate(bounds[::-1])[::-1][: horizon + 1]
    lasting = np.maximum(lasting, later.amplifier @ forcing)
    lasting[:, :, n:] = np.minimum(lasting[:, :, n:], np.column_stack([whole.steady, whole.growth]))
    return SLACK * bounds[:horizon, :-n], SLACK * lasting[:, :-n]


def narrowed(errors: JointErrors, box: Array, effort: float = END_EFFORT) -> JointErrors:
    """The same recursion in a region: its slopes stay, and their radii shrink."""
    model, whole, region = errors.model, errors.enclosed, (box[0], box[1])
    axes = [*model.dynamics.curved_axes, *model.output.curved_axes]
    if (box == model.limits.box)[:, axes].all():
        return errors
    near = model.enclose(region, effort, hull_only=True)

    def shrunk(old: Slopes, new: Slopes) -> Slopes:
        radius = SLACK * (abs(new.middle - old.middle) + new.radius)
        return old._replace(radius=np.minimum(old.radius, radius))

    dynamics, output = shrunk(whole.dynamics, near.dynamics), shrunk(whole.output, near.output)
    enclosed = whole._replace(region=region, dynamics=dynamics, output=output)
    return JointErrors(model, enclosed, errors.feedback, errors.gain)


class ReachableTube(Tube):
    def __init__(self, ending: Equilibria, feedback_gains: Array, observer_gains: Array) -> None:
        super().__init__(ending, feedback_gains, observer_gains)
        if any((gains != gains[0]).any() for gains in (feedback_gains, observer_gains)):
            raise CertificateError('the method "reachable" has one pair of gains for all regions')
        model = self.model
        self.errors = JointErrors(model, model.everywhere(), feedback_gains[0], observer_gains[0])
        self._near = [narrowed(self.errors, box) for box in ending.boxes]
        whole = AllTimeBound(self.errors)
        bounds = [whole if near is self.errors else AllTimeBound(near) for near in self._near]
        self.steady_margins = np.array([bound.steady_margins for bound in bounds])
        self.course_margins, self.constants = whole.steady_margins, whole.constants

    @built_once
    def _tables(self, horizon: int) -> tuple[Array, Array]:
        tables = {near: tabulate(self.errors, near, horizon) for near in set(self._near)}
        stages = tables[self._near[0]][0]
        lasting = np.array([tables[near][1] for near in self._near])
        n, size = self.model.n, self.model.n + self.model.m
        stages[0, :size, :n] = np.eye(size, n)
        stages[1:, :, n] += self.errors.offsets
        lasting[..., n] += self.errors.offsets
        fixed = np.flatnonzero(self.model.is_fixed)
        stages[:, fixed, fixed] = lasting[:, :, fixed, fixed] = 1.0
        return stages, lasting.reshape(-1, *stages.shape[1:])

    def prover(self, horizon: int) -> Prover:
        return TableProver(*self._tables(horizon), needs_box=True)

    def carry(self, plan: Plan, step: int) -> Array:
        return self.errors.carry

    def observe(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        errors = self.errors if step < plan.steps else self._near[plan.region]
        shift = plan.shift if errors is not self.errors else 0 * plan.shift
        return errors.observe(points, deviation, transition, shift)


class TableProver(Prover):
    """`lasting` holds the table of each region in turn."""

    stages: Stack
    lasting: Stack

    def __init__(self, stages: Array, lasting: Array, needs_box: bool) -> None:
        self.stages, self.lasting, self.needs_box = stages, lasting, needs_box
        self.prove = machine_code(_prove)


@entry
def _prove(prover: TableProver, estimate: Estimate, plan: Plan) -> bool:
    plan.handover, lasting = plan.steps, prover.lasting[plan.region * len(plan.points) + plan.steps]
    for row in range(len(plan.lasting)):
        plan.lasting[row] = _look_up(lasting[row], estimate, plan)
        for k in range(plan.steps):
            plan.margins[k, row] = _look_up(prover.stages[k, row], estimate, plan)
    return True


@native
def _look_up(entries: Vector, estimate: Estimate, plan: Plan) -> float:
    n = len(estimate.radius)
    bound = entries[n] + entries[n + 1] * plan.level
    for i in range(n):
        bound += entries[i] * estimate.radius[i]
    return bound
