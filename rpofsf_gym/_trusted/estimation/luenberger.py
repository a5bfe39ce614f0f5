"""The paper's Luenberger-like observer, with its offline and online error bounds.

Its constants are proved for an estimate and a state inside the bounds. So an estimate that crosses
a bound is projected back, which brings it no further from any state inside.
"""

from typing import NamedTuple

import numpy as np

from ..._support.validation import Array, Box
from ..model import SLACK
from .base import Estimator
from .observer import Observer
from .set_membership import SetEstimator

_SWEEPS = 30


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
        self.observer, self._first_cut = observer, SetEstimator(self.model)
        self._dynamics, self._output = self.model.dynamics.value.at, self.model.output.value.at
        self._sensor_box = abs(observer.sensor).sum(axis=1)
        self.current = Candidate(np.zeros(self.model.n), np.inf, "prior")

    def reset(self, prior: Box) -> None:
        first_cut = self._first_cut
        first_cut.measurement[:] = self.newest[:] = self.measurement
        first_cut.reset(prior)
        self.fault, self.contradicted = first_cut.fault, first_cut.contradicted
        centre, radius = first_cut.estimate.centre.copy(), first_cut.estimate.radius
        bound = SLACK * float(radius @ self.observer.magnitudes @ radius) ** 0.5
        self._adopt(Candidate(centre, bound, "prior"), known_safe=False, radius=radius)

    def update(self, known_safe: bool) -> None:
        self.earlier[:], self.newest[:] = self.newest, self.measurement
        with np.errstate(over="ignore", invalid="ignore"):
            best = min(self._candidates(), key=lambda candidate: candidate.bound)
        if not np.isfinite(best.centre).all():
            self.leave_domain()
            best = best._replace(centre=np.mean(self.model.system.state_bounds, axis=0))
        elif known_safe and not self._in_domain(best.centre):
            best = self._projected(best)
        self._adopt(best, known_safe, self.observer.extent * best.bound)

    def _projected(self, candidate: Candidate) -> Candidate:
        """Move the centre `c` to a point `q` inside the bounds. With `P` the metric's square,

            |x - q|^2 = |x - c|^2 - |q - c|^2 + 2 (x - q)' P (c - q)

        for any `q`. The last term is at most zero for the exact projection, and is bounded here.
        """
        (low, high), (centre, bound, source) = self.model.system.state_bounds, candidate
        square, inside = self.observer.metric.T @ self.observer.metric, centre.clip(low, high)
        for i in np.tile(np.arange(len(centre)), _SWEEPS):
            wanted = inside[i] + square[i] @ (centre - inside) / square[i, i]
            inside[i] = min(max(wanted, low[i]), high[i])
        pull, reach = square @ (centre - inside), self.observer.extent * bound
        ends = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
        crossed = np.maximum(*((end - inside) * pull for end in ends)).sum()
        squared = SLACK * bound**2 - (centre - inside) @ pull + 2 * max(crossed, 0.0)
        return Candidate(inside, SLACK * float(max(squared, 1e-9 * bound**2)) ** 0.5, source)

    def _candidates(self) -> list[Candidate]:
        """The offline bound comes first, so that it wins ties."""
        observer, (centre, bound, _) = self.observer, self.current
        measurement, action, _ = self.transition
        prediction = self._dynamics(centre, action)
        if not self.estimate.is_measured:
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
        estimate, arrived = self.estimate, np.isfinite(self.newest)
        estimate.centre[:], estimate.radius[:], estimate.error_bound = centre, radius, bound
        estimate.is_measured, estimate.known_safe = bool(arrived.all()), known_safe
        if self.fault is not None:
            return
        # Without a certified action, only the enclosure says that the state is inside its bounds.
        if not known_safe and not self._in_domain(centre, radius):
            self.leave_domain()
            return
        allowed = self.observer.output_reach * bound + self._sensor_box
        excess = np.where(arrived, abs(self.newest - self._output(centre)) - allowed, 0.0)
        if (excess > 0).any():
            self.contradict(excess, allowed)

    def _in_domain(self, centre: Array, radius: Array | float = 0.0) -> bool:
        low, high = self.model.system.state_bounds
        return bool(((centre - radius >= low) & (centre + radius <= high)).all())
