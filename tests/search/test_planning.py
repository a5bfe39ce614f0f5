"""The planner's shortcuts, each against the long way round."""

import copy

import daqp
import numpy as np
import pytest
import scipy.optimize
from helpers import CART, QUADROTOR, Loop, spring_certificate, system_of, value
from plants import puck

import rpofsf_gym as rp
from rpofsf_gym._search.planning import solver
from rpofsf_gym._search.planning.condensing import Condenser, move_shapes


@pytest.mark.parametrize(("horizon", "free"), [(1, 1), (10, 10), (13, 8), (80, 8), (400, 38)])
def test_shapes_start_with_single_moves_and_cover_the_horizon(horizon, free):
    shapes = move_shapes(horizon, free)
    assert np.array_equal(shapes[:free], np.eye(free, shapes.shape[1]))
    assert shapes.sum(axis=1) == pytest.approx(np.ones(horizon))
    assert shapes.shape[1] <= free + np.log2(horizon) + 1


def test_a_condenser_and_its_copy_chain_the_stages():
    rng, shapes = np.random.default_rng(0), move_shapes(9, 2)
    stages, ending = np.zeros((9, 6, 5)), rng.normal(size=(3, 3))
    stages, condenser = copy.deepcopy((stages, Condenser(stages, ending, shapes)))
    stages[:], amounts = rng.normal(size=stages.shape), rng.normal(size=(shapes.shape[1], 2))
    state, expected = np.zeros(3), []
    for stage, move in zip(stages, shapes @ amounts, strict=True):
        expected.extend(stage @ np.append(state, move))
        state = expected[-3:]
    condenser.update()
    assert condenser.responses @ amounts.ravel() == pytest.approx([*expected, *ending @ state])


@pytest.mark.parametrize("env_id", [CART, QUADROTOR])
def test_the_qp_predicts_the_rollout(env_id):
    loop = Loop(rp.synthesize(system_of(env_id)))
    loop.run("random", 20)
    sqp, limits = loop.filter._planner._sqp, loop.filter._tube.model.limits
    n, qp = loop.system.n_states, sqp._qp
    sqp._proposals.write_moves(loop.filter._plan.points[1:], sqp.moves)
    sqp._roll_out.run()
    qp.linearise()
    before, responses = qp._points.copy(), qp._condense(8).responses
    amounts = 1e-5 * np.random.default_rng(0).normal(size=responses.shape[1])
    sqp.moves += (qp._to_moves[8] @ amounts).reshape(sqp.moves.shape)
    sqp._roll_out.run()
    moved = (qp._points - before) / limits.half_width
    predicted = (responses @ amounts)[:-n].reshape(len(sqp.moves), -1)
    assert predicted[:, -n:] == pytest.approx(moved[1:, :n], abs=0.02 * abs(moved).max())
    inputs = predicted[:, : loop.system.n_inputs]
    assert inputs == pytest.approx(moved[:-1, n:], abs=0.02 * abs(moved).max())


@pytest.mark.parametrize("seed", range(10))
def test_leaving_out_rows_changes_no_solution(seed):
    rng = np.random.default_rng(seed)
    upper, lower = rng.uniform(0.05, 3, 300), -rng.uniform(0.05, 3, 300)
    qp = solver.Qp(np.eye(8), rng.normal(size=8), rng.normal(size=(300, 8)), upper, lower)
    whole, usual = solver.solve(qp, None), np.arange(300) < 5
    for start in (None, whole.multipliers):
        found = solver.solve_by_likely_rows(qp, start, usual)
        for ours, theirs in zip(found, whole, strict=True):
            assert ours == pytest.approx(theirs, abs=1e-5)


def test_leaning_on_a_wall_needs_no_solver(monkeypatch):
    loop = Loop(spring_certificate(), "uniform", action_dtype=np.float32)
    loop.run("wall", 20)
    calls, solve = [], daqp.solve
    monkeypatch.setattr(daqp, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    decisions = [loop.step([3.0]) for _ in range(100)]
    assert sum(decision.intervened for decision in decisions) > 90
    assert len(calls) <= 5
    assert loop.state[0] > 0.8


@pytest.mark.parametrize("make", [puck, lambda: system_of(QUADROTOR)])
def test_a_projection_is_the_closest_action_that_keeps_the_next_state(make):
    loop, rng, found = Loop(rp.synthesize(make())), np.random.default_rng(0), 0
    planner, system = loop.filter._planner, loop.system
    (low, high), (least, most) = system.state_bounds, system.input_bounds
    for _ in range(150):
        loop.run("bang-bang", 3)
        target, state = rng.uniform(1.2 * least, 1.2 * most), loop.filter.estimate
        planner.checker.sizer.expect()
        action = planner._projection(loop.filter._actions.request(target))
        if action is None:
            continue
        margin = planner.checker.sizer.expected[:-1].reshape(planner.checker.horizon + 1, -1)
        bounds = low + margin[1, : len(low)], high - margin[1, : len(low)]
        broken = np.argmin(abs(value(system.dynamics, state, action) - bounds).min(axis=0))
        best = scipy.optimize.minimize(
            lambda u, target=target: np.sum((u - target) ** 2),
            action,
            method="SLSQP",
            constraints=scipy.optimize.NonlinearConstraint(
                lambda u, x=state, row=broken: value(system.dynamics, x, u)[row],
                bounds[0][broken],
                bounds[1][broken],
            ),
        )
        assert action == pytest.approx(best.x, abs=2e-3 * (most - least).max())
        found += 1
    assert found >= 3
