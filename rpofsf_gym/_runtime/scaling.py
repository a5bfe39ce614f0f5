"""Showing an agent the unit box, where neural networks learn best."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from .._model.scales import shown_box
from .._model.system import System

# An unprotected plant may run far outside its bounds.
_CLIP = 10.0


class UnitScale(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Maps actions from `[-1, 1]` to the input bounds, and estimates from the state bounds back."""

    def __init__(self, env: gym.Env[Any, Any], system: System, scale_observation: bool) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, system=system, scale_observation=scale_observation
        )
        gym.Wrapper.__init__(self, env)
        self._scales_observation = scale_observation
        low, high = system.input_bounds
        self._action_centre, self._action_half = (low + high) / 2, (high - low) / 2
        self._scales_action = system.actions is None
        if self._scales_action:
            self.action_space = gym.spaces.Box(-1.0, 1.0, low.shape, np.float32)
        # What the env adds to the estimate is its own to scale.
        extras = (
            (env.observation_space.shape or (0,))[0] - system.n_states if scale_observation else 0
        )
        low, high = np.hstack([shown_box(system), np.tile([[-1.0], [1.0]], extras)])
        self._centre = ((low + high) / 2).astype(np.float32)
        self._half = ((high - low) / 2).astype(np.float32)
        self._lowest = self._centre - _CLIP * self._half
        self._highest = self._centre + _CLIP * self._half
        if scale_observation:
            self.observation_space = gym.spaces.Box(-_CLIP - 1, _CLIP + 1, low.shape, np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._scaled(observation), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        result = self.env.step(
            self._action_centre + self._action_half * action if self._scales_action else action
        )
        return self._scaled(result[0]), *result[1:]

    def _scaled(self, observation: Any) -> Any:
        if not self._scales_observation:
            return observation
        inside = np.minimum(np.maximum(observation, self._lowest), self._highest)
        return (inside - self._centre) / self._half
