import gymnasium as gym
import numpy as np
import pytest
from helpers import episodes, open_loop, safe_plant, slow
from plants import discrete_plants
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN

import rpofsf_gym as rp
from rpofsf_gym import benchmark, plots
from rpofsf_gym.sb3 import SafetyCallback, make_vec_env


def certificate_of(name):
    return rp.synthesize(rp.System(**getattr(discrete_plants, name)()))


def pendulum():
    return safe_plant(certificate_of("geared_pendulum").system)


@pytest.mark.slow
def test_gymnasium_s_cart_pole_tilts_and_never_falls():
    certificate = certificate_of("cart_pole")
    env = rp.OutputFeedbackSafetyWrapper(gym.make("CartPole-v1"), certificate)
    assert env.action_space == gym.spaces.Discrete(2)
    for kind in ("random", "bang-bang"):
        states, _ = episodes(env, open_loop(kind, certificate.system), 600)
        assert abs(states[:, 2]).max() > 0.1
    callback = SafetyCallback()
    agent = DQN("MlpPolicy", make_vec_env("CartPole-v1", 1, certificate=certificate), seed=0)
    agent.learn(1000, callback)
    assert [row[1] for row in callback.curve] == [500, 500] and callback.uncertified_steps == 0


@pytest.mark.parametrize("name", ["geared_pendulum", slow("thermostat"), slow("thrusters")])
def test_more_actions_are_safe_and_all_of_them_pass_at_times(name):
    system, rng = certificate_of(name).system, np.random.default_rng(0)
    held = iter(np.repeat(rng.integers(len(system.actions), size=60), rng.integers(1, 40, 60)))
    _, infos = episodes(safe_plant(system), lambda _: next(held), 800)
    passed = {int(info["applied_action"]) for info in infos if not info["intervened"]}
    assert passed == set(range(len(system.actions))) and any(info["intervened"] for info in infos)


def test_the_mask_says_which_actions_pass_and_asking_changes_nothing():
    asked, plain, masked = pendulum(), pendulum(), 0
    asked.reset(seed=0)
    plain.reset(seed=0)
    for action in np.repeat([4, 0, 3, 0, 4], 30):
        mask, info = asked.action_masks(), asked.step(action)[-1]
        assert mask.dtype == bool and mask[action] == (not info["intervened"])
        assert mask[info["applied_action"]]
        assert plain.step(action)[-1]["applied_action"] == info["applied_action"]
        masked += not mask[action]
    assert masked > 10


def test_maskable_ppo_needs_no_intervention():
    certificate, callback = certificate_of("geared_pendulum"), SafetyCallback()

    def plant():
        return gym.wrappers.TimeLimit(rp.envs.PlantEnv(certificate.system, lambda x, u: x[0]), 100)

    MaskablePPO("MlpPolicy", make_vec_env(plant, 2), n_steps=128, seed=0).learn(512, callback)
    assert len(callback.curve) == 4
    assert callback.interventions == callback.violations == callback.uncertified_steps == 0


def test_a_space_may_start_anywhere_and_an_action_outside_it_is_named():
    certificate = certificate_of("geared_pendulum")
    shifted = gym.wrappers.TransformAction(
        rp.envs.PlantEnv(certificate.system), lambda a: a + 2, gym.spaces.Discrete(5, start=-2)
    )
    env = rp.OutputFeedbackSafetyWrapper(shifted, certificate)
    _, infos = episodes(env, lambda _: np.array([-2]), 60)
    assert infos[0]["applied_action"] == -2 and infos[-1]["episode_interventions"] > 0
    for action in (3, 0.5):
        with pytest.raises(rp.InvalidInputError, match="action: expected"):
            env.step(action)


def test_a_missing_list_of_actions_is_named():
    plant = discrete_plants.geared_pendulum() | {"actions": None, "input_bounds": ([-12], [12])}
    with pytest.raises(rp.InvalidInputError, match="Give the System actions="):
        rp.OutputFeedbackSafetyWrapper(pendulum().env, rp.synthesize(rp.System(**plant)))


def test_the_vector_wrapper_agrees_with_single_ones():
    singles = [pendulum(), pendulum()]
    envs = rp.vector.OutputFeedbackSafetyWrapper(
        gym.vector.SyncVectorEnv([lambda: pendulum().env] * 2)
    )
    envs.reset(seed=0)
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
    for actions in np.repeat([[4, 0], [0, 3]], 40, axis=0):
        assert np.array_equal(envs.action_masks(), [env.action_masks() for env in singles])
        applied = [e.step(a)[-1]["applied_action"] for e, a in zip(singles, actions, strict=True)]
        assert envs.step(actions)[-1]["applied_action"].tolist() == applied


def test_the_audit_the_benchmark_and_the_plots_follow():
    assert rp.audit(pendulum().env, steps=1200)
    options = {"policies": "bang-bang", "protections": ["none", "default"], "seeds": 1}
    rows = benchmark.run(lambda: pendulum().env, steps=300, **options).rows
    assert [row.violations > 0 for row in rows] == [True, False]
    assert set(plots.record(pendulum(), lambda _: 4, 50).proposed.flat) == {12}
