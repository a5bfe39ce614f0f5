"""Models and arguments in the forms that users have them."""

import casadi as ca
import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.signal
import scipy.special
import sympy
from helpers import Loop, value
from numpy import zeros
from plants import double_integrator

import rpofsf_gym as rp

A, B, C = np.array([[1, 0.2], [-0.1, 0.9]]), np.array([[0.02], [0.2]]), np.array([[1.0, 0]])


def unpacking(x, u):
    p, v = x
    (force,) = u
    return p + 0.2 * v, v + 0.2 * force - 0.1 * np.sin(p)


def in_place(x, u):
    following = x.copy()
    following[1] += 0.2 * u[0]
    following[0] += 0.2 * following[1]
    following *= 0.99
    return following


def filling(x, u):
    following = np.zeros_like(x)
    for k in range(len(x)):
        following[k] = A[k] @ x + B[k, 0] * u.item()
    return following


def filling_floats(x, u):
    following = np.zeros(2)
    following[0], following[1] = x[1], u[0]
    return following


def add_friction(rates, x):
    rates += 0.02 * x


def through_a_helper(x, u):
    rates = zeros(2, dtype=np.float64)
    add_friction(rates, x)
    return rates + u


def with_out(x, u):
    np.maximum(x, -0.6, out=x)
    np.multiply(x, 2, out=x, where=x > 0)
    x[x > 1] = 1
    return x + u


def filling_a_matrix(x, u):
    mass = np.eye(2)
    mass[0, 0] += x[1] ** 2
    np.add.at(mass, ([1, 1], [0, 0]), x)
    return np.linalg.inv(mass) @ np.array([x[1], u[0]], dtype=float)


def with_a_table(x, u):
    position, speed = x
    return [np.interp(position, [-0.5, 0, 0.2, 0.7], [1, -1, 0.5, 0.6]), speed + u[0]]


def with_a_guard(x, u):
    if np.isnan(x).any() or not np.isscalar(u[0]):
        raise ValueError(x)
    return x + u


def with_a_mass_matrix(x, u):
    mass = np.array([[2 + np.cos(x[0]), 0.1], [0.1, 1]])
    forces = np.hstack([x[1:], u])
    return x + 0.1 * np.linalg.solve(mass, forces)


def from_sympy(expressions):
    x, u = sympy.symbols("x0:2"), sympy.symbols("u0:1")
    return sympy.lambdify([x, u], expressions(x, u))


NUMPY = {
    "unpacking": unpacking,
    "in place": in_place,
    "filling": filling,
    "filling floats": filling_floats,
    "through a helper": through_a_helper,
    "out": with_out,
    "filling a matrix": filling_a_matrix,
    "a table": with_a_table,
    "a guard": with_a_guard,
    "lists": lambda x, u: [np.max([x[0], u[0], 0]), np.linalg.norm([x[1], 1.0])],
    "an array of scalars": lambda x, u: np.clip(np.array([x[1], u[0]]), -0.5, 0.5),
    "a cast": lambda x, u: np.asarray(x, dtype=float) * np.sum(x > 0) + u,
    "NumPy inside CasADi": lambda x, u: ca.sin(np.sum(A * x, axis=1)),
    "solve": with_a_mass_matrix,
    "dot": lambda x, u: A.dot(x) + B.dot(u),
    "a row": lambda x, u: [np.array([1, 0.2]) @ x, x @ A[1] + u[0]],
    "flatten": lambda x, u: (A @ x.reshape(-1, 1) + B * u).flatten(),
    "hstack": lambda x, u: np.hstack([A, B]) @ np.hstack([x, u]),
    "hstack, indexed": lambda x, u: np.hstack([x, 2 * x])[1:3] + u[0],
    "broadcasting": lambda x, u: np.sum(A * x, axis=1) + u[0],
    "clip and where": lambda x, u: (
        np.where(x > 0, x, 0.5 * x) + np.clip(u, -1, 1).sum() + 0 * len(x)
    ),
    "norm": lambda x, u: (
        np.asarray(x) - 0.1 * np.linalg.norm(x) * x + np.maximum(u, 0)[0] * B[:, 0]
    ),
    "SciPy's expit": lambda x, u: scipy.special.expit(x) + u,
    "astype": lambda x, u: np.r_[x[1:].astype(np.float64), np.tanh(u) + np.abs(x).max()],
    "a NumPy scalar first": lambda x, u: [np.float64(2) * v + np.arctan2(u[0], 3) for v in x],
    "a SymPy matrix": from_sympy(
        lambda x, u: sympy.Matrix([x[0] + x[1] / 5, sympy.sin(x[0]) + u[0]])
    ),
    "SymPy's Max": from_sympy(lambda x, u: [sympy.Max(x[0], x[1]), sympy.Abs(x[1]) + u[0] ** 2]),
    "SymPy's Piecewise": from_sympy(
        lambda x, u: [sympy.Piecewise((x[0], x[0] > 0), (0, True)), u[0]]
    ),
}


