"""Models from data: one call of `identify`, and then bang-bang actions on the real env.

LunarLander needs `pip install box2d`.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import rpofsf_gym as rp


class Case(NamedTuple):
    env_id: str
    limits: Any
    measurement: Any = None
    arguments: Any = None


def around_zero(*half_widths: float) -> Any:
    return -np.array(half_widths), np.array(half_widths)


CASES = {
    "inverted_pendulum": Case("InvertedPendulum-v5", around_zero(0.9, 0.2, 3, 5)),
    "pendulum": Case("Pendulum-v1", ([0.9, -0.4, -2], [1, 0.4, 2])),
    "spring": Case("rpofsf/MassSpringDamper-v0", around_zero(0.85)),
    "cart_pole": Case("CartPole-v1", around_zero(2.4, np.inf, 0.2095, np.inf)),
    "swimmer": Case("Swimmer-v5", around_zero(np.inf, 1, 1, *[np.inf] * 5)),
    "lander": Case(
        "LunarLander-v3",
        ([-0.8, 0.3, -1.5, -1.5, -0.5, -1.5], [0.8, 1.8, 1.5, 1.5, 0.5, 1.5]),
        lambda observation: observation[:6],
        {"continuous": True},
    ),
}


def bang_bang(space: Any, rng: np.random.Generator) -> Iterator[Any]:
    while True:
        if isinstance(space, gym.spaces.Discrete):
            action: Any = space.start + rng.integers(space.n)
        else:
            action = np.where(rng.random(space.shape) < 0.5, space.low, space.high)
        yield from [action] * int(rng.integers(1, 60))


def logs_of(env: Any, episodes: int, rng: np.random.Generator) -> list[Any]:
    """Of random actions, each held for a few steps."""
    logs = []
    for seed in range(episodes):
        observations, actions, is_over = [env.reset(seed=seed)[0]], list[Any](), False
        while not is_over:
            fresh = 0.3 * rng.uniform(env.action_space.low, env.action_space.high)
            actions.append(actions[-1] if actions and rng.random() < 0.5 else fresh)
            observation, _, terminated, truncated, _ = env.step(actions[-1])
            observations.append(observation)
            is_over = terminated or truncated
        logs.append((observations, actions))
    return logs


def run(name: str, steps: int) -> None:
    env_id, (low, high), measurement, arguments = CASES[name]
    env, rng = gym.make(env_id, **arguments or {}), np.random.default_rng(1)
    source = logs_of(env, 200, rng) if name == "spring" else env
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fit = rp.identify(source, state_bounds=(low, high), measurement=measurement)
    print(fit)
    try:
        certificate = rp.synthesize(fit.system)
    except rp.SynthesisError:
        print(f"{name}: refused after {time.perf_counter() - start:.0f} s")
        return
    seconds = time.perf_counter() - start
    safe = rp.OutputFeedbackSafetyWrapper(
        env, certificate, measurement=measurement, observation="unchanged", on_uncertified="recover"
    )
    safe.reset(seed=1)
    states, uncertified = np.zeros((steps, len(low))), 0
    for state, action in zip(states, bang_bang(env.action_space, rng), strict=False):
        observation, _, terminated, truncated, info = safe.step(action)
        truth: Any = env.unwrapped
        state[:] = truth.state[0] if name == "spring" else (measurement or np.array)(observation)
        uncertified += not info["certified"]
        if terminated or truncated:
            safe.reset()
    violations = ((states < low) | (states > high)).any(axis=1).sum()
    print(
        f"{name}: {seconds:.0f} s; in {steps} steps {violations} violations and {uncertified} "
        f"uncertified, from {states.min(axis=0).round(3)} to {states.max(axis=0).round(3)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES)[:3], help=f"some of {list(CASES)}")
    parser.add_argument("--steps", type=int, default=1_000_000)
    options = parser.parse_args()
    for each in options.names:
        run(each, options.steps)
