"""Zero violations in closed loop, judged by the true state."""

import dataclasses

import numpy as np
import pytest
from helpers import (
    CART,
    METHODS,
    QUADROTOR,
    SPRING,
    Loop,
    actions,
    spring_certificate,
    system_of,
)
from plants import ASSORTED

import rpofsf_gym as rp
from rpofsf_gym._trusted.certificate import proof_of

NOISES, KINDS = ["uniform", "vertex", "hiding"], ["random", "bang-bang", "wall"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("method", METHODS)
def test_the_spring_stays_inside(method, noise, kind):
    loop = Loop(spring_certificate(method), noise, action_dtype=np.float32)
    assert any(decision.intervened for decision in loop.run(kind, 250))
    assert loop.reach()[0] > 0.85


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("estimator", ["luenberger", "mhe"])
def test_the_papers_error_bound_holds(estimator, noise, kind):
    loop = Loop(spring_certificate("lyapunov"), noise, estimator=estimator)
    metric, shares = loop.filter._loop.estimator.observer.metric, []
    for _, action in zip(range(120), actions(kind, loop.system), strict=False):
        assert loop.step(action).certified
        centre, bound, _ = loop.filter._loop.estimator.current
        shares.append(np.linalg.norm(metric @ (loop.state - centre)) / bound)
    assert 0.15 < max(shares) <= 1


@pytest.mark.parametrize("estimator", ["set", "luenberger", "mhe"])
@pytest.mark.parametrize("method", METHODS)
def test_any_estimator_works_with_any_tube(method, estimator):
    loop = Loop(spring_certificate(method), "hiding", estimator=estimator)
    loop.run("bang-bang", 150)
    assert loop.reach()[0] > 0.8


def test_a_held_action_rests_close_to_the_wall():
    loop = Loop(spring_certificate(), "uniform")
    loop.run("wall", 1000)
    assert 0.85 - np.mean(loop.states[20:], axis=0)[0] <= 0.020


@pytest.mark.parametrize("noise", ["vertex", "hiding"])
@pytest.mark.parametrize(("env_id", "steps"), [(CART, 600), (QUADROTOR, 300)])
def test_unstable_plants_use_their_room(env_id, steps, noise):
    loop = Loop(rp.synthesize(system_of(env_id)), noise)
    decisions = loop.run("bang-bang", steps)
    assert loop.reach().max() > 0.8
    assert np.mean([decision.backup_steps > 0 for decision in decisions]) < 0.05
    # The speeds are not measured, and start with a half-width of 0.05.
    low, high = loop.filter.state_enclosure
    assert ((high - low) / np.diff(loop.system.state_bounds, axis=0)).max() < 0.03


def test_the_quadrotor_comes_close_to_the_obstacle_and_no_closer():
    certificate = rp.synthesize(system_of(QUADROTOR))
    assert certificate.method == "local"
    loop, goal = Loop(certificate), np.array([0.8, 0, 0, 0, 0, 0])
    for _ in range(150):
        assert loop.step(
            proof_of(certificate).design["terminal_gain"][0] @ (loop.filter.estimate - goal)
        ).certified
    gaps = np.linalg.norm((loop.states - goal)[:, [0, 2]], axis=1) - 0.3
    assert 0 < gaps.min() < 0.1


@pytest.mark.parametrize("name", ASSORTED)
def test_other_plants_need_no_tuning(name):
    loop = Loop(rp.synthesize(ASSORTED[name]()), "hiding", seed=1)
    assert any(decision.intervened for decision in loop.run("wall", 200))
    loop.run("bang-bang", 200)
    assert loop.reach().max() > 0.7


def test_units_do_not_matter():
    system, unit = system_of(SPRING), np.array([1e-3, 1e3])
    rescaled = dataclasses.replace(
        system,
        dynamics=lambda x, u: unit * system.dynamics(x / unit, u / 1e4),
        state_bounds=unit * system.state_bounds,
        input_bounds=1e4 * np.array(system.input_bounds),
        initial_state=unit * system.initial_state,
        process_noise=unit * system.process_noise,
        measurement_noise=1e-3 * system.measurement_noise,
    )
    certificate, usual = rp.synthesize(rescaled), spring_certificate().margins["position"]
    assert certificate.margins["position"] == pytest.approx(1e-3 * usual, rel=0.05)
    Loop(certificate).run("bang-bang", 200)
