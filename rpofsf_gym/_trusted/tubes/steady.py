"""The local tube of plans that end on a steady course: `joint`, with the slopes at a home."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._choices.unknowns import UsualPush, usual_push
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..endings.equilibria import inverse_metric
from ..endings.steady import CourseDesign, SteadyCourses
from ..intervals.expansion import Expansion
from ..model import SLACK, Enclosed, Model
from ..plan import Plan, Transition
from .budget import Budget
from .frames import Frame
from .joint import AllTimeBound, JointErrors
from .lasting import sampled
from .local import LocalProver, LocalTube


class HomeSlopes(NamedTuple):
    """The slopes at a home. Any would do, since the budget pays for what they miss.

    Attributes:
        enclosed: As `joint` takes them.
        framed: Those of `[frame.rows @ f; h]` in `(x, u)`.
        push: About what the assumed states add there, and `remainder` what the slopes miss on
            their widths. These two only guide choices.
    """

    enclosed: Enclosed
    framed: Array
    push: UsualPush
    remainder: Array


def slopes_at_home(model: Model, frame: Frame, home: Array, widths: Array) -> HomeSlopes:
    n, is_own = model.n, 1 - model.is_assumed
    widths = np.append(np.where(model.is_assumed, model.unknown, widths[:n]), widths[n:])
    step = Expansion(frame.dynamics).at(home, widths)
    reading = Expansion(frame.output).at(home[:n], widths[:n])
    remainder = np.append(step.remainder, reading.remainder)
    if not np.isfinite(remainder).all():
        raise CertificateError("the model may be undefined near an equilibrium")
    # Only its allowances for rounding are used.
    hull = model.enclose((home, home), 0.0, True, np.array([home[:n], home[:n]]))
    enclosed = model.with_slopes(hull, frame.directions @ step.slope, reading.slope, 0 * remainder)
    # The observer gets the action as cast, times these slopes, which may exceed the home's own.
    cast = abs(enclosed.dynamics.middle[:, n:]) @ model.cast_margins[n : n + model.m]
    enclosed = enclosed._replace(process_rounding=enclosed.process_rounding + cast)
    seen = np.pad(enclosed.output.middle, [(0, 0), (0, model.m)])
    effects = np.vstack([step.slope[:, :n] * is_own[:, None], reading.slope])
    offset = (home - np.mean(model.domain, axis=0))[:n]
    push = usual_push(effects, model.unknown, offset, model.is_fixed)
    framed = np.vstack([frame.rows @ enclosed.dynamics.middle, seen])
    return HomeSlopes(enclosed, framed, push, remainder)


def reach_of_miss(bound: AllTimeBound, metric: Array) -> Array:
    """The most that `|metric @ miss| <= 1` ever adds to each row. It moves `d`, and not `e`."""
    model, n = bound.model, bound.model.n
    onto_states = inverse_metric("terminal metric", metric, model.limits.half_width[:n])
    onto_states = onto_states * (1 - model.is_assumed[:, None])
    early = np.linalg.norm(bound.responses[:, :-n, :n] @ onto_states, axis=2).max(axis=0)
    late = bound.tail[:-n, :n] @ np.linalg.norm(onto_states, axis=1)
    return np.asarray(SLACK * np.maximum(early, late) + 1e-12 * model.limits.scale)


class SteadyTube(LocalTube):
    """`frame` is for the ending. Plans have the same rows, to the model's own order."""

    ending: SteadyCourses

    def __init__(
        self,
        model: Model,
        frame: Frame,
        designs: Sequence[CourseDesign],
        moving: Sequence[int],
        feedback_gains: Array,
        observer_gains: Array,
    ) -> None:
        homes = [slopes_at_home(model, frame, each.equilibrium, each.widths) for each in designs]
        self.errors = [
            JointErrors(model, home.enclosed, feedback, observer, home.enclosed, frame.directions)
            for home, feedback, observer in zip(homes, feedback_gains, observer_gains, strict=True)
        ]
        self.bounds = bounds = [AllTimeBound(errors) for errors in self.errors]
        reaches = [reach_of_miss(b, each.metric) for b, each in zip(bounds, designs, strict=True)]
        ending = SteadyCourses(model, designs, np.array(reaches), moving)
        super().__init__(ending, feedback_gains, observer_gains)
        self.frame, self._ending_frame = Frame(model, frame.rows, model.order), frame
        self._slopes = np.array([home.framed for home in homes])
        self.carries = np.array([errors.carry for errors in self.errors])

        usual = [home.push._replace(varying=home.push.varying + home.remainder) for home in homes]
        self.lasting = sampled(bounds, usual, model.cells(np.ones(model.n)))
        self.steady_margins = np.array(
            [b.steady_margins + b.pushed(p)[: -model.n] for b, p in zip(bounds, usual, strict=True)]
        )
        self.course_margins = self.steady_margins[0]
        self.constants = {k: v for k, v in bounds[0].constants.items() if k != "loop_gain"}

    def prover(self, horizon: int) -> LocalProver:
        prover = super().prover(horizon)
        prover.budget = Budget(
            self.ending, self.lasting, self._ending_frame, self._slopes, self.steady_margins
        )
        prover.has_budget = True
        return prover

    def observe_later(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        return self.errors[plan.region].observe(points, deviation, transition, plan.shift)
