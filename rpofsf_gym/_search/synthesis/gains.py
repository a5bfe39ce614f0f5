"""Tuning the feedback and observer gains directly on the margins of the tabulated tube."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np
import scipy.optimize

from ..._support.errors import CertificateError
from ..._support.signals import deliver_signals
from ..._support.validation import Array
from ..._trusted.tubes.reachable import LoopEffects, enclosed_errors
from ..._trusted.tubes.responses import LinearErrors, Responses, spectral_radius
from ..riccati import kalman, lqr
from .anchor import Anchor

_HOPELESS = 1e3
# No further tuning brings a loop gain from here to below 1.
_LOST_CAUSE = 1.3
# Numbers that one stage of the tuning may compute. Counting them, not seconds, keeps it repeatable.
_WORK = 6e8
# A new plan starts from the estimator's box, about this share of the linear observer's bound.
_TYPICAL_START = 0.6
_USUAL_LEVEL = 100.0


class _OutOfWorkError(Exception):
    pass


class GainTuner:
    """Keeps the best gains that it has tried, in half-widths.

    Attributes:
        cost: Near the logarithm of the largest share of the room that the tube takes.
        margins: Their steady margins.
        loop_gain: How strongly the nonlinearity feeds back on their tube.
    """

    def __init__(self, anchor: Anchor) -> None:
        self._anchor, enclosed = anchor, anchor.model.everywhere()
        model, n = anchor.model, anchor.model.n
        self._room, self._start = np.minimum(anchor.room, anchor.aims), anchor.start.radius.copy()
        self._start[[*model.ignored, *np.flatnonzero(model.is_assumed)]] = 0.0
        self._whole_room = anchor.whole_room
        start_share = abs(model.limits.rows[:, :n]) @ self._start / self._whole_room
        self._start_allowance = np.maximum(0.7, 1.2 * start_share)
        slope = enclosed.dynamics.middle * model.limits.half_width / anchor.state_scale[:, None]
        self._a, self._b = slope[:, :n], slope[:, n:]
        self._c = enclosed.output.middle * anchor.state_scale / anchor.output_scale[:, None]
        self._work_left = _WORK
        self._gains = np.zeros((model.m, n)), np.zeros((n, model.p))
        self.cost, self.margins = _HOPELESS, np.full(len(self._room), np.inf)
        self.loop_gain = np.inf

        push = enclosed.push
        sensor = (model.measurement_box + push[n:]) / anchor.output_scale
        process = (model.process_box + push[:n]) / anchor.state_scale
        process += 0.02 * enclosed.dynamics.radius @ self._room[: n + model.m] / anchor.state_scale
        process += 0.01 * max(process.max(), 0.1 * sensor.min())
        room = self._room[: n + model.m] / model.limits.half_width
        self._base = np.concatenate(
            [room**-2, process**2, np.maximum(sensor, 1e-3 * process.min()) ** 2]
        )
        self._log_weights = np.zeros(self._base.size)

    @property
    def gains(self) -> tuple[Array, Array]:
        """The feedback and observer gains in the system's units."""
        feedback, observer = self._gains
        return self._anchor.feedback_in_units(feedback), self._anchor.observer_in_units(observer)

    def try_grid(self) -> None:
        """LQR and Kalman gains, over a few orders of magnitude of their weights."""
        model = self._anchor.model
        for effort, doubt in itertools.product((-4.0, -2.0, 0.0, 2.0), (-4.0, -2.0, 0.0, 2.0)):
            self._try_weights(
                np.repeat([0, effort, 0, doubt], [model.n, model.m, model.n, model.p])
            )

    def refine(self) -> None:
        """Optimise those weights, and then every entry of the gains."""
        if self.cost >= _HOPELESS or self.loop_gain > 2 * _LOST_CAUSE:
            return
        self._minimise(self._try_weights, self._log_weights, 1e-3, iterations=20)
        for step in (1e-3, 1e-4) if self.loop_gain < _LOST_CAUSE else ():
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
            self._log_weights = log_weights.copy()
        return cost

    def _try(self, feedback: Array, observer: Array) -> float:
        anchor = self._anchor
        deliver_signals()
        if self._work_left < 0 and self.cost < _HOPELESS:
            raise _OutOfWorkError
        gains = anchor.feedback_in_units(feedback), anchor.observer_in_units(observer)
        try:
            errors = enclosed_errors(anchor.model, anchor.model.everywhere(), *gains)
            cost, margins, loop_gain = self._judge(errors)
        except (CertificateError, np.linalg.LinAlgError):
            return max(self.cost, 0.0) + 10
        if cost < self.cost:
            self.cost, self._gains, self.margins = float(cost), (feedback, observer), margins
            self.loop_gain = float(loop_gain)
        return float(cost) if np.isfinite(cost) else max(self.cost, 0.0) + 10

    def _judge(self, errors: LinearErrors) -> tuple[float, Array, float]:
        """The cost, the steady margins and the loop gain."""
        model, n = errors.model, errors.model.n
        self._work_left -= 1e5
        if not spectral_radius(errors.transition[0]) < 1 - 1e-4:
            raise CertificateError("the errors do not decay")
        responses = Responses(errors, decayed=1e-3)
        self._work_left -= 4 * responses.free.size
        effects = LoopEffects(responses, model.everywhere())
        # Gains should also serve far out along a state with no close bounds.
        added = effects.noise.added + _USUAL_LEVEL * effects.growth.added
        total = effects.noise.total + _USUAL_LEVEL * effects.growth.total

        # Past a loop gain of 1 there is no tube; a penalty then leads back.
        loop = effects.loop.total
        loop_gain = spectral_radius(loop)
        amplifier = np.linalg.inv(np.eye(len(loop)) - loop / max(1.0, loop_gain / 0.9))
        steady, free = amplifier @ total, abs(responses.free[0] @ errors.start)
        usual, first = (
            (amplifier @ np.maximum((free @ radius + added).max(axis=0), total))[:-n]
            for radius in (_TYPICAL_START * steady[-n:], self._start)
        )
        too_wide = np.log(np.maximum(first / self._whole_room / self._start_allowance, 1.0))
        margins = steady[:-n] + model.cast_margins
        cost = float(
            np.log(np.linalg.norm((usual + margins) / (2 * self._room), 4) + 1e-6)
            + 10 * np.log(max(1.0, loop_gain / 0.9))
            + 2 * np.minimum(too_wide**2, 0.5 * too_wide).max()
        )
        return cost, margins, loop_gain
