"""The wrapper among other wrappers, agents and envs, as users combine them."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from helpers import SPRING, episodes, spring_certificate, wrapped
from sb3_contrib import ARS
from stable_baselines3.common import env_util

import rpofsf_gym as rp
from rpofsf_gym.sb3 import SafetyCallback, make_vec_env

MISPLACED = {
    "NormalizeObservation": wrappers.NormalizeObservation,
    "StickyAction": lambda env: wrappers.StickyAction(env, 0.3),
    "Autoreset": wrappers.Autoreset,
    "DelayObservation": lambda env: wrappers.DelayObservation(env, 1),
    "RescaleAction": lambda env: wrappers.RescaleAction(env, np.float32(-9), np.float32(9)),
}
if hasattr(wrappers, "RepeatAction"):
    MISPLACED["RepeatAction"] = lambda env: wrappers.RepeatAction(env, 2)


@pytest.mark.parametrize("name", MISPLACED)
def test_a_misplaced_wrapper_is_named_and_works_outside(name):
    def inside():
        return wrappers.TimeLimit(MISPLACED[name](gym.make(SPRING)), 100)

    with pytest.raises(rp.InvalidInputError, match=f"Put {name} outside"):
        rp.OutputFeedbackSafetyWrapper(inside())
    with pytest.raises(rp.InvalidInputError, match=f"Put {name} outside"):
        rp.vector.OutputFeedbackSafetyWrapper(gym.vector.SyncVectorEnv([inside]))
    env = MISPLACED[name](wrapped())
    assert episodes(env, lambda _: env.action_space.high, 150)[0][:, 0].max() > 0.8


def test_a_wrapper_that_the_model_may_describe_is_only_doubted():
    env = wrappers.DelayObservation(gym.make(SPRING), 1)
    other = rp.synthesize(dataclasses.replace(env.unwrapped.system, measurement_noise=0.02))
    with pytest.warns(UserWarning, match="DelayObservation is inside"):
        rp.OutputFeedbackSafetyWrapper(env, other)


def test_a_monitor_that_misses_the_penalty_is_warned_of():
    options = {"wrapper_class": rp.OutputFeedbackSafetyWrapper}
    with pytest.warns(UserWarning, match="Monitor is inside.*lack the penalty"):
        env_util.make_vec_env(SPRING, wrapper_kwargs={"penalty": 0.1}, **options)
    assert env_util.make_vec_env(SPRING, **options).reset().shape == (1, 2)


def test_the_public_scaling_is_that_of_make_vec_env():
    single, envs = rp.UnitScale(wrapped()), make_vec_env(SPRING, 1, seed=np.int64(3))
    assert (single.observation_space, single.action_space) == (
        envs.observation_space,
        envs.action_space,
    )
    assert np.array_equal(single.reset(seed=np.int64(3))[0], envs.reset()[0])
    push = torch.ones((1, 1), requires_grad=True)
    for _ in range(20):
        assert np.array_equal(single.step(push)[0], envs.step(push)[0][0])
    assert 0.9 < single.step(push)[0][0] < 1
    with pytest.raises(rp.InvalidInputError, match="OutputFeedbackSafetyWrapper"):
        rp.UnitScale(gym.make(SPRING))


@pytest.mark.parametrize(
    "action",
    [0.5, [[0.5]], torch.tensor([0.5], requires_grad=True), torch.tensor([[0.5]]).bfloat16()],
)
def test_an_action_may_take_its_usual_forms(action):
    env = wrapped()
    env.reset(seed=0)
    assert env.step(action)[-1]["applied_action"].tolist() == [0.5]


def test_the_vector_wrapper_takes_a_tensor_with_a_gradient():
    envs = rp.vector.OutputFeedbackSafetyWrapper(gym.make_vec(SPRING, 2))
    envs.reset(seed=np.int32(0))
    info = envs.step(torch.full((2, 1), 0.5, requires_grad=True))[-1]
    assert info["applied_action"].tolist() == [[0.5], [0.5]]


def test_the_callback_counts_under_ars():
    callback = SafetyCallback()
    agent = ARS("LinearPolicy", make_vec_env(SPRING, 1), n_delta=2, delta_std=2, seed=0)
    agent.learn(400, callback)
    assert len(callback.curve) == 4 and callback.interventions > 0 == callback.violations


def first(observation):
    return observation[:1]


def test_a_spec_goes_through_json_and_makes_the_same_env():
    env = rp.OutputFeedbackSafetyWrapper(
        gym.make(SPRING), spring_certificate(horizon=7), measurement=first, penalty=np.float32(0.5)
    )
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    for again in (spec.make(), env.spec.make()):
        assert again.certificate.horizon == 7
        assert np.array_equal(again.reset(seed=0)[0], env.reset(seed=0)[0])
        assert [again.step([6.0])[1] for _ in range(9)] == [env.step([6.0])[1] for _ in range(9)]


def test_a_measurement_that_json_cannot_hold_is_named_when_it_is_needed():
    text = wrapped(measurement=lambda y: y).spec.to_json()
    with pytest.raises(rp.InvalidInputError, match="top level of a module"):
        gym.envs.registration.EnvSpec.from_json(text).make()


class WithACost(gym.Wrapper):
    """As Safety-Gymnasium steps."""

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, info.pop("cost") + 0.25, terminated, truncated, info


def test_six_values_stay_six_and_sb3_gets_five():
    env = rp.UnitScale(rp.OutputFeedbackSafetyWrapper(WithACost(gym.make(SPRING))))
    env.reset(seed=0)
    _, _, cost, terminated, truncated, info = env.step([1.0])
    assert cost == 0.25 and info["certified"] and not (terminated or truncated)
    envs = make_vec_env(lambda: WithACost(gym.make(SPRING)), 1)
    envs.reset()
    assert envs.step(np.ones((1, 1)))[-1][0]["cost"] == 0.25


def test_collected_frames_show_the_filter():
    single, listed = (
        rp.OutputFeedbackSafetyWrapper(gym.make(SPRING, render_mode=mode))
        for mode in ("rgb_array", "rgb_array_list")
    )
    single.reset(seed=0)
    listed.reset(seed=0)
    frames = [single.render()]
    for _ in range(5):
        single.step([6.0])
        listed.step([6.0])
        frames.append(single.render())
    assert np.array_equal(frames, listed.render())


BETWEEN = {
    "RescaleAction": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(3)),
    "UnitScale": rp.UnitScale,
    "ClipAction": wrappers.ClipAction,
    "ClipAction over UnitScale": lambda env: wrappers.ClipAction(rp.UnitScale(env)),
    "DtypeObservation": lambda env: wrappers.DtypeObservation(env, np.float32),
    "FlattenObservation": wrappers.FlattenObservation,
    "millimetres": lambda env: wrappers.TransformObservation(
        env,
        lambda x: 1000 * x,
        gym.spaces.Box(*np.float32(env.certificate.system.state_bounds) * 1000),
    ),
}


@pytest.mark.parametrize("between", BETWEEN.values(), ids=BETWEEN)
def test_the_scaling_is_the_same_whatever_lies_between(between):
    env, plain = rp.UnitScale(between(wrapped())), rp.UnitScale(wrapped())
    assert (env.action_space, env.observation_space) == (
        plain.action_space,
        plain.observation_space,
    )
    assert env.reset(seed=0)[0] == pytest.approx(plain.reset(seed=0)[0], abs=1e-6)
    assert env.step([0.1])[-1]["applied_action"] == pytest.approx([0.6], abs=1e-5)


def test_a_space_with_no_bounds_to_scale_from_is_refused():
    with pytest.raises(rp.InvalidInputError, match="Put UnitScale inside NormalizeObservation"):
        rp.UnitScale(wrappers.NormalizeObservation(wrapped()))
    assert wrappers.NormalizeObservation(rp.UnitScale(wrapped())).reset(seed=0)[1]["certified"]


def test_vector_statistics_are_warned_of_inside_and_right_outside():
    statistics, plants = wrappers.vector.RecordEpisodeStatistics, gym.make_vec(SPRING, 2)
    with pytest.warns(UserWarning, match="RecordEpisodeStatistics is inside.*Put it outside"):
        rp.vector.OutputFeedbackSafetyWrapper(statistics(plants))
    envs = statistics(rp.vector.OutputFeedbackSafetyWrapper(plants, penalty=0.1))
    envs.reset(seed=0)
    steps = [envs.step(np.full((2, 1), 6.0)) for _ in range(100)]
    assert steps[-1][-1]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))


def test_statistics_that_miss_truncated_episodes_are_warned_of():
    plant = wrappers.RecordEpisodeStatistics(gym.make(SPRING))
    with pytest.warns(UserWarning, match="episodes that the filter truncates"):
        rp.OutputFeedbackSafetyWrapper(plant, on_uncertified="truncate")


def test_no_env_is_filtered_twice():
    def once():
        return rp.UnitScale(wrapped(observation="unchanged"))

    with pytest.raises(rp.InvalidInputError, match="already wrapped"):
        rp.OutputFeedbackSafetyWrapper(wrapped(observation="unchanged"))
    together = rp.vector.OutputFeedbackSafetyWrapper(gym.make_vec(SPRING, 1))
    for envs in gym.vector.SyncVectorEnv([once]), together:
        with pytest.raises(rp.InvalidInputError, match="already wrapped"):
            rp.vector.OutputFeedbackSafetyWrapper(envs)
