"""Agents that replan in turn against each other's promises."""

import dataclasses
import pickle
import warnings

import gymnasium as gym
import moving
import numpy as np
import pytest
from pettingzoo import ParallelEnv

import rpofsf_gym as rp
from rpofsf_gym.envs._canvas import FORECAST
from rpofsf_gym.multiagent import OutputFeedbackSafetyWrapper, SwapEnv
from rpofsf_gym.multiagent._wrapper import team_of


def cart(start, gap, wall=False):
    """It keeps `gap` from the other cart; and, if there is a `wall`, stays left of that."""
    return rp.System(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
        output=lambda x: x,
        state_bounds=([-5, -1], [5, 1]),
        input_bounds=([-2], [2]),
        process_noise=[0, 0.005],
        measurement_noise=0.005,
        initial_state=[start, 0],
        constraints=lambda x, u, s: [abs(x[0] - s[0]) >= gap, *([x[0] <= s[1]] if wall else [])],
        signals=([-5] * (1 + wall), [5] * (1 + wall)),
    )


class Rail(ParallelEnv):
    metadata, possible_agents = {}, ["left", "right"]

    def __init__(self, gaps=(0.5, 0.5), wall=None, leaves_at=None, drops_at=None):
        starts = zip(self.possible_agents, (-2, 2), gaps, strict=True)
        self.system = {k: cart(start, gap, wall is not None) for k, start, gap in starts}
        self.wall, self.leaves_at, self.drops_at = wall, leaves_at, drops_at

    def observation_space(self, agent):
        return gym.spaces.Box(-np.inf, np.inf, (2,), float)

    def action_space(self, agent):
        return gym.spaces.Box(-2, 2, (1,), float)

    def reset(self, seed=None, options=None):
        self.rng, self.steps, self.agents = np.random.default_rng(seed), 0, ["left", "right"]
        self.states = {"left": np.array([-2.0, 0]), "right": np.array([2.0, 0])}
        return self.seen(), {k: {"forecast": self.wall} for k in self.agents}

    def step(self, actions):
        for agent, (u,) in actions.items():
            x, v = self.states[agent]
            self.states[agent] = np.array(
                [x + 0.1 * v, v + 0.1 * u + self.rng.choice([-5e-3, 5e-3])]
            )
        self.steps += 1
        seen, ended = (
            self.seen(),
            {k: k == "right" and self.steps == self.leaves_at for k in actions},
        )
        self.agents = [agent for agent in actions if not ended[agent]]
        return seen, dict.fromkeys(actions, 0.0), ended, dict.fromkeys(actions, False), {}

    def seen(self):
        seen = {k: self.states[k] + self.rng.choice([-0.005, 0.005], 2) for k in self.agents}
        return seen | ({"right": np.full(2, np.nan)} if self.steps == self.drops_at else {})

    @property
    def gap(self):
        return self.states["right"][0] - self.states["left"][0]


def least_gap(env, steps=80, pushes=(2.0, -2.0), knocked_out=0.0):
    gaps, rng = [], np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(steps):
        for loop in team_of(env).loops.values():
            loop.may_plan = rng.random() >= knocked_out
        infos = env.step({k: [u] for k, u in zip(env.agents, pushes, strict=False)})[-1]
        assert all(info["certified"] for info in infos.values())
        gaps.append(env.unwrapped.gap)
    return min(gaps)


def test_robots_swap_places_and_stay_apart_whoever_finds_no_plan():
    planned, hampered = moving.swap(5, 1), moving.swap(5, 1, knocked_out=0.5)
    assert planned["arrived"] == 1
    for found in planned, hampered:
        assert found["violations"] == found["uncertified"] == 0 and 0.5 <= found["closest"] < 0.55


def test_without_the_filter_they_collide():
    env = OutputFeedbackSafetyWrapper(SwapEnv(robots=5, steps=40), enforce=False)
    seen, cost = env.reset(seed=0)[0], 0
    while env.agents:
        seen, *_, infos = env.step({k: moving.toward_the_goal(each) for k, each in seen.items()})
        cost += sum(info["cost"] for info in infos.values())
        assert not any(info["certified"] or info["intervened"] for info in infos.values())
    assert cost > 0


@pytest.mark.parametrize("gaps", [(0.5, 1.5), (1.5, 0.5)])
@pytest.mark.parametrize("knocked_out", [0.0, 0.3])
def test_an_agent_heeds_a_limit_that_only_the_other_has(gaps, knocked_out):
    env = OutputFeedbackSafetyWrapper(Rail(gaps))
    assert 1.5 <= least_gap(env, knocked_out=knocked_out) < 2.2


def test_the_env_foretells_further_signals():
    env = OutputFeedbackSafetyWrapper(Rail(wall=rp.forecasts.series([5] * 50 + [1])), shared=[0])
    assert least_gap(env, 40, (2.0, 2.0)) >= 0.5 and env.unwrapped.states["right"][0] > 1.2
    assert least_gap(env, 70, (2.0, 2.0)) >= 0.5 and 0.9 < env.unwrapped.states["right"][0] <= 1
    with pytest.raises(rp.InvalidInputError, match="forecast of left"):
        env.unwrapped.wall = None
        env.reset()


