import contextlib
import csv

import gymnasium as gym
import numpy as np
import pytest
from helpers import CART, SPRING, spring_certificate, wrapped
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rpofsf_gym as rp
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


@pytest.mark.slow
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


def test_a_resumed_run_keeps_its_logs(tmp_path):
    def run(**monitor_kwargs):
        options = {"env_kwargs": {"max_episode_steps": 1}, "monitor_kwargs": monitor_kwargs}
        with contextlib.closing(make_vec_env(SPRING, 2, monitor_dir=tmp_path, **options)) as envs:
            envs.reset()
            envs.step(np.zeros((2, 1)))
        logs = [path.read_text().splitlines()[1:] for path in tmp_path.iterdir()]
        return [episode for lines in logs for episode in csv.DictReader(lines)]

    for episodes in 2, 4:
        log = run(override_existing=False, info_keywords=["cost", "certified"])
        assert [(row["certified"], row["cost"]) for row in log] == [("True", "0.0")] * episodes
    with pytest.raises(ValueError, match="earlier run's info_keywords"):
        run(override_existing=False)
    with pytest.raises(ValueError, match=r"monitor_kwargs: .*got \['filename'\]"):
        run(filename="log")
    assert len(run(override_existing=False, info_keywords=["cost"])) == 6
    assert len(run()) == 2


@pytest.mark.parametrize("outer", [lambda env: env, rp.UnitScale])
def test_an_env_that_is_already_wrapped_keeps_its_filter(outer):
    def make():
        return outer(wrapped(penalty=0.1))

    repeated = {"penalty": 0.1, "certificate": spring_certificate()}
    results = []
    for source, options in (SPRING, repeated), (make, {}), (make, repeated):
        envs = make_vec_env(source, 1, seed=0, **options)
        assert str(envs.envs[0]).count("OutputFeedbackSafetyWrapper") == 1
        envs.reset()
        results.append([np.append(*envs.step(np.ones((1, 1)))[:2]) for _ in range(20)])
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])
    with pytest.raises(ValueError, match=r"penalty, certificate: .*already wrapped"):
        make_vec_env(make, 1, penalty=1, certificate=spring_certificate(horizon=7))


def test_set_attr_refuses_what_the_filter_would_ignore():
    envs = VecNormalize(make_vec_env(SPRING, 2))
    (certificate, _), other = envs.get_attr("certificate"), spring_certificate(horizon=7)
    with pytest.raises(ValueError, match="certificate: cannot be assigned"):
        envs.set_attr("certificate", other)
    envs.set_attr("note", 1, indices=[0])
    assert envs.get_attr("certificate")[0] is certificate and envs.get_attr("note", [0]) == [1]
