"""Training with Stable-Baselines3. Needs the `rl` extra."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from ._runtime.fixed import refuse_if_fixed
from ._runtime.scaling import UnitScale
from ._runtime.specs import recorded
from ._runtime.wrapper import (
    OutputFeedbackSafetyWrapper,
    filter_in,
    settings_of,
    system_of,
    with_five_values,
)
from ._search.synthesis import synthesize
from ._support import validation as check
from ._support.errors import InvalidInputError
from ._support.sources import EnvSource, make_env
from ._trusted.certificate import Certificate

check.require_extra("stable_baselines3", "rl")

from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402
from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm  # noqa: E402
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv  # noqa: E402

__all__ = ["SafetyCallback", "make_vec_env"]


def make_vec_env(
    env: EnvSource,
    n_envs: int = 8,
    *,
    certificate: Certificate | None = None,
    seed: int | None = None,
    rescale: bool = True,
    env_kwargs: Mapping[str, Any] | None = None,
    monitor_dir: str | os.PathLike[str] | None = None,
    monitor_kwargs: Mapping[str, Any] | None = None,
    vec_env_cls: Callable[..., VecEnv] = DummyVecEnv,
    vec_env_kwargs: Mapping[str, Any] | None = None,
    **wrapper_kwargs: Any,
) -> VecEnv:
    """Make filtered envs that share a certificate, each with `Monitor` outermost.

    `Monitor` then records the reward after `penalty`, and `episode_interventions` and `certified`.

    Args:
        env: An env id, or a function that makes an env. If that already has the safety wrapper,
            it keeps it, and `certificate` and `wrapper_kwargs` may only repeat what it has.
        n_envs: The number of envs.
        certificate: If omitted, one is synthesized once from the env's `system`.
        seed: Env `i` is reset with `seed + i`.
        rescale: Give the agent actions and estimates scaled so that their bounds are -1 and 1.
        env_kwargs: Passed to `gymnasium.make`, or to the function.
        monitor_dir: Where `Monitor` writes its files, if anywhere.
        monitor_kwargs: Passed to `Monitor`. `override_existing=False` appends to the files of an
            earlier run, and `info_keywords` are recorded after ours.
        vec_env_cls: `DummyVecEnv` or `SubprocVecEnv`.
        vec_env_kwargs: Passed to `vec_env_cls`.
        **wrapper_kwargs: Passed to `OutputFeedbackSafetyWrapper`.
    """
    n_envs = check.as_count("n_envs", n_envs, 1)
    make_plant = functools.partial(make_env, env, **(env_kwargs or {}))
    shared = _certificate_of(make_plant) if certificate is None else certificate
    monitors = [_monitor_arguments(monitor_dir, k, monitor_kwargs or {}) for k in range(n_envs)]
    if monitor_dir is not None:
        os.makedirs(monitor_dir, exist_ok=True)

    def make(index: int) -> gym.Env[Any, Any]:
        safe = _filtered(make_plant(), shared, wrapper_kwargs)
        return Monitor(UnitScale(safe) if rescale else safe, **monitors[index])

    makers = [functools.partial(make, index) for index in range(n_envs)]
    vec_env = vec_env_cls(makers, **(vec_env_kwargs or {}))
    vec_env.seed(check.as_seed(seed))
    vars(vec_env)["set_attr"] = functools.partial(_set_attr, vec_env)
    return vec_env


def _set_attr(vec_env: VecEnv, attr_name: str, value: Any, indices: Any = None) -> None:
    """SB3's own assigns to the outermost wrapper, where the filter cannot refuse it."""
    refuse_if_fixed(attr_name)
    type(vec_env).set_attr(vec_env, attr_name, value, indices)


def _certificate_of(make_plant: Callable[[], gym.Env[Any, Any]]) -> Certificate | None:
    """None if the env brings its own filter."""
    with make_plant() as plant:
        if filter_in(plant) is not None:
            return None
        system = system_of(plant)
    return synthesize(system)


def _filtered(
    env: gym.Env[Any, Any], certificate: Certificate | None, keywords: Mapping[str, Any]
) -> gym.Env[Any, Any]:
    """The env with exactly one safety wrapper."""
    safe = filter_in(env)
    if safe is None:
        return with_five_values(OutputFeedbackSafetyWrapper(env, certificate, **keywords))
    own = vars(settings_of(safe))
    conflicts = [name for name, value in keywords.items() if name not in own or own[name] != value]
    if certificate is not None and recorded(certificate) != recorded(safe.certificate):
        conflicts.append("certificate")
    if conflicts:
        raise InvalidInputError(
            f"{', '.join(conflicts)}: expected what the env's own OutputFeedbackSafetyWrapper has, "
            "as it is already wrapped, got something else. Pass that where you wrap the env, or "
            "give make_vec_env the env without the wrapper."
        )
    with_five_values(safe)
    return env


