"""The interface that every kind of tube gives to the checker, the planner and the backup."""

import abc

import numpy as np

from ..._native import MachineCode, Record, machine_code
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..backup import Backup, observe
from ..ending import Ending
from ..estimation.observer import Observer
from ..plan import Plan


class Prover(Record):
    """Computes one filter's margins.

    Attributes:
        prove: `(prover, estimate, plan) -> bool`. Fills `plan.margins` and `plan.lasting`, or
            gives False. They hold for as long as the plan, with them, keeps its limits.
        needs_box: Whether they rest on slopes over the box, so that the plan must lie in it too.
        has_free_start: Whether a plan may start off the estimate.
    """

    prove: MachineCode
    needs_box: bool
    has_free_start: bool


class Tube(Shared, abc.ABC):
    """Bounds how far the true state and input can stray from a plan under the backup law.

    Attributes:
        feedback_gains: `K` where each region's course starts, and `observer_gains` likewise.
        steady_margins: For each region, the margin on each row once the start is forgotten.
        course_margins: What they grow to along a long plan; only a guide, if the tube is local.
        constants: The proved rates and gains, by name.
        start_metric: If a plan may start at an offset from the estimate, the metric of the offset.
        observer: The paper's observer, if the tube is built on one.
        is_local: Whether plans carry their own gains, and the margins depend on their course.
        follows_estimate: Whether the backup's observer evaluates the model at its estimate.
    """

    steady_margins: Array
    course_margins: Array
    constants: dict[str, float]
    start_metric: Array | None = None
    observer: Observer | None = None
    is_local = follows_estimate = False

    def __init__(self, ending: Ending) -> None:
        self.model, self.ending = ending.model, ending
        self.feedback_gains = ending.law.feedback[ending.entries]
        self.observer_gains = ending.law.observer[ending.entries]

    @abc.abstractmethod
    def prover(self, horizon: int) -> Prover: ...

    def backup(self, plan: Plan) -> Backup:
        """The policy that the margins are proved for."""
        return Backup(self.ending, plan, machine_code(observe), self.follows_estimate)

    def _allow_for_misses(self, of_miss: Array, of_leak: Array) -> None:
        """From what a miss and a leak of unit radius add to each row, in each region."""
        self.ending.reaches = of_miss + 1e-12 * self.model.limits.scale
        self.ending.persistences = np.max(of_leak / self.ending.reaches, axis=1)
