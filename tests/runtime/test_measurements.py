"""Dropouts in all their forms, and what `measurement` receives."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import CART, SPRING, system_of

import rpofsf_gym as rp
from rpofsf_gym import benchmark

Mode = gym.vector.AutoresetMode
pytestmark = pytest.mark.filterwarnings("ignore::rpofsf_gym.UncertifiedWarning")
# A dropout of the first of two outputs or of both, and the same with NaN. 9 is an absurd reading.
FIRST, BOTH = (lambda y: np.array([np.nan, y[1]])), (lambda y: np.full(2, np.nan))
DROPOUTS = {
    "None": (lambda y: None, BOTH),
    "masked": (lambda y: np.ma.masked, BOTH),
    "a mask": (lambda y: np.ma.array([9.0, y[1]], mask=[True, False]), FIRST),
    "None in a list": (lambda y: [None, y[1]], FIRST),
    "None in an array": (lambda y: np.array([None, y[1]]), FIRST),
    "masked in a tuple": (lambda y: (np.ma.masked, y[1]), FIRST),
}


def every_third(drop):
    count = iter(range(1000))
    return lambda y: drop(y) if next(count) % 3 == 0 else y


def flickering(drop, env_id=CART):
    plant = gym.make(env_id, max_episode_steps=3)
    return gym.wrappers.TransformObservation(plant, every_third(drop), None)


def in_observations(drop, **options):
    env = rp.OutputFeedbackSafetyWrapper(flickering(drop), **options)
    return [env.reset(seed=0)[0], *(env.step([0.1])[0] for _ in range(7))]


def through_a_measurement(drop):
    return in_observations(drop, measurement=lambda y: np.concatenate([y[:1], y[1:]]))


def from_a_measurement(drop):
    return in_observations(lambda y: y, measurement=every_third(drop))


def in_a_vector_env(drop):
    plants = gym.vector.SyncVectorEnv([lambda: flickering(drop)] * 2, autoreset_mode=Mode.SAME_STEP)
    envs = rp.vector.OutputFeedbackSafetyWrapper(plants)
    return [envs.reset(seed=0)[0], *(envs.step([0.1, 0.1])[0] for _ in range(7))]


def from_a_vector_measurement(drop):
    plants = gym.make_vec(CART, 2)
    envs = rp.vector.OutputFeedbackSafetyWrapper(plants, measurement=every_third(drop))
    return [envs.reset(seed=0)[0], *(envs.step([0.1, 0.1])[0] for _ in range(7))]


def in_the_filter(drop):
    safety_filter = rp.SafetyFilter(rp.synthesize(system_of(CART)))
    safety_filter.reset(drop([0.0, 0.0]), initial_state=([-0.01] * 4, [0.01] * 4))
    safety_filter.certify([0.1])
    safety_filter.observe(drop([0.0, 0.0]))
    return safety_filter.state_enclosure


@pytest.mark.parametrize("form", DROPOUTS)
@pytest.mark.parametrize(
    "run",
    [
        in_observations,
        through_a_measurement,
        from_a_measurement,
        in_a_vector_env,
        from_a_vector_measurement,
        in_the_filter,
    ],
)
def test_a_dropout_means_what_nan_means(run, form):
    given, with_nan = map(run, DROPOUTS[form])
    assert np.isfinite(given).all() and np.array_equal(given, with_nan)


def test_a_batch_may_be_masked():
    def estimates(drop):
        plants = gym.wrappers.vector.TransformObservation(gym.make_vec(CART, 2), drop)
        return rp.vector.OutputFeedbackSafetyWrapper(plants).reset(seed=0)[0]

    mask = np.array([[True, False], [False, False]])
    masked = estimates(lambda y: np.ma.array(y + 9 * mask, mask=mask))
    assert np.array_equal(masked, estimates(lambda y: np.where(mask, np.nan, y)))


def test_a_missing_observation_has_no_extras():
    env = rp.OutputFeedbackSafetyWrapper(flickering(lambda y: None, "rpofsf/Navigation-v0"))
    shown, _ = env.reset(seed=0, options={"state": env.unwrapped.system.initial_state[0]})
    assert np.isfinite(shown[:3]).all() and np.isnan(shown[3:]).all()


TAGS = itertools.count()


class InInfo(gym.Wrapper):
    """Shows nothing, and reports the reading in `info`, with a number that no other one has."""

    def __init__(self, length=100):
        super().__init__(gym.make(SPRING, max_episode_steps=length))
        self.sent = []

    def reset(self, **arguments):
        return self.hidden(*self.env.reset(**arguments))

    def step(self, action):
        return self.hidden(*self.env.step(action))

    def hidden(self, y, *rest):
        self.sent.append(next(TAGS))
        return 0 * y, *rest[:-1], rest[-1] | {"sensor": {"y": y, "tag": self.sent[-1]}}


def from_info(observation, info):
    return info["sensor"]["y"]


def test_a_measurement_may_read_the_info_also_in_a_spec_the_audit_and_the_benchmark():
    env, plain = (
        rp.OutputFeedbackSafetyWrapper(InInfo(), measurement=from_info),
        rp.OutputFeedbackSafetyWrapper(gym.make(SPRING)),
    )
    assert np.array_equal(env.reset(seed=0)[0], plain.reset(seed=0)[0])
    assert all(np.array_equal(env.step([6.0])[0], plain.step([6.0])[0]) for _ in range(20))
    assert rp.audit(InInfo(), measurement=from_info, steps=200).passed
    options = {"policies": "bang-bang", "protections": "default", "seeds": 1, "noises": "uniform"}
    (run,) = benchmark.run(lambda **_: InInfo(), measurement=from_info, steps=100, **options).runs
    assert run.violations == run.uncertified_steps == 0
    text = rp.OutputFeedbackSafetyWrapper(gym.make(SPRING), measurement=with_cost).spec.to_json()
    assert gym.envs.registration.EnvSpec.from_json(text).make().reset(seed=0)[1]["certified"]


def with_cost(observation, info):
    return observation + info["cost"]


def scaled(y, scale):
    return scale * y


@pytest.mark.parametrize(
    "measurement",
    [
        lambda y, scale=1.0: scale * y,
        lambda y, *more: y * (not more),
        functools.partial(scaled, scale=1.0),
        functools.wraps(scaled)(lambda y: scaled(y, 1.0)),
        np.positive,
    ],
)
def test_a_function_that_needs_no_second_argument_gets_none(measurement):
    env, plain = (
        rp.OutputFeedbackSafetyWrapper(gym.make(SPRING), measurement=m) for m in (measurement, None)
    )
    assert np.array_equal(env.reset(seed=0)[0], plain.reset(seed=0)[0])


def test_a_function_that_needs_three_arguments_is_named():
    with pytest.raises(rp.InvalidInputError, match=r"measurement: .*\(observation, info\)"):
        rp.OutputFeedbackSafetyWrapper(gym.make(SPRING), measurement=lambda y, info, more: y)


@pytest.mark.parametrize("mode", [Mode.NEXT_STEP, Mode.SAME_STEP])
def test_the_vector_wrapper_measures_each_observation_once_with_its_own_info(mode):
    def measurement(observation, info):
        assert set(info) == {"cost", "violation_depth", "sensor"}
        seen.append(info["sensor"]["tag"])
        return info["sensor"]["y"]

    seen, makers = [], [functools.partial(InInfo, length) for length in (2, 3, 5)]
    plants = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    envs = rp.vector.OutputFeedbackSafetyWrapper(plants, measurement=measurement)
    envs.reset(seed=0)
    assert all(envs.step(np.ones(3))[-1]["certified"].all() for _ in range(12))
    assert sorted(seen) == sorted(tag for member in plants.envs for tag in member.sent)


def test_a_measurement_that_adds_noise_survives_a_reset_of_some():
    def noisy(y):
        return y + rng.uniform(-1e-4, 1e-4)

    rng, plants = np.random.default_rng(0), gym.make_vec(SPRING, 2, noise="none")
    envs = rp.vector.OutputFeedbackSafetyWrapper(
        plants, measurement=noisy, on_uncertified="truncate"
    )
    envs.reset(seed=0)
    plants.envs[0].unwrapped.state += 0.5
    assert envs.step([0.0, 0.0])[3].tolist() == [True, False]
    assert envs.step([0.0, 0.0])[-1]["certified"].all()
