"""The paper's tube: two scalar bounds, on the estimation error and on the prediction error.

`e` bounds `V_o(estimate, state)`, and `s` bounds `V_s(planned state, estimate)`:

    e+ = rho_o e + sigma_ow
    s+ = rho_s s + sigma_so e + sigma_sw

Its terminal set is a ball of `V_s` around the equilibrium, so a miss of the goal adds to `s`.
"""

import math

import numpy as np

from ..._native import Matrix, Vector, entry, machine_code, run
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..backup import Backup
from ..ending import Ending, inverse_metric
from ..estimation.observer import Observer, box_bound
from ..model import SLACK
from ..plan import Estimate, Law, Plan
from .tube import Prover, Tube


class LyapunovTube(Tube):
    """Attributes:
    per_prediction: Each row's margin per unit of `s`, and `per_estimation` per unit of `e`.
    """

    start_metric: Array
    observer: Observer

    def __init__(self, home: Array, gain: Array, observer: Observer, metric: Array) -> None:
        self.observer, self.start_metric, model = observer, metric, observer.model
        n, rows, enclosed = model.n, model.limits.rows, observer.enclosed
        if (
            model.limits.box != [model.limits.low[: n + model.m], model.limits.high[: n + model.m]]
        ).any():
            # Its observer stays where the rates hold only because every side has a margin.
            raise CertificateError(
                "the paper's tube enforces every bound, even one that physical_bounds imply. "
                'Use method="auto", or leave those out'
            )
        inverse = inverse_metric("feedback metric", metric, model.limits.half_width[:n])
        onto_points = np.vstack([inverse, gain @ inverse])
        self.rate = SLACK * enclosed.dynamics.norm(metric, onto_points)
        if not self.rate < 1:
            raise CertificateError(f"the feedback does not contract: its rate is {self.rate:.4f}")
        self.coupling, self.noise = observer.correction_bound(metric)
        self.noise += SLACK * float(np.linalg.norm(abs(metric) @ enclosed.process_rounding))
        self.per_prediction = SLACK * np.linalg.norm(rows @ onto_points, axis=1)
        self.per_estimation = SLACK * np.linalg.norm(rows[:, :n] @ observer.inverse, axis=1)
        settled = SLACK * (self.coupling * observer.steady_bound + self.noise) / (1 - self.rate)
        steady = self.per_prediction * settled + self.per_estimation * observer.steady_bound
        # A unit miss is one that takes some row across its usual size.
        unit = (self.per_prediction / model.limits.scale).max()
        slopes = enclosed.dynamics.middle, enclosed.output.middle
        law = Law(*(part[None] for part in (gain, observer.gain, *slopes)))
        super().__init__(Ending(model, home[None], law, unit * metric[None]))
        reach = SLACK * self.per_prediction[None] / unit
        self._allow_for_misses(reach, reach / (1 - self.rate))
        self.course_margins = steady + model.cast_margins
        self.steady_margins = self.course_margins[None]
        self.constants = {
            "rho_d": observer.detectability_rate,
            "rho_o": observer.rate,
            "rho_s": self.rate,
            "sigma_ow": observer.noise,
            "sigma_so": self.coupling,
            "sigma_sw": self.noise,
        }

    def prover(self, horizon: int) -> "LyapunovProver":
        return LyapunovProver(self, horizon)

    def backup(self, plan: Plan) -> Backup:
        return Backup(self.ending, plan, machine_code(_observe), True)


@entry
def _observe(backup: Backup) -> bool:
    """The paper's observer corrects its prediction with the measurement before the step."""
    model, estimate, value = backup.model, backup.anchor, backup.value
    for i in range(len(estimate)):
        is_state = i < model.n
        estimate[i] = (
            backup.point[i] + backup.errors.estimate[i, 0]
            if is_state
            else backup.applied[i - model.n]
        )
    run(model.dynamics.value, estimate, value)
    for i in range(model.n):
        backup.following.estimate[i, 0] = value[i] - backup.reached[i]
    run(model.output.value, estimate, value)
    is_measured = True
    for j in range(model.p):
        is_measured = is_measured and math.isfinite(backup.earlier[j] - value[j])
    for j in range(model.p if is_measured else 0):
        for i in range(model.n):
            gain = backup.ending.law.observer[0, i, j]
            backup.following.estimate[i, 0] += gain * (backup.earlier[j] - value[j])
    return True


class LyapunovProver(Prover):
    """`estimation` and `prediction` keep the last plan's `e` and `s` for each step."""

    observer: Observer
    metric: Matrix
    rate: float
    coupling: float
    noise: float
    per_prediction: Vector
    per_estimation: Vector
    cast_margins: Vector
    estimation: Vector
    prediction: Vector

    def __init__(self, tube: LyapunovTube, horizon: int) -> None:
        self.observer, self.metric = tube.observer, tube.start_metric
        self.rate, self.coupling, self.noise = tube.rate, tube.coupling, tube.noise
        self.per_prediction, self.per_estimation = tube.per_prediction, tube.per_estimation
        self.cast_margins, self.prove = tube.model.cast_margins, machine_code(_prove)
        self.needs_box = self.has_free_start = True
        self.estimation, self.prediction = np.zeros(horizon + 1), np.zeros(horizon + 1)


@entry
def _prove(prover: LyapunovProver, estimate: Estimate, plan: Plan) -> bool:
    observer, n, squares = prover.observer, len(plan.start), 0.0
    for row in range(n):
        entry = 0.0
        for i in range(n):
            entry += prover.metric[row, i] * (plan.points[0, i] - plan.start[i])
        squares += entry * entry
    e = min(estimate.error_bound, box_bound(observer, estimate.radius))
    s = SLACK * math.sqrt(squares)
    for k in range(plan.steps):
        prover.estimation[k], prover.prediction[k] = e, s
        for row in range(len(plan.lasting)):
            margin = prover.per_prediction[row] * s + prover.per_estimation[row] * e
            plan.margins[k, row] = margin + (prover.cast_margins[row] if k > 0 else 0.0)
        s = prover.rate * s + prover.coupling * e + prover.noise
        if k > 0 or estimate.is_measured:
            e = observer.rate * e + observer.noise
        else:
            e = observer.blind_rate * e + observer.blind_noise
    prover.estimation[plan.steps], prover.prediction[plan.steps] = e, s
    # Each bound moves monotonically toward the value at which it settles.
    e = max(e, observer.steady_bound)
    s = max(s, SLACK * (prover.coupling * e + prover.noise) / (1 - prover.rate))
    for row in range(len(plan.lasting)):
        margin = prover.per_prediction[row] * s + prover.per_estimation[row] * e
        plan.margins[plan.steps, row] = plan.lasting[row] = margin + prover.cast_margins[row]
    return True
