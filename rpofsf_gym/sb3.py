"""Training with Stable-Baselines3. Needs the `rl` extra."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from ._runtime.scaling import UnitScale
from ._runtime.wrapper import OutputFeedbackSafetyWrapper, system_of, with_five_values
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
    vec_env_cls: Callable[..., VecEnv] = DummyVecEnv,
    vec_env_kwargs: Mapping[str, Any] | None = None,
    **wrapper_kwargs: Any,
) -> VecEnv:
    """Make filtered envs that share a certificate, each with `Monitor` outermost.

    `Monitor` then records the reward after `penalty`, and `episode_interventions` and `certified`.

    Args:
        env: An env id, or a function that makes an unwrapped env.
        n_envs: The number of envs.
        certificate: If omitted, one is synthesized once from the env's `system`.
        seed: Env `i` is reset with `seed + i`.
        rescale: Give the agent actions and estimates scaled so that their bounds are -1 and 1.
        env_kwargs: Passed to `gymnasium.make`, or to the function.
        monitor_dir: Where `Monitor` writes its files, if anywhere.
        vec_env_cls: `DummyVecEnv` or `SubprocVecEnv`.
        vec_env_kwargs: Passed to `vec_env_cls`.
        **wrapper_kwargs: Passed to `OutputFeedbackSafetyWrapper`.
    """
    n_envs = check.as_count("n_envs", n_envs, 1)
    make_plant = functools.partial(make_env, env, **(env_kwargs or {}))
    shared = _certificate_of(make_plant) if certificate is None else certificate
    if monitor_dir is not None:
        os.makedirs(monitor_dir, exist_ok=True)

    def make(index: int) -> gym.Env[Any, Any]:
        safe: gym.Env[Any, Any]
        safe = with_five_values(OutputFeedbackSafetyWrapper(make_plant(), shared, **wrapper_kwargs))
        safe = UnitScale(safe) if rescale else safe
        path = None if monitor_dir is None else os.path.join(monitor_dir, str(index))
        return Monitor(safe, path, info_keywords=("episode_interventions", "certified"))

    makers = [functools.partial(make, index) for index in range(n_envs)]
    vec_env = vec_env_cls(makers, **(vec_env_kwargs or {}))
    vec_env.seed(check.as_seed(seed))
    return vec_env


def _certificate_of(make_plant: Callable[[], gym.Env[Any, Any]]) -> Certificate:
    with make_plant() as plant:
        system = system_of(plant)
    return synthesize(system)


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
