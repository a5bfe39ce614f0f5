"""Tuning the feedback and observer gains directly on the margins of the joint tube."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..._choices.unknowns import UsualPush
from ..._support.errors import CertificateError
from ..._support.signals import deliver_signals
from ..._support.validation import Array
from ..._trusted.model import Enclosed
from ..._trusted.tubes.joint import JointErrors
from ..riccati import kalman, lqr
from .anchor import Anchor
from .linear import spectral_radius

_HOPELESS = 1e3
# No further tuning brings a loop gain from here to below 1.
_LOST_CAUSE = 1.3
# Numbers that one stage of the tuning may compute. Counting them, not seconds, keeps it repeatable.
_WORK = 6e8
# A new plan starts from the estimator's box, about this share of the linear observer's bound.
_TYPICAL_START = 0.6
_USUAL_LEVEL = 100.0
_ROUNDS, _MOST_ADDED = 5, 3.0


class Enclosures(NamedTuple):
    """The slopes that one pair of gains must serve, and those of its observer if that is linear.

    `push` is what a plan would add to them; see `pushes`. `remainder` gives what a region that
    holds certain margins would add.
    """

    parts: list[Enclosed]
    believed: Enclosed | None = None
    push: UsualPush | None = None
    remainder: Callable[[Array], Array] | None = None


class _OutOfWorkError(Exception):
    pass


class GainTuner:
    """Keeps the best gains that it has tried, in half-widths.

    Attributes:
        cost: Near the logarithm of the largest share of the room that the tube takes.
        margins: Their steady margins.
        loop_gain: How strongly the nonlinearity feeds back on their tube.
    """

    def __init__(self, anchor: Anchor, enclosures: Enclosures) -> None:
        self._anchor, self._enclosures, enclosed = anchor, enclosures, enclosures.parts[0]
        model, n = anchor.model, anchor.model.n
        self._room, self._start = anchor.room, anchor.start.radius.copy()
        self._start[[*model.ignored, *np.flatnonzero(model.is_assumed)]] = 0.0
        self._whole_room, self._valued_room = anchor.whole_room, anchor.valued_room
        start_share = abs(model.limits.rows[:, :n]) @ self._start / self._whole_room
        self._start_allowance = np.maximum(0.7, 1.2 * start_share)
        believed = enclosures.believed or enclosed
        slope = believed.dynamics.middle * model.limits.half_width / anchor.state_scale[:, None]
        self._a, self._b = slope[:, :n], slope[:, n:]
        self._c = believed.output.middle * anchor.state_scale / anchor.output_scale[:, None]
        self._work_left = _WORK
        self._gains = np.zeros((model.m, n)), np.zeros((n, model.p))
        self.cost, self.margins = _HOPELESS, np.full(len(self._room), np.inf)
        self.loop_gain = np.inf

        push, usual = enclosed.push, enclosures.push
        if usual and model.has_assumed:
            push = push + usual.varying + 0.3 * abs(usual.steady).sum(axis=1)
        sensor = (model.measurement_box + push[n:]) / anchor.output_scale
        process = (model.process_box + push[:n]) / anchor.state_scale
        process += 0.02 * enclosed.dynamics.radius @ self._room[: n + model.m] / anchor.state_scale
        process += 0.01 * max(process.max(), 0.1 * sensor.min())
        room = self._room[: n + model.m] / model.limits.half_width
        self._base = np.concatenate(
            [room**-2, process**2, np.maximum(sensor, 1e-3 * process.min()) ** 2]
        )
        self._log_weights = np.zeros(self._base.size)
        self._weights = self._base

    @property
    def gains(self) -> tuple[Array, Array]:
        """The feedback and observer gains in the system's units."""
        feedback, observer = self._gains
        return self._anchor.feedback_in_units(feedback), self._anchor.observer_in_units(observer)

    @property
    def weights(self) -> Array:
        """Those of the best LQR and Kalman gains, in the system's units."""
        anchor = self._anchor
        units = (
            1 / anchor.state_scale,
            1 / anchor.input_scale,
            anchor.state_scale,
            anchor.output_scale,
        )
        return np.asarray(self._weights * np.concatenate(units) ** 2)

    def try_grid(self) -> None:
        """LQR and Kalman gains, over a few orders of magnitude of their weights."""
        model = self._anchor.model
        for effort, doubt in itertools.product((-4.0, -2.0, 0.0, 2.0), (-4.0, -2.0, 0.0, 2.0)):
            self._try_weights(
                np.repeat([0, effort, 0, doubt], [model.n, model.m, model.n, model.p])
            )

    def try_gains_of(self, other: "GainTuner") -> None:
        self._try_weights(np.log(other.weights / self.weights * self._weights / self._base))

    def refine(self, by_entries: bool) -> None:
        """Optimise those weights, and then if asked every entry of the gains."""
        if self.cost >= _HOPELESS or self.loop_gain > 2 * _LOST_CAUSE:
            return
        self._minimise(self._try_weights, self._log_weights, 1e-3, iterations=20)
        for step in (1e-3, 1e-4) if by_entries and self.loop_gain < _LOST_CAUSE else ():
            self._refine_entries(step)

    def _refine_entries(self, step: float) -> None:
        feedback, observer = self._gains
        feedback_step = abs(feedback) + 0.1 * abs(feedback).max() + 1e-3
        observer_step = abs(observer) + 0.1 * abs(observer).max(axis=1, keepdims=True) + 1e-3

        def cost(change: Array) -> float:
            first, second = np.split(0.3 * change, [feedback.size])
            return self._try(
                feedback + feedback_step * first.reshape(feedback.shape),
                observer + observer_step * second.reshape(observer.shape),
            )

        self._minimise(cost, np.zeros(feedback.size + observer.size), step, iterations=40)

    def _minimise(
        self, cost: Callable[[Array], float], start: Array, step: float, iterations: int
    ) -> None:
        self._work_left = _WORK
        options = {"maxiter": iterations, "eps": step, "ftol": 1e-5}
        with contextlib.suppress(_OutOfWorkError):
            scipy.optimize.minimize(cost, start, method="L-BFGS-B", options=options)
        self._work_left = _WORK

    def _try_weights(self, log_weights: Array) -> float:
        n, m = self._b.shape
        weights = self._base * np.exp(log_weights.clip(-15, 15))
        states, inputs, process, sensor = np.split(weights, [n, n + m, 2 * n + m])
        try:
            feedback = lqr(self._a, self._b, states, inputs)[0]
            observer = kalman(self._a, self._c, process, sensor)[0]
        except np.linalg.LinAlgError:
            return max(self.cost, 0.0) + 10
        best = self.cost
        cost = self._try(feedback, observer)
        if cost < best:
            self._log_weights, self._weights = log_weights.copy(), weights
        return cost

    def _try(self, feedback: Array, observer: Array) -> float:
        anchor, (parts, believed, *_) = self._anchor, self._enclosures
        deliver_signals()
        if self._work_left < 0 and self.cost < _HOPELESS:
            raise _OutOfWorkError
        gains = anchor.feedback_in_units(feedback), anchor.observer_in_units(observer)
        try:
            found = [
                self._judge(JointErrors(anchor.model, part, *gains, believed)) for part in parts
            ]
        except (CertificateError, np.linalg.LinAlgError):
            return max(self.cost, 0.0) + 10
        cost, margins, loop_gain = (np.max(column, axis=0) for column in zip(*found, strict=True))
        if cost < self.cost:
            self.cost, self._gains, self.margins = float(cost), (feedback, observer), margins
            self.loop_gain = float(loop_gain)
        return float(cost) if np.isfinite(cost) else max(self.cost, 0.0) + 10

    def _judge(self, errors: JointErrors) -> tuple[float, Array, float]:
        """The cost, the steady margins and the loop gain."""
        n = self._anchor.model.n
        self._work_left -= 1e5
        if not spectral_radius(errors.transition) < 1 - 1e-4:
            raise CertificateError("the errors do not decay")
        responses, tail = errors.responses(decayed=1e-3)
        self._work_left -= 4 * responses.size
        (noise_steps, noise_tail), growth, (loop_steps, loop_tail) = errors.effects(responses, tail)
        # Gains should also serve far out along a state with no close bounds.
        noise_steps = noise_steps + _USUAL_LEVEL * growth.steps
        noise, push = np.cumsum(noise_steps, axis=0), self._enclosures.push
        if push and push.varying.size:
            noise += errors.pushes(responses, tail).course(push)
        noise_total = noise.max(axis=0) + noise_tail

        # Past a loop gain of 1 there is no tube; a penalty then leads back.
        loop = loop_steps.sum(axis=0) + loop_tail
        loop_gain = spectral_radius(loop)
        amplifier = np.linalg.inv(np.eye(len(loop)) - loop / max(1.0, loop_gain / 0.9))
        added, excess = self._own_remainder(errors, responses, amplifier @ noise_total)
        noise, noise_total = noise + added, noise_total + added
        steady = amplifier @ noise_total
        free = abs(responses[:, :, :n] + responses[:, :, n:])
        noise -= noise_steps
        usual, first = (
            (amplifier @ np.maximum((free @ radius + noise).max(axis=0), noise_total))[:-n]
            for radius in (_TYPICAL_START * steady[-n:], self._start)
        )
        too_wide = np.log(np.maximum(first / self._whole_room / self._start_allowance, 1.0))
        cost = float(
            np.log(
                np.linalg.norm(
                    (usual + steady[:-n] + 2 * errors.offsets) / (2 * self._valued_room), 4
                )
                + 1e-6
            )
            + 10 * np.log(max(1.0, loop_gain / 0.9))
            + 3 * excess
            + 2 * np.minimum(too_wide**2, 0.5 * too_wide).max()
        )
        return cost, steady[:-n] + errors.offsets, loop_gain

    def _own_remainder(
        self, errors: JointErrors, responses: Array, steady: Array
    ) -> tuple[Array, float]:
        """What the remainder adds in a region that just holds its tube, and how fast that grows."""
        remainder, added = self._enclosures.remainder, np.zeros_like(steady)
        if remainder is None:
            return added, 0.0
        gain = abs(responses @ errors.entry).sum(axis=0) @ errors.push_entry
        first = added = gain @ remainder(steady)
        for _ in range(_ROUNDS):
            added = np.fmin(gain @ remainder(steady + added), _MOST_ADDED * steady)
        return added, float(np.log1p(np.nan_to_num(first / steady, nan=1e3).max()))
