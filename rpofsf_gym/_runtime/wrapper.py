"""The Gymnasium wrapper, a thin layer on `SafetyFilter`."""

import warnings
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._model.system import System
from .._search.synthesis import synthesize
from .._support import validation as check
from .._support.errors import (
    CallOrderError,
    InvalidInputError,
    UncertifiableStartError,
    UncertifiedError,
    UncertifiedWarning,
)
from .._support.validation import Box
from .._trusted.certificate import Certificate
from .estimators import ESTIMATORS
from .filter import SafetyFilter
from .passive import PassiveFilter

_RESET_TRIES = 100


class OutputFeedbackSafetyWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replaces each action by the closest one that is certified safe, from measurements alone.

    `reset` and `step` add `certified`, `intervened`, `correction`, `applied_action`,
    `backup_steps` and `episode_interventions` to `info`.

    Args:
        env: An env with a `Box` action space. Nothing inside it may alter actions.
        certificate: From `synthesize`. If omitted, one is made from the env's `system`.
        measurement: `observation -> y`, where the observation is not `y` itself.
        observation: "estimate" shows the agent the state estimate; "unchanged" the env's own.
        estimator: "set", "luenberger", "mhe", or "auto" for the one that suits the certificate.
        penalty: Subtracts `penalty * correction**2` from the reward.
        smoothing: The number of planned inputs that the objective covers when it must intervene.
        enforce: If False, only estimate: actions pass unchecked and nothing is certified.
        on_uncertified: "warn", "truncate" or "raise" when the guarantee is lost.
        compiled: Compile the kernels with a C compiler, which makes steps faster and no different.

    Attributes:
        certificate: The certificate in use.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        certificate: Certificate | None = None,
        *,
        measurement: Callable[[Any], Any] | None = None,
        observation: str = "estimate",
        estimator: str = "auto",
        penalty: float = 0.0,
        smoothing: int = 1,
        enforce: bool = True,
        on_uncertified: str = "warn",
        compiled: bool = False,
    ) -> None:
        check.require_type("env", env, gym.Env)
        check.require_type("enforce", enforce, bool)
        check.as_choice("estimator", estimator, ESTIMATORS)
        check.as_choice("observation", observation, ("estimate", "unchanged"))
        check.as_choice("on_uncertified", on_uncertified, ("warn", "truncate", "raise"))
        self._penalty = check.as_magnitude("penalty", penalty, zero_ok=True)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            certificate=certificate,
            measurement=measurement,
            observation=observation,
            estimator=estimator,
            penalty=penalty,
            smoothing=smoothing,
            enforce=enforce,
            on_uncertified=on_uncertified,
            compiled=compiled,
            # A `measurement` that is a method of the env must stay bound to that very env.
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        if not isinstance(env.action_space, gym.spaces.Box):
            raise InvalidInputError(f"env.action_space: expected a Box, got {env.action_space}")
        if certificate is not None:
            check.require_type("certificate", certificate, Certificate)
        system = system_of(env) if certificate is None else certificate.system
        _check_action_space(env.action_space, system)
        _check_measurement(env.observation_space, measurement, system)

        self.certificate = certificate or synthesize(system)
        self._filter = (SafetyFilter if enforce else PassiveFilter)(
            self.certificate,
            estimator=estimator,
            smoothing=smoothing,
            action_dtype=env.action_space.dtype,
            compiled=compiled,
        )
        self._measurement, self._n = measurement, system.n_states
        self._on_uncertified = on_uncertified if enforce else "ignore"
        self._shows_estimate = observation == "estimate"
        if self._shows_estimate:
            # Without the guarantee the estimate may leave the safe box.
            largest = np.finfo(np.float32).max
            self.observation_space = gym.spaces.Box(-largest, largest, (self._n,), np.float32)
        self._interventions = 0
        self._intervened = self._has_warned = False

    @property
    def state_enclosure(self) -> Box:
        """`(low, high)`, a box that holds the true state. It is infinite when nothing is proved."""
        return self._filter.state_enclosure

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, again if need be, until a safe plan exists from its start."""
        self._filter._forget()
        for attempt in range(1, _RESET_TRIES + 1):
            observation, info = self.env.reset(
                seed=seed if attempt == 1 else None, options=options and dict(options)
            )
            y = observation if self._measurement is None else self._measurement(observation)
            try:
                self._filter.reset(y, initial_state=info.get("initial_state"))
                break
            except UncertifiableStartError as error:
                if attempt == _RESET_TRIES:
                    raise UncertifiableStartError(f"after {attempt} resets, {error}") from None
        self._interventions = 0
        self._intervened = self._has_warned = False
        if not self._filter.certified:
            self._report_loss()
        return self._shown(observation), {
            **info,
            "certified": self._filter.certified,
            "intervened": False,
            "correction": 0.0,
            "applied_action": np.zeros_like(self._filter._applied, self.env.action_space.dtype),
            "backup_steps": 0,
            "episode_interventions": 0,
        }

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        safety_filter = self._filter
        if not safety_filter._is_running:
            raise CallOrderError("step: expected a successful reset first, got none")
        applied, certified, intervened, correction, backup_steps, _ = safety_filter._decide(action)
        try:
            observation, reward, terminated, truncated, info = self.env.step(applied.copy())
            safety_filter.observe(
                observation if self._measurement is None else self._measurement(observation)
            )
        except BaseException:
            # The plant may have moved unseen, so the estimate no longer describes it.
            safety_filter._forget()
            raise
        self._interventions += intervened
        self._intervened = intervened
        if certified and safety_filter._certified:
            self._has_warned = False
        else:
            certified, truncated = False, self._report_loss() or truncated
        if self._penalty:
            reward = float(reward) - self._penalty * correction * correction
        info = {
            **info,
            "certified": certified,
            "intervened": intervened,
            "correction": correction,
            "applied_action": applied,
            "backup_steps": backup_steps,
            "episode_interventions": self._interventions,
        }
        return self._shown(observation), reward, terminated, truncated, info

    def render(self) -> Any:
        """Render the env; the built-in ones also draw the enclosure and interventions."""
        if self._filter._is_running and self.env.has_wrapper_attr("show_filter"):
            self.env.get_wrapper_attr("show_filter")(self.state_enclosure, self._intervened)
        return self.env.render()

    def _shown(self, observation: Any) -> NDArray[np.float32] | Any:
        if not self._shows_estimate:
            return observation
        estimate = self._filter._estimator.estimate[: self._n]
        if not self._filter._certified:
            estimate = estimate.clip(-1e38, 1e38)
        return estimate.astype(np.float32)

    def _report_loss(self) -> bool:
        """Obey `on_uncertified`, and return whether to truncate."""
        if self._on_uncertified in ("truncate", "ignore"):
            return self._on_uncertified == "truncate"
        message = f"safety is not certified: {self._filter.fault or 'the last action had no plan'}"
        if self._on_uncertified == "raise":
            raise UncertifiedError(message)
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, UncertifiedWarning, stacklevel=3)
        return False


def system_of(env: gym.Env[Any, Any]) -> System:
    if not env.has_wrapper_attr("system"):
        raise InvalidInputError(
            "certificate: expected one from synthesize(system), as the env has no `system` "
            "attribute, got None"
        )
    system: System = env.get_wrapper_attr("system")
    check.require_type("env.system", system, System)
    return system


def _check_action_space(space: gym.spaces.Box, system: System) -> None:
    low, high = system.input_bounds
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


def _check_measurement(space: gym.Space[Any], measurement: Any, system: System) -> None:
    if measurement is not None:
        if not callable(measurement):
            raise InvalidInputError(
                f"measurement: expected a function observation -> y, got {measurement!r}"
            )
    elif not isinstance(space, gym.spaces.Box) or space.shape != (system.n_outputs,):
        raise InvalidInputError(
            f"env.observation_space: expected a Box of shape ({system.n_outputs},), as the "
            f"system's output, got {space}. Pass measurement=, a function observation -> y."
        )
