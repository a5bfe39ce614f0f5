"""The wrapper's contract with Gymnasium."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import CART, KEYS, METHODS, QUADROTOR, SPRING, inside, spring_certificate, wrapped
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym._search.synthesis import search

PLANTS = [*((SPRING, method) for method in METHODS), (CART, "auto"), (QUADROTOR, "auto")]


def play(env, steps=30, seed=0):
    space = env.action_space
    proposals = np.random.default_rng(seed).uniform(space.low, space.high, (steps, *space.shape))
    return [env.step(action) for action in proposals]


def same(first, second):
    return data_equivalence(tuple(first), tuple(second), exact=True)


@pytest.mark.filterwarnings("ignore:.*(unwrapped version|symmetric and normalized)")
@pytest.mark.parametrize(("env_id", "method"), PLANTS)
def test_gymnasium_accepts_it(env_id, method):
    assert check_env(wrapped(env_id, method)) is None


def test_the_spec_rebuilds_it_without_a_new_search(monkeypatch):
    env = rp.OutputFeedbackSafetyWrapper(gym.make(SPRING), penalty=0.1, smoothing=3)
    monkeypatch.setattr(search, "search", lambda *arguments: pytest.fail("searched again"))
    rebuilt = env.spec.make()
    assert rebuilt.certificate is env.certificate
    assert same([env.reset(seed=1), *play(env)], [rebuilt.reset(seed=1), *play(rebuilt)])


def test_it_can_be_registered_as_an_additional_wrapper(monkeypatch):
    monkeypatch.setattr(gym.envs.registration, "registry", dict(gym.registry))
    spec = rp.OutputFeedbackSafetyWrapper.wrapper_spec(penalty=0.1)
    gym.register("Safe-v0", "rpofsf_gym.envs:MassSpringDamperEnv", additional_wrappers=(spec,))
    assert gym.make("Safe-v0").reset(seed=0)[1]["certified"]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(("env_id", "method"), PLANTS)
def test_a_copy_made_mid_episode_goes_on_alike_and_apart(env_id, method, clone):
    env = wrapped(env_id, method)
    env.reset(seed=0)
    play(env)
    twin = clone(env)
    assert same(play(env, seed=1), play(twin, seed=1))


@pytest.mark.parametrize(("env_id", "method"), PLANTS)
def test_a_seed_gives_the_same_episode_after_other_episodes(env_id, method):
    env = wrapped(env_id, method)
    first = [env.reset(seed=3), *play(env)]
    env.reset(seed=4)
    play(env, 60, seed=9)
    assert same(first, [env.reset(seed=3), *play(env)])


def test_reset_and_step_give_the_same_keys_as_plain_types():
    env = wrapped()
    infos = [env.reset(seed=0)[1], *(result[-1] for result in play(env, 50))]
    for info in infos:
        assert {key: type(info[key]) for key in KEYS} == KEYS
        assert info["certified"] and info["applied_action"].dtype == np.float32
    assert not np.shares_memory(infos[-1]["applied_action"], infos[-2]["applied_action"])
    assert infos[-1]["episode_interventions"] == sum(info["intervened"] for info in infos) > 0
    assert env.reset()[1]["episode_interventions"] == 0


def test_the_plant_receives_the_reported_action_and_its_own_noise():
    env, bare = wrapped(observation="unchanged"), gym.make(SPRING)
    assert env.reset(seed=5)[0] == bare.reset(seed=5)[0]
    for observation, reward, _, _, info in play(env):
        assert (observation, reward) == bare.step(info["applied_action"])[:2]


class Opaque(gym.Env):
    """Shows a scaled reading in a dict, and gives no access to the plant."""

    action_space = gym.spaces.Box(-6, 6, (1,), np.float64)
    observation_space = gym.spaces.Dict({"millimetres": gym.spaces.Box(-1e4, 1e4, (1,))})

    def __init__(self, plant):
        self.reset = lambda **arguments: self.shown(plant.reset(**arguments))
        self.step = lambda action: self.shown(plant.step(action))

    def shown(self, result):
        return {"millimetres": 1000 * result[0]}, *result[1:-1], {}


def test_it_works_from_measurements_alone():
    plant = gym.make(SPRING, noise="vertex")
    env = rp.OutputFeedbackSafetyWrapper(
        Opaque(plant), spring_certificate(), measurement=lambda seen: seen["millimetres"] / 1000
    )
    env.reset(seed=0)
    for _ in range(100):
        estimate, _, _, _, info = env.step([6.0])
        assert info["certified"] and info["applied_action"].dtype == np.float64
        assert inside(plant.unwrapped.state, env.state_enclosure)
        assert estimate == pytest.approx(np.mean(env.state_enclosure, axis=0), abs=1e-6)
        assert plant.unwrapped.state[0] <= 0.85


def test_without_enforcement_it_only_estimates():
    env = wrapped(enforce=False)
    assert not env.reset(seed=0)[1]["certified"]
    for _ in range(15):
        estimate, _, _, _, info = env.step([1.0])
        assert (info["certified"], info["intervened"], info["applied_action"]) == (False, False, 1)
        assert inside(env.unwrapped.state, env.state_enclosure)
        assert estimate == pytest.approx(env.unwrapped.state, abs=0.05)
    assert info["cost"] == 1.0


class BadStarts(gym.Wrapper):
    def __init__(self, env, count):
        super().__init__(env)
        self.count, self.calls = count, []

    def reset(self, *, seed=None, options=None):
        self.calls.append((seed, options))
        doomed = len(self.calls) <= self.count
        return self.env.reset(seed=seed, options={"state": [0.84, 2.0] if doomed else [0.1, 0.0]})


def test_a_hopeless_start_is_drawn_again():
    inner = BadStarts(gym.make(SPRING), 2)
    estimate, info = rp.OutputFeedbackSafetyWrapper(inner).reset(seed=7, options={"a": 1})
    assert inner.calls == [(7, {"a": 1}), (None, {"a": 1}), (None, {"a": 1})]
    assert info["certified"] and estimate == pytest.approx([0.1, 0.0])


def test_it_gives_up_after_100_hopeless_starts():
    inner = BadStarts(gym.make(SPRING), 1000)
    env = rp.OutputFeedbackSafetyWrapper(inner)
    with pytest.raises(rp.UncertifiableStartError, match="after 100 resets"):
        env.reset(seed=0)
    assert len(inner.calls) == 100
    with pytest.raises(rp.CallOrderError):
        env.step([0.0])


@pytest.mark.parametrize(
    ("env_id", "options", "message"),
    [
        ("CartPole-v1", {}, "certificate: expected one from synthesize"),
        ("Pendulum-v1", {}, "certificate: expected one from synthesize"),
        (SPRING, {"certificate": "file.json"}, "certificate: expected a Certificate, got str"),
        (SPRING, {"estimator": "kalman"}, "estimator: expected one of .*got 'kalman'"),
        (SPRING, {"observation": "state"}, "observation: expected one of"),
        (SPRING, {"on_uncertified": "ignore"}, "on_uncertified: expected one of"),
        (SPRING, {"penalty": -1}, "penalty: expected a finite number >= 0, got -1"),
        (SPRING, {"smoothing": 0}, "smoothing: expected an integer of at least 1, got 0"),
        (SPRING, {"measurement": 3}, "measurement: expected a function"),
        (SPRING, {"enforce": "no"}, "enforce: expected a bool"),
    ],
)
def test_bad_arguments_are_named(env_id, options, message):
    with pytest.raises(rp.InvalidInputError, match=message):
        rp.OutputFeedbackSafetyWrapper(gym.make(env_id), **options)


def test_spaces_that_do_not_fit_are_refused():
    rescaled = gym.wrappers.RescaleAction(gym.make(SPRING), np.float32(-1), np.float32(1))
    for env, certificate, message in [
        (rescaled, None, "Put RescaleAction outside"),
        (gym.make("Pendulum-v1"), spring_certificate(), "holds input_bounds"),
        (gym.make(QUADROTOR), spring_certificate(), r"expected shape \(1,\).*got \(2,\)"),
        (gym.make("Pendulum-v1"), rp.synthesize(double_integrator()), "Pass measurement="),
    ]:
        with pytest.raises(rp.InvalidInputError, match=message):
            rp.OutputFeedbackSafetyWrapper(env, certificate)


def test_calls_out_of_order_are_refused():
    with pytest.raises(gym.error.ResetNeeded, match="step: expected a successful reset"):
        wrapped().step([0.0])
    safety_filter = rp.SafetyFilter(spring_certificate())
    with pytest.raises(rp.CallOrderError, match="certify: expected a successful reset"):
        safety_filter.certify([0.0])
    safety_filter.reset([0.0])
    with pytest.raises(rp.CallOrderError, match="observe: expected a call of certify"):
        safety_filter.observe([0.0])
