"""The tabulated form of `errors`, through one enclosure of the Jacobians over the whole box.

Slopes that miss by at most `R` leave remainders that are linear in the errors: `|a| <= R |(d, u)|`
on the plant's step. An observer that evaluates the model at its estimate knows all of `a` but a
part within `R |e|`. So with `r` the start's box, the bound at step `t` is `M r + b + g level`:

    bound(t) = |response(t)| r + noise(t) + sum over k < t of loop(t - 1 - k) bound(k)

After its last step a plan stays in a region, where the same slopes miss less and the loop is
weaker. If a row's bound without remainders never exceeds `f`, then with them it never exceeds
`(I + G + G^2 + ...) f`, for `G` the loop's sum.
"""

from collections.abc import Sequence

import numpy as np

from ..._native import Stack, Vector, entry, machine_code, native
from ..._support.errors import CertificateError
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..ending import Ending, inverse_metric
from ..intervals.slopes import Slopes
from ..model import SLACK, Enclosed, Model
from ..plan import Estimate, Law, Plan
from .responses import LinearErrors, Responses, geometric_sum, spectral_radius
from .tube import Prover, Tube

# The share of the usual number of cells that is spent on a region.
END_EFFORT = 0.25
# The start's effect is followed exactly for this many steps past the horizon, at the most.
_LOOK_AHEAD = 512


def enclosed_errors(model: Model, enclosed: Enclosed, feedback: Array, gain: Array) -> LinearErrors:
    slopes, seen = enclosed.dynamics.middle[None], enclosed.output.middle[None]
    return LinearErrors(model, Law(feedback[None], gain[None], slopes, seen), slopes, seen)


class LoopEffects:
    """The effects on the watched rows of the `noise`, of a level's `growth`, and through the
    remainders of a unit of each row, in the `loop`."""

    def __init__(self, responses: Responses, enclosed: Enclosed) -> None:
        errors, model, n = responses.errors, responses.errors.model, responses.errors.model.n
        self.responses, dynamics, output = responses, enclosed.dynamics, enclosed.output
        # The remainders on the step, on the observer's own and on the reading, per watched row.
        radii = np.zeros((2 * n + model.p, errors.watch.shape[1]))
        onward = output.radius @ (abs(dynamics.middle) + dynamics.radius)
        radii[:n, : n + model.m] = dynamics.radius
        if model.has_assumed:
            entries = errors.on_state, 0 * errors.on_state, errors.on_reading
            radii[2 * n :, : n + model.m] = onward
        else:
            entries = (
                errors.on_state + errors.on_prediction,
                errors.on_prediction,
                errors.on_reading,
            )
            radii[n:, -n:] = np.vstack([dynamics.radius, onward])[:, :n]

        def in_all(process: Array, sensor: Array, declared: Array | float = 0.0) -> Array:
            return np.concatenate([process, process, output.radius @ (process + declared) + sensor])

        process, sensor = np.split(enclosed.push, [n])
        declared = abs(model.process_noise).sum(axis=1)
        floor = in_all(
            process + enclosed.process_rounding, sensor + enclosed.measurement_rounding, declared
        )
        floor += radii[:, n : n + len(model.carried)] @ (2 * model.carried)
        noise = responses.to_steady(np.dstack([errors.noise, np.dstack(entries) * floor]))
        self.noise, through = (
            noise.of(np.ones(noise.later.shape[1])),
            responses.to_steady(np.dstack(entries)),
        )
        self.growth = through.of(in_all(enclosed.process_growth, enclosed.measurement_growth))
        self.loop = through.of(radii)


class AllTimeBound(LoopEffects):
    """Attributes:
    amplifier: A bound on `I + G + G^2 + ...`.
    steady: The bound for all time from a start with no error; each level adds `steady_growth`.
    """

    def __init__(self, responses: Responses, enclosed: Enclosed) -> None:
        super().__init__(responses, enclosed)
        model, self._output_radius = responses.errors.model, enclosed.output.radius
        scale = np.concatenate([model.limits.scale, model.limits.half_width[: model.n]])
        loop = self.loop.total * scale / scale[:, None]
        self.loop_gain, amplifier = spectral_radius(loop), geometric_sum(loop)
        if amplifier is None:
            raise too_nonlinear(self.loop_gain)
        self.amplifier: Array = amplifier * scale[:, None] / scale
        self.steady: Array = self.amplifier @ self.noise.total
        self.steady_growth: Array = self.amplifier @ self.growth.total
        self.steady_margins: Array = self.steady[: -model.n] + model.cast_margins

    def of_miss(self, metric: Array) -> Array:
        """What a miss, and then a leak, of unit radius ever add to each constraint row."""
        model = self.responses.errors.model
        ball = inverse_metric("terminal metric", metric, model.limits.half_width[: model.n])
        effects = np.array(self.responses.of_miss(ball * (1 - model.is_assumed[:, None])))
        if model.has_assumed:
            # This observer reads the plant around the goal, from which a leak has moved it too.
            misread = self._output_radius @ np.linalg.norm(ball, axis=1)
            effects[1] += self.responses.to_steady(self.responses.errors.on_reading).total @ misread
        return np.asarray(effects @ self.amplifier[: -model.n].T)


def too_nonlinear(loop_gain: float) -> CertificateError:
    return CertificateError(
        f"the model's nonlinearity feeds back on the tube with gain {loop_gain:.3g}, which must be "
        'below 1. Use method="local", which bounds it on the tube alone'
    )


