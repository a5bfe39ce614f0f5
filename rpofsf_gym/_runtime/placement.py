"""Wrappers that must not lie between the plant and the filter."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from .._support.errors import InvalidInputError
from .members import attributes_of, local_members

_NEVER_INSIDE = {
    "StickyAction": "gives the plant another action than the certified one",
    "StickyActionEnv": "gives the plant another action than the certified one",
    "Autoreset": "resets the plant behind the filter's back",
}
# A model may well describe the plant with one of these, unless it is the bare plant's own.
_REPEATS = "steps the plant several times for one certified action"
_NOT_IN_THE_MODEL = {
    **dict.fromkeys(["RepeatAction", "MaxAndSkipObservation", "MaxAndSkipEnv"], _REPEATS),
    "DelayObservation": "delays the measurement",
}
_CHANGES_UNITS = {"RescaleAction": "changes the action's units"}
_DISTORTS = {"RescaleObservation": "changes the measurement's units"}
_NORMALISES = {"NormalizeObservation": "changes the measurement's units from step to step"}


def layers_of(env: Any) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def wrapper_names(env: Any) -> list[str]:
    """With their base classes. Those in another process are read off their descriptions."""
    names = [kind.__name__ for layer in layers_of(env) for kind in type(layer).__mro__]
    if members := local_members(env):
        names += [name for member in members for name in wrapper_names(member)]
    elif isinstance(env, gym.vector.VectorEnv) and hasattr(base := env.unwrapped, "call"):
        names += [n for text in base.call("__str__") for n in re.findall(r"<(\w+)(?=<)", text)]
    return names


def check_placement(env: Any, is_own_model: bool, reads_observation: bool) -> None:
    """`is_own_model` says that the System is the bare env's, and so knows of no wrapper."""
    names = dict.fromkeys(wrapper_names(env))
    if "OutputFeedbackSafetyWrapper" in names:
        raise InvalidInputError(
            "env: expected one without a safety wrapper, got one that is already wrapped. A second "
            "filter would take estimates for measurements, and see its actions changed. Use the "
            "env as it is, or wrap the one inside its OutputFeedbackSafetyWrapper."
        )
    refused = _NEVER_INSIDE | (_NORMALISES if reads_observation else {})
    if is_own_model:
        refused |= _NOT_IN_THE_MODEL | _CHANGES_UNITS | (_DISTORTS if reads_observation else {})
    for name in names:
        if name in refused:
            raise InvalidInputError(
                f"env: expected no {name} inside the safety wrapper, as it {refused[name]}. "
                f"Put {name} outside."
            )
        if doubt := (_NOT_IN_THE_MODEL | _NORMALISES).get(name):
            message = f"{name} is inside the safety wrapper, and {doubt}. Unless the System and "
            warnings.warn(f"{message}`measurement` allow for that, put it outside.", stacklevel=3)


def check_statistics(env: Any, penalty: float, truncates: bool) -> None:
    """Warn of a wrapper that logs episodes from inside, where it sees others than the agent."""
    flaws = ["lack the penalty"] if penalty else []
    if truncates:
        flaws.append("miss the episodes that the filter truncates")
    if any(isinstance(w, gym.wrappers.vector.RecordEpisodeStatistics) for w in layers_of(env)):
        flaws.append("start anew for all envs whenever the filter draws one start again")
    for name in sorted({"Monitor", "RecordEpisodeStatistics"} & set(wrapper_names(env))):
        if flaws:
            warnings.warn(
                f"{name} is inside the safety wrapper, so the returns that it logs "
                f"{', and '.join(flaws)}. Put it outside, as rpofsf_gym.sb3.make_vec_env does.",
                stacklevel=3,
            )


def check_time_limit(env: Any, episode_steps: int | None) -> None:
    """Warn if the env means its episodes to outlast the guarantee."""
    if episode_steps is None:
        return
    holders = local_members(env)[:1] or [env]
    limits = [vars(layer).get("_max_episode_steps") for layer in layers_of(holders[0])]
    limits.append(getattr(holders[0].spec, "max_episode_steps", None))
    if isinstance(env, gym.vector.AsyncVectorEnv):
        limits += attributes_of(env, "_max_episode_steps")[:1]
    limit = min((steps for steps in limits if steps is not None), default=0)
    if limit > episode_steps:
        warnings.warn(
            f"the env's time limit is {limit} steps, but the guarantee lasts for only "
            f"episode_steps={episode_steps}, so episodes are truncated there. To keep the env's "
            f"own length, declare episode_steps={limit}.",
            stacklevel=4,
        )
