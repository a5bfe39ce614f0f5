"""Between the actions of an env's space and the inputs of its plant."""

import math
from collections.abc import Collection
from typing import Any

import gymnasium as gym
import numpy as np

from .._model.system import System
from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.validation import Array
from .vector_info import Mask


class Choices:
    """The actions of a `Discrete` or `MultiDiscrete` space, as rows of a System's `actions`.

    Attributes:
        actions: All of them in C order, each in the shape and dtype of the space.
    """

    def __init__(self, space: Any) -> None:
        self._space, (first, self._counts) = space, check.action_grid(space)
        offsets = np.indices(self._counts).reshape(len(first), -1).T
        self.actions = (first + offsets).astype(space.dtype).reshape(-1, *space.shape)
        self._rows = {tuple(entries): row for row, entries in enumerate((first + offsets).tolist())}

    def row_of(self, action: Any) -> int:
        row = self._rows.get(tuple(flat_action(action, self._space.shape).tolist()))
        if row is None:
            kind = "integers" if self._space.shape else "an integer"
            raise InvalidInputError(
                f"action: expected {kind} from {self.actions[0]} to {self.actions[-1]}, "
                f"got {action!r}"
            )
        return row

    def masks(self, passes: Mask) -> Mask:
        """A mask for the values of each entry, end to end, from one for the rows.

        An agent picks each entry on its own, so every combination of allowed values must pass.
        """
        if len(self._counts) == 1:
            return passes
        return np.concatenate(_passing_product(passes.reshape(self._counts)))


def _passing_product(passes: Mask) -> list[Mask]:
    """Values along each axis, all of whose combinations pass, and to which none can be added."""
    allowed = [np.ones(count, bool) for count in passes.shape]
    values = [(axis, value) for axis, count in enumerate(passes.shape) for value in range(count)]

    def passing_share(place: tuple[int, int]) -> float:
        """Of the allowed combinations, with this one value on its axis."""
        axis, value = place
        chosen = [np.flatnonzero(mask) for mask in allowed]
        chosen[axis] = np.array([value])
        return float(passes[np.ix_(*chosen)].mean())

    while not passes[np.ix_(*allowed)].all():
        spare = [(a, v) for a, v in values if allowed[a][v] and allowed[a].sum() > 1]
        axis, value = min(spare, key=passing_share)
        allowed[axis][value] = False
    for axis, value in values:
        allowed[axis][value] = allowed[axis][value] or passing_share((axis, value)) == 1
    return allowed


def flat_action(action: Any, shape: tuple[int, ...]) -> Array:
    """The entries, in C order, of an action that has this shape or is a vector."""
    array = check.as_array("action", action)
    if np.squeeze(array).shape == tuple(count for count in shape if count != 1):
        return array.reshape(-1)
    return check.as_vector("action", array, math.prod(shape), finite=False)


def check_action_space(space: Any, system: System, wrappers: Collection[str]) -> None:
    """`wrappers` are the names of those between the plant and the filter."""
    if not isinstance(space, gym.spaces.Box):
        _check_choices(space, system)
        return
    if system.actions is not None:
        raise _not_an_action_for_each_row(space, system)
    low, high = system.input_bounds
    if math.prod(space.shape) != low.size:
        raise InvalidInputError(
            f"env.action_space: expected shape {low.shape}, as input_bounds, or another with as "
            f"many entries, got {space.shape}"
        )
    if space.dtype not in (np.float32, np.float64):
        raise InvalidInputError(f"env.action_space: expected float32 or float64, got {space.dtype}")
    least, most = space.low.ravel(), space.high.ravel()
    if (least > low.astype(space.dtype)).any() or (most < high.astype(space.dtype)).any():
        raise InvalidInputError(
            f"env.action_space: expected a box that holds input_bounds ({low}, {high}), got "
            f"({least}, {most}). {_remedy_for_narrow(least, most, wrappers)}"
        )


def _remedy_for_narrow(least: Array, most: Array, wrappers: Collection[str]) -> str:
    widening = "set env.action_space to a Box that holds input_bounds before you wrap it"
    for entry in np.flatnonzero((least == 0) & (most == 0)):
        return (
            f"Entry {entry} has no range, as for a MuJoCo motor with no ctrlrange. Give that motor "
            f"a ctrlrange in the model's XML, or {widening}."
        )
    if "RescaleAction" in wrappers:
        return "Put RescaleAction outside this wrapper, not inside."
    return f"Narrow input_bounds; or, if the env applies larger actions unclipped, {widening}."


def _check_choices(space: Any, system: System) -> None:
    if system.actions is None:
        raise InvalidInputError(
            f"env.action_space: expected a Box, got {space}. Give the System actions=, with the "
            "input of each action in a row."
        )
    if math.prod(check.action_grid(space)[1]) != len(system.actions):
        raise _not_an_action_for_each_row(space, system)


def _not_an_action_for_each_row(space: Any, system: System) -> InvalidInputError:
    count = len(system.actions)
    return InvalidInputError(
        f"env.action_space: expected Discrete({count}) or a MultiDiscrete with {count} "
        f"combinations, with an action for each row of the System's actions, got {space}"
    )
