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
        expected = np.ravel(function(x.copy(), u)).astype(float)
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


def test_casadi_s_own_rules_stay_for_a_function_that_uses_casadi():
    system = double_integrator(dynamics=lambda x, u: ca.sum2(A * x) + u[0])
    assert value(system.dynamics, [1, 2], 0) == pytest.approx([1.2, 1.6])


def test_filling_floats_is_pointed_to_what_works():
    def into_zeros(x, u):
        following = np.zeros(2)
        following[:] = A.dot(x)
        return following

    with pytest.raises(rp.InvalidInputError, match=r"(?s)following\[:\].*np.zeros_like\(x\)"):
        double_integrator(dynamics=into_zeros)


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
    with pytest.raises(rp.InvalidInputError, match="D = 0"):
        double_integrator(dynamics=through, output=None)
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
