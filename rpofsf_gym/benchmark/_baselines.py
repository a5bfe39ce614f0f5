"""Protections with no guarantee. They sit outside a wrapper with `enforce=False`.

So they see the same estimate as the certified filter, and `certified` is always False.
"""

import math
from typing import Any, SupportsFloat

import casadi as ca
import gymnasium as gym
import numpy as np

from .._runtime.wrapper import OutputFeedbackSafetyWrapper
from .._search.planning.planner import Planner
from .._search.planning.sqp import Budget
from .._support.kernel import built_once, dense_function
from .._support.validation import Array
from .._trusted.checker import AcceptedPlan
from .._trusted.tubes.tube import KNOWN_SAFE, FixedSizer, Sizer, Tube, blank_estimate


class ViolationPenalty(gym.Wrapper[Any, Any, Any, Any]):
    """Subtracts `weight` from the reward of each step that breaks a constraint."""

    def __init__(self, env: gym.Env[Any, Any], weight: float) -> None:
        super().__init__(env)
        self._weight = weight

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        reward = float(reward) - self._weight * info["cost"]
        return observation, reward, terminated, truncated, info


class _NoTube(Tube):
    """The estimate is taken for the state, and the model for the plant."""

    @built_once
    def _margins(self, horizon: int) -> ca.Function:
        n, rows = self.model.n, self.model.limits.rows
        estimate = ca.SX.sym("estimate", 2 * n + 3)
        low, high = self.model.system.state_bounds
        # No action can mend an estimate that is already past a bound, so step 0 forgives that.
        beyond = 2 * ca.fmax(0, ca.fmax(estimate[:n] - high, low - estimate[:n]))
        slacks = ca.horzcat(beyond, ca.SX(n, horizon))
        margins = ca.vertcat(ca.vec(-ca.DM(abs(rows[:, :n])) @ slacks), 1)
        return dense_function("slack", [estimate, ca.SX.sym("offset", n)], [margins])

    def sizer(self, horizon: int, estimate: Array, offset: Array, plan: Array) -> Sizer:
        return FixedSizer(self._margins(horizon), estimate, offset)

    def advance(self, estimate: Array, *unused: Any, **more: Any) -> Array:
        return estimate


@built_once
def _without_margins(tube: Tube) -> Tube:
    return _NoTube(tube.model, tube.terminal, tube.feedback_gain, tube.observer_gain)


class NominalFilter(gym.Wrapper[Any, Any, Any, Any]):
    """A predictive filter with our estimator, planner, horizon and terminal set, but no tube.

    Where it finds no plan, it tracks its last one and then follows the terminal law.
    """

    def __init__(self, env: OutputFeedbackSafetyWrapper) -> None:
        super().__init__(env)
        certificate, self._source = env.certificate, env._filter
        self._tube = _without_margins(certificate._tube)
        self._estimate = blank_estimate(certificate.system.n_states)
        self._actions = self._source._actions
        self._planner = Planner(self._tube, certificate.horizon, self._estimate, self._actions)
        self._plan: AcceptedPlan | None = None
        self._age = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._plan, self._age = None, 0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        proposed, state = np.asarray(action, self._actions.dtype), self._source.estimate
        request = self._actions.request(proposed)
        low, high = self._tube.model.system.state_bounds
        # This waives the further constraints on the present state.
        self._estimate[KNOWN_SAFE] = ((low <= state) & (state <= high)).all()
        self._estimate[: len(state)] = state
        with np.errstate(all="ignore"):
            found = self._planner.plan(request, self._plan, self._age, Budget(None, None))
        if found is not None:
            self._plan, self._age = found[0], 0
        applied = self._fallback(state) if found is None else found[0].action
        applied = self._actions.nearest(applied.tolist())
        self._age += 1
        observation, reward, terminated, truncated, info = self.env.step(applied)
        correction = math.dist(applied.tolist(), proposed.tolist())
        info.update(intervened=correction > 0, correction=correction)
        return observation, reward, terminated, truncated, info

    def _fallback(self, state: Array) -> Array:
        if self._plan is None or self._age >= len(self._plan.points) - 1:
            return self._tube.terminal.law(state)
        planned, action = np.split(self._plan.points[self._age], [len(state)])
        return action + self._tube.feedback_gain @ (state - planned)
