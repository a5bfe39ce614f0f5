"""Running one case."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from .._audit.policies import OPEN_LOOP
from .._model.violations import Judge
from .._runtime.scaling import UnitScale
from .._runtime.wrapper import OutputFeedbackSafetyWrapper, with_five_values
from .._support.errors import InvalidInputError
from ._baselines import NominalFilter, ViolationPenalty
from ._cases import Job, make_plant
from ._records import Run

N_ENVS, ROLLOUT_STEPS = 8, 256
# SB3 seeds global generators, so threads of one worker must take turns.
_GLOBAL_SEEDS = threading.Lock()


class Totals:
    """What a group of envs has done."""

    def __init__(self) -> None:
        self.steps = self.violations = self.uncertified = self.interventions = self.changes = 0
        self.worst_depth = self.seconds = self.change = 0.0
        self.curve: list[tuple[int, float, int]] = []


class Tally(gym.Wrapper[Any, Any, Any, Any]):
    """Judges each step, sets `info["cost"]`, and adds to the totals."""

    def __init__(self, env: gym.Env[Any, Any], judge: Judge, totals: Totals) -> None:
        super().__init__(env)
        self._judge, self._totals = judge, totals
        self._last: list[float] | None = None
        self.episode_return = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        self._judge.begin(result[1])
        self._last, self.episode_return = None, 0.0
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        totals, start = self._totals, time.perf_counter()
        observation, reward, terminated, truncated, info = self.env.step(action)
        totals.seconds += time.perf_counter() - start
        depth = self._judge.depth(info)
        if depth is None:
            raise InvalidInputError(
                'true_state: expected a function env -> x, as the env has no info["cost"] by '
                "which to count violations, got None"
            )
        info["cost"] = float(depth > 0)
        totals.steps += 1
        totals.violations += depth > 0
        totals.worst_depth = max(totals.worst_depth, depth)
        totals.uncertified += not info["certified"]
        totals.interventions += info["intervened"]
        applied = self._judge.input_of(info).tolist()
        if self._last is not None:
            totals.change += math.dist(applied, self._last)
            totals.changes += 1
        self._last = applied
        self.episode_return += float(reward)
        if terminated or truncated:
            totals.curve.append((totals.steps, self.episode_return, totals.violations))
        return observation, reward, terminated, truncated, info


def execute(job: Job) -> Run:
    case, system, training, trial = job.case, job.certificate.system, Totals(), Totals()
    with _protected(job, trial) as env:
        if case.policy == "ppo":
            with _GLOBAL_SEEDS, _one_torch_thread():
                _evaluate(UnitScale(env), _train(job, training), job)
        else:
            actions = OPEN_LOOP[case.policy](system.input_bounds, np.random.default_rng(case.seed))
            loop = env.get_wrapper_attr("_loop") if system.actions is not None else None
            _evaluate(env, lambda _: loop.action_for(next(actions)) if loop else next(actions), job)
        returns = [episode[1] for episode in trial.curve] or [env.episode_return]
    return Run(
        **vars(case),
        violations=training.violations + trial.violations,
        training_violations=training.violations,
        worst_depth=max(training.worst_depth, trial.worst_depth),
        uncertified_steps=training.uncertified + trial.uncertified,
        mean_return=float(np.mean(returns)),
        intervention_rate=trial.interventions / trial.steps,
        roughness=trial.change / max(trial.changes, 1),
        step_microseconds=1e6 * trial.seconds / trial.steps,
        curve=tuple(training.curve),
    )


def _protected(job: Job, totals: Totals) -> Tally:
    case = job.case
    plant = make_plant(job.source, case.noise)
    safe = OutputFeedbackSafetyWrapper(
        plant,
        job.certificate,
        measurement=job.measurement,
        enforce=case.protection in ("paper", "default"),
    )
    with_five_values(safe)
    judge = Judge(plant, job.certificate.system, job.true_state, job.certificate.between_samples)
    return Tally(NominalFilter(safe) if case.protection == "nominal" else safe, judge, totals)


def _train(job: Job, totals: Totals) -> Callable[[Any], Any]:
    from stable_baselines3 import PPO
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import DummyVecEnv

    def make() -> gym.Env[Any, Any]:
        env = ViolationPenalty(_protected(job, totals), job.case.violation_penalty)
        return UnitScale(env)

    with contextlib.closing(DummyVecEnv([make] * N_ENVS)) as envs:
        # Env i gets the seed plus i, so seeds are spaced out to share no episodes.
        seed = N_ENVS * job.case.seed
        agent = PPO("MlpPolicy", envs, n_steps=ROLLOUT_STEPS, seed=seed, device="cpu")
        agent.set_logger(Logger(None, []))
        agent.learn(job.case.train_steps)
    return lambda observation: agent.predict(observation, deterministic=True)[0]


def _evaluate(env: gym.Env[Any, Any], policy: Callable[[Any], Any], job: Job) -> None:
    observation, _ = env.reset(seed=2**31 + job.case.seed)
    for step in range(1, job.case.steps + 1):
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        if (terminated or truncated) and step < job.case.steps:
            observation, _ = env.reset()


@contextlib.contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Sums depend on the number of threads, and results must not depend on the machine's."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
