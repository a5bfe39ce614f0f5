"""PPO's wall time with the wrapper, over its wall time on the bare env."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from harness import SPRING, show
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger

import rpofsf_gym as rp

# A turn lasts seconds, so one training does not average the machine's noise out.
REPEATS = 3


def bare() -> gym.Env[Any, Any]:
    return gym.make(SPRING)


def filtered() -> gym.Env[Any, Any]:
    return rp.OutputFeedbackSafetyWrapper(gym.make(SPRING))


def race(n_envs: int, n_steps: int, rounds: int) -> tuple[float, float, float]:
    """Microseconds a step without and with the filter, and the share of interventions.

    The two agents take turns, one rollout and its update at a time.
    """
    agents, rollout = [], n_envs * n_steps
    for make in (bare, filtered):
        envs = make_vec_env(make, n_envs, monitor_kwargs=_monitored(make is filtered))
        agents.append(PPO("MlpPolicy", envs, n_steps=n_steps, seed=0, device="cpu"))
        agents[-1].set_logger(Logger(None, []))
    seconds = np.zeros((rounds + 1, 2))
    for turn, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        agents[index].learn(rollout, reset_num_timesteps=False)
        seconds[turn, index] = time.perf_counter() - start
    # The first round warms torch up.
    without, with_filter = 1e6 * seconds[1:].mean(axis=0) / rollout
    share = np.mean([e["episode_interventions"] for e in agents[1].ep_info_buffer or ()]) / 100
    return without, with_filter, float(share)


def compare(n_envs: int, n_steps: int, rounds: int) -> list[object]:
    races = np.array([race(n_envs, n_steps, rounds) for _ in range(REPEATS)])
    (without, with_filter, share), ratios = races.mean(axis=0), races[:, 1] / races[:, 0]
    figures = f"{without:.0f}", f"{with_filter:.0f}", f"{with_filter / without:.2f}"
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
    return [n_envs, n_steps, f"{share:.0%}", *figures, spread]


def _monitored(is_filtered: bool) -> dict[str, Any]:
    return {"info_keywords": ("episode_interventions",) if is_filtered else ()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    header = ["envs", "n_steps", "intervened", "us bare", "us filtered", "ratio"]
    cases = (8, 2048, 3), (8, 256, 12)
    show(f"{SPRING}, {REPEATS} repeats", [*header, "range"], [compare(*case) for case in cases])
