"""Showing an agent the unit box, where neural networks learn best."""

from typing import Any

import gymnasium as gym
import numpy as np

from .._model.scales import shown_box
from .._support.errors import InvalidInputError
from .._support.validation import as_vector
from .placement import layers_of
from .wrapper import OutputFeedbackSafetyWrapper, shows_estimate

# An unprotected plant may run far outside its bounds.
_CLIP = 10.0


class UnitScale(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Maps actions from `[-1, 1]` to the input bounds, and estimates from the state bounds back.

    It goes around an `OutputFeedbackSafetyWrapper`, and is the scaling of `sb3.make_vec_env`. An
    estimate is clipped at 10. Discrete actions and an unchanged observation pass as they are.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        safe = next((w for w in layers_of(env) if isinstance(w, OutputFeedbackSafetyWrapper)), None)
        if safe is None:
            raise InvalidInputError(
                f"env: expected one with an OutputFeedbackSafetyWrapper, got {env}"
            )
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        system, scale_observation = safe.certificate.system, shows_estimate(safe)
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

    def step(self, action: Any) -> Any:
        if self._scales_action:
            if not (type(action) is np.ndarray and action.shape == self._action_half.shape):
                action = as_vector("action", action, self._action_half.size, finite=False)
            action = self._action_centre + self._action_half * action
        observation, *rest = self.env.step(action)
        return self._scaled(observation), *rest

    def _scaled(self, observation: Any) -> Any:
        if not self._scales_observation:
            return observation
        inside = np.minimum(np.maximum(observation, self._lowest), self._highest)
        return (inside - self._centre) / self._half
