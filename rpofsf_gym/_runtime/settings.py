"""The keywords that the single and the vector wrapper share."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from .._model.system import System
from .._search.synthesis import synthesize
from .._support import validation as check
from .._support.errors import InvalidInputError, UncertifiedError, UncertifiedWarning
from .._trusted.certificate import Certificate
from .discrete import loop_class
from .estimators import ESTIMATORS
from .loop import FilterLoop
from .passive import PassiveLoop
from .placement import check_placement, layers_of

RESET_TRIES = 100


@dataclasses.dataclass(frozen=True)
class Settings:
    measurement: Callable[[Any], Any] | None
    observation: str
    estimator: str
    penalty: float
    smoothing: int
    enforce: bool
    on_uncertified: str
    compiled: bool
    max_solves: int | None
    time_limit: float | None

    def __post_init__(self) -> None:
        check.require_type("enforce", self.enforce, bool)
        check.require_type("compiled", self.compiled, bool)
        check.as_choice("estimator", self.estimator, ESTIMATORS)
        check.as_choice("observation", self.observation, ("estimate", "unchanged"))
        check.as_choice("on_uncertified", self.on_uncertified, ("warn", "truncate", "raise"))
        vars(self)["penalty"] = check.as_magnitude("penalty", self.penalty, zero_ok=True)

    def check_wrappers(self, env: Any, certificate: Certificate | None, bare: Any) -> None:
        """`bare` is the `system` of the env inside all wrappers, if it has one."""
        declared = getattr(certificate, "system", None) or next(
            (vars(layer)["system"] for layer in layers_of(env) if "system" in vars(layer)), bare
        )
        is_own_model = isinstance(bare, System) and declared == bare
        check_placement(env, is_own_model, self.measurement is None, self.penalty)

    def certificate_for(
        self,
        actions: gym.Space[Any],
        observations: gym.Space[Any],
        certificate: Certificate | None,
        find_system: Callable[[], System],
        extras: int,
    ) -> Certificate:
        """Check one env's spaces against the plant, and synthesize if there is no certificate."""
        if not isinstance(actions, gym.spaces.Box | gym.spaces.Discrete):
            raise InvalidInputError(
                f"env.action_space: expected a Box or a Discrete, got {actions}"
            )
        if certificate is not None:
            check.require_type("certificate", certificate, Certificate)
        system = find_system() if certificate is None else certificate.system
        _check_action_space(actions, system)
        _check_measurement(observations, self.measurement, system, extras)
        return certificate or synthesize(system)

    def make_loop(self, certificate: Certificate, space: Any) -> FilterLoop:
        kind = loop_class(certificate) if self.enforce else PassiveLoop
        is_discrete = isinstance(space, gym.spaces.Discrete)
        caps = (self.max_solves, self.time_limit)
        dtype, first = (float, int(space.start)) if is_discrete else (space.dtype, 0)
        return kind(certificate, self.estimator, self.smoothing, dtype, *caps, first)

    def report_loss(self, loop: FilterLoop, has_warned: bool, where: str = "") -> bool:
        """Obey `on_uncertified`, and return whether to truncate."""
        if not self.enforce or self.on_uncertified == "truncate":
            return self.enforce
        message = f"safety is not certified{where}: {loop.fault or 'the last action had no plan'}"
        if self.on_uncertified == "raise":
            raise UncertifiedError(message)
        if not has_warned:
            warnings.warn(message, UncertifiedWarning, stacklevel=3)
        return False


def passed_on(space: gym.Space[Any], system: System, extras: int) -> int:
    """How many of an observation's last entries are no measurements, if the env says so."""
    return extras if space.shape == (system.n_outputs + extras,) else 0


def estimate_space(system: System, extras: int) -> gym.spaces.Box:
    """Without the guarantee the estimate may leave the safe box."""
    largest = np.finfo(np.float32).max
    return gym.spaces.Box(-largest, largest, (system.n_states + extras,), np.float32)


def require_system(system: Any) -> System:
    if system is None:
        raise InvalidInputError(
            "certificate: expected one from synthesize(system), as the env has no `system` "
            "attribute, got None"
        )
    check.require_type("env.system", system, System)
    return system


def _check_action_space(space: Any, system: System) -> None:
    low, high = system.input_bounds
    if system.actions is not None:
        if not (isinstance(space, gym.spaces.Discrete) and space.n == len(system.actions)):
            raise InvalidInputError(
                f"env.action_space: expected Discrete({len(system.actions)}), with an action for "
                f"each row of the System's actions, got {space}"
            )
        return
    if isinstance(space, gym.spaces.Discrete):
        raise InvalidInputError(
            f"env.action_space: expected a Box, got {space}. Give the System actions=, with the "
            "input of each action in a row."
        )
    if space.shape != low.shape:
        raise InvalidInputError(
            f"env.action_space: expected shape {low.shape}, as input_bounds, got {space.shape}"
        )
    if space.dtype not in (np.float32, np.float64):
        raise InvalidInputError(f"env.action_space: expected float32 or float64, got {space.dtype}")
    if (space.low > low.astype(space.dtype)).any() or (space.high < high.astype(space.dtype)).any():
        raise InvalidInputError(
            f"env.action_space: expected a box that holds input_bounds ({low}, {high}), got "
            f"({space.low}, {space.high}). Put RescaleAction outside this wrapper, not inside."
        )


def _check_measurement(
    space: gym.Space[Any], measurement: Any, system: System, extras: int
) -> None:
    if measurement is not None:
        if not callable(measurement):
            raise InvalidInputError(
                f"measurement: expected a function observation -> y, got {measurement!r}"
            )
    elif not isinstance(space, gym.spaces.Box) or space.shape not in (
        (system.n_outputs,),
        (system.n_outputs + extras,),
    ):
        raise InvalidInputError(
            f"env.observation_space: expected a Box of shape ({system.n_outputs},), as the "
            f"system's output, got {space}. Pass measurement=, a function observation -> y."
        )
