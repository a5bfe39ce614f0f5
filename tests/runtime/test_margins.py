"""Closed loops that leave the proofs no room to be wrong in."""

import casadi as ca
import numpy as np
import pytest
from by_hand import scalar
from helpers import Loop, break_planner, slow, stored_plan, value

import rpofsf_gym as rp


class Held(Loop):
    """Each noise stays on one corner."""

    def draw(self, noise, toward):
        return noise * self.noise[noise is self.system.measurement_noise]


def curved():
    return scalar(
        dynamics=lambda x, u: x + 0.1 * u + 0.02 * ca.sin(3 * x),
        output=lambda x: x + 0.15 * x**3,
        process_noise=[0.004],
        measurement_noise=[0.03],
    )


CORNERS = [(1, -1), (-1, 1)]


def share_used(loop):
    """Of the margin that the stored plan proved for the present state."""
    plan, age = stored_plan(loop.filter), loop.filter._loop.checker.age
    share = 0.0
    if age <= plan.steps:
        share = abs(loop.state[0] - plan.points[age, 0]) / plan.margins[age, 0]
    assert share <= 1
    return share


@pytest.mark.parametrize("max_solves", [0, 1])
def test_an_agent_uses_over_99_percent_of_the_margins(max_solves):
    certificate, shares = rp.synthesize(curved(), method="local"), []
    for corner in CORNERS:
        loop = Held(certificate, corner, max_solves=max_solves)
        for action in np.repeat([1.0, -1.0, 1.0], 40):
            assert loop.step([action]).certified
            shares.append(share_used(loop))
        # With no QP an action passes whole or not at all, and it moves the state by 0.1.
        assert loop.reach() > (0.95 if max_solves else 0.85)
    assert max(shares) > 0.99


def test_the_stored_plan_uses_over_99_percent_of_its_margins(monkeypatch):
    shares = []
    for corner in CORNERS:
        loop = Held(rp.synthesize(curved(), method="local"), corner)
        for _ in range(60):
            loop.step([1.0])
        break_planner(monkeypatch, loop.filter)
        for _ in range(40):
            assert loop.step([1.0]).certified
            shares.append(share_used(loop))
    assert max(shares) > 0.99


@pytest.mark.parametrize("estimator", ["luenberger", slow("mhe")])
def test_an_estimate_that_crosses_a_bound_keeps_the_guarantee(estimator):
    system = scalar(
        dynamics=lambda x, u: 1.05 * x + 0.1 * u, process_noise=[0.005], measurement_noise=[0.05]
    )
    certificate = rp.synthesize(system, method="reachable")
    for seed in range(6):
        loop = (Loop if seed else Held)(
            certificate, "vertex" if seed else (1, 1), seed, estimator=estimator
        )
        loop.run("wall", 150)
        assert loop.reach() > 0.85


@pytest.mark.parametrize(
    "limit",
    [lambda x, u: [ca.atan(-x[1] / x[0]) - 1.565], lambda x, u: [ca.tanh(-ca.log(x[0])) - 1.1]],
    ids=["pole", "logarithm"],
)
def test_no_step_lands_near_a_place_where_a_constraint_is_undefined(limit):
    system = scalar(
        dynamics=lambda x, u: [x[0] + 0.1 * u[0], 0.9 * x[1] + 0.1],
        state_bounds=([-1, 0], [1, 2]),
        process_noise=[1e-3, 1e-3],
        measurement_noise=[2e-3, 2e-3],
        initial_state=([0.4, 0.9], [0.5, 1.1]),
        constraints=limit,
    )
    loop = Loop(rp.synthesize(system), start=[0.098, 1.0])
    assert loop.step([-1.0]).intervened
    for _ in range(50):
        assert value(system.constraints, loop.state, 0) <= 0
        assert loop.step([-10 * loop.state[0] - 0.02]).certified


def test_a_nested_jump_is_refused_in_the_dynamics_and_kept_as_a_constraint():
    def jump(x):
        side = ca.if_else(x > 0.6, 1, -1)
        return ca.if_else(side > 0, 0.3 * side**2, 0)

    with pytest.raises(rp.SynthesisError, match="jump"):
        rp.synthesize(scalar(dynamics=lambda x, u: x + 0.1 * u + jump(x)), method="reachable")
    walled = scalar(dynamics=lambda x, u: x + 0.1 * u, constraints=lambda x, u: [jump(x) - 0.1])
    loop = Loop(rp.synthesize(walled))
    loop.run("wall", 100)
    assert 0.5 < np.max(loop.states) <= 0.6
