import gymnasium as gym
import numpy as np
import pytest
import scipy.integrate
from gymnasium.utils.env_checker import check_env
from helpers import CART, QUADROTOR, SPRING, episodes, open_loop, slow, value, wrapped
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym.envs._canvas import ENCLOSURE, INTERVENTION, LIMIT

ENVS = [SPRING, CART, QUADROTOR, "rpofsf/Quadrotor-v0"]


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("env_id", ENVS)
def test_gymnasium_accepts_them(env_id):
    assert check_env(gym.make(env_id, render_mode="rgb_array").unwrapped) is None


def test_the_spring_has_the_papers_numbers():
    env = gym.make(SPRING, noise="none")
    observation, info = env.reset(options={"state": [0.79, 0.7]})
    assert observation == np.float32(0.79) and np.array_equal(*info["initial_state"])

    def ode(time, x):
        return [x[1], -0.33 * np.exp(-x[0]) * x[0] - 1.1 * x[1] + 2.0]

    exact = scipy.integrate.solve_ivp(ode, (0, 0.25), [0.79, 0.7], rtol=1e-10).y[:, -1]
    _, _, terminated, truncated, info = env.step([2.0])
    assert env.unwrapped.state == pytest.approx(exact, abs=1e-4)
    assert (info["cost"], terminated, truncated) == (1.0, False, False)
    assert info["violation_depth"] == env.unwrapped.state[0] - 0.85
    system = env.unwrapped.system
    assert [*system.state_bounds[1], *system.input_bounds[1]] == [0.85, 2, 6]
    assert [*system.process_noise, *system.measurement_noise] == [0.0025, 0.0025, 0.01]


def test_the_cart_pole_moves_as_gymnasiums():
    theirs, system = gym.make("CartPole-v1").unwrapped, gym.make(CART).unwrapped.system
    theirs.reset(seed=0)
    theirs.state, theirs.tau = np.array([0.1, 0.5, -0.1, 0.3]), 0.05 / 2000
    ours = value(system.dynamics, theirs.state, 10)
    for _ in range(2000):
        theirs.step(1)
    assert ours == pytest.approx(theirs.state, abs=1e-4)


def test_the_springs_reward_is_best_at_the_wall():
    env, rewards = gym.make(SPRING, noise="none"), []
    for position in (0.0, 0.8, 0.85, 0.9):
        env.reset(options={"state": [position, 0.0]})
        rewards.append(env.step([0.33 * np.exp(-position) * position])[1])
    assert np.argmax(rewards) == 2


@pytest.mark.parametrize(
    ("noise", "least", "most"), [("none", 0, 0), ("vertex", 1, 1), ("uniform", 0, 1)]
)
def test_noise_kinds(noise, least, most):
    env, sizes = gym.make(SPRING, noise=noise).unwrapped, []
    env.reset(seed=0)
    for _ in range(200):
        nominal = value(env.system.dynamics, env.state, 0)
        (y,), *_ = env.step([0.0])
        sizes += [*abs(env.state - nominal) / 0.0025, abs(y - env.state[0]) / 0.01]
    assert (min(sizes), max(sizes)) == pytest.approx((least, most), abs=0.02)


def test_cost_covers_the_obstacle_and_constraints_on_the_input():
    for obstacle in (True, False):
        env = gym.make(QUADROTOR, obstacle=obstacle)
        env.reset(seed=0, options={"state": [0.6, 0, 0, 0, 0, 0]})
        assert env.step([0, 0])[-1]["cost"] == obstacle
    env = rp.envs.PlantEnv(double_integrator(constraints=lambda x, u: [x[1] * u[0] - 0.5]))
    for speed, cost in [(0.2, 0.0), (0.3, 1.0)]:
        env.reset(seed=0, options={"state": [0, speed]})
        assert env.step([2.0])[-1]["cost"] == cost


@pytest.mark.parametrize("env_id", [*ENVS[:-1], slow(ENVS[-1])])
def test_frames_show_limits_the_enclosure_and_interventions(env_id):
    env = rp.OutputFeedbackSafetyWrapper(gym.make(env_id, render_mode="rgb_array"))

    def shows(colour):
        return (env.render() == colour).all(axis=2).any()

    env.reset(seed=0)
    assert shows(LIMIT) and shows(ENCLOSURE) and not shows(INTERVENTION)
    assert env.step(2 * env.action_space.high)[-1]["intervened"]
    assert shows(INTERVENTION)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="noise: expected one of"):
        gym.make(SPRING, noise="gaussian")
    with pytest.raises(ValueError, match=r'options\["state"\]: expected shape \(2,\)'):
        wrapped().reset(options={"state": [0.0]})


@pytest.mark.slow
def test_the_quadrotor_with_twelve_states_seldom_needs_its_stored_plan():
    env = wrapped("rpofsf/Quadrotor-v0", noise="vertex")
    _, infos = episodes(env, open_loop("bang-bang", env.certificate.system), 1000)
    assert np.mean([info["backup_steps"] > 0 for info in infos]) < 0.05
