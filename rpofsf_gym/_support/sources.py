"""Envs given by id or by a function that makes them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium as gym

from .errors import InvalidInputError
from .validation import require_type

EnvSource: TypeAlias = str | Callable[..., gym.Env[Any, Any]]


def make_env(source: EnvSource, **arguments: Any) -> gym.Env[Any, Any]:
    try:
        return _make(source, arguments)
    except TypeError as error:
        refused = [name for name in arguments if f"keyword argument '{name}'" in str(error)]
        if not refused:
            raise
        raise InvalidInputError(
            f"env: expected one that takes the argument {refused[0]!r}, got {source!r}"
        ) from error


def _make(source: EnvSource, arguments: dict[str, Any]) -> gym.Env[Any, Any]:
    if isinstance(source, str):
        try:
            return gym.make(source, **arguments)
        except gym.error.UnregisteredEnv as error:
            ours = ", ".join(name for name in gym.registry if name.startswith("rpofsf/"))
            raise InvalidInputError(
                f"env: expected a registered id, such as {ours}, got {source!r}"
            ) from error
    if not callable(source):
        raise InvalidInputError(
            f"env: expected an env id or a function that makes an env, got {source!r}"
        )
    env = source(**arguments)
    require_type("env()", env, gym.Env)
    return env
