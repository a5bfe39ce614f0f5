"""Protections with no guarantee. They sit outside a wrapper with `enforce=False`.

So they see the same estimate as the certified filter, and `certified` is always False.
"""

import copy
import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from .._runtime.wrapper import OutputFeedbackSafetyWrapper, loop_of
from .._search.planning.planner import NO_PLAN, USUAL_SOLVES, Planner
from .._support.symbolic import built_once
from .._support.validation import Array
from .._trusted.certificate import Proof
from .._trusted.plan import Estimate
from .._trusted.tubes.reachable import TableProver
from .._trusted.tubes.tube import Prover, Tube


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

    def prover(self, horizon: int) -> Prover:
        rows, regions = len(self.model.limits.rows), len(self.ending.homes)
        nothing = np.zeros((regions * (horizon + 1), rows, self.model.n + 2))
        return TableProver(nothing, nothing, needs_box=False)


@built_once
def _without_margins(proof: Proof) -> Proof:
    nominal, tube = copy.copy(proof), proof.tube
    nominal.tube = _NoTube(tube.ending)
    nominal.tube.steady_margins = 0 * tube.steady_margins
    return nominal


class NominalFilter(gym.Wrapper[Any, Any, Any, Any]):
    """A predictive filter with our estimator, planner, horizon and endings, but no tube.

    Where it finds no plan, it tracks its last one and then follows the ending's law.
    """

    def __init__(self, env: OutputFeedbackSafetyWrapper) -> None:
        super().__init__(env)
        self._source = source = loop_of(env)
        proof, self._estimate = _without_margins(source.proof), Estimate(source.checker.model.n)
        self._tube = proof.tube
        self._planner = Planner(proof, self._estimate, source.checker.rounds_action)
        self._planner.checker.share_forecast(source.checker)
        self._planner.checker.promise.is_foreseen = True
        # No action can mend an estimate that is already past a limit, so this forgives that.
        self._estimate.known_safe = True

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        checker, result = self._planner.checker, self.env.reset(seed=seed, options=options)
        checker.age = -1
        checker.set_context(self._source.context)
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        planner, checker, dtype = self._planner, self._planner.checker, self._source.dtype
        proposed = self._source.input_for(action).astype(dtype)
        state = self._source.estimator.estimate.centre
        self._estimate.centre[:] = state
        is_found = planner.plan(proposed, USUAL_SOLVES) != NO_PLAN
        applied = checker.accepted.action if is_found else self._fallback(state)
        applied = (
            np.nan_to_num(applied)
            .clip(planner.proposer.lowest, planner.proposer.highest)
            .astype(dtype)
        )
        checker.age += checker.age >= 0
        observation, reward, terminated, truncated, info = self.env.step(applied)
        correction = math.dist(applied.tolist(), proposed.tolist())
        info.update(intervened=correction > 0, correction=correction)
        return observation, reward, terminated, truncated, info

    def _fallback(self, state: Array) -> Array:
        checker, goals = self._planner.checker, self._planner.proposer.goals
        age, plan = checker.age, checker.accepted
        if age < 0:
            return goals.law(0, goals.homes[0], state)
        return goals.law(
            plan.course.region, plan.points[age] if age < plan.steps else plan.course.goal, state
        )
