"""The proved constants of the paper's observer."""

import dataclasses
import itertools

import casadi as ca
import numpy as np

from ..._support.errors import CertificateError
from ..._support.kernel import Shared
from ..._support.validation import Array
from ..model import SLACK, Model, with_box
from ..terminal import inverse_metric

_MOST_ENUMERATED = 10


@dataclasses.dataclass(frozen=True)
class ObserverDesign:
    """`V_o = |metric @ (x - estimate)|`, the observer's gain, and the gain of the i-IOSS bound."""

    metric: Array
    gain: Array
    detectability_gain: Array


class NoiseImage:
    """The largest norm of `generators @ w + shift` for `w` in the unit box."""

    def __init__(self, generators: Array) -> None:
        count = generators.shape[1]
        self._corners, self._radius = np.zeros((1, len(generators))), 0.0
        if count <= _MOST_ENUMERATED:
            self._corners = np.array(list(itertools.product((-1, 1), repeat=count))) @ generators.T
        else:
            self._radius = float(np.sqrt(abs(generators.T @ generators).sum()))

    def largest(self, shift: Array | float = 0.0) -> float:
        squares = np.square(self._corners + shift).sum(axis=1)
        return SLACK * (float(squares.max()) ** 0.5 + self._radius)


class Observer(Shared):
    """Proves the constants of the Luenberger-like observer and of the i-IOSS bound.

    With `e` a bound on `V_o`, the next one is `rate * e + noise`, or after a dropout
    `blind_rate * e + blind_noise`. For any trajectory `z+ = f(z, u) + push`, a bound `e` on its
    distance from the state grows to `detectability_rate * e + detectability_noise.largest(q)`,
    with `q = metric @ (detectability_gain @ (y - h(z)) - push)`.
    """

    def __init__(self, model: Model, design: ObserverDesign) -> None:
        self.model, self.metric, self.gain = model, design.metric, design.gain
        self.detectability_gain = design.detectability_gain
        self.inverse = inverse_metric(
            "observer metric", self.metric, model.limits.half_width[: model.n]
        )
        self.extent = SLACK * np.linalg.norm(self.inverse, axis=1)
        self._process = with_box(model.process_noise, model.process_rounding)
        self.sensor = with_box(model.measurement_noise, model.measurement_rounding)
        self.rate, noise = self._step_bound(self.gain)
        self.detectability_rate, self.detectability_noise = self._step_bound(
            self.detectability_gain
        )
        self.blind_rate, blind_noise = self._step_bound(np.zeros_like(self.gain))
        self.noise, self.blind_noise = noise.largest(), blind_noise.largest()
        if not self.rate < 1:
            raise CertificateError(f"the observer does not contract: its rate is {self.rate:.4f}")
        self.steady_bound = SLACK * self.noise / (1 - self.rate)
        self.output_reach = np.array(
            [SLACK * model.output.slopes.norm(row[None], self.inverse) for row in np.eye(model.p)]
        )

    def _step_bound(self, gain: Array) -> tuple[float, NoiseImage]:
        model, injection = self.model, self.metric @ gain
        stacked = model.dynamics.slopes.above(model.output.slopes)
        rate = stacked.norm(np.hstack([self.metric, -injection]), self.inverse)
        noise = np.hstack([self.metric @ self._process, injection @ self.sensor])
        return SLACK * float(rate), NoiseImage(noise)

    def box_bound(self, radius: Array | ca.SX) -> ca.SX:
        """Bound `V_o` for an error inside a box."""
        return SLACK * ca.sqrt(ca.bilin(ca.DM(abs(self.metric.T @ self.metric)), radius, radius))

    def correction_bound(self, metric: Array) -> tuple[float, float]:
        """`(a, b)` such that `|metric @ gain @ (y - h(estimate))| <= a * e + b`."""
        injection = metric @ self.gain
        slope = SLACK * self.model.output.slopes.norm(injection, self.inverse)
        return slope, NoiseImage(injection @ self.sensor).largest()
