"""How close to its limits the filter lets a plant go, and how long synthesis takes."""

import collections
from typing import Any

import gymnasium as gym
import numpy as np
from harness import CART, SPRING, proposals, rollout, show, system_of, timed_synthesis
from snippets import ROOT, run_page

import rpofsf_gym as rp
from rpofsf_gym._runtime.wrapper import loop_of

STEPS = 10_000


def held_at_the_wall(method: str, noise: str, smoothing: int) -> list[object]:
    plant = rp.envs.MassSpringDamperEnv(noise=noise)
    certificate = rp.synthesize(plant.system, method=method)
    env = rp.OutputFeedbackSafetyWrapper(plant, certificate, smoothing=smoothing)
    steps = [
        (0.85 - plant.state[0], info["applied_action"][0], info["cost"])
        for *_, info in rollout(env, np.full((STEPS, 1), 6.0))
    ]
    distance, applied, costs = np.array(steps).T
    figures = f"{distance[20:].mean():.4f}", f"{abs(np.diff(applied[20:])).mean():.2f}"
    return [method, noise, smoothing, *figures, int(costs.sum())]


def under_bang_bang(name: str, env: rp.OutputFeedbackSafetyWrapper, read: Any) -> list[object]:
    system, states, uncertified = env.certificate.system, [], 0
    for observation, _, info in rollout(env, proposals(system, "bang-bang", STEPS)):
        states.append(np.abs(read(observation)))
        uncertified += not info["certified"]
    limits = system.state_bounds[1]
    reached = ", ".join(f"{a:.4g} of {b:g}" for a, b in zip(np.max(states, 0), limits, strict=True))
    violations = int((states > limits).any(axis=1).sum())
    seconds = f"{timed_synthesis(system)[1]:.1f} s"
    return [name, env.certificate.horizon, seconds, reached, violations, uncertified]


def winning_bounds() -> list[list[object]]:
    certificate = rp.synthesize(system_of(SPRING), method="lyapunov")
    env = rp.OutputFeedbackSafetyWrapper(gym.make(SPRING), certificate)
    estimator: Any = loop_of(env).estimator
    actions = proposals(certificate.system, "random", STEPS)
    wins = collections.Counter(estimator.current.source for _ in rollout(env, actions))
    return [[name, f"{wins[name] / STEPS:.1%}"] for name in ("offline", "online", "mhe")]


def main() -> None:
    cases = [(m, n, 1) for m in ("reachable", "local", "lyapunov") for n in ("uniform", "vertex")]
    show(
        "Mass-spring-damper, action held at +6",
        ["method", "noise", "smoothing", "distance", "input change", "violations"],
        [held_at_the_wall(*case) for case in (*cases, ("reachable", "uniform", 10))],
    )
    show("The paper's estimator, random actions", ["least bound", "share"], winning_bounds())
    examples = run_page(ROOT / "docs" / "examples.md")
    plants = {"pendulum": examples["pendulum"]}
    plants |= {name: rp.OutputFeedbackSafetyWrapper(gym.make(name)) for name in (SPRING, CART)}
    rows = [under_bang_bang("motor", examples["motor"], examples["current"])]
    rows += [
        under_bang_bang(name, env, lambda _, env=env: env.unwrapped.state)
        for name, env in plants.items()
    ]
    header = ["plant", "horizon", "synthesis", "reached", "violations", "uncertified"]
    show("Bang-bang actions", header, rows)


if __name__ == "__main__":
    main()
