"""A plant simulator that shares no code with the library's, and other aids."""

import copy
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rpofsf_gym as rp
from rpofsf_gym._native import machine_code
from rpofsf_gym._native.marks import ENTRIES
from rpofsf_gym._support.files import cache_folder
from rpofsf_gym._trusted.certificate import proof_of

ROOT = Path(__file__).parents[1]
SPRING, CART, QUADROTOR = (
    f"rpofsf/{name}-v0" for name in ("MassSpringDamper", "CartPole", "PlanarQuadrotor")
)
METHODS = ["reachable", "lyapunov", "local"]
KEYS = {
    "certified": bool,
    "intervened": bool,
    "correction": float,
    "applied_action": np.ndarray,
    "backup_steps": int,
    "episode_interventions": int,
}


def system_of(env_id, **arguments):
    return gym.make(env_id, **arguments).unwrapped.system


def spring_certificate(method="auto", horizon=None):
    return rp.synthesize(system_of(SPRING), method=method, horizon=horizon)


def wrapped(env_id=SPRING, method="auto", noise="uniform", **options):
    env = gym.make(env_id, noise=noise)
    certificate = rp.synthesize(env.unwrapped.system, method=method)
    return rp.OutputFeedbackSafetyWrapper(env, certificate, **options)


def value(function, *arguments):
    return function(*arguments).full().ravel()


def actions(kind, system, seed=0):
    rng, (low, high) = np.random.default_rng(seed), system.input_bounds
    while True:
        if kind == "random":
            yield rng.uniform(low, high)
        elif kind == "wall":
            yield high
        else:
            corner = np.where(rng.random(len(low)) < 0.5, low, high)
            yield from itertools.repeat(corner, rng.integers(1, 40))


class Loop:
    """A filter in closed loop. Each step asserts safety and the enclosure by the true state."""

    def __init__(self, certificate, noise="vertex", seed=0, start=None, **options):
        self.system, self.noise, self.rng = certificate.system, noise, np.random.default_rng(seed)
        self.filter = rp.SafetyFilter(certificate, **options)
        low, high = self.system.initial_state
        self.state = self.rng.uniform(low, high) if start is None else np.array(start, float)
        self.estimate = (low + high) / 2
        self.filter.reset(self.measure(), initial_state=None if start is None else (start, start))
        self.states = [self.state]

    def draw(self, noise, toward):
        matrix = np.diag(noise) if noise.ndim == 1 else noise
        sample = self.rng.uniform(-1, 1, matrix.shape[1])
        if self.noise == "hiding":
            sample += 1e9 * toward @ matrix
        return matrix @ (sample if self.noise == "uniform" else np.sign(sample))

    def measure(self):
        """A hiding sensor reads as close as it can to what the filter expects."""
        reading = value(self.system.output, self.state)
        expected = value(self.system.output, self.estimate)
        return reading + self.draw(self.system.measurement_noise, expected - reading)

    def step(self, proposed, dropout=False):
        system, believed = self.system, self.filter.estimate
        decision = self.filter.certify(proposed)
        action = decision.action.astype(float)
        assert (system.input_bounds[0] <= action).all() and (action <= system.input_bounds[1]).all()
        if system.constraints is not None and decision.certified:
            assert (value(system.constraints, self.state, action) <= 0).all()
        following = value(system.dynamics, self.state, action)
        self.estimate = value(system.dynamics, believed, action)
        self.state = following + self.draw(system.process_noise, following - self.estimate)
        self.states.append(self.state)
        self.filter.observe(self.measure() + np.where(dropout, np.nan, 0.0))
        if decision.certified:
            assert inside(self.state, system.state_bounds)
        assert encloses(self.filter.state_enclosure, self.state, system.angles)
        return decision

    def run(self, kind, steps):
        proposals = itertools.islice(actions(kind, self.system, self.rng.integers(99)), steps)
        decisions = [self.step(proposed) for proposed in proposals]
        assert all(decision.certified for decision in decisions)
        assert self.filter.certified
        return decisions

    def reach(self):
        """How far each state went, in half-widths from the centre of its bounds."""
        low, high = self.system.state_bounds
        return abs((2 * np.array(self.states) - low - high) / (high - low)).max(axis=0)


def inside(point, box):
    return bool((box[0] <= point).all() and (point <= box[1]).all())


def encloses(box, state, angles=()):
    turns = np.zeros(len(state))
    for k in angles:
        if np.isfinite(box[0][k]):
            turns[k] = np.rint((state[k] - (box[0][k] + box[1][k]) / 2) / (2 * np.pi))
    return inside(state - 2 * np.pi * turns, box)


def episodes(env, policy, steps, seed=0, options=None):
    """Each step's true state and info, through resets. All must be safe and certified."""
    (observation, _), states, infos = env.reset(seed=seed, options=options), [], []
    for _ in range(steps):
        observation, _, terminated, truncated, info = env.step(policy(observation))
        assert info["certified"] and not info.get("cost") and not terminated
        states.append(np.array(env.unwrapped.state))
        infos.append(info)
        if truncated:
            observation, _ = env.reset(options=options)
    return np.array(states), infos


def safe_plant(system, length=200, noise="vertex", **request):
    between = request.get("between_samples", False)
    plant = rp.envs.PlantEnv(system, noise=noise, between_samples=between)
    return rp.OutputFeedbackSafetyWrapper(
        gym.wrappers.TimeLimit(plant, length), rp.synthesize(system, **request)
    )


def open_loop(kind, system):
    proposals = actions(kind, system)
    if system.actions is None:
        return lambda _: next(proposals)
    return lambda _: np.linalg.norm(system.actions - next(proposals), axis=1).argmin()


def break_planner(monkeypatch, safety_filter):
    """From now on no plan is found, of any length."""
    monkeypatch.setattr(safety_filter._loop, "may_plan", False)


def tube_of(certificate):
    return proof_of(certificate).tube


def stored_plan(safety_filter):
    """A copy of the last accepted plan."""
    return copy.deepcopy(safety_filter._loop.checker.accepted)


def fresh_cache(folder):
    """An environment with a cache that holds the machine code, and no certificates."""
    for function in ENTRIES.values():
        machine_code(function)
    shutil.copytree(cache_folder() / "code", folder / "code")
    return os.environ | {"RPOFSF_CACHE_DIR": str(folder)}


def python(*arguments, cwd, check=True, **options):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=cwd, capture_output=True, text=True, timeout=400, **options
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def slow(*values):
    """A case of a parametrised test that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)
