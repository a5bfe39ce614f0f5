"""The interface that every kind of tube gives to the checker, the planner and the backup."""

import abc
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._support.errors import CertificateError
from ..._support.kernel import Kernel, Shared
from ..._support.validation import Array
from ..estimation.observer import Observer
from ..model import Model
from ..terminal import TerminalSet

# An estimate is one vector: the centre, the radius of a box around it, then these three.
ERROR_BOUND = -3  # on the error in the observer's metric; infinite if the estimator has none
MEASURED = -2  # 1 if the present measurement arrived
KNOWN_SAFE = -1  # 1 if the last action was certified, so that the present state is safe

# The share of the usual room for guessed margins that a plan close to a proved one needs.
NEARBY_CAUTION = 0.15


def blank_estimate(n: int) -> Array:
    estimate = np.zeros(2 * n + 3)
    estimate[ERROR_BOUND] = np.inf
    return estimate


def margin_size(model: Model, horizon: int) -> int:
    """Margins are one vector: a margin per row for steps 0 to `horizon`, then a terminal radius."""
    return (horizon + 1) * len(model.limits.rows) + 1


def split_margins(model: Model, margins: Any) -> tuple[Any, Any]:
    """Split symbolic margins into a matrix with one column per step, and the terminal radius."""
    return ca.reshape(margins[:-1], len(model.limits.rows), -1), margins[-1]


class Transition(NamedTuple):
    """One step of the plant, as its observers see it."""

    measurement: Array
    action: Array
    next_measurement: Array


class Sizer(abc.ABC):
    """Computes one filter's margins, from the estimate and the plan in buffers that it shares.

    Attributes:
        expected: What a planner should leave room for; filled by `expect`. Not trusted.
        least: Margins without room for which a plan is not worth proving. Likewise.
        proved: The margins of the plan in the buffer; filled by `prove`.
        handover: The step from which `proved` assumes the observer of the plan's end, if that
            is before the end. Likewise.
    """

    expected: Array
    least: Array
    proved: Array
    handover: int | None = None

    def reset(self) -> None:  # noqa: B027
        """Forget what earlier steps taught `expected`."""

    def forget_rejections(self) -> None:  # noqa: B027
        """Forget what this step's rejected plans taught `expected`."""

    def learn(self, accepted: bool) -> None:  # noqa: B027
        """Take the checker's verdict on the plan that was just proved."""

    def expect_as_proved(self, caution: float = NEARBY_CAUTION) -> None:  # noqa: B027
        """Expect the margins just proved, plus the share `caution` of the usual extra room."""

    @abc.abstractmethod
    def expect(self) -> None: ...

    @abc.abstractmethod
    def prove(self) -> None: ...


class FixedSizer(Sizer):
    """For margins that depend on the estimate and the plan's start, but not on its course."""

    def __init__(self, margins: ca.Function, estimate: Array, offset: Array) -> None:
        self.expected, self.proved = np.zeros(margins.nnz_out()), np.zeros(margins.nnz_out())
        self.least = self.expected
        self._expect = Kernel(margins, [estimate, np.zeros_like(offset)], [self.expected])
        self._prove = Kernel(margins, [estimate, offset], [self.proved])

    def expect(self) -> None:
        self._expect.run()

    def prove(self) -> None:
        self._prove.run()


class Tube(Shared, abc.ABC):
    """Bounds how far the true state and input can stray from a plan under the backup law.

    The backup law is `u = planned input + feedback_gain @ (estimate - planned state)`, with the
    estimate from the observer `advance`.

    Attributes:
        steady_margins: The margin on each constraint row once the start is forgotten.
        constants: The proved rates and gains, by name.
        start_metric: If a plan may start at an offset from the estimate, the metric of the offset.
        observer: The paper's observer, if the tube is built on one.
        is_costly: Whether proving margins costs far more than rolling a plan out.
    """

    steady_margins: Array
    constants: dict[str, float]
    start_metric: Array | None = None
    observer: Observer | None = None
    is_costly = False

    def __init__(
        self, model: Model, terminal: TerminalSet, feedback_gain: Array, observer_gain: Array
    ) -> None:
        self.model, self.terminal = model, terminal
        self.feedback_gain, self.observer_gain = feedback_gain, observer_gain

    @abc.abstractmethod
    def sizer(self, horizon: int, estimate: Array, offset: Array, plan: Array) -> Sizer: ...

    @abc.abstractmethod
    def advance(
        self, estimate: Array, transition: Transition, points: Array, margins: Array
    ) -> Array:
        """One step of the observer that the margins assume.

        `points` and `margins` hold the plan's rows from this step on; they are empty from its end,
        or from the handover.
        """

    def offset_growth(self, horizon: int) -> Array:
        """How the margins change per unit of the offset in `start_metric`."""
        return np.zeros(margin_size(self.model, horizon))

    def _require_room(self) -> None:
        needed = self.steady_margins + self.terminal.least_radius * self.terminal.reach
        if not (needed < self.terminal.room).all():
            shares = needed / self.terminal.room
            row = int(np.argmax(shares))
            raise CertificateError(
                f"the tube overflows the limit on {self.model.limits.names[row]}: it needs "
                f"{needed[row]:.4g} where the equilibrium leaves {self.terminal.room[row]:.4g}, "
                f"{shares[row]:.3g} times as much. About {80 / shares[row]:.2g} % of the declared "
                "noise would certify; or widen that limit"
            )
