"""The local tube of plans that end at a goal that rests or moves steadily, on a `budget`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._choices.motion import input_following
from ..._choices.samples import column_sizes, row_tolerances
from ..._choices.unknowns import UsualPush, usual_push, usual_unknown
from ..._native import machine_code
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..ending import Ending, inverse_metric, set_motion
from ..model import Model
from ..plan import Estimate, Law, Plan
from .budget import Budget
from .frames import Frame
from .lasting import LastingBounds, Samples, sampled
from .local import TANGENT_REACH, LocalTube
from .responses import Effects, LinearErrors, Responses

# Errors that grow until the episode ends are sampled at least this often.
_PARTS_OF_AN_EPISODE = 16


class HomeSlopes(NamedTuple):
    """The slopes near a home, without those of the assumed states.

    Attributes:
        step: `[A, B]`, and `seen` `C`.
        framed: Those of `[frame.rows @ f; h]` in `(x, u)`.
        push: About what the assumed states add there, and `remainder` what the slopes miss. These
            two only guide choices.
    """

    step: Array
    seen: Array
    framed: Array
    push: UsualPush
    remainder: Array


def slopes_at(model: Model, frame: Frame, home: Array, widths: Array, counts: Array) -> HomeSlopes:
    """Within `widths` of the home, and with the parameters' range cut into `counts`."""
    n, is_own = model.n, 1 - model.is_assumed
    widths = np.append(np.where(model.is_assumed, model.unknown / counts, widths[:n]), widths[n:])
    widths = np.maximum(widths, TANGENT_REACH * model.limits.half_width)
    dynamics, output = frame.subdivisions()
    step, reading = dynamics.at(home, widths), output.at(home[:n], widths[:n])
    remainder = np.append(step.remainder * is_own, reading.remainder)
    if not np.isfinite(remainder).all():
        raise CertificateError("the model may be undefined near an equilibrium")
    own = frame.directions @ step.slope * np.outer(is_own, np.append(is_own, [1] * model.m))
    seen = reading.slope * is_own
    framed = np.vstack([frame.rows @ own, np.pad(seen, [(0, 0), (0, model.m)])])
    effects = np.vstack([step.slope[:, :n] * is_own[:, None], reading.slope])
    push = usual_push(effects, model.unknown, model.is_fixed)
    return HomeSlopes(own, seen, framed, push, remainder)


class PushedErrors:
    """The responses around one home, for a plant with these slopes.

    Attributes:
        noise: The effects of the declared noise, with the allowances for rounding.
        pushes: Those of a unit push on each row of `[frame.rows @ f; h]`, with their signs.
    """

    def __init__(self, frame: Frame, errors: LinearErrors, decayed: float = 1e-6) -> None:
        self.errors, model = errors, errors.model
        self.responses = Responses(errors, 1, decayed, model.episode_steps)
        allowed = errors.on_state * model.allowance, errors.on_reading * model.reading_rounding
        generators = np.dstack([errors.noise, *allowed])
        self.noise: Effects = self.responses.to_steady(generators).of(np.ones(generators.shape[2]))
        self.pushes = self.responses.to_steady(
            np.dstack([errors.on_state @ frame.directions, errors.on_reading])
        )

    def added_by(self, push: UsualPush) -> Array:
        """About what a push has added to each row by each step."""
        steady = np.cumsum(self.pushes.steps @ push.steady, axis=0)
        return np.asarray(abs(steady).sum(axis=2) + self.pushes.of(push.varying).added)

    def samples(self, push: UsualPush) -> tuple[Samples, Array]:
        """For the constraint rows; and about their steady margins under this push."""
        model, responses, pushes = self.errors.model, self.responses, self.pushes
        steady_count, rows = pushes.later.shape[1] * model.is_fixed.any(), len(model.limits.rows)
        steady = (np.cumsum(pushes.steps, axis=0) - pushes.steps)[:, :, :steady_count]
        courses = np.dstack([responses.free[0], steady, pushes.added, self.noise.added])
        # One more sample, with the tails, covers every step after the responses.
        ever = [0 * responses.tail, pushes.steps.sum(axis=0)[:, :steady_count], pushes.total]
        courses = np.concatenate([courses, [np.column_stack([*ever, self.noise.total])]])[:, :rows]
        courses[:, :, -1] += model.cast_margins
        tails = np.hstack([responses.tail, pushes.later[:, :steady_count]])
        signed, usual = tails.shape[1], self.noise.total + self.added_by(push).max(axis=0)
        tails = np.pad(tails, [(0, 0), (0, courses.shape[2] - signed)])
        least = np.append(model.process_box, model.measurement_box)
        sizes = column_sizes(usual, model.n, model.carried, push, least, steady_count)
        usual = usual[:rows] + model.cast_margins
        parts = _PARTS_OF_AN_EPISODE if responses.is_cut else 1
        return sampled(courses, tails, signed, sizes, row_tolerances(usual), parts), usual


