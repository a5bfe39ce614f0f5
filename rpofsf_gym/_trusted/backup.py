"""Following an accepted plan, and then its ending, with no solver."""

from typing import cast

import numpy as np

from .._native import Indices
from .._support.validation import Array, Box
from .model import Model
from .plan import Plan, Transition
from .tubes.tube import Tube


class Backup:
    """The policy that the checker accepted: tube feedback on the plan's own observer.

    The filter's estimator may jump as it learns more; the margins do not cover that, so the plan
    keeps to the observer that they were proved for. The plan must not change meanwhile.

    Attributes:
        covered: How far a moving ending has gone, as a share of the distance that the plan was
            proved for. Beyond 1, rounding may be larger than the proof allows.
    """

    def __init__(self, tube: Tube, plan: Plan) -> None:
        self._tube, self._plan, self._n = tube, plan, tube.model.n
        self._point, self._deviation = plan.points[0], plan.start - plan.points[0, : self._n]
        self.step, self.covered = 0, 0.0
        self._carried, self._owed = np.zeros(tube.model.m), cast(Array | None, None)

    @property
    def has_ended(self) -> bool:
        return self.step >= self._plan.steps

    def action(self, estimate: Array | None = None) -> Array:
        """The backup's input; without the guarantee, the same law on another estimate."""
        model, deviation = self._tube.model, self._deviation
        if estimate is not None:
            deviation = wrapped(estimate - self._point[: self._n], model.is_angle)
        carry = self._tube.carry(self._plan, self.step) if model.rounding and self.step else None
        if carry is not None:
            deviation = deviation + carry @ self._carried
        law = self._point[self._n :] + self._tube.feedback(self._plan, self.step) @ deviation
        if carry is None or model.rounding is None:
            self._owed = None
            return np.asarray(law)
        # The margins keep a certified law inside these bounds.
        self._owed = np.nan_to_num(law).clip(*model.rounding.bounds) + self._carried
        return model.rounding.action(self._owed, self.step)

    def advance(self, transition: Transition) -> None:
        """Take in a step, on which the plant received the last `action`."""
        tube, plan, model = self._tube, self._plan, self._tube.model
        self._carried = np.zeros(model.m) if self._owed is None else self._owed - transition.action
        if self.step + 1 < plan.steps:
            following = reached = plan.points[self.step + 1]
        else:
            later = self.step + 1 - plan.steps
            following, self.covered = tube.ending.next_point(plan, self._point, later)
            reached = following if later else plan.points[plan.steps]
        # The margins keep the true angles within less than half a turn of the plan's.
        planned = model.output.value.at(reached[: self._n])
        reading = planned + wrapped(transition.next_measurement - planned, model.is_wrapped)
        transition = transition._replace(next_measurement=np.where(model.is_dropped, 0.0, reading))
        points = np.array([self._point, reached])
        self._deviation = tube.observe(plan, self.step, points, self._deviation, transition)
        # An ending need not begin just where the plan stops.
        self._deviation += (reached - following)[: self._n] * (1 - model.is_assumed)
        self._point, self.step = following, self.step + 1


def receivable_bounds(model: Model, rounds_action: bool) -> Box:
    """The input bounds, moved inward to numbers that the plant's dtype holds exactly."""
    least, most = model.system.input_bounds
    # A cast may round a bound outward: float32(0.1) > 0.1.
    low, high = (end.astype(np.float32 if rounds_action else float) for end in (least, most))
    low = np.where(low < least, np.nextafter(low, high), low)
    high = np.where(high > most, np.nextafter(high, low), high)
    return low.astype(float), high.astype(float)


def wrapped(values: Array, is_angle: Indices) -> Array:
    """`values`, with whole turns taken off the angles."""
    turns = np.where(is_angle, np.rint(values / (2 * np.pi)), 0.0)
    return np.asarray(values - 2 * np.pi * turns)
