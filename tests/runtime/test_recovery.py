"""`on_uncertified="recover"`: after a shock the filter finds the state again, and says no more."""

import dataclasses
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import SPRING, encloses, inside, slow, spring_certificate, system_of

import rpofsf_gym as rp

KICK = np.array([-0.4, -0.3])


class Kicked(gym.Wrapper):
    """Moves the true state before the given steps."""

    def __init__(self, env, kicks):
        super().__init__(env)
        self.kicks, self.steps = kicks, 0

    def step(self, action):
        plant = self.env.unwrapped
        plant.state = plant.state + self.kicks.get(self.steps, 0.0)
        self.steps += 1
        return self.env.step(action)


def kicked(system, kicks, certificate=None, **options):
    plant = Kicked(rp.envs.PlantEnv(system, noise="vertex"), kicks)
    return rp.OutputFeedbackSafetyWrapper(plant, certificate, on_uncertified="recover", **options)


def push(env, steps=60, action=(6.0,), **options):
    """The steps that are not certified. All others must be safe, and enclosed."""
    env.reset(seed=0, options=options)
    lost, system = [], env.certificate.system
    for step in range(steps):
        info, state = env.step(action)[-1], env.unwrapped.state
        if info["certified"]:
            assert inside(state, system.state_bounds) and not info["cost"]
            assert encloses(env.state_enclosure, state, system.angles)
        else:
            lost.append(step)
    return lost


@pytest.mark.parametrize(
    ("method", "estimator"), [("auto", "auto"), ("local", "set"), slow("lyapunov", "mhe")]
)
def test_the_agent_has_control_again_soon_after_a_shock(method, estimator):
    env = kicked(system_of(SPRING), {20: KICK}, spring_certificate(method), estimator=estimator)
    lost = push(env)
    assert lost == list(range(20, 20 + len(lost))) and 1 <= len(lost) < 12
    assert env.unwrapped.state[0] > 0.6


def test_a_shock_past_the_limit_of_an_unseen_state_is_not_taken_for_one_inside():
    system = system_of(SPRING)
    lost = push(kicked(system, {0: np.array([0.0, -1.3 * system.state_bounds[1][1]])}))
    assert lost[0] == 0 and lost[-1] < 30


def test_a_second_shock_starts_the_search_anew():
    lost = push(kicked(system_of(SPRING), {20: KICK, 21: np.array([-0.9, 0.0])}))
    assert lost[:2] == [20, 21] and lost[-1] < 35


@pytest.mark.parametrize("error", [0.06, 0.4])
def test_an_outlier_is_not_taken_for_the_state(error):
    system = dataclasses.replace(system_of(SPRING), output=lambda x: x, measurement_noise=0.01)
    count = itertools.count(-1)
    env = kicked(system, {}, measurement=lambda y: y - error * (next(count) == 20) * np.eye(2)[0])
    env.reset(seed=0)
    for step in range(30):
        assert env.step([6.0])[-1]["certified"] == (step not in (20, 21, 22))
        assert encloses(env.state_enclosure, env.unwrapped.state)


@pytest.mark.slow
def test_a_slow_state_that_is_past_its_limit_unseen_is_waited_for():
    system = rp.System(
        dynamics=lambda x, u: [0.5 * x[0] + 0.5 * u[0], 0.997 * x[1] + 0.001 * u[0]],
        output=lambda x: [x[0]],
        state_bounds=([-1, -1], [1, 1]),
        input_bounds=([-1], [1]),
        process_noise=1e-4,
        measurement_noise=0.01,
        initial_state=[0, 0],
    )
    lost = push(kicked(system, {5: np.array([0.5, 1.5])}), 420, [0.0])
    assert lost == list(range(5, lost[-1] + 1)) and lost[-1] < 410


def test_parameters_and_the_last_input_are_found_again():
    system = rp.System(
        dynamics=lambda x, u, p: [x[0] + 0.1 * p[0] * u[0]],
        output=lambda x, u: [x[0] + 0.1 * u[0]],
        state_bounds=([-1], [1]),
        input_bounds=([-1], [1]),
        parameters=([0.9], [1.1]),
        process_noise=0.001,
        measurement_noise=0.005,
        initial_state=[0],
    )
    env = kicked(system, {15: -0.7})
    assert push(env, 40, [1.0], parameters=[1.1]) == [15, 16, 17] and env.unwrapped.state[0] > 0.9
    assert inside(env.unwrapped.parameters, env.parameter_enclosure)


def test_a_changed_context_is_not_recovered_from():
    class Moving(gym.Wrapper):
        def step(self, action):
            *values, info = self.env.step(action)
            return *values, info | {"context": [0.5]}

    system = dataclasses.replace(
        system_of(SPRING), constraints=lambda x, u, c: [x[0] - c[0]], context=([0.5], [0.8])
    )
    env = rp.OutputFeedbackSafetyWrapper(Moving(rp.envs.PlantEnv(system)), on_uncertified="recover")
    env.reset(seed=0, options={"context": [0.8]})
    assert not any(env.step([0.0])[-1]["certified"] for _ in range(20))


def test_a_vector_env_recovers_each_member_as_a_single_one_does_also_after_pickling():
    system = system_of(SPRING)
    members = [Kicked(rp.envs.PlantEnv(system, noise="vertex"), k) for k in ({20: KICK}, {})]
    envs = gym.vector.SyncVectorEnv([lambda env=env: env for env in members])
    envs.env_fns = []
    envs = rp.vector.OutputFeedbackSafetyWrapper(envs, on_uncertified="recover")
    envs.reset(seed=0)
    certified = []
    for step in range(60):
        envs = pickle.loads(pickle.dumps(envs)) if step == 21 else envs
        certified.append(envs.step(np.full((2, 1), 6.0))[-1]["certified"])
    first, second = np.transpose(certified)
    assert second.all() and np.flatnonzero(~first).tolist() == push(kicked(system, {20: KICK}))


def test_starts_that_seldom_lie_inside_the_limits_get_more_resets():
    class Rare(gym.Wrapper):
        resets = 0

        def reset(self, *, seed=None, options=None):
            self.resets += 1
            return self.env.reset(seed=seed, options={"state": [5.0 * (self.resets < 150), 0.0]})

    system = dataclasses.replace(system_of(SPRING), initial_state=([-6, 0], [6, 0]))
    assert rp.OutputFeedbackSafetyWrapper(Rare(rp.envs.PlantEnv(system))).reset()[1]["certified"]


def test_a_stored_action_that_is_not_finite_is_not_certified():
    safety = rp.SafetyFilter(spring_certificate())
    safety.reset([0.0], initial_state=[0.0, 0.0])
    assert safety.certify([0.0]).certified
    safety.observe([0.0])
    loop = safety._loop
    loop.may_plan = False
    loop.checker.accepted.points[:] = loop.checker.accepted.course.shift[:] = np.nan
    decision = safety.certify([0.0])
    assert not decision.certified and np.isfinite(decision.action).all()
    assert "not finite" in safety.fault