def test_an_agent_that_leaves_is_taken_to_stand():
    env = OutputFeedbackSafetyWrapper(Rail(leaves_at=5))
    assert 0.5 <= least_gap(env) < 0.6 and env.agents == ["left"]


def test_an_agent_that_can_promise_nothing_costs_the_others_their_guarantee():
    env = OutputFeedbackSafetyWrapper(Rail(drops_at=3), on_uncertified="recover")
    env.reset(seed=0)
    certified = []
    for step in range(6):
        team_of(env).loops["right"].may_plan = step != 2
        infos = env.step({"left": [2.0], "right": [-2.0]})[-1]
        certified.append([info["certified"] for info in infos.values()])
    assert certified[1:3] == [[True, True], [False, False]] and certified[-1] == [True, True]


def test_no_agent_is_certified_while_another_may_leave_the_range_of_its_signals():
    rail = Rail(drops_at=3)
    # Its limit holds wherever the other is within its bounds, but no further.
    rail.system["left"] = dataclasses.replace(
        rail.system["left"], constraints=lambda x, s: [x[0] <= s[0] + 6]
    )
    env = OutputFeedbackSafetyWrapper(rail, on_uncertified="raise")
    env.reset(seed=0)
    with pytest.raises(rp.UncertifiedError, match="for left: right can promise nothing"):
        for step in range(3):
            team_of(env).loops["right"].may_plan = step < 2
            env.step({"left": [0.0], "right": [0.0]})


def test_a_shared_angle_may_only_be_read_modulo_a_turn():
    rail, turning = Rail(), {"angles": [0], "signals": (None, None)}
    turning["constraints"] = lambda x, s: [np.cos(x[0]) <= s[0]]
    rail.system = {k: dataclasses.replace(each, **turning) for k, each in rail.system.items()}
    with pytest.raises(rp.InvalidInputError, match=r"repeat every 2 pi in s\[0\]"):
        OutputFeedbackSafetyWrapper(rail)
    turning["constraints"] = lambda x, s: [np.cos(x[0] - s[0]) <= np.cos(0.5)]
    rail.system = {k: dataclasses.replace(each, **turning) for k, each in rail.system.items()}
    assert 0.5 <= least_gap(OutputFeedbackSafetyWrapper(rail), 40) < 0.7


def test_starts_that_clash_are_refused():
    with pytest.raises(rp.UncertifiableStartError, match=r"for left, .*constraints\[0\]"):
        OutputFeedbackSafetyWrapper(Rail((4.5, 0.5))).reset()


def test_it_is_a_parallel_env_that_pickles_and_draws_the_promises():
    env = OutputFeedbackSafetyWrapper(SwapEnv(robots=5, steps=10, render_mode="rgb_array"))
    with warnings.catch_warnings(action="ignore"):
        from pettingzoo.test import parallel_api_test
    parallel_api_test(env, num_cycles=12)
    env.reset(seed=0)
    actions, twin = dict.fromkeys(env.agents, np.ones(2)), pickle.loads(pickle.dumps(env))
    with pytest.raises(rp.InvalidInputError, match="finite"):
        env.step(actions | {"robot_4": [0, np.nan]})
    with pytest.raises(rp.InvalidInputError, match="robot_1"):
        env.step({"robot_0": [0, 0]})
    np.testing.assert_equal(env.step(actions), twin.step(actions))
    assert (abs(env.render() - np.array(FORECAST)) < 10).all(axis=2).any()


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"signals": (-4, 5)}, {}, r"s\[0\] of left to cover x\[0\] of right"),
        ({"signals": None, "constraints": None}, {}, "signals: expected as many"),
        ({"episode_steps": 50}, {}, "episode_steps"),
        ({}, {"shared": [0, 1]}, "at least 1 times 2"),
        ({}, {"shared": [2]}, "shared"),
        ({}, {"certificate": {"left": None}}, "one for each"),
    ],
)
def test_a_team_that_does_not_fit_is_refused(changes, keywords, message):
    env = Rail()
    env.system["left"] = dataclasses.replace(env.system["left"], **changes)
    with pytest.raises(rp.InvalidInputError, match=message):
        OutputFeedbackSafetyWrapper(env, **keywords)


def test_a_recovery_starts_anew_whenever_the_signals_may_have_left_their_range():
    env = OutputFeedbackSafetyWrapper(Rail(), on_uncertified="recover")
    env.reset(seed=0)
    loop, certified = team_of(env).loops["left"], []
    for step in range(12):
        if step < 8:
            loop.lose_track()
        certified.append(env.step({"left": [0.0], "right": [0.0]})[-1]["left"]["certified"])
        assert step >= 8 or loop.estimator.fault is not None
    assert certified[-1] and not any(certified[:8])
