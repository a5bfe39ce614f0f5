"""The interface that every kind of tube gives to the checker, the planner and the backup."""

import abc

import numpy as np

from ..._native import MachineCode, Matrix, Record
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..endings.ending import Ending
from ..estimation.observer import Observer
from ..model import Model
from ..plan import Plan, Transition


class Prover(Record):
    """Computes one filter's margins.

    Attributes:
        prove: `(prover, estimate, plan) -> bool`. Fills `plan.margins` and `plan.lasting`, or
            gives False. They hold for as long as the plan, with them, keeps its limits.
        needs_box: Whether they rest on slopes over the box, so that the plan must lie in it too.
        hands_over_early: Whether the ending's enclosure may serve before a plan's last step.
        has_free_start: Whether a plan may start off the estimate, with the feedback `start_gain`.
    """

    prove: MachineCode
    needs_box: bool
    hands_over_early: bool
    has_free_start: bool
    start_gain: Matrix


class Tube(Shared, abc.ABC):
    """Bounds how far the true state and input can stray from a plan under the backup law.

    The backup law is `u = planned input + K (estimate - planned state)`, with the estimate from
    the tube's own observer.

    Attributes:
        feedback_gains: `K` for each region of the ending, and `observer_gains` likewise.
        steady_margins: For each region, the margin on each row once the start is forgotten.
        course_margins: What they grow to along a long plan; only a guide, if the tube is local.
        constants: The proved rates and gains, by name.
        start_metric: If a plan may start at an offset from the estimate, the metric of the offset.
        observer: The paper's observer, if the tube is built on one.
        is_local: Whether plans carry their own gains, and the margins depend on their course.
    """

    steady_margins: Array
    course_margins: Array
    constants: dict[str, float]
    start_metric: Array | None = None
    observer: Observer | None = None
    is_local = False

    def __init__(self, ending: Ending, feedback_gains: Array, observer_gains: Array) -> None:
        self.model: Model = ending.model
        self.ending = ending
        self.feedback_gains, self.observer_gains = feedback_gains, observer_gains

    @abc.abstractmethod
    def prover(self, horizon: int) -> Prover: ...

    def feedback(self, plan: Plan, step: int) -> Array:
        return np.asarray(self.feedback_gains[plan.region])

    def carry(self, plan: Plan, step: int) -> Array | None:
        """`S`, by which the law counts a rounding error as repaid; None if it rounds nothing."""
        return None

    @abc.abstractmethod
    def observe(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        """One step of the observer that the margins assume.

        `points` are the nominal points before and after it. `deviation` and the result are the
        estimate less the nominal state.
        """