@pytest.mark.parametrize("name", NUMPY)
def test_a_numpy_model_is_traced_as_numpy_computes_it(name):
    function, rng = NUMPY[name], np.random.default_rng(0)
    traced, stepped = (
        double_integrator(dynamics=f).dynamics for f in (function, rp.rk4(function, 1e-7))
    )
    for x, u in zip(rng.uniform(-1, 1, (5, 2)), rng.uniform(-2, 2, (5, 1)), strict=True):
        expected = np.array(function(x.copy(), u), float).ravel()
        assert value(traced, x, u) == pytest.approx(expected, rel=1e-12)
        assert (value(stepped, x, u) - x) / 1e-7 == pytest.approx(expected, abs=1e-5)


def test_a_numpy_model_may_call_a_step_and_take_parameters():
    def ode(x, u, p):
        (mass,), (_, speed) = p, x
        return np.array([speed, u[0] / mass])

    step = rp.rk4(ode, 0.2)
    system = double_integrator(
        dynamics=lambda x, u, p: step(x.copy(), u, p).copy(),
        output=lambda x: C.dot(x),
        parameters=([0.9], [1.1]),
    )
    assert value(system.dynamics, [0, 1], 1, 0.5) == pytest.approx([0.24, 1.4])
    assert value(step, [0, 1], [1], [0.5]) == pytest.approx([0.24, 1.4])


def test_casadi_code_keeps_casadi_s_rules_and_is_told_where_numpy_s_differ():
    with pytest.warns(UserWarning, match="make each matrix in it a casadi.DM"):
        system = double_integrator(dynamics=lambda x, u: ca.sum2(A * x) + u[0])
    assert value(system.dynamics, [1, 2], 0) == pytest.approx([1.2, 1.6])
    system = double_integrator(dynamics=lambda x, u: ca.sum2(ca.DM(A) * x) + u[0])
    assert value(system.dynamics, [1, 2], 0) == pytest.approx([1.2, 1.6])


def test_an_array_from_outside_is_pointed_to_what_works():
    following = np.zeros(2)

    def into_a_buffer(x, u):
        following[:] = A.dot(x)
        return following

    with pytest.raises(rp.InvalidInputError, match=r"(?s)following\[:\].*make it inside"):
        double_integrator(dynamics=into_a_buffer)


@pytest.mark.parametrize("plugin", ["cvodes", "collocation"])
def test_an_integrator_is_pointed_to_rk4(plugin):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    flow = ca.integrator("F", plugin, {"x": x, "p": u, "ode": ca.vertcat(x[1], u)}, 0, 0.2)
    for dynamics in (flow, lambda x, u: flow(x0=x, p=u)["xf"]):
        with pytest.raises(rp.InvalidInputError, match=r"rk4\(ode, dt\)"):
            double_integrator(dynamics=dynamics)


@pytest.mark.parametrize(
    "kind", [control.ss, lambda *parts: scipy.signal.StateSpace(*parts[:4], dt=parts[4])]
)
def test_a_state_space_gives_the_dynamics_and_the_output(kind):
    system = double_integrator(dynamics=kind(A, B, C, 0, 0.2), output=None)
    assert value(system.dynamics, [1, 2], 3) == pytest.approx(A @ [1, 2] + 3 * B[:, 0])
    assert value(system.output, [1, 2]) == 1
    Loop(rp.synthesize(system)).run("bang-bang", 40)


def test_each_remedy_for_a_state_space_works():
    flowing, through = control.ss([[0, 1], [0, 0]], [[0], [1]], C, 0), control.ss(A, B, C, 1, 0.2)
    with pytest.raises(rp.InvalidInputError, match=r"sample\(dt\), or pass rk4"):
        double_integrator(dynamics=flowing)
    for dynamics in (flowing.sample(0.2), rp.rk4(flowing, 0.2)):
        system = double_integrator(dynamics=dynamics, output=flowing)
        assert value(system.dynamics, [0, 1], 1) == pytest.approx([0.22, 1.2])
    assert value(double_integrator(dynamics=through, output=None).output, [1, 2], 3) == 4
    assert double_integrator(dynamics=through, output=lambda x: C @ x).n_outputs == 1


@pytest.mark.parametrize(
    "written",
    [
        lambda x, u: [x[0] <= 0.5],
        lambda x, u: [x[0] < 0.5, x[1] - 5],
        lambda x, u: 0.5 >= x[0],  # noqa: SIM300
        lambda x, u: x <= np.array([0.5, 3]),
        lambda x, u: [ca.logic_and(x[0] >= -2, ca.logic_not(x[0] > 0.5))],
        lambda x, u: [(x[0] <= 0.5) | (x[0] >= 3) for _ in x],
        lambda x, u: [np.all(x.copy() <= [0.5, 3])],
        lambda x, u: np.all(np.abs(x) <= 0.5),
        lambda x: ~np.any(x > [0.5, 3]),
        lambda x: np.array([x[0] <= 0.5, x[1] <= 3], dtype=bool),
        lambda x: np.isclose(x[0], 0, atol=0.5),
        from_sympy(lambda x, u: [sympy.And(x[0] <= 0.5, sympy.Or(x[1] < 3, x[0] < 0))]),
        lambda x, u: (x[0] <= 0.5) * (x[1] <= 3),
        lambda x, u: np.where(x[0] > 0.3, x[0] <= 0.5, x[1] <= 0.8),
        lambda x, u: ca.if_else(x[0] > 0.3, x[0] <= 0.5, x[1] <= 0.8),
        lambda x, u: np.sum(np.array([[1, 0], [0.2, -1]]) * x, axis=1) <= [0.5, 3],
    ],
)
def test_a_comparison_means_what_it_says(written):
    loop = Loop(rp.synthesize(double_integrator(constraints=written)))
    loop.run("wall", 40)
    assert 0.45 < np.array(loop.states)[:, 0].max() <= 0.5


