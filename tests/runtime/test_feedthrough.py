"""Outputs that take `u`: the action that was last applied, and zero at a reset."""

import dataclasses
import functools
import json
import pickle

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from helpers import METHODS, value

import rpofsf_gym as rp
from rpofsf_gym._model.lifting import lift
from rpofsf_gym._model.spot_checks import SpotChecks
from rpofsf_gym._runtime import specs
from rpofsf_gym.benchmark._identity import lasting_digest

SMALL = ([-0.05], [0.05])


def step(x, u):
    return [x[0] + 0.1 * x[1], 0.9 * x[1] + 0.1 * u[0]]


def felt(x, u):
    return [x[0] + 0.2 * u[0]]


def cart(**changes):
    fields = {
        "dynamics": step,
        "output": felt,
        "state_bounds": ([-1.0, -2.0], [1.0, 2.0]),
        "input_bounds": ([-2.0], [2.0]),
        "process_noise": [1e-3, 1e-3],
        "measurement_noise": [5e-3],
        "initial_state": ([-0.1, -0.05], [0.1, 0.05]),
    }
    return rp.System(**fields | changes)


def graph(names, row):
    symbols = {name: ca.SX.sym(name, 2 if name == "x" else 1) for name in names}
    return ca.Function("output", list(symbols.values()), [row(**symbols)])


def drive(system, method="auto", steps=120, between_samples=False, **options):
    """Push to each side in turn. Returns the furthest position."""
    certificate = rp.synthesize(system, method=method, between_samples=between_samples)
    plant = rp.envs.PlantEnv(system, noise="vertex", between_samples=between_samples)
    env, furthest = rp.OutputFeedbackSafetyWrapper(plant, certificate, **options), 0.0
    ends = system.input_bounds if system.actions is None else (0, len(system.actions) - 1)
    for seed in (0, 1):
        env.reset(seed=seed)
        for k in range(steps):
            estimate, *_, info = env.step(ends[k // 60 % 2])
            low, high = env.state_enclosure
            assert info["certified"] and not info["cost"] and estimate in env.observation_space
            assert (low <= plant.state).all() and (plant.state <= high).all()
            furthest = max(furthest, abs(plant.state[0]))
    return furthest


@pytest.mark.parametrize(
    "output",
    [
        lambda x, u, w: [x[0] + 2 * u[0] + w[0]],
        lambda x, force, w: [x[0] + 2 * force[0] + w[0]],
        lambda x, w, u: [x[0] + 2 * u[0] + w[0]],
        lambda x, *, u, w: [x[0] + 2 * u[0] + w[0]],
        lambda x, u, w, /: [x[0] + 2 * u[0] + w[0]],
        lambda x, u, gain=2, **named: [x[0] + gain * u[0] + named["w"][0]],
        graph("xuw", lambda x, u, w: x[0] + 2 * u + w),
        graph("xwu", lambda x, u, w: x[0] + 2 * u + w),
    ],
)
def test_each_way_to_take_the_input_means_the_same(output):
    system = cart(output=output, disturbances=SMALL)
    for same in (system, dataclasses.replace(system), pickle.loads(pickle.dumps(system))):
        assert same.output.name_in() == ["x", "u", "w"]
        assert value(same.output, [1, 0], 10, 100) == 121


@pytest.mark.parametrize(
    "output",
    [
        lambda x, scale=2.0: [scale * x[0]],
        lambda x, u=None: [2.0 * x[0]],
        lambda x, *unused: [2.0 * x[0]],
        functools.partial(lambda x, u: [u * x[0]], u=2.0),
    ],
)
def test_an_argument_that_needs_no_value_gets_none(output):
    assert cart(output=output) == cart(output=lambda x: [2.0 * x[0]])


def test_a_default_for_the_input_stays_with_a_warning_if_it_is_read():
    with pytest.warns(UserWarning, match="output has a default for u") as warned:
        system = cart(output=lambda x, u=(1.0,): [x[0] + u[0]])
    assert value(system.output, [2, 0]) == 3 and warned[0].filename == __file__


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"output": lambda x, t: [x[0]]}, "No time is passed"),
        ({"output": lambda t, x, u: [x[0]]}, r"lambda x, u: f\(0.0, x, u\)"),
        ({"output": lambda u, x: [x[0]]}, "in that order"),
        ({"output": lambda x, w: [x[0]]}, "disturbances: expected"),
        ({"output": lambda x, u: [x[0] + u[1]]}, "u of size 1"),
        (
            {"output": lambda x, u: [x[0] + np.log(u[0])], "input_bounds": ([1.0], [2.0])},
            "u = 0, which it gets at a reset",
        ),
    ],
)
def test_an_output_that_cannot_get_the_input_is_refused(changes, message):
    with pytest.raises(rp.InvalidInputError, match=message):
        cart(**changes)


