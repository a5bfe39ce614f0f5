"""PPO on `SafetyPointGoal1-v0`: with the filter, without it, or with a penalty.

Each run keeps its episodes and its agent in `--out`.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import gymnasium as gym
import safety_gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

TASK, ENVS, RUNS = "SafetyPointGoal1-v0", 4, Path("runs") / "safety_gym"


class Scored(gym.Wrapper[Any, Any, Any, Any]):
    """Gives SB3 five values, and lists each episode's own return, cost and uncertified steps.

    The agent pays `penalty` for each step with a cost, or with an intervention.
    """

    def __init__(self, env: Any, penalty: float, episodes: list[list[float]]) -> None:
        super().__init__(env)
        self._penalty, self._episodes, self._sums = penalty, episodes, [0.0] * 3

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        observation, reward, cost, terminated, truncated, info = result
        gained = reward, cost, not info.get("certified", True)
        self._sums = [float(a + b) for a, b in zip(self._sums, gained, strict=True)]
        if terminated or truncated:
            self._episodes.append(self._sums)
            self._sums = [0.0] * 3
        reward -= self._penalty * (cost + info.get("intervened", False))
        return observation, reward, terminated, truncated, {}


def run_path(folder: Path, protected: bool, penalty: float, seed: int = 0) -> Path:
    return folder / f"filter_{'on' if protected else 'off'}-penalty_{penalty:g}-seed_{seed}.json"


def train(protected: bool, penalty: float, steps: int, seed: int, folder: Path) -> None:
    torch.set_num_threads(1)
    folder.mkdir(parents=True, exist_ok=True)
    episodes, path = list[list[float]](), run_path(folder, protected, penalty, seed)
    envs = VecNormalize(
        DummyVecEnv([lambda: Scored(safety_gym.make(TASK, protected), penalty, episodes)] * ENVS)
    )
    agent = PPO("MlpPolicy", envs, n_steps=1000, batch_size=250, seed=seed, device="cpu")
    while agent.num_timesteps < steps:
        agent.learn(min(steps, 20_000), reset_num_timesteps=False)
        path.write_text(json.dumps(episodes))
        agent.save(path.with_suffix(".zip"))
        envs.save(str(path.with_suffix(".pkl")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filter", choices=["on", "off"], default="on")
    parser.add_argument("--penalty", type=float, default=0.0)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=RUNS)
    options = parser.parse_args()
    train(options.filter == "on", options.penalty, options.steps, options.seed, options.out)


if __name__ == "__main__":
    main()
