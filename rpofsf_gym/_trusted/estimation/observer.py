"""The proved constants of the paper's observer."""

import dataclasses
import itertools
import math

import numpy as np

from ..._native import Matrix, Record, Vector, native
from ..._support.errors import CertificateError
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..ending import inverse_metric
from ..model import SLACK, Enclosed, Model, with_box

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


def bounded_enclosure(model: Model) -> Enclosed:
    """The enclosure on the whole box, with the rounding of the highest level that it allows."""
    if model.is_discrete:
        raise CertificateError(
            'the paper\'s observer needs continuous actions. Leave method and estimator at "auto"'
        )
    if model.has_assumed:
        name = model.limits.names[int(model.is_assumed.argmax())]
        raise CertificateError(
            f"the paper's observer allows only additive noise, and {name} is not additive. Leave "
            'method and estimator at "auto"'
        )
    largest = np.abs(model.limits.box).max(axis=0)[: model.n]
    if not np.isfinite(largest).all():
        name = model.limits.names[int(largest.argmax())]
        raise CertificateError(f"the paper's observer needs bounds, and {name} has none")
    enclosed, level = model.everywhere(), 2 * (largest * model.per_level).max()
    return enclosed._replace(
        process_rounding=enclosed.process_rounding + level * enclosed.process_growth,
        measurement_rounding=enclosed.measurement_rounding + level * enclosed.measurement_growth,
    )


class Observer(Record, Shared):
    """Proves the constants of the Luenberger-like observer and of the i-IOSS bound.

    With `e` a bound on `V_o`, the next one is `rate * e + noise`, or after a dropout
    `blind_rate * e + blind_noise`. For any trajectory `z+ = f(z, u) + push`, a bound `e` on its
    distance from the state grows to `detectability_rate * e + detectability_noise.largest(q)`,
    with `q = metric @ (detectability_gain @ (y - h(z)) - push)`.
    """

    rate: float
    noise: float
    blind_rate: float
    blind_noise: float
    steady_bound: float
    magnitudes: Matrix

    def __init__(self, model: Model, design: ObserverDesign) -> None:
        self.enclosed = enclosed = bounded_enclosure(model)
        self.magnitudes = abs(design.metric.T @ design.metric)
        self.model, self.metric, self.gain = model, design.metric, design.gain
        self.detectability_gain = design.detectability_gain
        self.inverse = inverse_metric(
            "observer metric", self.metric, model.limits.half_width[: model.n]
        )
        self.extent = SLACK * np.linalg.norm(self.inverse, axis=1)
        self._process = with_box(model.process_noise, enclosed.process_rounding)
        self.sensor = with_box(model.measurement_noise, enclosed.measurement_rounding)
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
            [SLACK * enclosed.output.norm(row[None], self.inverse) for row in np.eye(model.p)]
        )

    def _step_bound(self, gain: Array) -> tuple[float, NoiseImage]:
        injection = self.metric @ gain
        stacked = self.enclosed.dynamics.above(self.enclosed.output)
        rate = stacked.norm(np.hstack([self.metric, -injection]), self.inverse)
        noise = np.hstack([self.metric @ self._process, injection @ self.sensor])
        return SLACK * float(rate), NoiseImage(noise)

    def correction_bound(self, metric: Array) -> tuple[float, float]:
        """`(a, b)` such that `|metric @ gain @ (y - h(estimate))| <= a * e + b`."""
        injection = metric @ self.gain
        slope = SLACK * self.enclosed.output.norm(injection, self.inverse)
        return slope, NoiseImage(injection @ self.sensor).largest()


@native
def box_bound(observer: Observer, radius: Vector) -> float:
    """Bound `V_o` for an error inside a box."""
    square = 0.0
    for i in range(len(radius)):
        for j in range(len(radius)):
            square += radius[i] * observer.magnitudes[i, j] * radius[j]
    return SLACK * math.sqrt(square)
