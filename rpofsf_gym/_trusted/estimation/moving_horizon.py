"""The paper's moving horizon estimator (MHE), on top of the Luenberger-like observer."""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._support.validation import Array, Box
from .luenberger import Candidate, LuenbergerEstimator
from .observer import Observer

WINDOW = 10


class Past(NamedTuple):
    estimate: Candidate
    action: Array
    measurement: Array


# Proposes departures that keep the trajectory inside the domain.
Fit = Callable[[Sequence[Past]], Array | None]


class MovingHorizonEstimator(LuenbergerEstimator):
    """Takes the least of the offline, online and MHE bounds.

    Any trajectory inside the domain gives a valid bound, so the cost is always recomputed from an
    exact rollout. The noise set is symmetric, so each term of the cost is least when the
    trajectory is pushed by exactly `detectability_gain @ innovation`. That is the global optimum
    if it stays in the domain, and only otherwise is `fit` asked.
    """

    def __init__(self, observer: Observer, correction_metric: Array, fit: Fit | None) -> None:
        super().__init__(observer)
        self._window: collections.deque[Past] = collections.deque(maxlen=WINDOW)
        self._correction_metric = correction_metric
        self._correction_bound = observer.correction_bound(correction_metric)
        self._fit = fit

    def reset(self, prior: Box) -> None:
        self._window.clear()
        super().reset(prior)

    def _candidates(self) -> list[Candidate]:
        candidates = super()._candidates()
        if not self.estimate.is_measured or self.fault is not None:
            self._window.clear()
            return candidates
        measurement, action, _ = self.transition
        self._window.append(Past(self.current, action.copy(), measurement.copy()))
        fitted = self._roll_out(np.zeros((len(self._window) + 1, self.model.n)))
        if fitted is None and self._fit is not None:
            departures = self._fit(self._window)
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
            state = self._dynamics(state, past.action) + push + departure
            bound = observer.detectability_rate * bound + observer.detectability_noise.largest(cost)
        return Candidate(state, bound, "mhe") if self._in_domain(state) else None

    def _is_acceptable(self, fitted: Candidate, offline: Candidate) -> bool:
        """The paper's two conditions: no larger a jump, and no larger a bound, than predicted."""
        centre, bound, _ = self.current
        prediction = self._dynamics(centre, self.action)
        jump = np.linalg.norm(self._correction_metric @ (fitted.centre - prediction))
        slope, floor = self._correction_bound
        return bool(jump <= slope * bound + floor and fitted.bound <= offline.bound)
