"""What parameters and the promise between samples cost, and what they buy.

python benchmarks/uncertainty.py [plants] [between] [training]
"""

import itertools
import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from harness import CART, SPRING, TimedWrapper, proposals, show, system_of, timed_synthesis
from plants import uncertain_plants
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import rpofsf_gym as rp
from rpofsf_gym._support.validation import Array
from rpofsf_gym.envs._cart_pole import _reward as end_of_track
from rpofsf_gym.sb3 import SafetyCallback, make_vec_env

EPISODE, TRAIN_STEPS = 100, 40_960


def episodes(
    certificate: rp.Certificate, noise: str, actions: Array, parameters: list[Any]
) -> tuple[Array, Array, int]:
    """Each episode's states and last enclosure, as a share of the range; and the failures."""
    system, states, shares, failures = certificate.system, [], [], 0
    plant = rp.envs.PlantEnv(system, noise=noise, between_samples=certificate.between_samples)
    env = rp.OutputFeedbackSafetyWrapper(plant, certificate)
    for seed, (batch, values) in enumerate(
        zip(np.split(actions, len(actions) // EPISODE), itertools.cycle(parameters))
    ):
        env.reset(seed=seed, options={"parameters": values})
        for action in batch:
            info, (low, high) = env.step(action)[-1], env.parameter_enclosure
            is_enclosed = ((low <= plant.parameters) & (plant.parameters <= high)).all()
            failures += bool(info["cost"] or not info["certified"] or not is_enclosed)
            states.append(plant.state)
        shares.append((high - low) / (np.ptp(system.parameters or np.eye(2, 0), axis=0) + 1e-300))
    return np.reshape(states, (len(shares), EPISODE, -1)), np.array(shares), failures


def wall_gap(certificate: rp.Certificate) -> tuple[float, Array, int]:
    states, shares, failures = episodes(certificate, "uniform", np.full((10_000, 1), 6.0), [None])
    return 0.85 - states[:, 30:, 0].mean(), shares, failures


def plants() -> None:
    rows = []
    for name in (
        "spring",
        "cart_pole",
        "pendulum",
        "lift",
        "crane",
        "quadrotor",
        "laden_quadrotor",
    ):
        certificate, seconds = timed_synthesis(system := getattr(uncertain_plants, name)())
        corners = list(itertools.product(*np.transpose(system.parameters)))
        actions, (low, high) = proposals(system, "bang-bang", 2000), system.state_bounds
        states, at_corners, failures = episodes(certificate, "vertex", actions, corners)
        _, inside, more = episodes(certificate, "uniform", actions[:1000], [None])
        timed = TimedWrapper(gym.wrappers.TimeLimit(rp.envs.PlantEnv(system), EPISODE), certificate)
        timed.run(proposals(system, "random", 1000))
        reached = abs((2 * states - low - high) / (high - low)).max()
        left = [", ".join(f"{s:.0%}" for s in each.mean(axis=0)) for each in (at_corners, inside)]
        figures = f"{seconds:.1f}", f"{1e6 * np.mean(timed.seconds):.0f}", f"{reached:.1%}"
        rows.append([name, *figures, *left, failures + more])
    header = ["plant", "synthesis s", "us a step", "reached", "left, corners", "left, uniform"]
    show("Parameters", [*header, "failures"], rows)
    gap, shares, failures = wall_gap(rp.synthesize(uncertain_plants.spring()))
    print(f"At +6: {gap:.4f} from the wall; {shares.mean(axis=0)} left; {failures} failures")


def between() -> None:
    system, rows = system_of(SPRING), []
    certificates = [rp.synthesize(system, between_samples=asked) for asked in (False, True)]
    timed = [TimedWrapper(gym.make(SPRING), certificate) for certificate in certificates]
    for batch, wrapper in itertools.product(
        np.split(proposals(system, "random", 50_000), 50), timed
    ):
        wrapper.run(batch)
    for certificate, wrapper in zip(certificates, timed, strict=True):
        # This env judges each step on the ODE's solution, in 50 finer steps.
        plant = rp.envs.PlantEnv(system, noise="vertex", between_samples=True)
        judged = TimedWrapper(gym.wrappers.TimeLimit(plant, EPISODE), certificate)
        actions = np.vstack([proposals(system, kind, 50_000) for kind in ("random", "bang-bang")])
        crossed = sum(info["cost"] > 0 or not info["certified"] for info in judged.run(actions))
        gap, microseconds = wall_gap(certificate)[0], 1e6 * np.mean(wrapper.seconds)
        rows.append([certificate.between_samples, crossed, f"{gap:.4f}", f"{microseconds:.1f}"])
    show("The spring, 100,000 steps", ["between_samples", "crossed", "gap", "us a step"], rows)


def training() -> None:
    system, rows = uncertain_plants.cart_pole(), []
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", rp.UncertifiedWarning)

    def make() -> gym.Env[Any, Any]:
        return gym.wrappers.TimeLimit(rp.envs.PlantEnv(system, end_of_track), 200)

    for name, model in (("parameters", system), ("nominal values", system_of(CART))):
        envs, callback = make_vec_env(make, certificate=rp.synthesize(model)), SafetyCallback()
        agent = PPO("MlpPolicy", envs, n_steps=256, seed=0, device="cpu")
        agent.set_logger(Logger(None, []))
        agent.learn(TRAIN_STEPS, callback)
        final = np.mean([episode[1] for episode in callback.curve[-16:]])
        rows.append([name, callback.violations, callback.uncertified_steps, f"{final:.0f}"])
    show("PPO on the cart-pole", ["model", "violations", "uncertified", "return"], rows)


if __name__ == "__main__":
    for part in (plants, between, training):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
