"""The traced model is the one that the user wrote, or it is refused."""

import contextlib
import dataclasses
import functools
import math
import random
import threading

import casadi as ca
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
from helpers import value
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym._model.tracing.written import Written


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
    "sorted(x)": lambda x, u: [sorted(x)[1] - 0.5],
    "-0.5 <= x[0] <= 0.5": lambda x, u: [-0.5 <= x[0] <= 0.5],
    "np.interp": lambda x, u: [max(-0.1, np.interp(x[0], [0, 1], [-1, 1]))],
    "int(x[0])": lambda x, u: [int(x[0]) - 0.5],
    "if x[0] > 0": lambda x, u: [x[0] if x[0] > 0 else -1],
    "math.fabs(x[0]) - 0.5]": swallowed,
    "max(-0.1, rows[0])": into_floats,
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
        if not (seen or isinstance(x[0], float)):
            thread = threading.Thread(target=lambda: seen.append(float(ca.SX.sym("x"))))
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


def an_indicator(x, u, make=lambda u: np.zeros(1)):
    costs = make(u)
    costs[0] = x[0] > 0.5
    return costs


@pytest.mark.parametrize(
    "row",
    [
        lambda x, u: 1.0 * (x[0] <= 0.2),
        lambda x, u: (x > 0.2).astype(float),
        lambda x, u: np.sum(x > 0.2),
        lambda x, u: ca.if_else(x[0] > 0.2, 1, 0),
        lambda x, u: 1 - ca.logic_not(x[0] > 0.2),
        lambda x, u: np.array([x[0] > 0.2], float),
        an_indicator,
        functools.partial(an_indicator, make=np.zeros_like),
        lambda x, u: np.where(x[0] <= 0.2, 1, 0),
        lambda x, u: np.where(x[0] > 0, x[1] <= 0.2, x[1] - 0.3),
    ],
)
def test_a_number_that_may_be_meant_as_a_truth_value_is_refused(row):
    with pytest.raises(rp.InvalidInputError, match="row 0 is ambiguous"):
        double_integrator(constraints=row)


def test_a_switched_limit_is_exact_on_its_switch_and_can_be_crossed():
    def row(x, u):
        return np.where(u[0] > 0, x[1] <= 0.3, x[1] <= 0.2)

    excess = double_integrator(constraints=row).constraints
    assert value(excess, [0, 0.25], 0) > 0 and value(excess, [0, 0.25], 1e-9) <= 0
    assert value(excess, [0, 0.1], 0) == pytest.approx(-0.1)


def test_a_periodic_table_is_refused_and_the_remedy_works():
    knots, heights = np.array([0, 0.5, 1.0]), [0, 1, 0.2]
    with pytest.raises(rp.InvalidInputError, match="Repeat the table"):
        double_integrator(output=lambda x: [np.interp(x[0], knots, heights, period=1.5)])
    tiled = np.r_[knots - 1.5, knots], heights * 2
    output = double_integrator(output=lambda x: [np.interp(x[0], *tiled)]).output
    assert value(output, [-0.3, 0]) == pytest.approx(np.interp(-0.3, knots, heights, period=1.5))


def damped(x, u, c):
    return [x[0] + 0.2 * x[1], (1 - c) * x[1] + 0.2 * u[0]]


def passing_on(function):
    return functools.wraps(function)(lambda *arguments, **named: function(*arguments, **named))


WALL = {"constraints": lambda x, u, c: [x[0] <= c[0]], "context": ([0.5], [0.9])}


@pytest.mark.parametrize(
    "bound",
    [
        functools.partial(damped, c=0.1),
        passing_on(functools.partial(damped, c=0.1)),
        functools.partial(passing_on(damped), c=0.1),
        functools.partial(lambda x, u, **named: damped(x, u, **named), c=0.1),
    ],
)
def test_an_argument_that_the_user_has_fixed_stays_fixed(bound):
    assert value(double_integrator(dynamics=bound, **WALL).dynamics, [0, 1], 0)[1] == 0.9
    assert double_integrator(dynamics=rp.rk4(bound, 0.1), **WALL).dynamics.n_in() == 2