def test_the_env_shows_the_action_as_clipped_and_zero_at_each_reset():
    env = rp.envs.PlantEnv(cart(), noise="none")
    for _ in range(2):
        assert env.reset(seed=0)[0] == pytest.approx(env.state[0])
        assert env.step([5.0])[0] == pytest.approx(env.state[0] + 0.4)


def test_only_the_inputs_that_are_read_are_remembered():
    fields = {"input_bounds": ([-2.0, 100.0], [2.0, 101.0]), "equilibrium": ([0, 0], [0, 100.5])}
    lifted = lift(cart(output=lambda x, u: [x[0] + u[1]], **fields))
    assert value(lifted.dynamics, [0, 0, 7], [0, 100]).tolist() == [0, 0, 100]
    assert value(lifted.output, [1, 0, 7]) == 8 and lifted.equilibrium[0][2] == 100.5
    assert lifted.initial_state[0][2] == lifted.initial_state[1][2] == 0
    assert lifted.state_bounds[0][2] < 0 and lifted.state_bounds[1][2] > 101
    assert not lifted.process_noise[2].any()
    assert lift(cart(output=lambda x, u: [x[0]])).n_states == 2


PLANTS = {
    "nonlinear": {"output": lambda x, u: [x[0] + 0.1 * u[0] + 0.01 * u[0] ** 2]},
    "unread": {"output": lambda x, u: [x[0]]},
    "zero is no action": {
        "dynamics": lambda x, u: step(x, u - 10),
        "input_bounds": ([8.0], [12.0]),
    },
    "discrete": {"actions": [-2.0, -1.0, 0.0, 1.0, 2.0]},
    "two actions": {"actions": [-1.0, 1.0]},
    "a flickering gain": {
        "output": lambda x, u, w: [x[0] + 0.1 * (1 + w[0]) * u[0]],
        "disturbances": SMALL,
    },
    "an unknown gain": {
        "output": lambda x, u, p: [x[0] + 0.1 * (1 + p[0]) * u[0]],
        "parameters": SMALL,
    },
    "a known gain": {"output": lambda x, u, c: [x[0] + (0.1 + c[0]) * u[0]], "context": SMALL},
    "a given equilibrium": {
        "dynamics": lambda x, u: step(x, u - 0.5),
        "equilibrium": ([0.0, 0.0], [0.5]),
    },
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_filter_keeps_the_limits_and_lets_the_plant_near_them(name):
    assert drive(cart(**PLANTS[name])) > 0.7


@pytest.mark.parametrize("method", METHODS)
def test_each_method_works(method):
    assert drive(cart(), method, steps=60) > 0.5


@pytest.mark.parametrize("estimator", ["luenberger", "mhe"])
def test_the_paper_s_estimators_work(estimator):
    assert drive(cart(), steps=60, estimator=estimator) > 0.5


def test_the_limits_hold_between_the_samples():
    system = cart(dynamics=rp.rk4(lambda x, u: [x[1], u[0] - x[1]], 0.1))
    assert drive(system, between_samples=True) > 0.7


def test_a_state_with_no_limit_may_be_read_together_with_the_input():
    free = ([-np.inf, -1.0], [np.inf, 1.0])
    system = cart(
        output=lambda x, u: [x[0] + u[0], x[1] + 0.2 * u[0]],
        state_bounds=free,
        measurement_noise=5e-3,
    )
    assert drive(system) > 3


def test_the_user_sees_only_the_plant_s_own_states():
    system = cart()
    certificate = rp.synthesize(system)
    assert list(certificate.margins) == ["x[0]", "x[1]", "u[0]"] and "last" not in str(certificate)
    assert [part.shape for part in certificate.equilibrium] == [(2,), (1,)]
    safety = rp.SafetyFilter(certificate)
    safety.reset([0.0])
    assert safety.estimate.shape == safety.state_enclosure[0].shape == (2,)
    with pytest.raises(rp.UncertifiableStartError, match=r"state \[\S+ +\S+ *\] \+-"):
        safety.reset([1.0], initial_state=[1.0, 2.0])
    envs = gym.vector.SyncVectorEnv([lambda: rp.envs.PlantEnv(system)] * 2)
    envs = rp.vector.OutputFeedbackSafetyWrapper(envs, certificate)
    envs.reset(seed=0)
    estimates, *_, info = envs.step(np.ones((2, 1), np.float32))
    assert estimates.shape == (2, 2) and info["certified"].all()


def test_a_certificate_survives_a_file_and_an_env_s_spec(tmp_path):
    certificate = rp.synthesize(cart())
    certificate.save(tmp_path / "cart.json")
    assert rp.Certificate.load(tmp_path / "cart.json", cart()).margins == certificate.margins
    recorded = json.loads(json.dumps(specs.recorded(certificate)))
    assert specs.certificate_from(recorded).system == cart()


def test_the_remembered_input_takes_nothing_from_the_input_s_range():
    for name in ("nonlinear", "zero is no action"):
        system = cart(**PLANTS[name])
        for end in system.input_bounds:
            safety = rp.SafetyFilter(rp.synthesize(system))
            safety.reset([0.0])
            assert safety.certify(end).correction < 1e-5


def test_a_pickled_wrapper_remembers_the_last_action():
    env = rp.OutputFeedbackSafetyWrapper(rp.envs.PlantEnv(cart()))
    env.reset(seed=0)
    env.step([1.0])
    copied = pickle.loads(pickle.dumps(env))
    assert np.array_equal(copied.step([-1.0])[0], env.step([-1.0])[0])


@pytest.mark.parametrize("name", ["zero is no action", "discrete", "a flickering gain"])
def test_the_audit_passes_a_true_model(name):
    env = rp.envs.PlantEnv(cart(**PLANTS[name]), noise="vertex")
    report = rp.audit(env, steps=800, true_state=lambda env: env.unwrapped.state)
    assert report.passed, report


def test_the_audit_finds_a_wrong_feedthrough():
    env = rp.envs.PlantEnv(cart(output=lambda x, u: [x[0] + 0.21 * u[0]]))
    report = rp.audit(env, rp.synthesize(cart()), steps=200, true_state=lambda e: e.unwrapped.state)
    assert any(f.where == "env" and "y[0] is" in f.message for f in report.findings)


def test_an_env_that_differs_only_at_a_reset_is_not_covered():
    shifted = PLANTS["zero is no action"]
    env = rp.envs.PlantEnv(cart(output=lambda x, u: felt(x, np.maximum(u, 8.0)), **shifted))
    with pytest.warns(UserWarning, match="its output differs"):
        rp.OutputFeedbackSafetyWrapper(env, rp.synthesize(cart(**shifted)))


def test_a_spot_check_gives_the_output_the_action():
    def output(x, u):
        return [x[0] + (1.0 if isinstance(u[0], float) and u[0] == 0.123 else 0.0)]

    checks, state = SpotChecks(cart(output=output)), np.zeros(2)
    assert checks.difference(state, np.array([0.5]), []) is None
    assert "output was traced wrongly" in checks.difference(state, np.array([0.123]), [])


def test_the_benchmark_s_digest_tells_feedthroughs_apart():
    outputs = felt, lambda x, u: [x[0] + 0.3 * u[0]], lambda x: [x[0]]
    assert len({lasting_digest(cart(output=output)) for output in outputs}) == 3
