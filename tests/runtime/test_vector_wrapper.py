"""The vector wrapper does what single wrappers inside a vector env do."""

import contextlib
import copy
import functools

import gymnasium as gym
import numpy as np
import pytest
from helpers import CART, KEYS, QUADROTOR, SPRING, slow, spring_certificate
from plants import discrete_plants, uncertain_plants

import rpofsf_gym as rp
from rpofsf_gym._runtime import batch

Mode = gym.vector.AutoresetMode


class Eventful(gym.Wrapper):
    """Episodes of random length, starts that are doomed at times, and rare absurd readings."""

    def __init__(self, env_id, is_faulty=False):
        super().__init__(gym.make(env_id))
        self.is_faulty = is_faulty

    def reset(self, *, seed=None, options=None):
        # An episode's draws do not depend on how long the last one ran.
        self.seed = self.seed + 1000 if seed is None else seed
        observation, info = self.env.reset(seed=self.seed)
        self.left = self.np_random.integers(5, 20)
        if self.is_faulty and self.np_random.random() < 0.4:
            self.unwrapped.state = state = 0.99 * self.unwrapped.system.state_bounds[1]
            return state[:1].astype(np.float32), info | {"initial_state": (state, state)}
        return observation, info

    def step(self, action):
        observation, reward, _, _, info = self.env.step(action)
        self.left, draw = self.left - 1, self.np_random.random()
        if self.is_faulty and draw < 0.1:
            observation = observation + np.float32(0.5 if draw < 0.05 else np.nan)
        return observation, reward, bool(self.left == 0), False, info


def pair(make, mode, count=3, kind=gym.vector.SyncVectorEnv, **options):
    singles = [lambda: rp.OutputFeedbackSafetyWrapper(make(), **options)] * count
    together = rp.vector.OutputFeedbackSafetyWrapper(
        kind([make] * count, autoreset_mode=mode), **options
    )
    return together, gym.vector.SyncVectorEnv(singles, autoreset_mode=mode)


def same_info(ours, theirs):
    for key in [*KEYS, "cost"]:
        assert np.array_equal(ours[f"_{key}"], theirs[f"_{key}"]), key
        assert np.array_equal(ours[key], theirs[key]), key
        assert ours[key].dtype == theirs[key].dtype, key
    assert ("final_obs" in ours) == ("final_obs" in theirs)
    if "final_obs" in theirs:
        assert all(map(np.array_equal, ours["final_obs"], theirs["final_obs"]))
        same_info(ours["final_info"], theirs["final_info"])


def run_alike(together, singles, mode, steps=80):
    assert together.observation_space == singles.observation_space
    results, ends = [envs.reset(seed=3) for envs in (together, singles)], 0
    singles.action_space.seed(0)
    for _ in range(steps):
        for ours, theirs in zip(results[0][:-1], results[1][:-1], strict=True):
            assert np.array_equal(ours, theirs)
        same_info(results[0][-1], results[1][-1])
        over = results[1][2] | results[1][3] if len(results[1]) == 5 else np.zeros(1, bool)
        ends += over.sum()
        if mode == Mode.DISABLED and over.any():
            results = [e.reset(options={"reset_mask": over.copy()}) for e in (together, singles)]
        else:
            actions = singles.action_space.sample()
            results = [envs.step(actions) for envs in (together, singles)]
    assert ends > 5


@pytest.mark.parametrize("mode", Mode)
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        (SPRING, {"penalty": 0.1}),
        (CART, {"observation": "unchanged", "max_solves": 1}),
        (SPRING, {"estimator": "luenberger", "measurement": lambda y: y + 0}),
        (SPRING, {"enforce": False}),
    ],
)
def test_it_gives_what_single_wrappers_give(env_id, options, mode):
    run_alike(*pair(functools.partial(Eventful, env_id), mode, **options), mode)


@pytest.mark.filterwarnings("ignore::rpofsf_gym.UncertifiedWarning")
@pytest.mark.parametrize("mode", Mode)
@pytest.mark.parametrize("on_uncertified", ["warn", "truncate"])
def test_it_redraws_starts_and_loses_the_guarantee_as_they_do(on_uncertified, mode):
    make = functools.partial(Eventful, SPRING, is_faulty=True)
    run_alike(*pair(make, mode, on_uncertified=on_uncertified), mode, steps=150)


def test_threads_and_worker_processes_change_nothing(monkeypatch):
    monkeypatch.setattr(batch, "_WORTH_THREADS", -1.0)
    monkeypatch.setattr(batch, "usable_cores", lambda: 3)
    make = functools.partial(gym.make, f"rpofsf_gym:{SPRING}", max_episode_steps=9)
    kind = functools.partial(gym.vector.AsyncVectorEnv, context="spawn")
    together, singles = pair(make, Mode.NEXT_STEP, kind=kind)
    with contextlib.closing(together):
        run_alike(together, singles, Mode.NEXT_STEP, steps=40)


def simulated(system):
    return gym.wrappers.TimeLimit(rp.envs.PlantEnv(system), 45)


SHARERS = {
    "cart-pole": lambda: gym.make(CART, max_episode_steps=45),
    "quadrotor": lambda: gym.make(QUADROTOR, max_episode_steps=45),
    "a context": lambda: gym.make("rpofsf/Navigation-v0", max_episode_steps=45),
    "parameters": lambda: simulated(uncertain_plants.lift()),
    "pieces of a parameter": lambda: simulated(uncertain_plants.cart_pole()),
    "discrete actions": lambda: simulated(rp.System(**discrete_plants.geared_pendulum())),
}


@pytest.mark.parametrize(
    "make",
    [slow(make) if "pieces" in name else make for name, make in SHARERS.items()],
    ids=list(SHARERS),
)
def test_envs_that_share_their_working_memory_do_not_mix(make, monkeypatch):
    monkeypatch.setattr(batch, "usable_cores", lambda: 1)
    together, singles = pair(make, Mode.NEXT_STEP)
    first, _, last = (loop.planner.sqp.problem.qp for loop in together._batch.loops)
    assert first.changes is last.changes
    run_alike(together, singles, Mode.NEXT_STEP, steps=100)


def springs(**options):
    envs = gym.vector.SyncVectorEnv([functools.partial(gym.make, SPRING)] * 4)
    return rp.vector.OutputFeedbackSafetyWrapper(envs, **options)


def test_the_enclosures_hold_the_true_states_and_a_copy_runs_alike():
    envs = springs(certificate=spring_certificate())
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    for _ in range(30):
        results = [each.step(np.full((4, 1), 6.0)) for each in (envs, twin)]
        states, (low, high) = np.array(envs.unwrapped.get_attr("state")), envs.state_enclosure
        assert (low <= states).all() and (states <= high).all()
        assert np.array_equal(results[0][0], results[1][0])


def test_bad_input_is_named_and_changes_nothing():
    envs, twin = springs(), springs()
    with pytest.raises(rp.CallOrderError):
        envs.step(np.zeros((4, 1)))
    envs.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(rp.InvalidInputError, match="for env 2"):
        envs.step([[0], [0], [np.nan], [0]])
    with pytest.raises(rp.InvalidInputError, match=r"shape \(4, 1\)"):
        envs.step(np.zeros((3, 1)))
    assert np.array_equal(envs.step([1, 2, 3, 4])[0], twin.step([1, 2, 3, 4])[0])
    with pytest.raises(rp.InvalidInputError, match="VectorEnv"):
        rp.vector.OutputFeedbackSafetyWrapper(gym.make(SPRING))
