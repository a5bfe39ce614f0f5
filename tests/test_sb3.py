import contextlib
import csv

import gymnasium as gym
import numpy as np
import pytest
from helpers import CART, SPRING, wrapped
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from rpofsf_gym.sb3 import SafetyCallback, make_vec_env


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("env_id", [SPRING, CART])
def test_sb3_accepts_the_wrapper(env_id):
    assert check_env(wrapped(env_id)) is None
    assert check_env(make_vec_env(env_id, 1).envs[0]) is None


def test_monitor_sees_our_keys_and_our_penalty(tmp_path):
    single, total = wrapped(penalty=0.1), 0.0
    single.reset(seed=4)
    with contextlib.closing(
        make_vec_env(SPRING, 1, seed=4, penalty=0.1, monitor_dir=tmp_path)
    ) as envs:
        envs.reset()
        for _ in range(100):
            envs.step(np.ones((1, 1), np.float32))
            _, reward, _, _, info = single.step([6.0])
            total += reward
    (episode,) = csv.DictReader((tmp_path / "0.monitor.csv").read_text().splitlines()[1:])
    assert float(episode["r"]) == pytest.approx(total) and total < 0
    assert int(episode["episode_interventions"]) == info["episode_interventions"] > 90
    assert episode["certified"] == "True"


def test_subprocesses_match_the_dummy_env():
    spawned = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "spawn"}}
    pushes, seen = np.random.default_rng(0).uniform(-1, 1, (120, 2, 1)), []
    for options in ({}, spawned):
        with contextlib.closing(make_vec_env(SPRING, 2, seed=0, **options)) as envs:
            seen.append([envs.reset(), *(envs.step(push)[0] for push in pushes)])
    assert np.array_equal(*seen)
    assert 0.9 < np.abs(seen).max() <= 1


@pytest.mark.parametrize("enforce", [True, False])
@pytest.mark.parametrize(
    ("algorithm", "options"), [(PPO, {"n_steps": 256}), (SAC, {"train_freq": 32})]
)
def test_the_callback_writes_to_tensorboard(tmp_path, algorithm, options, enforce):
    envs, callback = make_vec_env(SPRING, 2, enforce=enforce), SafetyCallback()
    agent = algorithm("MlpPolicy", envs, seed=0, tensorboard_log=tmp_path, **options)
    agent.learn(1024, callback)
    agent.logger.close()
    events = EventAccumulator(str(next(tmp_path.iterdir()))).Reload()

    def last(name):
        return events.Scalars(f"safety/{name}")[-1].value

    assert len(callback.curve) == 10
    if enforce:
        assert callback.violations == last("violations") == last("uncertified_steps") == 0
        assert 0.05 < last("intervention_rate") < 0.9 and last("mean_correction") > 0
        assert 0 < last("interventions") <= callback.interventions
        earlier, latest = events.Scalars("safety/interventions")[-2:]
        rate = (latest.value - earlier.value) / (latest.step - earlier.step)
        assert last("intervention_rate") == pytest.approx(rate)
    else:
        assert callback.violations >= last("violations") > 100
        assert last("intervention_rate") == 0 and callback.uncertified_steps == 1024


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"env: expected a registered id.*CartPole"):
        make_vec_env("rpofsf/Nothing-v0")
    with pytest.raises(ValueError, match="env: expected an env id or a function"):
        make_vec_env(wrapped())
    with pytest.raises(ValueError, match="expected one wrapped in OutputFeedbackSafetyWrapper"):
        PPO("MlpPolicy", "Pendulum-v1").learn(10, SafetyCallback())


def test_scaling_leaves_an_env_s_extra_observations_alone():
    navigation = "rpofsf/Navigation-v0"
    observation = make_vec_env(navigation, 1, seed=0).reset()[0]
    assert np.array_equal(observation[3:], gym.make(navigation).reset(seed=0)[0][3:])
