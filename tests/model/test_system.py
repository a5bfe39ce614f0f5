import copy
import dataclasses
import math
import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from helpers import value
from plants import double_integrator

import rpofsf_gym as rp


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_bounds": ([1, -1], [-1, 1])}, r"state_bounds: expected low < high.*index 0"),
        ({"state_bounds": ([-1, -1], [1, 1, 1])}, r"state_bounds.*expected shape \(2,\).*\(3,\)"),
        ({"state_bounds": ([-1, np.nan], [1, 1])}, "state_bounds: expected low < high"),
        ({"input_bounds": ([-np.inf], [1])}, "input_bounds.*expected finite"),
        ({"angles": [2]}, "angles: expected an integer from -2 to 1"),
        ({"input_bounds": 2}, r"input_bounds: expected a pair \(low, high\), got 2"),
        ({"input_bounds": (["a"], [1])}, "input_bounds.*expected real numbers"),
        ({"initial_state": ([0.2, 0], [0.1, 0])}, "initial_state: expected low <= high"),
        ({"initial_state": ([2, 0], [3, 0])}, "initial_state: expected a box that meets"),
        ({"process_noise": [0.1]}, r"process_noise: expected shape \(2,\)"),
        ({"process_noise": [0.1, -0.1]}, "process_noise: expected half-widths >= 0"),
        ({"process_noise": np.ones((3, 2))}, "process_noise.*2 rows"),
        ({"measurement_noise": [math.nan]}, "measurement_noise: expected finite"),
        ({"dynamics": lambda x, u: [x[0]]}, "dynamics: expected 2 values.*got 1"),
        ({"dynamics": lambda x, u: [math.sin(x[0]), u[0]]}, "(?s)dynamics.*casadi.sin"),
        ({"dynamics": lambda x, u: [x[0] if x[0] > 0 else 0, u[0]]}, "(?s)dynamics.*if_else"),
        ({"dynamics": lambda x, u: [1 / x[0], u[0]]}, "dynamics: expected finite"),
        ({"dynamics": lambda x, u: [x[5], u[0]]}, "dynamics: expected a function"),
        ({"dynamics": rp.rk4(lambda x, u: [u[0]], 0.1)}, "ode: expected 2 derivatives"),
        ({"output": lambda x, u, v: [x[0]]}, r"output: expected a function of \(x, u\)"),
        ({"output": None}, "output: expected a function"),
        ({"equilibrium": ([0], [0])}, r"equilibrium \(x\): expected shape \(2,\)"),
        ({"state_names": "ab"}, "state_names: expected 2 strings"),
        ({"state_bounds": ([-1] * 33, [1] * 33)}, "expected 1 to 32 states, got 33"),
        ({"input_bounds": ([-1] * 17, [1] * 17)}, "expected 1 to 16 inputs, got 17"),
        ({"constraints": lambda x, u: [x[0] - 2] * 129}, "128 rows, got 129"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(rp.InvalidInputError, match=message):
        double_integrator(**changes)


@pytest.mark.parametrize("arguments", [(None, 0.1), (min, 0), (min, math.nan), (min, 0.1, 0)])
def test_rk4_refuses_bad_arguments(arguments):
    with pytest.raises(ValueError, match="expected"):
        rp.rk4(*arguments)


def test_rk4_converges_at_fourth_order():
    a, x = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([0.3, -0.2])

    def error(substeps):
        system = double_integrator(dynamics=rp.rk4(lambda x, u: a @ x, 0.5, substeps))
        return abs(value(system.dynamics, x, 0) - scipy.linalg.expm(0.5 * a) @ x).max()

    assert error(4) / error(8) == pytest.approx(16, rel=0.15)


def test_a_system_is_immutable_and_keeps_no_reference():
    noise = np.array([0.001, 0.002])
    system = double_integrator(process_noise=noise)
    noise[0] = 5
    assert system.process_noise[0] == 0.001
    with pytest.raises(AttributeError):
        system.process_noise = noise
    with pytest.raises(ValueError, match="read-only"):
        system.state_bounds[0][0] = 0


def test_a_system_of_lambdas_pickles_and_compares_by_value():
    system = double_integrator(constraints=lambda x, u: [x[0] + x[1] - 1.5])
    restored = pickle.loads(pickle.dumps(system))
    assert restored == system == copy.deepcopy(system)
    assert hash(restored) == hash(system)
    assert dataclasses.replace(system, measurement_noise=[0.1]) != system


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_casadi_functions_serve_as_dynamics(symbol):
    x, u = symbol.sym("x", 2), symbol.sym("u")
    step = ca.Function("step", [x, u], [ca.vertcat(x[0] + 0.2 * x[1], x[1] + 0.2 * ca.sin(u))])
    system = double_integrator(dynamics=step, input_bounds=([-1], [1]))
    assert value(system.dynamics, [1, 2], 0.5) == pytest.approx([1.4, 2 + 0.2 * math.sin(0.5)])
    assert rp.synthesize(system).method == "reachable"


def test_every_error_has_one_base_and_survives_pickling():
    errors = [getattr(rp, name) for name in rp.__all__ if name.endswith("Error")]
    assert len(errors) == 8
    for kind in errors:
        restored = pickle.loads(pickle.dumps(kind("why")))
        assert isinstance(restored, rp.SafetyFilterError)
        assert (type(restored), str(restored), str(kind(restored))) == (kind, "why", "why")
