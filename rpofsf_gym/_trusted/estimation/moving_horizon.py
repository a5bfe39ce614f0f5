"""The paper's moving horizon estimator (MHE), on top of the Luenberger-like observer."""

import collections
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..._search.ipopt import Ipopt
from ..._support.kernel import SYMBOLIC_LOCK
from ..._support.validation import Array, Box
from .luenberger import Candidate, LuenbergerEstimator
from .observer import Observer

WINDOW = 10


class _Past(NamedTuple):
    estimate: Candidate
    action: Array
    measurement: Array


class MovingHorizonEstimator(LuenbergerEstimator):
    """Takes the least of the offline, online and MHE bounds.

    Any trajectory inside the domain gives a valid bound, so the cost is always recomputed from an
    exact rollout. The noise set is symmetric, so each term of the cost is least when the
    trajectory is pushed by exactly `detectability_gain @ innovation`. That is the global optimum
    if it stays in the domain, and only otherwise is the NLP solved.
    """

    def __init__(self, observer: Observer, correction_metric: Array, use_solver: bool) -> None:
        super().__init__(observer)
        self._window: collections.deque[_Past] = collections.deque(maxlen=WINDOW)
        self._correction_metric = correction_metric
        self._correction_bound = observer.correction_bound(correction_metric)
        self._use_solver = use_solver
        self._solvers: dict[int, Ipopt] = {}

    def reset(self, prior: Box, measurement: Array) -> None:
        self._window.clear()
        super().reset(prior, measurement)

    def _candidates(self) -> list[Candidate]:
        candidates = super()._candidates()
        if self.dropout or self.fault is not None:
            self._window.clear()
            return candidates
        measurement, action, _ = self.transition
        self._window.append(_Past(self.current, action.copy(), measurement.copy()))
        fitted = self._roll_out(np.zeros((len(self._window) + 1, self.model.n)))
        if fitted is None and self._use_solver:
            departures = self._solve()
            fitted = None if departures is None else self._roll_out(departures)
        if fitted is not None and self._is_acceptable(fitted, offline=candidates[0]):
            candidates.append(fitted)
        return candidates

    def _roll_out(self, departures: Array) -> Candidate | None:
        """The cost of departing from the old estimate (row 0) and from each optimal push."""
        observer = self.observer
        costs = departures @ observer.metric.T
        state, bound, _ = self._window[0].estimate
        state, bound = state + departures[0], bound + float(np.linalg.norm(costs[0]))
        for past, departure, cost in zip(self._window, departures[1:], costs[1:], strict=True):
            if not self._in_domain(state):
                return None
            push = observer.detectability_gain @ (past.measurement - self._output(state))
            state = self._dynamics(np.concatenate([state, past.action])) + push + departure
            bound = observer.detectability_rate * bound + observer.detectability_noise.largest(cost)
        return Candidate(state, bound, "mhe") if self._in_domain(state) else None

    def _is_acceptable(self, fitted: Candidate, offline: Candidate) -> bool:
        """The paper's two conditions: no larger a jump, and no larger a bound, than predicted."""
        centre, bound, _ = self.current
        prediction = self._dynamics(np.concatenate([centre, self.transition.action]))
        jump = np.linalg.norm(self._correction_metric @ (fitted.centre - prediction))
        slope, floor = self._correction_bound
        return bool(jump <= slope * bound + floor and fitted.bound <= offline.bound)

    def _solve(self) -> Array | None:
        length = len(self._window)
        if length not in self._solvers:
            with SYMBOLIC_LOCK:
                self._solvers[length] = Ipopt(self._problem(length))
        history = [np.concatenate([past.action, past.measurement]) for past in self._window]
        solution = self._solvers[length].solve(
            x0=0,
            p=np.concatenate([self._window[0].estimate.centre, *history]),
            lbg=-1 + 1e-6,
            ubg=1 - 1e-6,
        )
        if solution is None:
            return None
        return self.observer.noise * solution.reshape(length + 1, -1) @ self.observer.inverse.T

    def _problem(self, length: int) -> dict[str, ca.SX]:
        """Minimise the triangle-inequality bound on the cost, with its norms smoothed."""
        model, observer = self.model, self.observer
        scaled = ca.SX.sym("departures", model.n, length + 1)
        departures = observer.noise * ca.DM(observer.inverse) @ scaled
        start, history = ca.SX.sym("start", model.n), ca.SX.sym("past", model.m + model.p, length)
        states = [start + departures[:, 0]]
        for step in range(length):
            innovation = history[model.m :, step] - model.output.value(states[-1])
            states.append(
                model.dynamics.value(ca.vertcat(states[-1], history[: model.m, step]))
                + ca.DM(observer.detectability_gain) @ innovation
                + departures[:, step + 1]
            )
        weights = max(observer.detectability_rate, 0.1) ** np.arange(length, -1, -1.0)
        low, high = model.system.state_bounds
        return {
            "x": ca.vec(scaled),
            "p": ca.vertcat(start, ca.vec(history)),
            "f": ca.sqrt(ca.sum1(scaled**2) + 1e-4) @ weights,
            "g": ca.vertcat(*((2 * state - low - high) / (high - low) for state in states)),
        }