def _monitor_arguments(
    folder: str | os.PathLike[str] | None, index: int, given: Mapping[str, Any]
) -> dict[str, Any]:
    known = set(inspect.signature(Monitor).parameters) - {"env", "filename"}
    if unknown := set(given) - known:
        raise InvalidInputError(
            f"monitor_kwargs: expected some of {sorted(known)}, got {sorted(unknown)}. "
            "monitor_dir says where the files go."
        )
    further = given.get("info_keywords", ())
    further = [further] if isinstance(further, str) else further
    keywords = tuple(dict.fromkeys(["episode_interventions", "certified", *further]))
    at_reset = tuple(given.get("reset_keywords", ()))
    arguments = {**given, "info_keywords": keywords, "reset_keywords": at_reset}
    if folder is None:
        return arguments
    path = Path(folder, f"{index}.{Monitor.EXT}")
    if not given.get("override_existing", True):
        columns = ["r", "l", "t", *at_reset, *keywords]
        # Monitor writes no header when it appends, so it must start a log that does not exist.
        arguments["override_existing"] = not _can_append(path, columns)
    return arguments | {"filename": str(path)}


def _can_append(path: Path, columns: list[str]) -> bool:
    if not path.exists() or path.stat().st_size == 0:
        return False
    with path.open() as log:
        log.readline()
        found = log.readline().strip().split(",")
    if found != columns:
        raise InvalidInputError(
            f"monitor_kwargs: expected the columns {found} of {path}, to append to it, got "
            f"{columns}. Pass the earlier run's info_keywords, or another monitor_dir."
        )
    return True


class SafetyCallback(BaseCallback):
    """Logs the filter's work under `safety/`, to SB3's logger and so to TensorBoard.

    `intervention_rate` and `mean_correction` are means over the steps since the last log entry.
    `interventions`, `uncertified_steps` and `violations` are totals. A violation is a step whose
    `info["cost"]` is positive; with an env that reports no cost, `violations` is not logged.

    Attributes:
        interventions: The number of steps so far on which the action was changed.
        uncertified_steps: The number of steps so far without the guarantee.
        violations: The number of true violations so far.
        curve: `(steps, return, violations so far)` at the end of each episode.
    """

    def __init__(self) -> None:
        super().__init__()
        self.interventions = self.uncertified_steps = self.violations = 0
        self.curve: list[tuple[int, float, int]] = []
        self._sees_cost = self._awaits_dump = False
        self._steps = self._interventions = 0
        self._correction, self._unseen = 0.0, list[dict[str, Any]]()

    def _on_rollout_start(self) -> None:
        # Others, such as ARS, show a callback no `infos`, so these are taken from the env itself.
        if not isinstance(self.model, OnPolicyAlgorithm | OffPolicyAlgorithm):
            env, step_wait = self.training_env, type(self.training_env).step_wait

            def tapped() -> Any:
                result = step_wait(env)
                self._unseen += result[3]
                return result

            vars(env)["step_wait"] = tapped

    def _on_step(self) -> bool:
        self._restart_means_after_a_dump()
        infos, self._unseen = self._unseen or self.locals.get("infos", []), []
        for info in infos:
            if "certified" not in info:
                raise InvalidInputError(
                    "env: expected one wrapped in OutputFeedbackSafetyWrapper, got an info with "
                    f"the keys {sorted(info)}"
                )
            self._steps += 1
            self._interventions += info["intervened"]
            self._correction += info["correction"]
            self.interventions += info["intervened"]
            self.uncertified_steps += not info["certified"]
            if "cost" in info:
                self._sees_cost = True
                self.violations += bool(info["cost"] > 0)
            if "episode" in info:
                self.curve.append(
                    (self.num_timesteps, float(info["episode"]["r"]), self.violations)
                )
                # Off-policy agents write their log at the end of an episode.
                self._record()
        return True

    def _on_rollout_end(self) -> None:
        vars(self.training_env).pop("step_wait", None)
        self._record()

    def _restart_means_after_a_dump(self) -> None:
        if self._awaits_dump and "safety/interventions" not in self.logger.name_to_value:
            self._steps, self._interventions, self._correction = 0, 0, 0.0
            self._awaits_dump = False

    def _record(self) -> None:
        self._restart_means_after_a_dump()
        self._awaits_dump = True
        steps = max(self._steps, 1)
        self.logger.record("safety/intervention_rate", self._interventions / steps)
        self.logger.record("safety/mean_correction", self._correction / steps)
        self.logger.record("safety/interventions", self.interventions)
        self.logger.record("safety/uncertified_steps", self.uncertified_steps)
        if self._sees_cost:
            self.logger.record("safety/violations", self.violations)
