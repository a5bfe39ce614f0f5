"""Showing an agent the unit box, where neural networks learn best."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np

from .._model.scales import shown_box
from .._model.system import System
from .._support.errors import InvalidInputError
from .._support.validation import Array
from .actions import flat_action
from .fixed import FixedWrapper
from .placement import layers_of
from .wrapper import filter_in, shows_estimate

# An unprotected plant may run far outside its bounds.
_CLIP = 10.0
# Spaces stand for no bound by infinity, or by the largest float32.
_UNBOUNDED = 1e38


class UnitScale(FixedWrapper, gym.utils.RecordConstructorArgs):
    """Maps actions from `[-1, 1]` to the input bounds, and estimates from the state bounds back.

    It goes around an `OutputFeedbackSafetyWrapper`, and is the scaling of `sb3.make_vec_env`. An
    estimate is clipped at 10. Discrete actions and an unchanged observation pass as they are.
    If a wrapper in between has changed a space, the bounds of the new space take the place of the
    System's. What another `UnitScale` has scaled stays as it is.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        safe = filter_in(env)
        if safe is None:
            raise InvalidInputError(
                f"env: expected one with an OutputFeedbackSafetyWrapper, got {env}"
            )
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        system = safe.certificate.system
        between = list(itertools.takewhile(lambda layer: layer is not safe, layers_of(env)))
        actions = _action_box(env, between, system)
        self._scales_action = actions is not None
        if actions is not None:
            low, high = actions
            self._action_centre, self._action_half = (low + high) / 2, (high - low) / 2
            self.action_space = gym.spaces.Box(-1.0, 1.0, low.shape, np.float32)
        observations = _observation_box(env, between, system) if shows_estimate(safe) else None
        self._scales_observation = observations is not None
        if observations is not None:
            low, high = observations
            self._centre = ((low + high) / 2).astype(np.float32)
            self._half = np.where(low < high, (high - low) / 2, 1.0).astype(np.float32)
            self._lowest = self._centre - _CLIP * self._half
            self._highest = self._centre + _CLIP * self._half
            self.observation_space = gym.spaces.Box(-_CLIP - 1, _CLIP + 1, low.shape, np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._scaled(observation), info

    def step(self, action: Any) -> Any:
        if self._scales_action:
            shape = self._action_half.shape
            if not (type(action) is np.ndarray and action.shape == shape):
                action = flat_action(action, shape).reshape(shape)
            action = self._action_centre + self._action_half * action
        observation, *rest = self.env.step(action)
        return self._scaled(observation), *rest

    def _scaled(self, observation: Any) -> Any:
        if not self._scales_observation:
            return observation
        inside = np.minimum(np.maximum(observation, self._lowest), self._highest)
        return ((inside - self._centre) / self._half).astype(np.float32, copy=False)


def _action_box(env: Any, between: list[Any], system: System) -> Array | None:
    """The actions of `env` that -1 and 1 stand for; None if they need no scaling."""
    if system.actions is not None or not isinstance(env.action_space, gym.spaces.Box):
        return None
    for layer in between:
        # ClipAction drops the bounds from the space, but keeps the units.
        if isinstance(layer, gym.wrappers.ClipAction):
            continue
        if isinstance(layer, UnitScale) or layer.action_space != layer.env.action_space:
            return _bounds_of(layer, layer.action_space, "action")
    return np.reshape(system.input_bounds, (2, *env.action_space.shape))


def _observation_box(env: Any, between: list[Any], system: System) -> Array | None:
    """Likewise, the observations."""
    for layer in between:
        if isinstance(layer, UnitScale):
            return None
        if not _keeps_entries(layer.observation_space, layer.env.observation_space):
            return _bounds_of(layer, env.observation_space, "observation")
    # What the env adds to the estimate is its own to scale.
    extras = env.observation_space.shape[0] - system.n_states
    return np.hstack([shown_box(system), np.tile([[-1.0], [1.0]], extras)])


def _keeps_entries(outer: Any, inner: Any) -> bool:
    """Whether a wrapper's spaces say that it only casts the observation, or appends to it."""
    if not all(isinstance(s, gym.spaces.Box) and len(s.shape) == 1 for s in (outer, inner)):
        return bool(outer == inner)
    old = np.array([inner.low, inner.high], float)
    new = np.array([outer.low, outer.high], float)[:, : old.shape[1]]
    if outer.shape > inner.shape:
        old, new = old.clip(-_UNBOUNDED, _UNBOUNDED), new.clip(-_UNBOUNDED, _UNBOUNDED)
    return np.array_equal(old, new)


def _bounds_of(layer: Any, space: Any, kind: str) -> Array:
    if isinstance(space, gym.spaces.Box):
        bounds = np.array([space.low, space.high], float)
        if (abs(bounds) < _UNBOUNDED).all():
            return bounds
    name = type(layer).__name__
    raise InvalidInputError(
        f"env: expected bounds to scale from, as {name} changes the {kind} space, got {space}. "
        f"Put UnitScale inside {name}, or leave it out, as rescale=False does in make_vec_env."
    )
