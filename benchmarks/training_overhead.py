"""PPO's wall time with the wrapper, over its wall time on the bare env."""

import concurrent.futures
import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from harness import SPRING, show
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger

import rpofsf_gym as rp

# A tick is a step of the envs or of the optimiser. Turns this short see the same machine.
REPEATS, TICKS_A_TURN = 3, 32


def bare() -> gym.Env[Any, Any]:
    return gym.make(SPRING)


def filtered() -> gym.Env[Any, Any]:
    return rp.OutputFeedbackSafetyWrapper(gym.make(SPRING))


class Turns:
    """Lets two threads run in turn, and times each while it does."""

    def __init__(self) -> None:
        self.seconds, self._start, self._calls = np.zeros(2), 0.0, 0
        self._batons, self._is_over = [threading.Semaphore(1), threading.Semaphore(0)], False

    def run(self, index: int, work: Callable[[], Any]) -> None:
        self._take(index)
        try:
            work()
        finally:
            self._is_over = True
            self._give(index)

    def tick(self, index: int, *_: Any) -> bool:
        self._calls += 1
        if self._calls % TICKS_A_TURN == 0 and not self._is_over:
            self._give(index)
            self._take(index)
        return True

    def _take(self, index: int) -> None:
        self._batons[index].acquire()
        self._start = time.perf_counter()

    def _give(self, index: int) -> None:
        self.seconds[index] += time.perf_counter() - self._start
        self._batons[1 - index].release()


def race(n_envs: int, n_steps: int, rounds: int) -> tuple[float, float, float]:
    """Microseconds a step without and with the filter, and the share of interventions."""
    agents, turns, steps = list[PPO](), Turns(), rounds * n_envs * n_steps
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        jobs = []
        for index, make in enumerate((bare, filtered)):
            envs = make_vec_env(make, n_envs, monitor_kwargs=_monitored(make is filtered))
            agents.append(agent := PPO("MlpPolicy", envs, n_steps=n_steps, seed=0, device="cpu"))
            agent.set_logger(Logger(None, []))
            tick = functools.partial(turns.tick, index)
            agent.policy.optimizer.register_step_post_hook(functools.partial(_quietly, tick))
            jobs.append(functools.partial(agent.learn, steps, tick))
        list(pool.map(turns.run, range(2), jobs))
    without, with_filter = 1e6 * turns.seconds / steps
    share = np.mean([e["episode_interventions"] for e in agents[1].ep_info_buffer or ()]) / 100
    return without, with_filter, float(share)


def _quietly(tick: Callable[[], bool], *_: Any) -> None:
    tick()


def compare(n_envs: int, n_steps: int, rounds: int) -> list[object]:
    races = np.array([race(n_envs, n_steps, rounds) for _ in range(REPEATS)])
    (without, with_filter, share), ratios = races.mean(axis=0), races[:, 1] / races[:, 0]
    figures = f"{without:.0f}", f"{with_filter:.0f}", f"{with_filter / without:.3f}"
    spread = f"{ratios.min():.3f} to {ratios.max():.3f}"
    return [n_envs, n_steps, f"{share:.0%}", *figures, spread]


def _monitored(is_filtered: bool) -> dict[str, Any]:
    return {"info_keywords": ("episode_interventions",) if is_filtered else ()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    race(8, 256, 1)  # Warms torch up.
    header = ["envs", "n_steps", "intervened", "us bare", "us filtered", "ratio"]
    cases = (8, 2048, 4), (8, 256, 13)
    show(f"{SPRING}, {REPEATS} repeats", [*header, "range"], [compare(*case) for case in cases])
