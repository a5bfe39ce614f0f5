"""Resident memory over a million steps, and the cost of a further env."""

import gc
import time

import gymnasium as gym
import psutil
from harness import CART, QUADROTOR, SPRING, proposals, rollout, show, system_of

import rpofsf_gym as rp

FURTHER = 20


def megabytes() -> float:
    gc.collect()
    return psutil.Process().memory_info().rss / 1e6


def further_env(env_id: str) -> list[str]:
    certificate = rp.synthesize(system_of(env_id))
    actions, envs, seconds, before = proposals(certificate.system, "random", 100), [], [], 0.0
    for index in range(1 + FURTHER):
        start = time.perf_counter()
        envs.append(rp.OutputFeedbackSafetyWrapper(gym.make(env_id), certificate))
        envs[-1].reset(seed=0)
        seconds.append(time.perf_counter() - start)
        list(rollout(envs[-1], actions))
        before = megabytes() if index == 0 else before
    size, duration = (megabytes() - before) / FURTHER, sum(seconds[1:]) / FURTHER
    return [env_id, f"{size:.2f}", f"{1e3 * duration:.1f}"]


def main() -> None:
    rows = [further_env(env_id) for env_id in (SPRING, CART, QUADROTOR)]
    show("A further env: made, reset, and measured after 100 steps", ["env", "MB", "ms"], rows)
    env = rp.OutputFeedbackSafetyWrapper(gym.make(SPRING))
    steps = enumerate(rollout(env, proposals(env.certificate.system, "random", 1_000_000)), 1)
    sizes = [[n, f"{megabytes():.1f}"] for n, _ in steps if n == 10_000 or n % 250_000 == 0]
    show(SPRING, ["steps", "resident MB"], sizes)


if __name__ == "__main__":
    main()
