"""Gymnasium's CartPole-v1 under random and held actions, and under DQN."""

import gymnasium as gym
import numpy as np
import torch
from harness import TimedWrapper, show, timed_synthesis
from plants import discrete_plants
from stable_baselines3 import DQN
from stable_baselines3.common.logger import Logger
from zoo_table import Tally

import rpofsf_gym as rp
from rpofsf_gym.sb3 import SafetyCallback, make_vec_env

STEPS, TRAIN_STEPS = 50_000, 20_000


def main() -> None:
    certificate, seconds = timed_synthesis(rp.System(**discrete_plants.cart_pole()))
    rng, rows = np.random.default_rng(0), list[list[object]]()
    for name, longest in (("random", 1), ("held", 40)):
        actions = np.repeat(rng.integers(2, size=STEPS), rng.integers(longest, size=STEPS) + 1)
        plant = Tally(gym.make("CartPole-v1"), certificate.system)
        wrapper = TimedWrapper(plant, certificate)
        lost = sum(not info["certified"] for info in wrapper.run(actions[:STEPS]))
        place, _, tilt, _ = np.abs(plant.states).max(axis=0)
        figures = f"{tilt:.3f}", f"{place:.2f}", f"{1e3 * np.mean(wrapper.seconds):.1f}"
        rows.append([name, plant.violations, lost, *figures])
    title = f"{certificate!r} in {seconds:.0f} s; {STEPS} steps a row"
    show(title, ["actions", "falls", "uncertified", "tilt", "place", "ms a step"], rows)

    torch.set_num_threads(1)
    envs, callback = make_vec_env("CartPole-v1", 1, certificate=certificate), SafetyCallback()
    agent = DQN("MlpPolicy", envs, seed=0, device="cpu")
    agent.set_logger(Logger(None, []))
    agent.learn(TRAIN_STEPS, callback)
    falls = sum(episode[1] < 500 for episode in callback.curve)
    print(
        f"DQN: {falls} falls in {len(callback.curve)} episodes, {callback.uncertified_steps} "
        f"uncertified steps and {callback.interventions} interventions"
    )


if __name__ == "__main__":
    main()