class SteadyDesign(NamedTuple):
    """What the search proposes, with a first axis over the regions.

    Attributes:
        metrics: In which a plan's miss of its goal is measured.
        widths: Around each home, on which the model's slopes are taken.
    """

    homes: Array
    feedback: Array
    observer: Array
    metrics: Array
    widths: Array


class SteadyTube(LocalTube):
    """`frames` are those along plans and in the ending."""

    def __init__(
        self,
        model: Model,
        design: SteadyDesign,
        moving: Sequence[int],
        frames: tuple[Frame, Frame],
        cell_counts: Array,
    ) -> None:
        self.ending_frame, self._cells = frames[1], model.cell_middles(cell_counts)
        believed = [
            slopes_at(model, frames[1], home, widths, cell_counts)
            for home, widths in zip(design.homes, design.widths, strict=True)
        ]
        steps, seen = (np.array([each[k] for each in believed]) for k in (0, 1))
        law = Law(design.feedback, design.observer, steps, seen)
        is_finite = model.episode_steps < np.inf
        ending = Ending(model, design.homes, law, design.metrics, moving, is_finite)
        if is_finite:
            half = model.limits.half_width
            ending.following = np.array([input_following(step, moving, half) for step in steps])
        super().__init__(ending, frames[0], cell_counts)
        parts = [
            self._part(region, design.widths[region], cell)
            for region in range(len(design.homes))
            for cell in self._cells
        ]
        samples, usual, slopes, *misses = zip(*parts, strict=True)
        self._bounds = LastingBounds(samples)
        self._usual, self._slopes = np.array(usual), np.array(slopes)
        by_region = np.reshape(misses, (2, len(design.homes), len(self._cells), -1))
        self._allow_for_misses(*by_region.max(axis=2))
        self.steady_margins = self._margins_at_rest()
        self.course_margins = self.steady_margins[0]
        self.constants = self._errors(0, believed[0]).rates

    def _errors(self, region: int, slopes: HomeSlopes) -> LinearErrors:
        law, one = self.ending.law, slice(region, region + 1)
        own = Law(law.feedback[one], law.observer[one], law.slopes[one], law.seen[one])
        return LinearErrors(self.model, own, slopes.step[None], slopes.seen[None])

    def _part(
        self, region: int, widths: Array, cell: Array
    ) -> tuple[Samples, Array, Array, Array, Array]:
        model, home, n = self.model, self.ending.homes[region].copy(), self.model.n
        home[:n] = np.where(model.is_fixed, cell, home[:n]) if len(self._cells) > 1 else home[:n]
        slopes = slopes_at(model, self.ending_frame, home, widths, self.cell_counts)
        errors = PushedErrors(self.ending_frame, self._errors(region, slopes))
        push = slopes.push._replace(varying=slopes.push.varying + slopes.remainder)
        metric, half_width = self.ending.metrics[region], model.limits.half_width[:n]
        ball = inverse_metric("terminal metric", metric, half_width) * (
            1 - model.is_assumed[:, None]
        )
        of_miss, of_leak = errors.responses.of_miss(ball)
        samples, usual = errors.samples(push)
        # The parameters may be known better than that, so the budget starts from less.
        usual = errors.noise.total[:-n] + model.cast_margins if model.is_fixed.any() else usual
        return samples, usual, slopes.framed, of_miss[:-n], of_leak[:-n]

    def closure(self, columns: int) -> Budget:
        parts = self._cells, self._slopes, self._usual
        return Budget(self.ending, self._bounds, self.ending_frame, *parts, columns)

    def resting_plan(self, region: int, steps: int = 1) -> tuple[Estimate, Plan]:
        """At a home, from an exact estimate of all but the assumed states. It has no margins."""
        model, home = self.model, self.ending.homes[region]
        estimate, plan = Estimate(model.n), Plan(model, steps, True)
        offset = (home - np.mean(model.domain, axis=0))[: model.n]
        estimate.centre[:], estimate.radius[:] = (
            home[: model.n],
            usual_unknown(model.unknown, offset),
        )
        plan.steps, plan.course.region = steps, region
        plan.points[:] = plan.course.goal[:] = home
        plan.law.feedback[:] = self.feedback_gains[region]
        plan.law.observer[:] = self.observer_gains[region]
        machine_code(set_motion)(self.ending, plan.course)
        plan.course.leak[:] = 0.0
        plan.points += np.outer(np.arange(-steps, 1), plan.course.motion)
        return estimate, plan

    def _margins_at_rest(self) -> Array:
        prover, found = self.prover(1), []
        for region in range(len(self.ending.homes)):
            estimate, plan = self.resting_plan(region)
            is_proved = prover.prove(prover, estimate, plan)
            found.append(plan.lasting if is_proved else np.full_like(plan.lasting, np.inf))
        return np.array(found)
