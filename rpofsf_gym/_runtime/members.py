"""Looking inside a vector env, at the envs that it is made of."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from .sensor import filled
from .vector_info import Mask


def attribute_of(env: gym.Env[Any, Any], name: str) -> Any:
    return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None


def local_members(envs: Any) -> list[gym.Env[Any, Any]]:
    """The members, if they live in this process."""
    base = envs.unwrapped
    return list(base.envs) if isinstance(base, gym.vector.SyncVectorEnv) else []


def attributes_of(envs: Any, name: str) -> list[Any]:
    """Each member's, or a single one for all; None where it is missing."""
    base = envs.unwrapped
    if hasattr(base, name) or not hasattr(base, "call"):
        return [getattr(base, name, None)]
    if members := local_members(envs):
        return [attribute_of(member, name) for member in members]
    return list(base.get_attr(name)) if all(base.call("has_wrapper_attr", name)) else [None]


def local_systems(envs: Any, chosen: Mask) -> list[Any]:
    """The `system` of each chosen member, as far as no other process must be asked."""
    base = envs.unwrapped
    if hasattr(base, "system"):
        return [base.system]
    members = local_members(envs)
    return [attribute_of(members[k], "system") for k in chosen.nonzero()[0]] if members else []


def autoreset_mode_of(envs: Any) -> AutoresetMode:
    """Gymnasium 1.2.0 writes the mode into metadata that all envs of a class share."""
    declared = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", declared))


def keep_dropouts(envs: Any) -> None:
    """Make a `SyncVectorEnv` stack NaN for a dropout. It would drop a mask, and fail on `None`."""
    state = vars(envs.unwrapped)
    if local_members(envs) and type(state.get("_env_obs")) is list:
        state["_env_obs"] = observations = _FilledObservations(state["_env_obs"])
        observations.space = envs.unwrapped.single_observation_space


class _FilledObservations(list[Any]):
    space: gym.Space[Any]

    def __setitem__(self, index: Any, observation: Any) -> None:
        super().__setitem__(index, filled(observation, self.space))


def keep_info_exact(envs: Any) -> None:
    """Gymnasium stacks a key in the first member's dtype, so that `0` and `0.7` give `[0, 0]`."""
    base = envs.unwrapped
    if hasattr(type(base), "_add_info"):
        vars(base)["_add_info"] = functools.partial(_add_widened_info, base)


def _add_widened_info(base: Any, stacked: dict[str, Any], info: dict[str, Any], index: int) -> Any:
    for key, value in info.items() if index else ():
        kept = getattr(stacked.get(key), "dtype", None)
        if kept is not None and kept != np.float64 and kept.kind in "biuf":
            given = np.asarray(value).dtype
            if given != kept and given.kind in "biuf":
                stacked[key] = stacked[key].astype(np.promote_types(kept, given), copy=False)
    return getattr(type(base), "_add_info")(base, stacked, info, index)  # noqa: B009
