"""What the benchmark scripts share."""

import itertools
import os
import platform
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

import rpofsf_gym as rp
from rpofsf_gym._audit.policies import OPEN_LOOP
from rpofsf_gym._native import machine_code
from rpofsf_gym._native.marks import ENTRIES
from rpofsf_gym._search.synthesis.search import search
from rpofsf_gym._support.table import table
from rpofsf_gym._support.validation import Array

SPRING, CART, QUADROTOR = (
    f"rpofsf/{name}-v0" for name in ("MassSpringDamper", "CartPole", "PlanarQuadrotor")
)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n{title} ({os.cpu_count()} cores, {platform.machine()})")
    print(table(header, [[str(cell) for cell in row] for row in rows]), flush=True)


def system_of(env_id: str, **arguments: Any) -> rp.System:
    return gym.make(env_id, **arguments).get_wrapper_attr("system")


def proposals(system: rp.System, kind: str, count: int) -> Array:
    actions = OPEN_LOOP[kind](system.input_bounds, np.random.default_rng(0))
    return np.array(list(itertools.islice(actions, count)), np.float32)


def rollout(env: gym.Env[Any, Any], actions: Array) -> Iterator[tuple[Any, bool, dict[str, Any]]]:
    """Yield `(observation, terminated, info)` for each action, resetting between episodes."""
    env.reset(seed=0)
    for action in actions:
        observation, _, terminated, truncated, info = env.step(action)
        yield observation, terminated, info
        if terminated or truncated:
            env.reset()


def timed_synthesis(system: rp.System) -> tuple[rp.Certificate, float]:
    """Search and prove with default arguments. The machine code is built beforehand."""
    for function in ENTRIES.values():
        machine_code(function)
    start = time.perf_counter()
    return rp.Certificate(search(system, "auto", None)), time.perf_counter() - start


class _Stopwatch(gym.Wrapper[Any, Any, Any, Any]):
    seconds = 0.0

    def step(self, action: Any) -> Any:
        start = time.perf_counter()
        result = self.env.step(action)
        self.seconds = time.perf_counter() - start
        return result


class TimedWrapper:
    """Times the wrapper's `step` less the inner env's."""

    def __init__(self, env: gym.Env[Any, Any], certificate: rp.Certificate, **options: Any) -> None:
        self._inner = _Stopwatch(env)
        self._env = rp.OutputFeedbackSafetyWrapper(self._inner, certificate, **options)
        self._env.reset(seed=0)
        self.seconds: list[float] = []

    def run(self, actions: Iterable[Any]) -> list[dict[str, Any]]:
        infos = []
        for action in actions:
            start = time.perf_counter()
            result = self._env.step(action)
            self.seconds.append(time.perf_counter() - start - self._inner.seconds)
            infos.append(result[-1])
            if result[2] or result[3]:
                self._env.reset()
        return infos


class _VectorStopwatch(gym.vector.VectorWrapper):
    seconds = 0.0

    def step(self, actions: Any) -> Any:
        start = time.perf_counter()
        result = self.env.step(actions)
        self.seconds = time.perf_counter() - start
        return result


class TimedVector:
    """Times the vector wrapper's `step` less the inner envs', for each env."""

    def __init__(self, env_id: str, count: int) -> None:
        self._inner = _VectorStopwatch(gym.make_vec(env_id, count))
        self._envs = rp.vector.OutputFeedbackSafetyWrapper(self._inner)
        self._envs.reset(seed=0)
        self._rng, self.seconds = np.random.default_rng(0), list[float]()

    def run(self, actions: Array, steps: int = 11) -> None:
        """Each step hands the actions out anew."""
        for _ in range(steps):
            shuffled, start = self._rng.permutation(actions), time.perf_counter()
            self._envs.step(shuffled)
            self.seconds.append((time.perf_counter() - start - self._inner.seconds) / len(actions))