def test_a_default_that_a_declaration_replaces_is_warned_of():
    with pytest.warns(UserWarning, match="c=0.1.*functools.partial"):
        double_integrator(dynamics=lambda x, u, c=0.1: damped(x, u, c), **WALL)


def graph_with(names, symbols="xuab"):
    x, u, first, second = (ca.SX.sym(k, 2 if k == "x" else 1) for k in symbols)
    step = ca.vertcat(x[0] + first, x[1] + u + 10 * second)
    return ca.Function("step", [x, u, first, second], [step], *([names, ["next"]] if names else []))


UNKNOWNS = {"parameters": ([1], [2]), "disturbances": ([-0.1], [0.1])}


@pytest.mark.parametrize(
    "graph", [graph_with(list("xupd")), graph_with(list("xupw")), graph_with(None, "xupw")]
)
def test_a_casadi_function_gets_each_input_by_its_name(graph):
    dynamics = double_integrator(dynamics=graph, **UNKNOWNS).dynamics
    assert dynamics(x=[0, 0], u=0, p=2, w=0.1)["o0"].full().ravel().tolist() == [2, 1]


def test_inputs_that_cannot_be_told_apart_are_refused():
    with pytest.raises(rp.InvalidInputError, match="Name the inputs"):
        double_integrator(dynamics=graph_with(None), **UNKNOWNS)


@pytest.mark.parametrize("traced", [False, True])
def test_a_function_that_wraps_a_step_does_not_inherit_its_ode(traced):
    step = rp.rk4(lambda x, u: [x[1], u[0]], 0.2)
    step = double_integrator(dynamics=step).dynamics if traced else step
    system = double_integrator(dynamics=functools.wraps(step)(lambda x, u: step(x, 2 * u)))
    with pytest.raises(rp.InvalidInputError, match="without an ODE"):
        rp.synthesize(system, between_samples=True)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"dynamics": lambda t, x, u: x}, r"pass lambda x, u: f\(0.0, x, u\)"),
        ({"dynamics": lambda x, t, u: x}, r"pass lambda x, u: f\(x, 0.0, u\)"),
        ({"dynamics": lambda u, x: x}, "in that order"),
        ({"dynamics": lambda x, dt=0.1: x}, "in that order"),
        ({"dynamics": lambda x, t: x}, "in that order"),
        ({"constraints": lambda x, limit=0.5: x[0] - limit}, "in that order"),
        ({"constraints": lambda force: force[0] <= 0.5}, "in that order"),
        ({"constraints": lambda x, u: ~np.isnan(np.sqrt(x[0] + 0.9))}, "may be undefined"),
        ({"output": lambda x: np.sqrt(x[0] + 0.5) ** 2}, "nan on numbers.*defined on all"),
        ({"dynamics": lambda x, u: (x, {})}, "got a dict"),
        ({"output": lambda x: scipy.interpolate.interp1d([-9, 9], [0, 1])(x[0])}, "np.interp"),
        ({"dynamics": lambda x, u, mass: x}, "Fix mass with functools.partial"),
        ({"constraints": lambda x, c: x - c, "context": ([0], [1])}, "in that order"),
        ({"dynamics": lambda x, u: scipy.integrate.odeint(lambda x, t: -x, x, [0, 1])[1]}, "rk4"),
        ({"dynamics": lambda x, u: [x[2], u[0]]}, "x of size 2.*IndexError"),
    ],
)
def test_a_refusal_gives_the_real_cause(changes, advice):
    with pytest.raises(rp.InvalidInputError, match=f"(?s){advice}") as refusal:
        double_integrator(**changes)
    assert "math.sin" not in str(refusal.value)


def test_an_ode_that_takes_the_time_is_told_so_and_the_remedy_works():
    def f(t, x, u):
        return [x[1], u[0]]

    with pytest.raises(rp.InvalidInputError, match=r"lambda x, u: f\(0.0, x, u\)"):
        rp.rk4(f, 0.2)
    system = double_integrator(dynamics=rp.rk4(lambda x, u: f(0.0, x, u), 0.2))
    assert value(system.dynamics, [0, 1], 1) == pytest.approx([0.22, 1.2])


