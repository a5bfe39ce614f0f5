"""From an env's observation to the measurement, in which NaN marks a dropout."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from .._model.system import System
from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.validation import Array


class Sensor:
    """Applies `measurement`; without one, it takes the observation's first `n_outputs` entries.

    Attributes:
        takes_info: Whether `measurement` needs the `info` that came with the observation.
    """

    def __init__(
        self, measurement: Callable[..., Any] | None, space: gym.Space[Any] | None, n_outputs: int
    ) -> None:
        self._measurement, self._space, self._n_outputs = measurement, space, n_outputs
        self.takes_info = measurement is not None and _takes_info(measurement)

    def __call__(self, observation: Any, info: dict[str, Any]) -> Any:
        observation = filled(observation, self._space)
        if self._measurement is None:
            return observation[: self._n_outputs]
        if self.takes_info:
            return self._measurement(observation, info)
        return self._measurement(observation)


def check_measurement(space: gym.Space[Any], measurement: Any, system: System, extras: int) -> None:
    if measurement is None:
        shapes = (system.n_outputs,), (system.n_outputs + extras,)
        if not isinstance(space, gym.spaces.Box) or space.shape not in shapes:
            raise InvalidInputError(
                f"env.observation_space: expected a Box of shape ({system.n_outputs},), as the "
                f"system's output, got {space}. Pass measurement=, a function observation -> y."
            )
    elif not callable(measurement) or len(_required_arguments(measurement)) > 2:
        raise InvalidInputError(
            "measurement: expected a function observation -> y or (observation, info) -> y, got "
            f"{measurement!r}"
        )


def _takes_info(measurement: Callable[..., Any]) -> bool:
    return len(_required_arguments(measurement)) == 2


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    """The positional ones. A decorator's own count, unless it only passes `*arguments` on."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters
        if any(each.kind == each.VAR_POSITIONAL for each in parameters.values()):
            parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return []
    return [
        name
        for name, each in parameters.items()
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        and each.default is each.empty
    ]


def as_measurement(y: Any, size: int) -> Array:
    """`y` as a fresh vector, with NaN for `None` and for masked entries."""
    return check.as_vector("measurement", _with_nan(y, (size,)), size, finite=False)


def filled(observation: Any, space: gym.Space[Any] | None) -> Any:
    """The observation with NaN for `None` and under its mask, so that no arithmetic hides a gap."""
    if not _has_gaps(observation):
        return observation
    if isinstance(space, gym.spaces.Dict):
        parts = observation or dict.fromkeys(space.spaces)
        return {key: filled(part, space.spaces.get(key)) for key, part in parts.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(map(filled, observation or [None] * len(space), space))
    if not isinstance(space, gym.spaces.Box):
        return observation
    numbers = check.as_array("observation", _with_nan(observation, space.shape))
    if isinstance(observation, np.ma.MaskedArray) and observation.shape == numbers.shape:
        return np.ma.array(numbers, mask=observation.mask)
    return numbers


def _has_gaps(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.hasobject and any(map(_has_gaps, value.flat))
    if isinstance(value, dict | list | tuple):
        return any(map(_has_gaps, value.values() if isinstance(value, dict) else value))
    return value is None or np.ma.is_masked(value)


def _with_nan(value: Any, shape: tuple[int, ...]) -> Any:
    """`shape` is what a `None` in place of the whole value stands for."""
    if value is None or value is np.ma.masked:
        return np.full(shape, np.nan)
    if isinstance(value, np.ndarray) and (value.dtype.hasobject or np.ma.is_masked(value)):
        # This gives None for each masked entry.
        return _with_nan(value.tolist(), shape)
    if isinstance(value, list | tuple):
        return [_with_nan(item, shape[1:]) for item in value]
    return value
