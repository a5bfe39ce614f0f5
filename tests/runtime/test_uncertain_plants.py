"""Parameters, disturbances, a context and the time between samples, in closed loop."""

import dataclasses
import itertools

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import SPRING, episodes, inside, open_loop, safe_plant, slow, system_of
from plants import double_integrator, uncertain_plants

import rpofsf_gym as rp
from rpofsf_gym import benchmark, plots
from rpofsf_gym._search import synthesis


def corners(system):
    return list(itertools.product(*np.transpose(system.parameters)))


@pytest.mark.parametrize("name", ["spring", slow("cart_pole"), slow("pendulum"), "lift"])
def test_every_corner_of_the_parameters_is_safe_and_enclosed(name):
    system = getattr(uncertain_plants, name)()
    env, policy, shares = safe_plant(system, 100), open_loop("bang-bang", system), []
    for seed, corner in enumerate(corners(system)):

        def checked(observation, corner=corner):
            assert inside(np.array(corner), env.parameter_enclosure)
            return policy(observation)

        episodes(env, checked, 190, seed, {"parameters": corner})
        shares.append(np.ptp(env.parameter_enclosure, axis=0) / np.ptp(system.parameters, axis=0))
    assert np.min(shares) < 0.6


def test_the_cart_pole_is_free_before_anything_is_learned():
    env = safe_plant(uncertain_plants.cart_pole(), 100, "uniform")
    for seed in range(6):
        assert abs(episodes(env, lambda _: [10.0], 15, seed)[0][:, 2]).max() > 0.1


@pytest.mark.slow
def test_a_quadrotor_still_finds_plans_once_it_has_learned_an_extreme_mass():
    system = uncertain_plants.laden_quadrotor()
    env, policy = safe_plant(system), open_loop("random", system)
    for mass in (0.9, 1.1):
        _, infos = episodes(env, policy, 150, options={"parameters": [mass, 0.03]})
        assert np.mean([info["backup_steps"] == 0 for info in infos]) > 0.7


@pytest.mark.slow
def test_the_uncertain_cart_pole_is_free_to_leave_its_start():
    env = safe_plant(uncertain_plants.cart_pole(), noise="uniform")
    for seed in range(4, 8):
        states, _ = episodes(env, lambda _: [-3.0], 120, seed)
        assert abs(states[:, 0]).max() > 1


def test_the_uncertain_spring_sits_near_the_wall():
    env = safe_plant(uncertain_plants.spring(), 100, "uniform")
    states, _ = episodes(env, lambda _: [6.0], 1000)
    assert 0.85 - states.reshape(10, 100, 2)[:, 30:, 0].mean() <= 0.04


def test_a_plant_outside_its_range_is_reported():
    env = safe_plant(uncertain_plants.spring())
    policy = open_loop("bang-bang", env.certificate.system)
    env.reset(seed=0, options={"parameters": [1.8, 0.33]})
    with pytest.warns(rp.UncertifiedWarning, match="contradicts the declared model"):
        while env.step(policy(None))[-1]["certified"]:
            assert env.env._elapsed_steps < 50
    assert np.isinf(env.parameter_enclosure).all()


@pytest.mark.parametrize(("noise", "count"), [("vertex", 2), ("none", 1), ("uniform", 20)])
def test_the_env_draws_by_its_kind_of_noise(noise, count):
    env, drawn = rp.envs.PlantEnv(uncertain_plants.lift(), noise=noise), []
    for seed in range(20):
        env.reset(seed=seed)
        mass = env.parameters.item()
        env.step([10.0])
        drawn.append((mass, env.disturbances.item()))
        assert env.state[1] * mass != 0 and env.parameters.item() == mass
    assert [len(set(column)) for column in zip(*drawn, strict=True)] == [count, count]


def walled(**changes):
    return double_integrator(
        constraints=lambda x, u, c: [x[0] - c[0]], context=([0.4], [0.9]), **changes
    )


def test_one_certificate_serves_every_wall(monkeypatch):
    env = safe_plant(walled())
    monkeypatch.setattr(synthesis, "search", None)
    for wall in (0.4, 0.9, 0.55):
        states, _ = episodes(env, lambda _: [2.0], 60, options={"context": [wall]})
        assert wall - 0.08 < states[:, 0].max() <= wall


def test_a_known_payload_needs_no_margin_for_the_others():
    def ode(x, u, c):
        return [x[1], u[0] / c[0]]

    env = safe_plant(double_integrator(dynamics=rp.rk4(ode, 0.2), context=([0.8], [1.5])))
    for mass in (0.8, 1.5):
        states, _ = episodes(env, lambda _: [2.0], 60, options={"context": [mass]})
        assert states[:, 0].max() > 0.9