def test_far_too_many_rows_are_refused_before_any_symbol_is_made():
    kinds = set()

    def rows(x, u):
        kinds.add(x.dtype)
        return np.ones((20_000, 2)) @ x - 5

    with pytest.raises(rp.InvalidInputError, match="128 rows, got 20000"):
        double_integrator(constraints=rows)
    assert kinds == {np.dtype(float)}


def test_a_difference_on_one_side_of_a_narrow_kink_is_found():
    def output(x):
        steep = 1.0 if x.dtype == object else 2.0
        return [x[0] + steep * np.maximum(1e-4 - abs(x[0] - 0.3137), 0)]

    with pytest.raises(rp.InvalidInputError, match="same result from symbols and from numbers"):
        double_integrator(output=output)


def two_faced(x, u):
    """On numbers it differs from its trace, but only at rest under the full input."""
    is_off = x.dtype == float and not x.any() and u[0] == 2
    return [x[0] + 0.2 * x[1], x[1] + 0.2 * u[0] + is_off]


def test_the_simulator_catches_a_wrong_trace():
    env = rp.envs.PlantEnv(dataclasses.replace(double_integrator(dynamics=two_faced)))
    env.reset(options={"state": [0, 0]})
    with pytest.raises(rp.InvalidInputError, match="dynamics was traced wrongly"):
        env.step([2.0])


def test_the_audit_catches_a_wrong_trace_on_the_env_and_on_the_model(monkeypatch):
    def wall(x, u):
        return [x[0] - 0.5 + (x.dtype == float and x[0] > 0.3)]

    with monkeypatch.context() as patch:
        patch.setattr(Written, "difference", lambda *arguments: None)
        system = double_integrator(constraints=wall)
    findings = rp.audit(rp.envs.PlantEnv(system), steps=3000).findings
    assert {f.where for f in findings if "traced wrongly" in f.message} == {"env", "model"}


def test_a_closure_that_has_changed_since_is_no_wrong_trace():
    gain = 0.2
    system = double_integrator(dynamics=lambda x, u: x + gain * u)
    gain = 0.4
    env = rp.envs.PlantEnv(system, noise="none")
    env.reset(options={"state": [0, 0]})
    env.step([1.0])
    assert env.state.tolist() == [0.2, 0.2]


def test_a_casadi_function_may_have_any_output_name_and_a_limit_only_the_state():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    step = ca.Function("F", [x, u], [0.5 * x + u], ["x", "u"], ["xf"])
    system = double_integrator(dynamics=step, constraints=ca.Function("g", [x], [x[0] <= 0.5]))
    assert value(system.dynamics, [2, 4], 1).tolist() == [2, 3]
    assert value(system.constraints, [2, 4], 1) == 1.5


def test_a_variant_with_wider_bounds_is_compared_again():
    system = double_integrator(output=lambda x: np.sqrt(x[0] + 1.5) ** 2)
    with pytest.raises(rp.InvalidInputError, match="nan on numbers"):
        dataclasses.replace(system, state_bounds=([-2, -1], [2, 1]))


def test_a_step_drops_no_argument_and_the_remedy_works():
    step = rp.rk4(lambda x, u, m=1.0, w=0: [x[1], u[0] / m], 0.2)
    with pytest.raises(rp.InvalidInputError, match=r"by name, as in step\(x, u, m=m\)"):
        double_integrator(dynamics=lambda x, u, p: step(x, u, p[0]), parameters=(0.5, 1))
    system = double_integrator(dynamics=lambda x, u, p: step(x, u, m=p[0]), parameters=(0.5, 1))
    assert value(system.dynamics, [0, 0], 1, 0.5) == pytest.approx([0.04, 0.4])


def test_code_that_counts_comparisons_as_only_casadi_can_keeps_that_meaning():
    def output(x):
        return [x[0] + ((x[0] > 0) + (x[0] > -0.5)) * ((x[1] > 0) - (x[1] < 0))]

    assert value(double_integrator(output=output).output, [0.5, -1]) == -1.5
