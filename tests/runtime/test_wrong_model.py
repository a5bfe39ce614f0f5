import dataclasses
import re

import gymnasium as gym
import numpy as np
import pytest
from helpers import CART, SPRING, spring_certificate, system_of, wrapped
from plants import double_integrator

import rpofsf_gym as rp

ESTIMATORS = ["set", "luenberger", "mhe"]


class Glitch(gym.ObservationWrapper):
    offset = 0.0

    def observation(self, observation):
        return observation + np.float32(self.offset)


def glitchy(env_id=SPRING, **options):
    inner = Glitch(gym.make(env_id))
    env = rp.OutputFeedbackSafetyWrapper(inner, **options)
    env.reset(seed=0)
    for _ in range(20):
        assert env.step([0.0])[-1]["certified"]
    return env, inner


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_contradiction_ends_the_guarantee_until_the_next_reset(estimator):
    env, inner = glitchy(estimator=estimator)
    inner.offset = 0.3
    with pytest.warns(rp.UncertifiedWarning, match=r"output y\[0\]") as caught:
        assert not env.step([0.0])[-1]["certified"]
    assert 0.2 < float(re.search(r"it is (\S+) beyond", str(caught[0].message))[1]) <= 0.3
    inner.offset = 0.0
    for _ in range(60):
        info = env.step([6.0])[-1]
        assert not info["certified"] and info["intervened"] and info["cost"] == 0
    assert abs(env.unwrapped.state).max() < 0.2
    assert np.isinf(env.state_enclosure).all()
    assert env.reset()[1]["certified"] and env.step([0.0])[-1]["certified"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_on_uncertified_is_obeyed(estimator):
    env, inner = glitchy(estimator=estimator, on_uncertified="truncate")
    inner.offset = -0.3
    assert env.step([0.0])[3] is True
    env, inner = glitchy(estimator=estimator, on_uncertified="raise")
    inner.offset = -0.3
    with pytest.raises(rp.UncertifiedError, match="contradicts"):
        env.step([0.0])


def test_the_right_output_is_named():
    env, inner = glitchy(CART, on_uncertified="raise")
    inner.offset = [0.0, 0.03]
    with pytest.raises(rp.UncertifiedError, match=r"output y\[1\]"):
        env.step([0.0])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_start_outside_the_initial_states_is_noticed(estimator):
    env, inner = glitchy(estimator=estimator)
    inner.offset = 1.2
    with pytest.warns(rp.UncertifiedWarning, match="initial state"):
        assert not env.reset()[1]["certified"]
    assert not env.step([6.0])[-1]["certified"]


@pytest.mark.parametrize("reading", [1e6, -3e38])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_wild_sensor_never_gives_a_wild_action(estimator, reading):
    env, inner = glitchy(estimator=estimator, on_uncertified="truncate")
    inner.offset = reading
    for _ in range(30):
        observation, _, _, _, info = env.step([6.0])
        assert not info["certified"] and abs(info["applied_action"]) <= 6
        assert observation in env.observation_space


@pytest.mark.parametrize("env_id", [SPRING, CART])
def test_it_keeps_steering_a_plant_that_is_not_the_declared_one(env_id):
    declared = system_of(env_id)
    actual = dataclasses.replace(declared, dynamics=lambda x, u: declared.dynamics(x, 0.8 * u))
    with pytest.warns(UserWarning, match="its dynamics differs"):
        env = rp.OutputFeedbackSafetyWrapper(
            rp.envs.PlantEnv(actual), rp.synthesize(declared), on_uncertified="truncate"
        )
    env.reset(seed=0)
    infos = [env.step(declared.input_bounds[1] / 3)[-1] for _ in range(200)]
    assert not any(info["certified"] for info in infos[5:])
    assert not any(info["cost"] for info in infos)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_no_false_alarm_with_noise_on_its_bound(estimator):
    env = wrapped(noise="vertex", estimator=estimator, on_uncertified="raise")
    for seed in range(15):
        env.reset(seed=seed)
        for action in np.random.default_rng(seed).uniform(-6, 6, (100, 1)):
            assert env.step(action)[-1]["certified"]


@pytest.mark.parametrize("noise", [0.0, 1e-4])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_float32_rounding_far_from_zero_is_no_alarm(estimator, noise):
    system = double_integrator(
        output=lambda x: [1000 + x[0]], process_noise=[0, noise], measurement_noise=[noise]
    )
    env = rp.OutputFeedbackSafetyWrapper(
        rp.envs.PlantEnv(system, noise="vertex"), estimator=estimator
    )
    env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-2, 2, (300, 1)):
        info = env.step(action)[-1]
        assert info["certified"] and info["cost"] == 0


def test_the_filter_itself_reports_the_fault():
    safety_filter = rp.SafetyFilter(spring_certificate())
    safety_filter.reset([0.0])
    assert safety_filter.certify([0.0]).certified and safety_filter.fault is None
    safety_filter.observe([0.5])
    assert not safety_filter.certified and "y[0] = 0.5" in safety_filter.fault
    assert not safety_filter.certify([0.0]).certified
