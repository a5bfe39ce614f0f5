"""Train SAC with and without the safety filter, and count the true violations."""

from common import as_script, train
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecEnv


def make_agent(env: VecEnv, seed: int) -> SAC:
    small = {"net_arch": [64, 64]}
    return SAC("MlpPolicy", env, learning_rate=1e-3, policy_kwargs=small, seed=seed, device="cpu")


if __name__ == "__main__":
    with as_script():
        train(make_agent, "sac", steps=12_000, envs=4)
