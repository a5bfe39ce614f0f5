"""`MultiDiscrete` actions, boxes of any shape, and boxes that are too narrow."""

import itertools
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, MultiDiscrete
from helpers import QUADROTOR, SPRING, spring_certificate
from plants import zoo
from sb3_contrib import MaskablePPO

import rpofsf_gym as rp
from rpofsf_gym import benchmark, plots
from rpofsf_gym._runtime.actions import Choices
from rpofsf_gym.sb3 import SafetyCallback, make_vec_env

ROWS = list(itertools.product([-1, 0, 1], repeat=2))


def listed():
    return gym.wrappers.TimeLimit(
        rp.envs.PlantEnv(rp.System(**zoo.point_robot(), actions=ROWS)), 60
    )


def gridded(start=-1):
    space = MultiDiscrete([3, 3], start=[start, start], dtype=np.int32)

    def row(action):
        assert action in space
        return ROWS.index(tuple(action - start - 1))

    return gym.wrappers.TransformAction(listed(), row, space)


def reshaped(env_id, shape):
    env = gym.make(env_id)
    space = Box(env.action_space.low.reshape(shape), env.action_space.high.reshape(shape))

    def flat(action):
        assert np.asarray(action) in space
        return np.ravel(action)

    return gym.wrappers.TransformAction(env, flat, space)


def test_row_k_is_the_k_th_combination():
    grid, plain = (rp.OutputFeedbackSafetyWrapper(make()) for make in (gridded, listed))
    assert grid.reset(seed=0)[1]["applied_action"].shape == (2,)
    plain.reset(seed=0)
    for row in np.repeat([7, 2], 60):
        ours, theirs = grid.step(ROWS[row])[-1], plain.step(row)[-1]
        assert tuple(ours["applied_action"]) == ROWS[theirs["applied_action"]]
        assert ours["applied_action"] in grid.action_space and not ours["cost"]
    assert ours["episode_interventions"] > 10
    for action in [2, 0], [0.5, 0], 4:
        with pytest.raises(rp.InvalidInputError, match="action: expected"):
            grid.step(action)


def test_a_grid_of_another_size_is_named():
    plant = gym.wrappers.TransformAction(listed(), None, MultiDiscrete([3, 2]))
    with pytest.raises(rp.InvalidInputError, match="MultiDiscrete with 9 combinations"):
        rp.OutputFeedbackSafetyWrapper(plant)


def test_masks_allow_only_combinations_that_pass_and_no_value_could_be_added():
    rng, counts = np.random.default_rng(0), (3, 2, 4)
    for share in np.linspace(0, 1, 50):
        passes = rng.random(counts) < share
        passes.flat[rng.integers(24)] = True
        masks = Choices(MultiDiscrete(counts)).masks(passes.ravel())
        assert passes[np.ix_(*np.split(masks, [3, 5]))].mean() == 1
        for value in np.flatnonzero(~masks):
            assert not passes[np.ix_(*np.split(masks | (np.arange(9) == value), [3, 5]))].all()


def test_maskable_ppo_needs_no_intervention_on_a_grid():
    callback, envs = SafetyCallback(), make_vec_env(lambda: gridded(0), 2)
    MaskablePPO("MlpPolicy", envs, n_steps=64, seed=0).learn(128, callback)
    assert len(callback.curve) == 2 and callback.interventions == callback.violations == 0
    env = rp.OutputFeedbackSafetyWrapper(gridded())
    env.reset(seed=0)
    while env.action_masks()[2]:
        assert not env.step([1, 0])[-1]["intervened"]
    assert env.action_masks().shape == (6,)


PLANTS = {
    "grid": gridded,
    "row": lambda: reshaped(QUADROTOR, (1, 2)),
    "deep": lambda: reshaped(QUADROTOR, (2, 1, 1)),
    "scalar": lambda: reshaped(SPRING, ()),
}


@pytest.mark.parametrize("make", PLANTS.values(), ids=PLANTS)
def test_both_wrappers_apply_actions_in_the_env_s_own_form(make):
    envs = rp.vector.OutputFeedbackSafetyWrapper(gym.vector.SyncVectorEnv([make] * 2))
    singles = gym.vector.SyncVectorEnv([lambda: rp.OutputFeedbackSafetyWrapper(make())] * 2)
    envs.reset(seed=0), singles.reset(seed=0), envs.action_space.seed(0)
    for _ in range(70):
        actions = envs.action_space.sample()
        ours, theirs = (each.step(actions)[-1] for each in (envs, singles))
        assert ours["certified"].all() and ours["applied_action"].shape == actions.shape
        assert np.array_equal(ours["applied_action"], theirs["applied_action"])


@pytest.mark.parametrize("make", PLANTS.values(), ids=PLANTS)
def test_the_scaling_the_audit_the_benchmark_and_the_plots_follow(make):
    safe = rp.OutputFeedbackSafetyWrapper(make())
    env, ones = rp.UnitScale(safe), np.ones(safe.action_space.shape, safe.action_space.dtype)
    env.reset(seed=0)
    assert ones in env.action_space and env.step(ones)[-1]["applied_action"] in safe.action_space
    episode = plots.record(safe, lambda _: ones, 5)
    assert np.array_equal(episode.proposed, np.ones_like(episode.applied))
    assert rp.audit(make(), steps=200, true_state=lambda env: env.unwrapped.state).passed
    options = {"policies": "bang-bang", "protections": ["nominal", "default"], "seeds": 1}
    assert benchmark.run(make, steps=40, **options).rows[-1].violations == 0


@pytest.mark.slow
def test_a_motor_with_no_ctrlrange_is_named_and_both_remedies_work(tmp_path):
    ranged = gym.make("InvertedPendulum-v5")
    text = Path(ranged.unwrapped.fullpath).read_text()
    (tmp_path / "free.xml").write_text(
        text.replace('ctrllimited="true"', "").replace('ctrlrange="-3 3"', "")
    )
    free = gym.make(
        "InvertedPendulum-v5", xml_file=str(tmp_path / "free.xml"), disable_env_checker=True
    )
    limits = np.array([0.95, 0.2, 3.0, 5.0])
    system = rp.System(
        dynamics=rp.mujoco_dynamics(free),
        output=lambda x: x,
        state_bounds=(-limits, limits),
        input_bounds=(-3, 3),
        process_noise=[1e-4, 1e-4, 2e-3, 2e-3],
        measurement_noise=[1e-3, 1e-3, 1e-2, 1e-2],
        initial_state=([-0.01] * 4, [0.01] * 4),
    )
    certificate = rp.synthesize(system)
    with pytest.raises(rp.InvalidInputError, match="motor with no ctrlrange") as caught:
        rp.OutputFeedbackSafetyWrapper(free, certificate)
    assert "RescaleAction" not in str(caught.value)
    free.action_space = Box(-3, 3, (1,))
    for plant in ranged, free:
        env = rp.OutputFeedbackSafetyWrapper(plant, certificate)
        env.reset(seed=0)
        assert all(env.step([3.0])[-1]["certified"] for _ in range(30))


def test_rescale_action_is_blamed_only_if_it_is_there():
    plant = gym.make("Pendulum-v1")
    with pytest.raises(rp.InvalidInputError, match="Narrow input_bounds") as caught:
        rp.OutputFeedbackSafetyWrapper(plant, spring_certificate())
    assert "RescaleAction" not in str(caught.value)
    rescaled = gym.wrappers.RescaleAction(plant, np.float32(-1), np.float32(1))
    with pytest.raises(rp.InvalidInputError, match="Put RescaleAction outside"):
        rp.OutputFeedbackSafetyWrapper(rescaled, spring_certificate())