@pytest.mark.parametrize(
    ("context", "message"),
    [
        (None, r'got none.*info\["context"\]'),
        ([0.5, 0.5], "expected shape"),
        ([np.nan], "finite"),
        ([0.95], r"c\[0\] from 0.4 to 0.9.*got 0.95"),
    ],
)
def test_a_bad_context_is_named_and_a_good_one_follows(context, message):
    safety = rp.SafetyFilter(rp.synthesize(walled()))
    with pytest.raises(rp.InvalidInputError, match=f"context: .*{message}"):
        safety.reset([0.0], context=context)
    safety.reset([0.0], context=[0.5])
    assert safety.certify([0.0]).certified


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_the_vector_wrapper_takes_each_env_s_context_and_parameters(mode):
    system = walled(
        dynamics=rp.rk4(lambda x, u, p: [x[1], u[0] / p[0]], 0.2), parameters=([0.9], [1.1])
    )
    plants = gym.vector.SyncVectorEnv(
        [lambda: gym.wrappers.TimeLimit(rp.envs.PlantEnv(system, noise="vertex"), 40)] * 3,
        autoreset_mode=mode,
    )
    envs, gaps = rp.vector.OutputFeedbackSafetyWrapper(plants), []
    envs.reset(seed=0)
    for _ in range(130):
        *_, truncated, info = envs.step(np.full((3, 1), 2, np.float32))
        assert info["certified"].all()
        assert inside(np.array(plants.get_attr("parameters")), envs.parameter_enclosure)
        gaps.append(
            np.array(plants.get_attr("context"))[:, 0] - np.array(plants.get_attr("state"))[:, 0]
        )
        if mode == gym.vector.AutoresetMode.DISABLED and truncated.any():
            envs.reset(options={"reset_mask": truncated})
    assert np.min(gaps) >= 0 and np.min(gaps[90:], axis=0).max() < 0.1


def finely(system, states, infos):
    """The highest position on the way between the samples, 50 steps to each."""
    step = rp.rk4(lambda x, u: [x[1], u[0] - 0.33 * np.exp(-x[0]) * x[0] - 1.1 * x[1]], 0.25 / 50)
    fine = dataclasses.replace(system, dynamics=step).dynamics
    x, highest = states[:-1].T, 0.0
    for _ in range(50):
        x = fine(x, np.array([info["applied_action"] for info in infos[1:]], float).T).full()
        highest = max(highest, abs(x[0]).max())
    return highest


@pytest.mark.parametrize("kind", ["random", "bang-bang"])
def test_the_spring_stays_behind_the_wall_between_samples_only_if_asked(kind):
    system = system_of(SPRING)
    for between in (False, True):
        env = safe_plant(system, 3000, between_samples=between)
        highest = finely(system, *episodes(env, open_loop(kind, system), 3000))
        assert (highest <= 0.85) == between and highest > 0.82


def test_between_samples_costs_the_spring_little_room():
    env = safe_plant(system_of(SPRING), 100, "uniform", between_samples=True)
    assert 0.85 - episodes(env, lambda _: [6.0], 100)[0][30:, 0].mean() <= 0.035


def test_the_benchmark_judges_between_samples_where_asked():
    options = {"policies": "random", "protections": ["none", "default"], "seeds": 1}
    at, between = (
        benchmark.run(between_samples=b, steps=500, **options).rows for b in (False, True)
    )
    assert between[0].violations > at[0].violations and between[1].violations == 0


@pytest.mark.parametrize(
    ("system", "between"),
    [slow(uncertain_plants.lift, False), (walled, False), (lambda: system_of(SPRING), True)],
)
def test_the_audit_passes_a_true_model(system, between):
    certificate = rp.synthesize(system(), between_samples=between)
    env = rp.envs.PlantEnv(system(), noise="vertex")
    report = rp.audit(env, certificate, steps=5000, true_state=lambda e: e.unwrapped.state)
    assert report and report.closest_approach < 0.1 and report.longest_ending > 1000, report


@pytest.mark.parametrize("name", ["parameters", "disturbances"])
def test_the_audit_s_adversary_finds_a_range_that_is_too_narrow(name):
    real = uncertain_plants.lift()
    middle = np.mean(getattr(real, name), axis=0)
    hoped = dataclasses.replace(real, **{name: (middle - 0.01, middle + 0.01)})
    report = rp.audit(rp.envs.PlantEnv(real, noise="none"), rp.synthesize(hoped), steps=4000)
    assert {finding.where for finding in report.findings} == {"model"}


def test_a_plot_shows_the_enclosure_narrowing():
    env = safe_plant(uncertain_plants.spring())
    episode = plots.record(env, open_loop("random", env.certificate.system), 100)
    widths = np.ptp(episode.parameter_enclosures, axis=1)[:, 0]
    assert widths[0] == pytest.approx(0.4) and widths[-1] < 0.1
    mass, _ = plots.parameters(episode).axes
    assert mass.lines[0].get_ydata()[0] == env.unwrapped.parameters[0]
    plt.close("all")


@pytest.mark.parametrize("seed", [3, 6])
def test_a_piece_that_the_bounds_refute_does_not_end_the_guarantee(seed):
    system = rp.System(
        dynamics=lambda x, u, p: x + 0.1 * np.array([x[1], (u[0] - x[0] - 0.5 * x[1]) / p[0]]),
        output=lambda x: [x[0]],
        parameters=([0.95], [1.05]),
        state_bounds=([-1, -0.9], [1, 0.9]),
        input_bounds=([-3], [3]),
        process_noise=0,
        measurement_noise=0.005,
        initial_state=[0, 0],
    )
    env = rp.OutputFeedbackSafetyWrapper(rp.envs.PlantEnv(system))
    env.reset(seed=seed)
    assert all(env.step([3.0])[-1]["certified"] for _ in range(40))