def tabulate(
    errors: LinearErrors, enclosed: Enclosed, near: Enclosed, horizon: int
) -> tuple[Array, Array]:
    """`[M, b, g]` for the bound at each step, and for one that lasts from each step on.

    The loop is that of `enclosed` up to the horizon, and then that of `near`. A plan that ends
    sooner only changes to the weaker loop sooner.
    """
    n, responses = errors.model.n, Responses(errors, least=2 * horizon + 2)
    whole, later = AllTimeBound(responses, enclosed), AllTimeBound(responses, near)
    free = abs(responses.free[0] @ errors.start)
    steps = min(len(free) - 1, horizon + _LOOK_AHEAD)
    bounds = np.dstack([free, whole.noise.added, whole.growth.added])[:steps]
    for step in range(steps):
        loop = (whole if step < horizon else later).loop.steps[: steps - step - 1]
        bounds[step + 1 :] += (loop.reshape(-1, loop.shape[2]) @ bounds[step]).reshape(
            -1, *bounds.shape[1:]
        )

    # Past these steps, the start, the noise and the early bounds only force the small-gain loop.
    early = (horizon + steps) // 2
    start = free[steps:].max(axis=0) + responses.tail @ errors.start
    forcing = np.column_stack([start, whole.noise.total, whole.growth.total])
    worst_loop = np.maximum.accumulate(whole.loop.steps[::-1])[::-1] + whole.loop.later
    forcing += np.einsum("kij,kjl->il", worst_loop[steps - early : steps][::-1], bounds[:early])
    # A bound that the loop keeps, and that also covers the late steps, holds for ever.
    forcing += np.maximum(bounds[early:].max(axis=0) - later.amplifier @ forcing, 0.0)
    lasting = np.maximum.accumulate(bounds[::-1])[::-1][: horizon + 1]
    lasting = np.maximum(lasting, later.amplifier @ forcing)
    lasting[:, :, n:] = np.minimum(
        lasting[:, :, n:], np.column_stack([whole.steady, whole.steady_growth])
    )
    return SLACK * bounds[:horizon, :-n], SLACK * lasting[:, :-n]


def narrowed(model: Model, box: Array, effort: float = END_EFFORT) -> Enclosed:
    """The enclosure in a region: its slopes stay, and their radii shrink."""
    whole, region = model.everywhere(), (box[0], box[1])
    axes = [*model.dynamics.curved_axes, *model.output.curved_axes]
    if (box == model.limits.box)[:, axes].all():
        return whole
    near = model.enclose(region, effort, hull_only=True)

    def shrunk(old: Slopes, new: Slopes) -> Slopes:
        radius = SLACK * (abs(new.middle - old.middle) + new.radius)
        return old._replace(radius=np.minimum(old.radius, radius))

    dynamics, output = shrunk(whole.dynamics, near.dynamics), shrunk(whole.output, near.output)
    return whole._replace(region=region, dynamics=dynamics, output=output)


class ReachableTube(Tube):
    """One pair of `gains` serves all regions. Each has a home, a metric and a box."""

    def __init__(
        self,
        model: Model,
        homes: Array,
        metrics: Array,
        boxes: Array,
        moving: Sequence[int],
        gains: tuple[Array, Array],
    ) -> None:
        if any((gain != gain[0]).any() for gain in gains):
            raise CertificateError('the method "reachable" has one pair of gains for all regions')
        self.errors = enclosed_errors(model, model.everywhere(), gains[0][0], gains[1][0])
        law, regions = self.errors.law, [0] * len(homes)
        ending = Ending(
            model, homes, Law(*gains, law.slopes[regions], law.seen[regions]), metrics, moving
        )
        ending.boxes, self.follows_estimate = boxes, not model.has_assumed
        super().__init__(ending)
        self._near, responses = [narrowed(model, box) for box in boxes], Responses(self.errors)
        whole = AllTimeBound(responses, model.everywhere())
        bounds = [AllTimeBound(responses, near) for near in self._near]
        self._allow_for_misses(*np.stack(list(map(AllTimeBound.of_miss, bounds, metrics)), axis=1))
        self.steady_margins = np.array([bound.steady_margins for bound in bounds])
        self.course_margins = whole.steady_margins
        self.constants = self.errors.rates | {"loop_gain": whole.loop_gain}

    @built_once
    def _tables(self, horizon: int) -> tuple[Array, Array]:
        distinct, whole = {id(near): near for near in self._near}, self.model.everywhere()
        tables = {k: tabulate(self.errors, whole, near, horizon) for k, near in distinct.items()}
        stages = tables[id(self._near[0])][0]
        lasting = np.array([tables[id(near)][1] for near in self._near])
        n, size = self.model.n, self.model.n + self.model.m
        stages[0, :size, :n] = np.eye(size, n)
        stages[1:, :, n] += self.model.cast_margins
        lasting[..., n] += self.model.cast_margins
        fixed = np.flatnonzero(self.model.is_fixed)
        stages[:, fixed, fixed] = lasting[:, :, fixed, fixed] = 1.0
        return stages, lasting.reshape(-1, *stages.shape[1:])

    def prover(self, horizon: int) -> Prover:
        return TableProver(*self._tables(horizon), needs_box=True)


class TableProver(Prover):
    """`lasting` holds the table of each region in turn."""

    stages: Stack
    lasting: Stack

    def __init__(self, stages: Array, lasting: Array, needs_box: bool) -> None:
        self.stages, self.lasting, self.needs_box = stages, lasting, needs_box
        self.prove = machine_code(_prove)


@entry
def _prove(prover: TableProver, estimate: Estimate, plan: Plan) -> bool:
    lasting = prover.lasting[plan.course.region * len(plan.points) + plan.steps]
    for row in range(len(plan.lasting)):
        plan.lasting[row] = _look_up(lasting[row], estimate, plan)
        plan.margins[plan.steps, row] = plan.lasting[row]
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
