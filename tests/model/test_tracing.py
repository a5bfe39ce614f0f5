"""The traced model is the one that the user wrote, or it is refused."""

import contextlib
import math
import random
import threading

import casadi as ca
import numpy as np
import pytest
from helpers import value
from plants import double_integrator

import rpofsf_gym as rp


def swallowed(x, u):
    with contextlib.suppress(Exception):
        return [math.fabs(x[0]) - 0.5]
    return [x[0] - 5]


def into_floats(x, u):
    rows = np.zeros(1)
    rows[0] = x[0] - 0.5
    return [max(-0.1, rows[0])]


CONVERSIONS = {
    "max(-0.1, math.fabs": lambda x, u: [max(-0.1, math.fabs(x[0]) - 0.5)],
    "math.copysign": lambda x, u: [math.copysign(1, x[1]) * x[0] - 0.5],
    "math.isclose": lambda x, u: [1.0 if math.isclose(x[0], 0.5, abs_tol=1e-4) else x[0] - 2],
    "math.isnan": lambda x, u: [-1.0 if math.isnan(x[0]) else x[0] - 0.5],
    "float(x[0]) >": lambda x, u: [x[0] if float(x[0]) > 0.999 else -1.0],
    "ca.DM(x)": lambda x, u: [max(-0.1, ca.DM(x).full()[0, 0] - 0.5)],
    "np.float64": lambda x, u: [np.fmax(-0.1, np.float64(x[0]) - 0.5)],
    "np.array([x[0]], float)": lambda x, u: [np.nanmax([-0.1, *np.array([x[0]], float)])],
    "np.interp": lambda x, u: [max(-0.1, np.interp(x[0], [0, 1], [-1, 1]))],
    "int(x[0])": lambda x, u: [int(x[0]) - 0.5],
    "if x[0] > 0": lambda x, u: [x[0] if x[0] > 0 else -1],
    "math.fabs(x[0]) - 0.5]": swallowed,
    "rows[0] = x[0]": into_floats,
}


@pytest.mark.parametrize("line", CONVERSIONS)
def test_a_symbol_that_becomes_a_number_is_refused_with_the_line(line):
    with pytest.raises(rp.InvalidInputError, match=r"test_tracing\.py, line \d+") as refusal:
        double_integrator(constraints=CONVERSIONS[line])
    assert line in str(refusal.value)


def test_the_remedy_works_and_constants_may_be_converted():
    system = double_integrator(
        constraints=lambda x, u: [ca.fmax(-0.1, ca.fabs(x[0]) - math.fabs(ca.SX(-0.5)))]
    )
    assert value(system.constraints, [-0.9, 0], 0) == pytest.approx([0.4])


def test_the_guard_spares_other_threads_and_later_code():
    seen = []

    def output(x):
        if not seen:
            thread = threading.Thread(target=lambda: seen.append(float(x[0])))
            thread.start()
            thread.join()
        return [x[0]]

    double_integrator(output=output)
    assert math.isnan(seen[0]) and math.isnan(float(ca.SX.sym("x")))


def test_a_model_that_draws_random_numbers_is_refused():
    rng = random.Random(0)
    with pytest.raises(rp.InvalidInputError, match="no random draws"):
        double_integrator(output=lambda x: [x[0] + 0.01 * rng.random()])


@pytest.mark.parametrize("substeps", [1, 3])
def test_rk4_is_right_when_the_ode_writes_into_its_arguments(substeps):
    def writing(x, u):
        u[0] = 0.5 * u[0]
        x[0], x[1] = x[1], u[0] - ca.sin(x[0])
        return x

    def pure(x, u):
        return [x[1], 0.5 * u[0] - ca.sin(x[0])]

    steps = [rp.rk4(ode, 0.2, substeps) for ode in (writing, pure)]
    first, second = (double_integrator(dynamics=step).dynamics for step in steps)
    assert value(first, [0.3, -0.2], 1) == pytest.approx(value(second, [0.3, -0.2], 1), rel=1e-14)
    state, action = np.array([0.3, -0.2]), np.ones(1)
    assert steps[0](state, action).full().ravel() == pytest.approx(
        value(second, state, 1), rel=1e-14
    )
    assert state.tolist() == [0.3, -0.2] and action.tolist() == [1.0]


def test_a_function_that_writes_into_its_arguments_is_traced_as_written():
    def dynamics(x, u):
        x[1] = x[1] + 0.2 * u[0]
        x[0] = x[0] + 0.2 * x[1]
        return x

    traced = double_integrator(dynamics=dynamics).dynamics
    assert value(traced, [0.1, 0.5], 1) == pytest.approx([0.24, 0.7])


W = np.array([0.001, 0.002])


@pytest.mark.parametrize("pair", [(-W, W), ([-0.001, -0.002], [0.001, 0.002])])
def test_a_mirrored_pair_means_bounds(pair):
    system = double_integrator(process_noise=pair, measurement_noise=(-0.005, 0.005))
    assert system == double_integrator()


@pytest.mark.parametrize("noise", [[-W, W], (-W, 2 * W), (0 * W, W)])
def test_noise_that_may_be_bounds_or_a_matrix_is_ambiguous_and_both_remedies_work(noise):
    with pytest.raises(rp.InvalidInputError, match="ambiguous"):
        double_integrator(process_noise=noise)
    half_widths, matrix = np.abs(noise).max(axis=0), 0.0 - np.array(noise)
    for remedy in (half_widths, matrix):
        system = double_integrator(process_noise=remedy.tolist())
        assert np.array_equal(system.process_noise, remedy)


def test_a_real_matrix_keeps_its_meaning():
    for matrix in (np.diag(W), [[0.001, 0.0], [-0.001, 0.002]], ((0.001, 0.0), (0.0, 0.002))):
        assert np.array_equal(double_integrator(process_noise=matrix).process_noise, matrix)
    with pytest.warns(UserWarning, match="read as a matrix"):
        assert double_integrator(process_noise=np.array([-W, W])).process_noise.shape == (2, 2)
