import concurrent.futures
import contextlib
import functools

import gymnasium as gym
import numpy as np
import pytest
from helpers import METHODS, SPRING, wrapped

import rpofsf_gym as rp


def short_episodes():
    return rp.OutputFeedbackSafetyWrapper(gym.make(SPRING, max_episode_steps=12))


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
@pytest.mark.parametrize(
    "kind",
    [gym.vector.SyncVectorEnv, functools.partial(gym.vector.AsyncVectorEnv, context="spawn")],
)
def test_vector_envs_match_single_ones(kind, mode):
    singles, pushes = [short_episodes(), short_episodes()], np.array([[6.0], [-0.1]], np.float32)
    with contextlib.closing(kind([short_episodes] * 2, autoreset_mode=mode)) as envs:
        envs.reset(seed=[0, 1])
        for seed, single in enumerate(singles):
            single.reset(seed=seed)
        for step in range(1, 30):
            observations, _, _, truncated, info = envs.step(pushes)
            results = [single.step(push) for single, push in zip(singles, pushes, strict=True)]
            if step % 12 == 0:
                assert truncated.all()
                results = [single.reset() for single in singles]
                if mode == gym.vector.AutoresetMode.NEXT_STEP:
                    observations, *_, info = envs.step(pushes)
                elif mode == gym.vector.AutoresetMode.DISABLED:
                    observations, info = envs.reset(options={"reset_mask": truncated})
            assert np.array_equal(observations, [result[0] for result in results])
            assert info["correction"].tolist() == [result[-1]["correction"] for result in results]
            assert info["certified"].all() and not info["cost"].any()


@pytest.mark.filterwarnings("ignore:.*ERROR")
def test_an_error_in_a_worker_keeps_its_type():
    envs = gym.vector.AsyncVectorEnv([short_episodes], context="spawn")
    with contextlib.closing(envs):
        envs.reset(seed=0)
        with pytest.raises(rp.InvalidInputError, match="action: expected finite"):
            envs.step(np.array([[np.nan]]))


@pytest.mark.parametrize("method", METHODS)
def test_threads_share_a_certificate_and_nothing_else(method):
    def episode(seed):
        env = wrapped(method=method)
        env.reset(seed=seed)
        return [env.step(u)[0] for u in np.random.default_rng(seed).uniform(-6, 6, (100, 1))]

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        together = list(pool.map(episode, range(4)))
    assert np.array_equal(together, [episode(seed) for seed in range(4)])
