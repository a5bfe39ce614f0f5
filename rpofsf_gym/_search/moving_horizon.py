"""The NLP of the paper's moving horizon estimator. Its answer is only a proposal."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array
from .._trusted.estimation.moving_horizon import Past
from .._trusted.estimation.observer import Observer
from .ipopt import Ipopt


class WindowFit:
    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._solvers: dict[int, Ipopt] = {}

    def __call__(self, window: Sequence[Past]) -> Array | None:
        length = len(window)
        if length not in self._solvers:
            with SYMBOLIC_LOCK:
                self._solvers[length] = Ipopt(self._problem(length))
        history = [np.concatenate([past.action, past.measurement]) for past in window]
        solution = self._solvers[length].solve(
            x0=0,
            p=np.concatenate([window[0].estimate.centre, *history]),
            lbg=-1 + 1e-6,
            ubg=1 - 1e-6,
        )
        if solution is None:
            return None
        return self._observer.noise * solution.reshape(length + 1, -1) @ self._observer.inverse.T

    def _problem(self, length: int) -> dict[str, ca.SX]:
        """Minimise the triangle-inequality bound on the cost, with its norms smoothed."""
        model, observer = self._observer.model, self._observer
        scaled = ca.SX.sym("departures", model.n, length + 1)
        departures = observer.noise * ca.DM(observer.inverse) @ scaled
        start, history = ca.SX.sym("start", model.n), ca.SX.sym("past", model.m + model.p, length)
        states = [start + departures[:, 0]]
        for step in range(length):
            innovation = history[model.m :, step] - model.output.smooth(states[-1])
            states.append(
                model.dynamics.smooth(ca.vertcat(states[-1], history[: model.m, step]))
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