def test_an_equality_is_refused_and_a_band_works():
    with pytest.raises(rp.InvalidInputError, match="write a band"):
        double_integrator(constraints=lambda x, u: [x[0] == 0])
    band = double_integrator(constraints=lambda x, u: [ca.fabs(x[0]) <= 0.6])
    assert value(band.constraints, [-0.7, 0], 0) == pytest.approx(0.1)


PLAIN = {
    "state_bounds": ([-1, -1], [1, 1]),
    "input_bounds": ([-2], [2]),
    "process_noise": [0.25, 0.25],
    "measurement_noise": [0.5],
    "initial_state": ([0.5, 0], [0.5, 0]),
}


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("process_noise", 0.25),
        ("process_noise", np.float32(0.25)),
        ("process_noise", (-0.25, 0.25)),
        ("process_noise", ca.DM([0.25, 0.25])),
        ("process_noise", [[0.25, 0.25]]),
        ("process_noise", gym.spaces.Box(-0.25, 0.25, (2,))),
        ("state_bounds", [(-1, 1), (-1, 1)]),
        ("state_bounds", [(-1, -1), (1, 1)]),
        ("input_bounds", [(-2, 2)]),
        ("measurement_noise", ca.DM(0.5)),
        ("state_bounds", gym.spaces.Box(-1, 1, (2,))),
        ("state_bounds", (-np.ones((2, 1)), ca.DM([1, 1]))),
        ("state_bounds", (-1, [1, 1])),
        ("input_bounds", gym.spaces.Box(-2, 2, (1,))),
        ("initial_state", [0.5, 0]),
        ("initial_state", (0.5, 0)),
        ("initial_state", ca.DM([0.5, 0])),
        ("initial_state", np.array([[0.5], [0]])),
    ],
)
def test_an_argument_may_take_its_usual_forms(name, written):
    assert double_integrator(**PLAIN | {name: written}) == double_integrator(**PLAIN)


def test_a_numpy_column_of_noise_stays_a_matrix():
    assert double_integrator(process_noise=B).process_noise.shape == (2, 1)


def test_a_start_that_may_be_a_point_or_bounds_is_ambiguous_and_both_remedies_work():
    with pytest.raises(rp.InvalidInputError, match="ambiguous"):
        double_integrator(initial_state=(-0.1, 0.1))
    assert double_integrator(initial_state=[-0.1, 0.1]).initial_state[0].tolist() == [-0.1, 0.1]
    box = double_integrator(initial_state=([-0.1, -0.1], [0.1, 0.1])).initial_state
    assert box[0].tolist() == [-0.1, -0.1]


@pytest.mark.parametrize(
    ("written", "reading", "box"),
    [((0.0, 0.2), "bounds", [[0, 0], [0.2, 0.2]]), ((0.0, 1.5), "the point", [[0, 1.5]] * 2)],
)
def test_a_start_that_may_be_either_says_how_it_is_read(written, reading, box):
    with pytest.warns(UserWarning, match=f"ambiguous.*read as {reading}"):
        system = double_integrator(initial_state=written, state_bounds=([-1, -2], [1, 2]))
    assert np.array_equal(system.initial_state, box)


def test_two_pairs_that_may_be_read_either_way_are_ambiguous_and_both_remedies_work():
    with pytest.raises(rp.InvalidInputError, match=r"ambiguous.*\(\[0.0, 0.2\], \[0.1, 0.3\]\)"):
        double_integrator(initial_state=[(0.0, 0.1), (0.2, 0.3)])
    for remedy in ([0.0, 0.2], [0.1, 0.3]), ([0.0, 0.1], [0.2, 0.3]):
        assert np.array_equal(double_integrator(initial_state=remedy).initial_state, remedy)


@pytest.mark.parametrize(
    "noise", [[(-0.1, 0.1), (-0.1, 0.3)], np.array([[-0.1, 0.1], [-0.2, 0.2]])]
)
def test_noise_that_may_be_ranges_or_a_matrix_covers_both_and_both_remedies_work(noise):
    with pytest.warns(UserWarning, match="the box that holds both"):
        assert double_integrator(process_noise=noise).process_noise.tolist() == [0.2, 0.4]
    for remedy in np.abs(noise).max(axis=1), np.abs(noise):
        assert np.array_equal(
            double_integrator(process_noise=remedy.tolist()).process_noise, remedy
        )
