"""What the wrapper's `penalty` does to a PPO agent, with the filter and once it is removed."""

from typing import Any

import numpy as np
import torch
from harness import SPRING, show
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

from rpofsf_gym.sb3 import make_vec_env

SEEDS, TRAIN_STEPS, EPISODES = 5, 40_960, 10


def evaluate(agent: PPO, enforce: bool) -> list[float]:
    """The return per episode, and the shares of steps with an intervention and a violation."""
    envs, totals = make_vec_env(SPRING, EPISODES, seed=10_000, enforce=enforce), np.zeros(3)
    observations: Any = envs.reset()
    for _ in range(100):
        observations, rewards, _, infos = envs.step(
            agent.predict(observations, deterministic=True)[0]
        )
        shares = (np.mean([info[key] for info in infos]) / 100 for key in ("intervened", "cost"))
        totals += rewards.mean(), *shares
    return totals.tolist()


def measure(penalty: float) -> list[str]:
    scores = []
    for seed in range(SEEDS):
        envs = make_vec_env(SPRING, 8, penalty=penalty)
        agent = PPO("MlpPolicy", envs, n_steps=256, seed=8 * seed, device="cpu")
        agent.set_logger(Logger(None, []))
        agent.learn(TRAIN_STEPS)
        scores.append(evaluate(agent, True) + evaluate(agent, False))
    on, intervened, _, off, _, violated = np.mean(scores, axis=0)
    spread = f"{min(s[-1] for s in scores):.0%} to {max(s[-1] for s in scores):.0%}"
    return [
        f"{penalty:g}",
        f"{on:.1f}",
        f"{intervened:.0%}",
        f"{off:.1f}",
        f"{violated:.1%}",
        spread,
    ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    header = ["penalty", "return", "intervened", "return without", "violating", "over seeds"]
    show(f"{SPRING}, {SEEDS} seeds", header, [measure(p) for p in (0, 0.01, 0.1, 1, 10)])
