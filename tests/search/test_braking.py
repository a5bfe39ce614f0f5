"""Inputs that saturate, and plans that brake into a standstill at any heading."""

import dataclasses

import numpy as np
import pytest
import safety_gym
import safety_gym_policies as policies
from helpers import Loop

import rpofsf_gym as rp
from rpofsf_gym._choices.saturation import felt_inputs
from rpofsf_gym._model.lifting import lift
from rpofsf_gym._model.scales import scales_of

GOAL = "SafetyPointGoal1-v0"


def cart(felt):
    return rp.System(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + felt(u[0])],
        output=lambda x: x,
        state_bounds=([-1, -1], [1, 1]),
        input_bounds=([-1], [1]),
        process_noise=1e-4,
        measurement_noise=1e-3,
        initial_state=[0, 0],
    )


@pytest.mark.parametrize(
    ("felt", "expected"),
    [
        (lambda u: np.clip(u, -0.05, 0.1), [-0.05, 0.1]),
        (lambda u: np.maximum(u, -0.5), [-0.5, 1]),
        (lambda u: u, [-1, 1]),
        (lambda u: np.sign(u), [-1, 1]),
    ],
)
def test_only_flat_ends_that_begin_without_a_jump_are_left_out(felt, expected):
    assert felt_inputs(lift(cart(felt))).ravel() == pytest.approx(expected, abs=1e-5)


def test_a_saturated_request_passes_as_it_is_until_the_plant_must_brake():
    loop = Loop(rp.synthesize(cart(lambda u: np.clip(u, -0.1, 0.1))))
    decisions = loop.run("wall", 60)
    assert not any(decision.intervened for decision in decisions[:5])
    assert loop.reach()[0] > 0.95


def test_a_speed_across_the_first_heading_gets_its_own_size():
    assert scales_of(safety_gym.point_system(8, 0.2, np.inf)).size[2:4].tolist() == [2, 2]


@pytest.mark.parametrize("heading", [0.0, 2.0, np.pi])
def test_a_vehicle_brakes_at_any_heading(heading):
    certificate = rp.synthesize(safety_gym.point_system(8, 0.2, np.inf))
    ahead, safety = np.array([np.cos(heading), np.sin(heading)]), rp.SafetyFilter(certificate)
    # It would coast 0.6 m, and the hazard begins after 0.35.
    state = [0, 0, *1.2 * ahead, heading]
    safety.reset(state, initial_state=state, context=np.tile(0.58 * ahead, 8))
    assert safety.certify([1.0, 0.0]).certified


@pytest.mark.parametrize("policy", [policies.seek_hazard, policies.steer_round])
def test_safety_gymnasium_s_own_task_has_no_cost(policy):
    totals = []
    for protected in True, False:
        env, rng = safety_gym.make(GOAL, protected), np.random.default_rng(0)
        env.reset(seed=1)
        steps = [env.step(policy(env.unwrapped.task, rng)) for _ in range(500)]
        assert all(info.get("certified", not protected) for *_, info in steps)
        totals.append(np.sum([step[1:3] for step in steps], axis=0))
    (reward, cost), (free_reward, free_cost) = totals
    assert cost == 0
    assert free_cost > 0 if policy is policies.seek_hazard else reward > 0.7 * free_reward


def test_a_task_without_a_model_is_refused():
    with pytest.raises(rp.InvalidInputError, match="have a model"):
        safety_gym.make("SafetyPointGoal2-v0")


def test_a_plant_coasts_to_a_stop_with_its_input_on_a_limit():
    system = dataclasses.replace(
        cart(abs),
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] + 0.1 * u[0]],
        input_bounds=([0], [1]),
        process_noise=0,
    )
    loop = Loop(rp.synthesize(system))
    loop.run("wall", 80)
    assert loop.reach()[0] > 0.95


def test_with_smoothing_a_vehicle_slides_past_a_hazard_that_it_would_park_before():
    system, furthest = safety_gym.point_system(8, 0.2, np.inf), []
    for smoothing in 1, 30:
        env = rp.OutputFeedbackSafetyWrapper(rp.envs.PlantEnv(system), smoothing=smoothing)
        env.reset(seed=0, options={"state": np.zeros(5), "context": np.tile([-0.6, 0.05], 8)})
        infos = [env.step([-1.0, 0.0])[-1] for _ in range(200)]
        assert all(info["certified"] and not info["cost"] for info in infos)
        furthest.append(np.hypot(*env.unwrapped.state[:2]))
    assert furthest[0] < 0.5 and furthest[1] > 1


def test_a_vehicle_that_turns_clear_of_a_wall_at_speed_is_not_braked():
    env = safety_gym.make("SafetyPointCircle1-v0")
    env.reset(seed=0)
    steps = [env.step(policies.circle(env.unwrapped.task, None, 0.85)) for _ in range(400)]
    assert not any(cost or info["intervened"] for _, _, cost, *_, info in steps[150:])
