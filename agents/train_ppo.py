"""Train PPO with and without the safety filter, and count the true violations."""

from common import as_script, train
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv


def make_agent(env: VecEnv, seed: int) -> PPO:
    return PPO("MlpPolicy", env, n_steps=256, seed=seed, device="cpu")


if __name__ == "__main__":
    with as_script():
        train(make_agent, "ppo", steps=40_960, envs=8)
