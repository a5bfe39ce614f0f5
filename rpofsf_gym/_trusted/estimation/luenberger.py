"""The paper's Luenberger-like observer, with its offline and online error bounds."""

from typing import NamedTuple

import numpy as np

from ..._support.kernel import Evaluator
from ..._support.validation import Array, Box
from .base import Estimator
from .observer import Observer
from .set_membership import SetEstimator


class Candidate(NamedTuple):
    """An estimate, a bound on its error `V_o`, and the name of that bound."""

    centre: Array
    bound: float
    source: str


class LuenbergerEstimator(Estimator):
    """As in the paper, the estimate uses measurements up to the last step only.

    Attributes:
        current: The estimate, with the name of the bound that won.
    """

    def __init__(self, observer: Observer) -> None:
        super().__init__(observer.model)
        self.observer = observer
        self._dynamics = Evaluator(self.model.dynamics.value)
        self._output = Evaluator(self.model.output.value)
        self._first_cut = SetEstimator(self.model)
        self._sensor_box = self.model.measurement_box
        self.current = Candidate(np.zeros(self.model.n), np.inf, "prior")

    def reset(self, prior: Box, measurement: Array) -> None:
        n = self.model.n
        self._first_cut.reset(prior, measurement)
        self.fault, self.contradicted = self._first_cut.fault, self._first_cut.contradicted
        self.transition.next_measurement[:] = measurement
        centre, radius = self._first_cut.estimate[: 2 * n].reshape(2, n).copy()
        first = Candidate(centre, float(self.observer.box_bound(radius)), "prior")
        self._adopt(first, known_safe=False, radius=radius)

    def _advance(self, known_safe: bool) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            best = min(self._candidates(), key=lambda candidate: candidate.bound)
        if not np.isfinite(best.centre).all():
            self.leave_domain()
            best = best._replace(centre=np.mean(self.model.system.state_bounds, axis=0))
        self._adopt(best, known_safe, self.observer.extent * best.bound)

    def _candidates(self) -> list[Candidate]:
        """The offline bound comes first, so that it wins ties."""
        observer, (centre, bound, _) = self.observer, self.current
        measurement, action, _ = self.transition
        prediction = self._dynamics(np.concatenate([centre, action]))
        if self.dropout:
            blind = observer.blind_rate * bound + observer.blind_noise
            return [Candidate(prediction, blind, "dropout")]
        innovation = measurement - self._output(centre)
        corrected = prediction + observer.gain @ innovation
        mismatch = observer.metric @ (observer.detectability_gain - observer.gain) @ innovation
        online = observer.detectability_rate * bound + observer.detectability_noise.largest(
            mismatch
        )
        return [
            Candidate(corrected, observer.rate * bound + observer.noise, "offline"),
            Candidate(corrected, online, "online"),
        ]

    def _adopt(self, candidate: Candidate, known_safe: bool, radius: Array) -> None:
        centre, bound, _ = self.current = candidate
        measurement = self.transition.next_measurement
        arrived = np.isfinite(measurement)
        self.dropout = not arrived.all()
        self.estimate[:] = *centre, *radius, bound, not self.dropout, known_safe
        if self.fault is not None:
            return
        if not self._in_domain(centre, 0.0 if known_safe else radius):
            self.leave_domain()
            return
        allowed = self.observer.output_reach * bound + self._sensor_box
        excess = np.where(arrived, abs(measurement - self._output(centre)) - allowed, 0.0)
        if (excess > 0).any():
            output = int(np.argmax(excess / allowed))
            self._contradict(output, float(excess[output]))

    def _in_domain(self, centre: Array, radius: Array | float = 0.0) -> bool:
        low, high = self.model.system.state_bounds
        return bool(((centre - radius >= low) & (centre + radius <= high)).all())
