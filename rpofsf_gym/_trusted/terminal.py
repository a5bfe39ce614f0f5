"""The terminal safe set: an ellipsoid that the nonlinear model keeps under a linear law."""

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from .._support.errors import CertificateError
from .._support.kernel import Evaluator, Shared
from .._support.validation import Array
from .model import DOUBLE, SINGLE, SLACK, Model


@dataclasses.dataclass(frozen=True)
class TerminalDesign:
    """What the search proposes for the terminal set.

    Attributes:
        equilibrium: The point `(x, u)`, stacked.
        gain: The terminal law is `u = u_eq + gain @ (x - x_eq)`.
        metric: The largest terminal set is `|metric @ (x - x_eq)| <= 1`.
        region: Rows `low` and `high` of a box on `(x, u)` that holds the tube after a plan ends.
    """

    equilibrium: Array
    gain: Array
    metric: Array
    region: Array


def inverse_metric(name: str, metric: Array, scale: Array) -> Array:
    """Invert a metric, refusing one for which rounding could exceed the slack."""
    if not np.linalg.cond(metric * scale) < 1e6:
        raise CertificateError(f"the {name} is singular, or too close to it")
    return np.asarray(scale[:, None] * np.linalg.inv(metric * scale))


class TerminalSet(Shared):
    """Proves a `TerminalDesign`. Every level set between `least_radius` and 1 is invariant."""

    def __init__(self, model: Model, design: TerminalDesign) -> None:
        n, limits = model.n, model.limits
        self.design, self.metric, self.gain = design, design.metric, design.gain
        self.state, self.action = design.equilibrium[:n], design.equilibrium[n:]
        low, high = design.region
        if (low < limits.box[0]).any() or (high > limits.box[1]).any() or (low >= high).any():
            raise CertificateError("the terminal region is not a box inside the bounds")
        if not limits.curved_hold_on((low, high)):
            raise CertificateError("the constraints do not hold on the whole terminal region")

        inverse = inverse_metric("terminal metric", self.metric, limits.half_width[:n])
        onto_points = np.vstack([inverse, self.gain @ inverse])
        self.reach = (
            SLACK * np.linalg.norm(limits.rows @ onto_points, axis=1) + 1e-12 * limits.scale
        )
        self.room = limits.room(design.equilibrium)
        size = low.size
        self.room[:size] = np.minimum(high - design.equilibrium, design.equilibrium - low)
        if not (self.reach <= self.room).all():
            name = limits.names[int((self.reach - self.room).argmax())]
            raise CertificateError(f"the terminal set crosses the limit on {name}")

        around = (design.equilibrium - self.reach[:size], design.equilibrium + self.reach[:size])
        slopes = model.dynamics.enclose(around, effort=0.125)
        self.rate = SLACK * slopes.norm(self.metric, onto_points)
        drift = abs(Evaluator(model.dynamics.value)(design.equilibrium) - self.state)
        drift += DOUBLE / SINGLE * model.process_rounding + DOUBLE * abs(self.state)
        leak = SLACK * float(np.linalg.norm(abs(self.metric) @ drift))
        if not self.rate + leak < 1:
            raise CertificateError(
                f"the terminal set is not invariant: its rate is {self.rate:.4f}, and the "
                f"equilibrium drifts by {leak:.2g} of its radius in a step"
            )
        self.least_radius = leak / (1 - self.rate)

    def law(self, state: Any) -> Any:
        return self.action + self.gain @ (state - self.state)

    def radius(self, lasting_margins: Any) -> Any:
        """The largest level set that leaves room for margins that hold from the plan's end on."""
        return ca.fmin(1, ca.mmin((self.room - lasting_margins) / self.reach))
