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
from .actions import check_action_space
from .coverage import SystemWatch
from .discrete import loop_class
from .estimators import ESTIMATORS
from .loop import FilterLoop
from .passive import PassiveLoop
from .placement import check_placement, check_statistics, check_time_limit, layers_of, wrapper_names
from .recovery import Recovery
from .sensor import check_measurement

_RESET_TRIES, _MOST_RESET_TRIES = 100, 10_000
_ON_UNCERTIFIED = "warn", "truncate", "raise", "recover"


@dataclasses.dataclass(frozen=True)
class Settings:
    measurement: Callable[..., Any] | None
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
        check.as_choice("on_uncertified", self.on_uncertified, _ON_UNCERTIFIED)
        vars(self)["penalty"] = check.as_magnitude("penalty", self.penalty, zero_ok=True)

    @property
    def truncates(self) -> bool:
        """Whether an episode is cut short when the guarantee is lost."""
        return self.enforce and self.on_uncertified == "truncate"

    def check_wrappers(self, env: Any, certificate: Certificate | None, bare: Any) -> None:
        """`bare` is the `system` of the env inside all wrappers, if it has one."""
        declared = getattr(certificate, "system", None) or next(
            (vars(layer)["system"] for layer in layers_of(env) if "system" in vars(layer)), bare
        )
        is_own_model = isinstance(bare, System) and declared == bare
        check_placement(env, is_own_model, self.measurement is None)
        check_statistics(env, self.penalty, self.truncates)

    def certificate_for(
        self,
        env: Any,
        spaces: tuple[gym.Space[Any], gym.Space[Any]],
        certificate: Certificate | None,
        find_system: Callable[[], System],
        extras: int,
    ) -> Certificate:
        """Check one env's spaces against the plant, and synthesize if there is no certificate."""
        actions, observations = spaces
        if not isinstance(actions, gym.spaces.Box | gym.spaces.Discrete | gym.spaces.MultiDiscrete):
            raise InvalidInputError(
                f"env.action_space: expected a Box, a Discrete or a MultiDiscrete, got {actions}"
            )
        if certificate is not None:
            check.require_type("certificate", certificate, Certificate)
        system = find_system() if certificate is None else certificate.system
        check_action_space(actions, system, wrapper_names(env))
        check_measurement(observations, self.measurement, system, extras)
        check_time_limit(env, system.episode_steps)
        return certificate or synthesize(system)

    def make_loop(self, certificate: Certificate, space: Any) -> FilterLoop:
        kind = loop_class(certificate) if self.enforce else PassiveLoop
        caps = (self.max_solves, self.time_limit)
        dtype = space.dtype if isinstance(space, gym.spaces.Box) else float
        loop = kind(certificate, self.estimator, self.smoothing, dtype, *caps, space)
        if self.on_uncertified == "recover":
            loop.recovery = Recovery(loop.estimator)
        return loop

    def make_watch(self, certificate: Certificate) -> SystemWatch:
        return SystemWatch(certificate.system, is_output_read=self.measurement is None)

    def describe_loss(self, fault: str | None, has_warned: bool, where: str = "") -> list[str]:
        """What `on_uncertified` has to say of a step without the guarantee: one message or none."""
        is_silent = not self.enforce or self.on_uncertified in ("truncate", "recover")
        if is_silent or (has_warned and self.on_uncertified == "warn"):
            return []
        return [f"safety is not certified{where}: {fault or 'the last action had no plan'}"]

    def report(self, losses: list[str]) -> None:
        """Raise or warn. Even a warning may raise, so call this when all filters are up to date."""
        if losses and self.on_uncertified == "raise":
            raise UncertifiedError("\n".join(losses))
        for message in losses:
            warnings.warn(message, UncertifiedWarning, stacklevel=3)


def reset_tries(system: System) -> int:
    """More, if many of the declared starts lie outside the limits."""
    starts = np.array(system.initial_state)
    whole, inside = np.ptp(starts, axis=0), np.ptp(starts.clip(*system.state_bounds), axis=0)
    share = np.prod(inside[whole > 0] / whole[whole > 0])
    return round(_RESET_TRIES / max(share, _RESET_TRIES / _MOST_RESET_TRIES))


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
