"""What all estimators share."""

import abc

import numpy as np

from ..._support.validation import Array, Box
from ..model import Model
from ..tubes.tube import Transition, blank_estimate


class Estimator(abc.ABC):
    """Keeps `estimate` up to date, in place.

    Attributes:
        estimate: The vector that tubes read; see `_proof.tube`.
        transition: The latest step, in buffers that are reused.
        fault: Why the set can no longer be trusted, until the next reset; None while it can.
        contradicted: Whether that fault is a measurement that the model rules out.
        dropout: Whether part of the latest measurement was missing.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.estimate = blank_estimate(model.n)
        self.transition = Transition(np.zeros(model.p), np.zeros(model.m), np.zeros(model.p))
        self.fault: str | None = None
        self.contradicted = self.dropout = False

    @abc.abstractmethod
    def reset(self, prior: Box, measurement: Array) -> None: ...

    @abc.abstractmethod
    def _advance(self, known_safe: bool) -> None: ...

    def update(self, action: list[float], measurement: Array, known_safe: bool) -> None:
        """Take in a step. `known_safe` says that the action was certified."""
        earlier, applied, newest = self.transition
        earlier[...] = newest
        applied[...] = action
        newest[...] = measurement
        self._advance(known_safe)

    def enclosure(self) -> Box:
        n = self.model.n
        if self.fault is not None:
            return np.full(n, -np.inf), np.full(n, np.inf)
        centre, radius = self.estimate[:n], self.estimate[n : 2 * n]
        return centre - radius, centre + radius

    def _contradict(self, output: int, excess: float) -> None:
        if self.fault is not None:
            return
        reading = self.transition.next_measurement[output]
        self.contradicted = True
        self.fault = (
            f"output y[{output}] = {reading:.6g} contradicts the declared model, noise bounds and "
            f"initial state: it is {excess:.3g} beyond what they allow"
        )

    def leave_domain(self) -> None:
        self.fault = self.fault or (
            "the state or the input may be outside its bounds, where nothing is proved"
        )
