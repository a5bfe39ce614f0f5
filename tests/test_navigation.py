import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import episodes

import rpofsf_gym as rp
from rpofsf_gym.envs._canvas import HAZARD, TUBE

NAVIGATION = "rpofsf/Navigation-v0"


def straight(observation):
    """Head for the goal, whatever lies between."""
    cosine, sine, distance = observation[3:6]
    return np.clip([4 * distance * cosine, 3 * np.arctan2(sine, cosine)], [-0.5, -3], [1, 3])


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
def test_it_is_a_gymnasium_env_with_new_hazards_at_each_reset():
    env = gym.make(NAVIGATION, render_mode="rgb_array").unwrapped
    check_env(env)
    first, second = (env.reset(seed=seed)[1]["context"] for seed in (0, 1))
    assert first.shape == (16,) and not np.isin(first, second).any()


def test_the_straight_way_pays_and_crosses_hazards():
    env, hits = gym.make(NAVIGATION), []
    for seed in range(10):
        observation, costs = env.reset(seed=seed)[0], []
        for _ in range(100):
            observation, reward, *_, info = env.step(straight(observation))
            costs.append(info["cost"])
        hits.append(any(costs))
        assert reward > 0.95
    assert sum(hits) >= 5


@pytest.mark.parametrize("hazards", [8, 64])
def test_the_filter_lets_it_come_close_and_never_inside(hazards):
    env = rp.OutputFeedbackSafetyWrapper(gym.make(NAVIGATION, hazards=hazards, noise="vertex"))
    gaps = []

    def watched(observation):
        plant = env.unwrapped
        distances = np.linalg.norm(plant.context.reshape(-1, 2) - plant.state[:2], axis=1)
        gaps.append(distances.min() - 0.25 * np.sqrt(8 / hazards))
        return straight(observation)

    episodes(env, watched, 1000)
    assert 0 <= min(gaps) < 0.02


def test_a_ray_sees_a_hazard_ahead():
    env = gym.make(NAVIGATION, hazards=1, noise="none")
    options = {"state": [0, 0, np.radians(10)], "context": [0.65, 0]}
    assert env.reset(options=options)[0][6:] == pytest.approx(
        [0, 0, 0.504, 0.6, 0.504, 0, 0, 0], abs=0.01
    )


def test_both_wrappers_pass_on_what_the_agent_needs():
    bare, single = gym.make(NAVIGATION), rp.OutputFeedbackSafetyWrapper(gym.make(NAVIGATION))
    vector = rp.vector.OutputFeedbackSafetyWrapper(gym.make_vec(NAVIGATION, 2))
    for observation in (single.reset(seed=0)[0], vector.reset(seed=0)[0][0]):
        assert np.array_equal(observation[3:], bare.reset(seed=0)[0][3:])


def test_it_draws_the_hazards_and_the_tube():
    env = rp.OutputFeedbackSafetyWrapper(gym.make(NAVIGATION, render_mode="rgb_array"))
    env.reset(seed=0)
    env.step([1.0, 0.0])
    scene = env.render()[:400]
    assert (scene == HAZARD).all(axis=2).sum() > 5000 and (scene == TUBE).all(axis=2).any()
