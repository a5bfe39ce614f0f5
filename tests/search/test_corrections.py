"""The filter changes an action no more than it must."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import reference_nlp
from harness import proposals
from helpers import CART, METHODS, QUADROTOR, SPRING, Loop, spring_certificate, wrapped
from plants import double_integrator, zoo
from reference_nlp import ReferenceNlp, in_hindsight, record
from zoo_table import stress

import rpofsf_gym as rp
from rpofsf_gym._trusted.certificate import proof_of


@pytest.mark.parametrize("smoothing", [1, 10])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", METHODS)
def test_a_safe_action_passes_bit_for_bit(method, dtype, smoothing):
    loop = Loop(spring_certificate(method), start=[0, 0], action_dtype=dtype, smoothing=smoothing)
    for proposed in np.random.default_rng(0).uniform(-0.3, 0.3, (40, 1)).astype(dtype):
        decision = loop.step(proposed)
        assert decision.action.tobytes() == proposed.tobytes()
        assert (decision.intervened, decision.correction) == (False, 0.0)


@pytest.mark.parametrize(
    ("env_id", "method"), [*((SPRING, method) for method in METHODS), (CART, "auto")]
)
def test_a_correction_is_as_small_as_an_independent_nlp_finds(env_id, method):
    env = gym.make(env_id)
    certificate = rp.synthesize(env.unwrapped.system, method=method)
    low, high = certificate.system.input_bounds
    requests = np.random.default_rng(0).uniform(low, high, (150, 1)).astype(np.float32)
    reference, excesses = ReferenceNlp(certificate), []
    for problem in record(env, certificate, requests):
        if problem.decision.intervened:
            best = reference.closest(in_hindsight(certificate, problem))
            least = np.linalg.norm(best - problem.proposed)
            excesses.append((problem.decision.correction - least) / (high - low).item())
    assert len(excesses) > 20
    assert min(excesses) > -1e-3
    assert max(excesses) < 0.01


@pytest.mark.slow
def test_corrections_stay_small_where_plans_end_beside_obstacles(monkeypatch):
    def discs_on_a_box(limits, point, reach):
        gaps = [ca.fabs(point[:2] - disc[:2]) - reach[:2] for disc in discs]
        return discs[:, 2] ** 2 - ca.vertcat(*(ca.sumsqr(ca.fmax(gap, 0)) for gap in gaps))

    # The ending's box is so wide that a face of it may be nearer to a disc than any corner.
    monkeypatch.setattr(reference_nlp, "curved_at_worst_corners", discs_on_a_box)
    system, discs = rp.System(**zoo.point_robot()), np.array(zoo.OBSTACLES[:3], float)
    certificate, env = rp.synthesize(system), gym.wrappers.TimeLimit(rp.envs.PlantEnv(system), 200)
    reference, excesses = ReferenceNlp(certificate), []
    for problem in record(env, certificate, proposals(system, "bang-bang", 3000))[::2]:
        if problem.decision.intervened and (best := reference.closest(problem)) is not None:
            excesses.append(problem.decision.correction - np.linalg.norm(best - problem.proposed))
    assert len(excesses) > 1000 and np.quantile(excesses, 0.987) < 0.02


def test_a_weak_motor_at_the_edge_of_falling_still_gets_fresh_plans():
    found = stress(rp.synthesize(rp.System(**zoo.pendulum())), 1500)
    assert found.violations == 0 and found.on_stored_plan < 0.05


def test_the_action_is_certified_after_the_cast():
    system = double_integrator(input_bounds=([-0.1], [0.1]), initial_state=([0, 0], [0, 0]))
    assert float(np.float32(0.1)) > 0.1
    decision = Loop(rp.synthesize(system), action_dtype=np.float32).step([0.1])
    assert decision.action.dtype == np.float32
    assert 0.0999999 < float(decision.action[0]) <= 0.1


@pytest.mark.parametrize("side", [-1, 1])
def test_the_corner_of_a_float32_action_space_is_no_intervention(side):
    system = double_integrator(input_bounds=([-0.1], [0.1]), initial_state=([0, 0], [0, 0]))
    loop = Loop(rp.synthesize(system), action_dtype=np.float32)
    corner = np.float32([side * 0.1])
    decision = loop.step(corner)
    assert (decision.intervened, decision.correction) == (False, 0.0)
    assert abs(float(decision.action[0])) <= 0.1
    assert loop.step(np.nextafter(corner, 2 * corner)).intervened


def test_smoothing_calms_the_input_near_the_wall():
    def hold(smoothing):
        loop = Loop(spring_certificate(), "uniform", smoothing=smoothing)
        applied = [decision.action[0] for decision in loop.run("wall", 400)[20:]]
        return abs(np.diff(applied)).mean(), 0.85 - np.mean(loop.states[20:], axis=0)[0]

    (rough, _), (smooth, distance) = hold(1), hold(10)
    assert smooth <= 0.3 * rough
    assert distance <= 0.06


def test_the_penalty_is_on_the_squared_correction():
    plain, penalised = wrapped(), wrapped(penalty=0.5)
    plain.reset(seed=0), penalised.reset(seed=0)
    for _ in range(10):
        reward = plain.step([6.0])[1]
        _, reduced, _, _, info = penalised.step([6.0])
        assert info["correction"] == abs(6.0 - float(info["applied_action"][0]))
        assert reduced == pytest.approx(reward - 0.5 * info["correction"] ** 2)
    assert info["correction"] > 1


def test_safe_actions_pass_even_where_the_backup_plan_is_tight():
    """Behind the obstacle, the way home needs the whole horizon."""
    env, goal = wrapped(QUADROTOR), np.array([1.5, 0, 0.1, 0, 0, 0])
    estimate, _ = env.reset(seed=0)
    for step in range(130):
        estimate, *_, info = env.step(
            proof_of(env.certificate).design["terminal_gain"][0] @ (estimate - goal)
        )
        assert step < 40 or not info["intervened"]
    assert env.unwrapped.state == pytest.approx(goal, abs=0.05)
