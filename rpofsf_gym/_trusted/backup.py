"""Following an accepted plan, and then the terminal law, with no solver."""

import numpy as np

from .._support.kernel import Evaluator
from .._support.validation import Array
from .checker import AcceptedPlan
from .tubes.tube import Transition, Tube


class Backup:
    """The policy that the checker accepted: tube feedback on the plan's own observer.

    The filter's estimator may jump as it learns more; the margins do not cover that, so the plan
    keeps to the observer that they were proved for.
    """

    def __init__(self, tube: Tube, plan: AcceptedPlan) -> None:
        self._tube, self._points, self._handover = tube, plan.points, plan.handover
        self._margins = plan.margins[:-1].reshape(len(plan.points), -1)
        self._point = plan.points[0]
        self.estimate = plan.estimate[: tube.model.n]
        self.step = 0

    @property
    def has_ended(self) -> bool:
        return self.step >= len(self._points) - 1

    def action(self, estimate: Array) -> Array:
        n = self._tube.model.n
        return np.asarray(self._point[n:] + self._tube.feedback_gain @ (estimate - self._point[:n]))

    def advance(self, transition: Transition) -> None:
        start = len(self._points) if self.step >= self._handover else self.step
        self.estimate = self._tube.advance(
            self.estimate, transition, self._points[start:], self._margins[start:]
        )
        if self.has_ended:
            state = Evaluator(self._tube.model.dynamics.value)(self._point)
            self._point = np.concatenate([state, self._tube.terminal.law(state)])
        else:
            self._point = self._points[self.step + 1]
        self.step += 1
