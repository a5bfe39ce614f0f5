"""The audit must pass what is sound, and find each fault that is planted."""

import copy
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from helpers import CART, METHODS, QUADROTOR, SPRING, spring_certificate, system_of, wrapped
from plants import double_integrator, puck

import rpofsf_gym as rp
from rpofsf_gym._trusted.certificate import Proof, proof_of

NOISES = ["process_noise", "measurement_noise"]


def true_state(env):
    return env.unwrapped.state


def kinds(report):
    return {(finding.kind, finding.where) for finding in report.findings}


@pytest.mark.parametrize(
    ("env_id", "method", "steps"),
    [*((SPRING, m, 2000) for m in METHODS), (CART, "auto", 1200), (QUADROTOR, "auto", 600)],
)
def test_the_built_in_plants_pass_though_pressed_hard(env_id, method, steps):
    certificate = rp.synthesize(system_of(env_id), method=method)
    env = gym.make(env_id, noise="vertex")
    report = rp.audit(env, certificate, steps=steps, true_state=true_state)
    assert report and report.passed and "passed" in str(report), report
    assert report.env_steps + report.model_steps == steps
    assert 0 <= report.closest_approach < (0.07 if method == "lyapunov" else 0.03)


def test_the_same_seed_gives_the_same_report():
    first, again, other = (rp.audit(gym.make(SPRING), steps=400, seed=s) for s in (1, 1, 2))
    assert first == again != other


# The paper's margin at the wall is over three times the worst error, so half of it is still safe.
@pytest.mark.parametrize(("method", "divisor"), [("reachable", 2), ("local", 2), ("lyapunov", 8)])
def test_halved_margins_are_found(method, divisor):
    spring = spring_certificate(method)
    sound, broken = proof_of(spring), copy.copy(proof_of(spring))
    # The same gains on a plant with less noise have that share of the margins.
    noises = {name: getattr(spring.system, name) / divisor for name in NOISES}
    broken.tube = Proof(dataclasses.replace(spring.system, **noises), sound.stored).tube
    if method == "lyapunov":
        broken.tube.observer = sound.tube.observer
        broken.tube.per_estimation = broken.tube.per_estimation / divisor
        broken.tube.coupling /= divisor
    report = rp.audit(gym.make(SPRING), rp.Certificate(broken), steps=8000)
    assert ("violation", "model") in kinds(report), report
    assert not report and report.closest_approach < 0


def test_a_dropped_ending_is_found():
    # The brakes are too weak to stop within the horizon.
    system = double_integrator(input_bounds=([-0.5], [0.5]))
    sound = rp.synthesize(system, horizon=4)
    assert rp.audit(rp.envs.PlantEnv(system), sound, steps=1000).passed
    broken = Proof(system, proof_of(sound).stored)
    broken.tube.ending.metrics *= 1e-6
    report = rp.audit(rp.envs.PlantEnv(system), rp.Certificate(broken), steps=1000)
    assert ("violation", "model") in kinds(report)


class Costly(gym.Wrapper):
    """Knows of a limit that the declared system lacks."""

    def __init__(self, env, cost):
        super().__init__(env)
        self.cost = cost

    def step(self, action):
        *result, info = self.env.step(action)
        return *result, {**info, "cost": self.cost if self.unwrapped.state[0] > 0.5 else 0.0}


@pytest.mark.parametrize("cost", [1.0, True, np.float32(0.2), np.array([0.0, 1.0]), np.nan])
@pytest.mark.parametrize("reader", [None, true_state])
def test_a_cost_that_the_env_reports_is_a_violation(reader, cost):
    report = rp.audit(Costly(gym.make(SPRING), cost), steps=1000, true_state=reader)
    assert kinds(report) == {("violation", "env")} and 'info["cost"]' in str(report)


def test_the_true_state_shows_a_violation_that_the_env_denies():
    plant = rp.envs.PlantEnv(double_integrator(dynamics=lambda x, u: [x[0] + 2, x[1]]))
    report = rp.audit(
        Costly(plant, 0.0), rp.synthesize(double_integrator()), true_state=true_state, steps=40
    )
    assert ("violation", "env") in kinds(report)


class Blind(gym.ObservationWrapper):
    readings = 0

    def observation(self, observation):
        self.readings += 1
        return observation * (np.nan if self.readings > 10 else 1)


@pytest.mark.parametrize("reader", [None, true_state])
def test_a_dropout_is_no_mismatch(reader):
    env = Blind(rp.envs.PlantEnv(system_of(CART)))
    assert kinds(rp.audit(env, steps=400, true_state=reader)) == {("dropout", "env")}


@pytest.mark.parametrize("name", NOISES)
def test_understated_noise_is_found(name):
    spring = system_of(SPRING)
    declared = dataclasses.replace(spring, **{name: getattr(spring, name) / 2})
    report = rp.audit(gym.make(SPRING), rp.synthesize(declared), true_state=true_state)
    assert {("mismatch", "env"), ("violation", "model")} <= kinds(report)
    assert name in str(report) and "FAILED" in str(report)


def test_wrong_dynamics_show_in_the_outputs():
    spring = system_of(SPRING)
    declared = dataclasses.replace(spring, dynamics=lambda x, u: spring.dynamics(x, 1.2 * u))
    finding = rp.audit(gym.make(SPRING), rp.synthesize(declared), steps=400).findings[0]
    assert finding[:2] == ("mismatch", "env") and "output y[0]" in finding.message


def test_a_sensor_bias_shows_only_with_the_true_state():
    def biased():
        env = rp.envs.PlantEnv(double_integrator(initial_state=([0, 0], [0, 0])))
        return gym.wrappers.TransformObservation(env, lambda y: y - np.float32(0.05), None)

    certificate = rp.synthesize(double_integrator())
    assert ("mismatch", "env") not in kinds(rp.audit(biased(), certificate, steps=400))
    report = rp.audit(biased(), certificate, steps=400, true_state=true_state)
    assert "measurement_noise allows 0.005" in report.findings[0].message


def test_noise_matrices_are_checked_in_direction():
    system = puck()
    certificate, options = rp.synthesize(system), {"steps": 200, "true_state": true_state}
    assert rp.audit(rp.envs.PlantEnv(system, noise="vertex"), certificate, **options).passed
    boxed = dataclasses.replace(system, process_noise=abs(system.process_noise).sum(axis=1))
    report = rp.audit(rp.envs.PlantEnv(boxed, noise="vertex"), certificate, **options)
    assert "direction that the matrix process_noise rules out" in report.findings[0].message


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="env: expected one without the safety wrapper"):
        rp.audit(wrapped())
    with pytest.raises(ValueError, match=r"true_state\(env\): expected shape \(2,\)"):
        rp.audit(gym.make(SPRING), true_state=lambda env: [0.0])


@pytest.mark.slow
def test_no_shorter_outage_takes_the_place_of_the_long_one():
    reports = [rp.audit(gym.make(SPRING), steps=3600, seed=seed) for seed in range(6)]
    assert min(report.longest_ending for report in reports) > 1000
