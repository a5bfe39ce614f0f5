"""The manual's figures on Safety-Gymnasium. A training that is in `--out` is not run again."""

import argparse
import functools
import itertools
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import safety_gym
import safety_gym_policies as policies
import safety_gym_ppo as ppo

CIRCLE, CAR = "SafetyPointCircle1-v0", "SafetyCarGoal1-v0"
# Whether there is a filter, and the penalty.
TRAININGS = (False, 0.0), (False, 0.1), (True, 0.01)


def play(env_id: str, protected: bool, policy: policies.Policy, episodes: int) -> str:
    env, rng, sums = safety_gym.make(env_id, protected), np.random.default_rng(0), np.zeros(5)
    builder, simulate = env.unwrapped, env.unwrapped.step

    def untimed(action: Any) -> Any:
        start, result = time.process_time(), simulate(action)
        sums[4] -= time.process_time() - start
        return result

    builder.step = untimed
    for seed in range(episodes):
        env.reset(seed=seed)
        is_over = False
        while not is_over:
            action, start = policy(builder.task, rng), time.process_time()
            _, reward, cost, terminated, truncated, info = env.step(action)
            seconds, is_over = time.process_time() - start, terminated or truncated
            sums += 1, reward, cost, not info.get("certified", True), seconds
    steps, reward, cost, uncertified, seconds = sums
    return (
        f"return {reward / episodes:.1f}, cost {cost:.0f} in {episodes} episodes, "
        f"{uncertified:.0f} uncertified steps, {1e3 * seconds / steps:.2f} ms a step"
    )


def controllers(options: argparse.Namespace) -> None:
    names = "steer_round", "seek_goal", "seek_hazard", "act_at_random"
    cases = [(ppo.TASK, name, getattr(policies, name), options.episodes) for name in names]
    cases += [(CAR, name, policy, max(count // 10, 1)) for _, name, policy, count in cases[::2]]
    for radius in 1.0, 1.5:
        policy = functools.partial(policies.circle, radius=radius)
        cases.append((CIRCLE, f"circle {radius}", policy, max(options.episodes // 10, 1)))
    for (env_id, name, policy, episodes), protected in itertools.product(cases, (True, False)):
        result = play(env_id, protected, policy, episodes if protected else min(episodes, 10))
        print(
            f"{env_id}, {name}, {'filtered' if protected else 'unfiltered'}: {result}", flush=True
        )


def training(options: argparse.Namespace) -> None:
    for protected, penalty in TRAININGS:
        path = ppo.run_path(options.out, protected, penalty)
        if not path.exists():
            ppo.train(protected, penalty, options.steps, 0, options.out)
        episodes = np.array(json.loads(path.read_text()))[: options.steps // 1000]
        (reward, cost, _), totals = episodes[-100:].mean(axis=0), episodes.sum(axis=0)
        print(
            f"{path.stem}: {len(episodes)} episodes with a cost of {totals[1]:.0f} and "
            f"{totals[2]:.0f} uncertified steps; the last 100 earn {reward:.1f} at {cost:.1f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (controllers, training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {list(parts)}")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--out", type=Path, default=ppo.RUNS)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)
