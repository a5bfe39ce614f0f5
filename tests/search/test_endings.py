"""Plans that stop anywhere: large rooms, states with no limit, angles and steady motions."""

import dataclasses
import json

import casadi as ca
import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import Loop, break_planner, slow, tube_of
from plants import double_integrator

import rpofsf_gym as rp

INF, HUGE = np.inf, float(np.finfo(np.float32).max)


def trolley(low, high, **changes):
    return double_integrator(state_bounds=([low, -1], [high, 1]), **changes)


def pushed(loop, action, steps):
    assert all(loop.step([action]).certified for _ in range(steps))
    return loop.state


def test_the_horizon_covers_braking_and_not_the_room():
    small, large = (rp.synthesize(trolley(-size, size)) for size in (1, 60))
    assert large.horizon <= small.horizon + 5 <= 20
    assert pushed(Loop(large), 2, 340)[0] > 59.9


def test_a_given_equilibrium_stays_the_end_of_every_plan(monkeypatch):
    loop = Loop(rp.synthesize(trolley(-1, 1, equilibrium=([0.3, 0], [0]))))
    pushed(loop, -2, 30)
    break_planner(monkeypatch, loop.filter)
    assert pushed(loop, -2, 150) == pytest.approx([0.3, 0], abs=0.1)


@pytest.mark.parametrize("far", [INF, 1e6, HUGE])
@pytest.mark.parametrize("is_one_sided", [False, True])
def test_huge_bounds_behave_as_none(far, is_one_sided):
    certificate = rp.synthesize(trolley(-1 if is_one_sided else -far, far))
    loop = Loop(certificate)
    assert certificate.horizon <= 20 and pushed(loop, 2, 300)[0] > 55
    end = pushed(loop, -2, 400)[0]
    assert -1 < end < -0.9 if is_one_sided else end < -15


def test_rounding_stays_covered_as_a_state_grows():
    system = trolley(-INF, INF, measurement_noise=[1e-3], initial_state=([0, 0], [0, 0]))
    env = rp.envs.PlantEnv(system, noise="vertex")
    safety_filter = rp.SafetyFilter(rp.synthesize(system))
    env.reset(seed=0)
    env.state = state = np.array([3e4, 0.0])
    safety_filter.reset(np.float32([3e4]), initial_state=(state, state))
    for _ in range(200):
        decision = safety_filter.certify([2.0])
        y, *_, info = env.step(decision.action)
        safety_filter.observe(y)
        low, high = safety_filter.state_enclosure
        assert decision.certified and not info["cost"] and (low <= env.state).all()
        assert (env.state <= high).all()
    assert env.state[1] > 0.8


@pytest.mark.parametrize("sensor", ["position", "speed"])
def test_a_plant_that_must_not_stop_ends_in_a_steady_motion(sensor, monkeypatch):
    system = double_integrator(
        output=lambda x: [x[int(sensor == "speed")]],
        state_bounds=([-INF, 2], [INF, 5]),
        initial_state=([0, 3], [0, 3.1]),
    )
    loop = Loop(rp.synthesize(system))
    assert pushed(loop, -2, 100)[1] < 2.2 and pushed(loop, 2, 400)[1] > 4.8
    break_planner(monkeypatch, loop.filter)
    pushed(loop, 2, 100)
    certified = [loop.step([2.0]).certified for _ in range(3000 * (sensor == "position"))]
    if certified:
        # The stored plan's rounding is proved only so far.
        assert not certified[-1] and "beyond" in loop.filter.fault
        monkeypatch.undo()
        loop.step([2.0])
        pushed(loop, 2, 10)


def rotor(output, noise):
    return rp.System(
        dynamics=rp.rk4(lambda x, u: [x[1], u[0] - 2 * ca.sin(x[0])], dt=0.05),
        output=output,
        state_bounds=([0, -3], [0, 3]),
        input_bounds=([-4], [4]),
        process_noise=[0, 0.003],
        measurement_noise=noise,
        initial_state=([-np.pi, -0.1], [np.pi, 0.1]),
        angles=[0],
    )


class Encoder(Loop):
    def measure(self):
        return super().measure() % (2 * np.pi)


@pytest.mark.parametrize("sensor", ["encoder", slow("resolver")])
def test_an_angle_turns_freely_from_any_start(sensor):
    system = rotor(lambda x: [ca.cos(x[0]), ca.sin(x[0])], [0.005] * 2)
    if sensor == "encoder":
        system = rotor(lambda x: [x[0]], [0.005])
    certificate = rp.synthesize(system)
    for seed in range(6):
        loop = (Encoder if sensor == "encoder" else Loop)(certificate, seed=seed)
        assert abs(pushed(loop, 4 * (-1) ** seed, 150)[0]) > 4 * np.pi


def test_a_certificate_with_regions_and_open_bounds_is_stored_and_loaded(tmp_path):
    for system in (rotor(lambda x: [x[0]], [0.005]), trolley(-1, INF)):
        certificate = rp.synthesize(system)
        certificate.save(path := tmp_path / "certificate.json")
        assert json.loads(path.read_text())["version"] == 4
        loaded = rp.Certificate.load(path, system)
        assert np.array_equal(tube_of(loaded).steady_margins, tube_of(certificate).steady_margins)


def test_synthesis_warns_with_the_cause_if_no_start_has_a_plan_and_the_remedy_works():
    doomed = double_integrator(initial_state=([0.95, 0.9], [0.96, 0.95]))
    with pytest.warns(UserWarning, match="position"):
        rp.synthesize(doomed)
    Loop(rp.synthesize(dataclasses.replace(doomed, initial_state=([0, 0.9], [0, 0.95])))).run(
        "wall", 9
    )


@pytest.mark.parametrize("plant", [slow("rotor"), "endless road"])
def test_the_tools_take_angles_and_states_with_no_limit(plant):
    system = rotor(lambda x: [x[0]], [0.005]) if plant == "rotor" else trolley(-1, INF)

    def make_env():
        return gym.wrappers.TimeLimit(rp.envs.PlantEnv(system, render_mode="rgb_array"), 100)

    report = rp.audit(make_env(), steps=1500, true_state=lambda env: env.unwrapped.state)
    assert report.passed, report
    envs = rp.sb3.make_vec_env(make_env, 2, seed=0)
    envs.reset()
    assert all(abs(envs.step(np.ones((2, 1)))[0]).max() < 50 for _ in range(50))
    env = rp.OutputFeedbackSafetyWrapper(make_env())
    episode = rp.plots.record(env, lambda _: system.input_bounds[1], steps=60)
    assert env.render().ndim == 3
    for draw in (rp.plots.phase_plane, rp.plots.enclosure):
        figure = draw(episode)
        assert np.isfinite([axes.get_ylim() for axes in figure.axes]).all()
        plt.close(figure)
