"""The Gymnasium wrapper, a thin layer on the filter's loop."""

import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import RenderCollection
from numpy.typing import NDArray

from .._model.system import System
from .._support import validation as check
from .._support.errors import (
    UncertifiableStartError,
)
from .._support.validation import Box
from .._trusted.certificate import Certificate
from .fixed import FixedWrapper
from .knowledge import known_at_reset
from .loop import FilterLoop
from .members import attribute_of
from .placement import layers_of
from .sensor import Sensor, filled
from .settings import Settings, estimate_space, passed_on, require_system, reset_tries
from .specs import certificate_from, function_from, recorded


class OutputFeedbackSafetyWrapper(FixedWrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action by the closest one that is certified safe, from measurements alone.

    `reset` and `step` add `certified`, `intervened`, `correction`, `applied_action`,
    `backup_steps` and `episode_interventions` to `info`. If the system has `signals`, they read
    its forecast from the inner env's `info["forecast"]`.

    Args:
        env: An env with a `Box` action space, or a `Discrete` or `MultiDiscrete` one if the
            system has `actions`. Nothing inside it may alter actions.
        certificate: From `synthesize`. If omitted, one is made from the env's `system`. A warning
            says if the env has a `system` that the certificate does not cover.
        measurement: `observation -> y` or `(observation, info) -> y`, where the observation is not
            `y` itself. In both, NaN, `None` or a mask marks a dropout.
        observation: "estimate" shows the agent the state estimate; "unchanged" the env's own.
        estimator: "set", "luenberger", "mhe", or "auto" for the one that suits the certificate.
        penalty: Subtracts `penalty * correction**2` from the reward.
        smoothing: The number of planned inputs that the objective covers when it must intervene.
        enforce: If False, only estimate: actions pass unchecked and nothing is certified.
        on_uncertified: "warn", "truncate" or "raise" when the guarantee is lost; or "recover", to
            estimate the state afresh and certify again once a plan passes.
        compiled: Has no effect, since every filter runs as machine code.
        max_solves: The most QPs to solve in a step, before the stored plan is used; 16 if None.
        time_limit: Seconds into a step after which no further QP is started.

    Attributes:
        certificate: The certificate in use. Neither it nor a keyword can be assigned later.
    """

    certificate: Certificate

    def __init__(
        self,
        env: gym.Env[Any, Any],
        certificate: Certificate | None = None,
        *,
        measurement: Callable[..., Any] | None = None,
        observation: str = "estimate",
        estimator: str = "auto",
        penalty: float = 0.0,
        smoothing: int = 1,
        enforce: bool = True,
        on_uncertified: str = "warn",
        compiled: bool = False,
        max_solves: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        check.require_type("env", env, gym.Env)
        certificate, measurement = certificate_from(certificate), function_from(measurement)
        self._settings = settings = Settings(
            measurement, observation, estimator, penalty, smoothing, enforce, on_uncertified,
            compiled, max_solves, time_limit,
        )  # fmt: skip
        # A `measurement` that is a method of the env must stay bound to that very env.
        arguments = {
            k: recorded(v) for k, v in {"certificate": certificate, **vars(settings)}.items()
        }
        gym.utils.RecordConstructorArgs.__init__(self, **arguments, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        spaces = env.action_space, env.observation_space
        settings.check_wrappers(env, certificate, getattr(env.unwrapped, "system", None))
        extras = attribute_of(env, "extra_observations") or 0
        vars(self)["certificate"] = settings.certificate_for(
            env, spaces, certificate, lambda: system_of(env), extras
        )
        system = self.certificate.system
        self._watch = settings.make_watch(self.certificate)
        self._watch.review([attribute_of(env, "system")])
        self._loop = settings.make_loop(self.certificate, spaces[0])
        self._n, self._extras = system.n_states, passed_on(spaces[1], system, extras)
        self._penalty, self._has_context = settings.penalty, system.context is not None
        self._has_signals = system.signals is not None
        self._has_end = system.episode_steps is not None
        is_measurement = measurement is None and not self._extras
        self._sensor = None if is_measurement else Sensor(measurement, spaces[1], system.n_outputs)
        self._shows_estimate = observation == "estimate"
        is_whole = len(self._centre) == self._n and not self._extras
        self._shows_centre = self._shows_estimate and is_whole
        if self._shows_estimate:
            self.observation_space = estimate_space(system, self._extras)
        self._interventions = 0
        self._intervened = self._has_warned = self._always_five = False
        self._collection = next(
            (w for w in layers_of(env) if isinstance(w, RenderCollection)), None
        )

    @property
    def state_enclosure(self) -> Box:
        """`(low, high)`, a box that holds the true state. It is infinite when nothing is proved."""
        return self._loop.state_enclosure()

    @property
    def parameter_enclosure(self) -> Box:
        """`(low, high)`, a box that holds the true parameters; infinite when nothing is proved."""
        return self._loop.parameter_enclosure()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env, again if need be, until a safe plan exists from its start."""
        self._loop.forget()
        for attempt in itertools.count(1):
            observation, info = self.env.reset(
                seed=check.as_seed(seed) if attempt == 1 else None,
                options=options and dict(options),
            )
            y = observation if self._sensor is None else self._sensor(observation, info)
            try:
                self._loop.reset(y, *known_at_reset(self.certificate.system, info.get))
                break
            except UncertifiableStartError as error:
                if attempt == reset_tries(self.certificate.system):
                    raise UncertifiableStartError(f"after {attempt} resets, {error}") from None
        self._interventions = 0
        self._intervened, self._has_warned = False, not self._loop.certified
        self._watch.review([attribute_of(self.env, "system")])
        if not self._loop.certified:
            self._settings.report(self._settings.describe_loss(self._loop.fault, has_warned=False))
        if self._collection is not None:
            self._redraw(self._collection)
        space = self.action_space
        nothing = np.zeros(space.shape or (), space.dtype)
        return self._shown(observation, self._loop.certified), {
            **info,
            "certified": self._loop.certified,
            "intervened": False,
            "correction": 0.0,
            "applied_action": nothing if isinstance(space, gym.spaces.Box) else nothing[()],
            "backup_steps": 0,
            "episode_interventions": 0,
        }

    def step(self, action: Any) -> Any:
        """Returns five values; or six, as Safety-Gymnasium's envs do, if the inner env does."""
        loop, sensor = self._loop, self._sensor
        applied, certified, correction, backup_steps = loop.certify(action, "step")
        try:
            result: Any = self.env.step(applied.copy())
            has_cost = len(result) == 6
            usual = result[:2] + result[3:] if has_cost else result
            observation, reward, terminated, truncated, info = usual
            if self._has_context and "context" in info:
                loop.review_context(info["context"])
            y = observation if sensor is None else sensor(observation, info)
            certified &= loop.observe(y, info.get("forecast") if self._has_signals else None)
        except BaseException:
            # The plant may have moved unseen, so the estimate no longer describes it.
            loop.forget()
            raise
        self._intervened = intervened = correction > 0.0
        self._interventions += intervened
        if certified:
            self._has_warned = False
        else:
            has_warned, self._has_warned = self._has_warned, True
            self._settings.report(self._settings.describe_loss(loop.fault, has_warned))
            truncated = self._settings.truncates or truncated
        if self._has_end and loop.is_over:
            truncated = True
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
        if self._collection is not None:
            self._redraw(self._collection)
        is_usual = certified and self._shows_centre
        shown = self._centre.astype(np.float32) if is_usual else self._shown(observation, certified)
        if has_cost:
            info.setdefault("cost", result[2])
            if not self._always_five:
                return shown, reward, result[2], terminated, truncated, info
        return shown, reward, terminated, truncated, info

    def action_masks(self) -> NDArray[np.bool_]:
        """With discrete actions: which of them are certified now, and would pass unchanged.

        For a `MultiDiscrete` space it has a mask for each entry's values, end to end, as
        `MaskablePPO` expects. Every combination of allowed values passes; some others may too.
        """
        return self._loop.action_masks()

    def render(self) -> Any:
        """Render the env; the built-in ones also draw the enclosure and interventions."""
        self._show_filter()
        return self.env.render()

    @property
    def _centre(self) -> NDArray[np.float64]:
        """Looked up each time, since a second reference would come apart in a pickle."""
        return self._loop.estimator.estimate.centre

    def _redraw(self, collection: Any) -> None:
        """The last frame was collected before the filter saw this step."""
        if collection.frame_list and self.env.has_wrapper_attr("show_filter"):
            self._show_filter()
            collection.frame_list[-1] = collection.env.render()

    def _show_filter(self) -> None:
        if self._loop.is_running and (show := attribute_of(self.env, "show_filter")):
            show(self.state_enclosure, self._intervened)
        if self._loop.is_running and (show := attribute_of(self.env, "show_plan")):
            show(self._loop.planned_tube())

    def _shown(self, observation: Any, certified: bool) -> NDArray[np.float32] | Any:
        if not self._shows_estimate:
            return observation
        state = self._centre[: self._n]
        shown = (state if certified else state.clip(-1e38, 1e38)).astype(np.float32)
        if self._extras:
            extras = np.asarray(filled(observation, self.env.observation_space)[-self._extras :])
            return np.concatenate([shown, extras], dtype=np.float32)
        return shown


def loop_of(wrapper: OutputFeedbackSafetyWrapper) -> FilterLoop:
    """What the library's own tools need of a wrapper, which is not part of its interface."""
    return vars(wrapper)["_loop"]


def settings_of(wrapper: OutputFeedbackSafetyWrapper) -> Settings:
    return vars(wrapper)["_settings"]


def filter_in(env: gym.Env[Any, Any]) -> OutputFeedbackSafetyWrapper | None:
    return next((w for w in layers_of(env) if isinstance(w, OutputFeedbackSafetyWrapper)), None)


def shows_estimate(wrapper: OutputFeedbackSafetyWrapper) -> bool:
    return vars(wrapper)["_shows_estimate"]


def with_five_values(wrapper: OutputFeedbackSafetyWrapper) -> OutputFeedbackSafetyWrapper:
    """For tools that expect Gymnasium's own `step`. A sixth value is in `info["cost"]`."""
    vars(wrapper)["_always_five"] = True
    return wrapper


def system_of(env: gym.Env[Any, Any]) -> System:
    return require_system(attribute_of(env, "system"))
