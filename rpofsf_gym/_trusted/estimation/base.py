"""What all estimators share."""

import abc
from typing import Self

import numpy as np

from ..._native import Record, Vector
from ..._support.validation import Array, Box
from ..model import Model
from ..plan import Estimate, Transition


class Estimator(Record, abc.ABC):
    """Keeps `estimate` up to date, in place.

    Attributes:
        action: The latest one, and `measurement` the one after it. The caller writes both.
        newest: The measurement that was taken in last, and `earlier` the one before it.
        fault: Why the set can no longer be trusted, until the next reset; None while it can.
        contradicted: Whether that fault is a measurement that the model rules out.
    """

    model: Model
    estimate: Estimate
    action: Vector
    measurement: Vector
    newest: Vector
    earlier: Vector

    def __init__(self, model: Model) -> None:
        self.model, self.estimate, self.action = model, Estimate(model.n), np.zeros(model.m)
        self.measurement, self.newest, self.earlier = (np.zeros(model.p) for _ in range(3))
        self.fault: str | None = None
        self.contradicted = False

    @property
    def transition(self) -> Transition:
        return Transition(self.earlier, self.action, self.newest)

    @abc.abstractmethod
    def reset(self, prior: Box) -> None:
        """Start from a box that holds the state, and from `measurement`."""

    @abc.abstractmethod
    def update(self, known_safe: bool) -> None:
        """Take in `action` and `measurement`. `known_safe` says that the action was certified."""

    def foresee(self, signals: Array) -> None:
        """Rows `low` and `high` of the states that stand for signals, at the next measurement. An
        estimator may leave that aside, and allow for their whole range."""

    def become(self, other: Self) -> None:
        """Take over all that another knows, which has no fault. Only one that foresees need."""
        raise NotImplementedError

    def enclosure(self) -> Box:
        centre, radius = self.estimate.centre, self.estimate.radius
        if self.fault is not None:
            return np.full(centre.size, -np.inf), np.full(centre.size, np.inf)
        return centre - radius, centre + radius

    def contradict(self, excess: Array, allowed: Array) -> None:
        """Name the output whose reading lies furthest beyond what the model allows."""
        if self.fault is None:
            output, self.contradicted = int(np.argmax(np.nan_to_num(excess / allowed))), True
            self.fault = (
                f"output y[{output}] = {self.newest[output]:.6g} contradicts the declared model, "
                f"noise bounds and initial state: it is {excess[output]:.3g} beyond what they allow"
            )

    def leave_domain(self) -> None:
        self.fault = self.fault or (
            "the state or the input may be outside its bounds, where nothing is proved"
        )
