"""The paper's tube: two scalar bounds, on the estimation error and on the prediction error."""

import casadi as ca
import numpy as np

from ..._support.errors import CertificateError
from ..._support.kernel import Evaluator, built_once, dense_function
from ..._support.validation import Array
from ..estimation.observer import Observer
from ..model import SLACK, Model
from ..terminal import TerminalSet, inverse_metric
from .tube import ERROR_BOUND, MEASURED, FixedSizer, Sizer, Transition, Tube


class LyapunovTube(Tube):
    """`e` bounds `V_o(estimate, state)`, and `s` bounds `V_s(planned state, estimate)`."""

    start_metric: Array
    observer: Observer

    def __init__(
        self,
        model: Model,
        terminal: TerminalSet,
        feedback_gain: Array,
        observer: Observer,
        metric: Array,
    ) -> None:
        super().__init__(model, terminal, feedback_gain, observer.gain)
        self.observer, self.start_metric = observer, metric
        n, rows = model.n, model.limits.rows
        inverse = inverse_metric("feedback metric", metric, model.limits.half_width[:n])
        onto_points = np.vstack([inverse, feedback_gain @ inverse])
        self.rate = SLACK * model.dynamics.slopes.norm(metric, onto_points)
        if not self.rate < 1:
            raise CertificateError(f"the feedback does not contract: its rate is {self.rate:.4f}")
        self.coupling, self.noise = observer.correction_bound(metric)
        self.noise += SLACK * float(np.linalg.norm(abs(metric) @ model.process_rounding))
        self._per_prediction = SLACK * np.linalg.norm(rows @ onto_points, axis=1)
        self._per_estimation = SLACK * np.linalg.norm(rows[:, :n] @ observer.inverse, axis=1)
        steady = observer.steady_bound
        self.steady_margins = (
            self._per_prediction * self._settled(steady)
            + self._per_estimation * steady
            + model.cast_margins
        )
        self.constants = {
            "rho_d": observer.detectability_rate,
            "rho_o": observer.rate,
            "rho_s": self.rate,
            "sigma_ow": observer.noise,
            "sigma_so": self.coupling,
            "sigma_sw": self.noise,
        }
        self._require_room()

    def _settled(self, error_bound: float | ca.SX) -> float | ca.SX:
        return SLACK * (self.coupling * error_bound + self.noise) / (1 - self.rate)

    @built_once
    def bounds(self, horizon: int) -> ca.Function:
        """`estimate -> (e, s)` for steps 0 to `horizon`, for a plan that starts at the estimate."""
        n, observer = self.model.n, self.observer
        estimate = ca.SX.sym("estimate", 2 * n + 3)
        measured = estimate[MEASURED]
        e = [ca.fmin(estimate[ERROR_BOUND], observer.box_bound(estimate[n : 2 * n]))]
        s = [ca.SX(0)]
        for step in range(horizon):
            s.append(self.rate * s[-1] + self.coupling * e[-1] + self.noise)
            e.append(observer.rate * e[-1] + observer.noise)
            if step == 0:
                blind = observer.blind_rate * e[0] + observer.blind_noise
                e[1] = ca.if_else(measured, e[1], blind)
        return dense_function("bounds", [estimate], [ca.vertcat(*e), ca.vertcat(*s)])

    def offset_growth(self, horizon: int) -> Array:
        decay = SLACK * self.rate ** np.arange(horizon + 1)
        shrinkage = decay[-1] * (self._per_prediction / self.terminal.reach).max()
        return np.append(np.outer(decay, self._per_prediction), -shrinkage)

    @built_once
    def _margins(self, horizon: int) -> ca.Function:
        estimate = ca.SX.sym("estimate", 2 * self.model.n + 3)
        offset = ca.SX.sym("offset", self.model.n)
        e, s = self.bounds(horizon)(estimate)
        per_s, per_e = ca.DM(self._per_prediction), ca.DM(self._per_estimation)
        stages = per_s @ s.T + per_e @ e.T
        stages[:, 1:] += ca.repmat(self.model.cast_margins, 1, horizon)
        # Each bound moves monotonically toward the value at which it settles.
        lasting_e = ca.fmax(e[-1], self.observer.steady_bound)
        lasting_s = ca.fmax(s[-1], self._settled(lasting_e))
        lasting = per_s * lasting_s + per_e * lasting_e + self.model.cast_margins
        margins = ca.vertcat(ca.vec(stages), self.terminal.radius(lasting))
        margins += ca.DM(self.offset_growth(horizon)) * ca.norm_2(ca.DM(self.start_metric) @ offset)
        return dense_function("margins", [estimate, offset], [margins])

    def sizer(self, horizon: int, estimate: Array, offset: Array, plan: Array) -> Sizer:
        return FixedSizer(self._margins(horizon), estimate, offset)

    def advance(
        self, estimate: Array, transition: Transition, points: Array, margins: Array
    ) -> Array:
        point = np.concatenate([estimate, transition.action])
        prediction = Evaluator(self.model.dynamics.value)(point)
        innovation = transition.measurement - Evaluator(self.model.output.value)(estimate)
        if not np.isfinite(innovation).all():
            return prediction
        return prediction + self.observer_gain @ innovation
