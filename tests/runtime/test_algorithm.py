"""Each branch of the paper's Algorithm 1, and solvers that misbehave."""

import daqp
import numpy as np
import pytest
from helpers import (
    CART,
    METHODS,
    QUADROTOR,
    SPRING,
    Loop,
    break_planner,
    spring_certificate,
    system_of,
)

import rpofsf_gym as rp
from rpofsf_gym._search import ipopt as _ipopt
from rpofsf_gym._search.planning.projection import Projection
from rpofsf_gym._trusted.checker import Checker

PLANTS = [*((SPRING, method) for method in METHODS), (CART, "auto"), (QUADROTOR, "auto")]


def tiers(decisions):
    return [decision.tier for decision in decisions]


@pytest.mark.parametrize(("env_id", "method"), PLANTS)
def test_the_stored_plan_then_the_terminal_law_serve_when_all_else_fails(
    monkeypatch, env_id, method
):
    certificate = rp.synthesize(system_of(env_id), method=method)
    loop, horizon = Loop(certificate, "hiding", action_dtype=np.float32), certificate.horizon
    assert loop.run("wall", 25)[-1].backup_steps == 0
    break_planner(monkeypatch, loop.filter)
    decisions = loop.run("wall", 3 * horizon)
    assert tiers(decisions) == ["stored"] * (horizon - 1) + ["terminal"] * (2 * horizon + 1)
    assert [decision.backup_steps for decision in decisions] == list(range(1, 3 * horizon + 1))
    monkeypatch.undo()
    assert loop.run("wall", 1)[0].backup_steps == 0


@pytest.mark.parametrize("method", METHODS)
def test_the_horizon_shrinks_when_the_full_one_fails(monkeypatch, method):
    certificate = spring_certificate(method)
    loop, horizon = Loop(certificate), certificate.horizon
    loop.run("wall", 10)
    planner = loop.filter._planner
    monkeypatch.setattr(planner, "plan", lambda *arguments: planner.checker.sizer.expect())
    decisions = loop.run("wall", horizon + 10)
    assert tiers(decisions)[: horizon // 2] == ["shrunk"] * (horizon // 2)
    assert [decision.backup_steps for decision in decisions] == list(range(1, horizon + 11))
    assert decisions[-1].tier == "terminal"
    assert loop.states[10 + horizon // 3][0] > 0.6


@pytest.mark.parametrize("method", METHODS)
def test_the_nlp_serves_when_the_qp_fails(monkeypatch, method):
    loop = Loop(spring_certificate(method))
    assert set(tiers(loop.run("random", 60))) == {"rollout", "sqp"}
    monkeypatch.setattr(Projection, "__call__", lambda *arguments: None)
    monkeypatch.setattr(daqp, "solve", lambda *a, **k: (np.zeros(1), 0.0, -1, {}))
    assert tiers(loop.run("wall", 15)).count("nlp") >= 10
    assert loop.state[0] > 0.6


def raises(size, rng):
    raise RuntimeError("the solver broke")


MISDEEDS = {
    "raises": raises,
    "NaN": lambda size, rng: np.full(size, np.nan),
    "false success": lambda size, rng: rng.normal(size=size),
    "huge": lambda size, rng: np.full(size, 1e200),
}


@pytest.mark.parametrize("misdeed", MISDEEDS)
@pytest.mark.parametrize("method", METHODS)
def test_misbehaving_solvers_do_no_harm_and_the_next_step_recovers(monkeypatch, method, misdeed):
    rng, answer = np.random.default_rng(0), MISDEEDS[misdeed]

    def fake_qp(hessian, gradient, rows, *bounds, **options):
        return answer(len(gradient), rng), 0.0, 1, {"lam": np.zeros(len(rows))}

    def fake_nlpsol(name, solver, problem, options):
        return lambda **arguments: {"x": answer(problem["x"].numel(), rng)}

    certificate = spring_certificate(method)
    loop = Loop(certificate, "hiding")
    loop.run("wall", 10)
    monkeypatch.setattr(Projection, "__call__", lambda *arguments: np.array([6.0]))
    monkeypatch.setattr(daqp, "solve", fake_qp)
    monkeypatch.setattr(_ipopt.ca, "nlpsol", fake_nlpsol)
    assert "stored" in tiers(loop.run("wall", 3 * certificate.horizon))
    monkeypatch.undo()
    assert loop.run("wall", 1)[0].backup_steps == 0


def test_nothing_is_certified_that_the_checker_did_not_accept(monkeypatch):
    safety_filter = rp.SafetyFilter(spring_certificate())
    monkeypatch.setattr(Checker, "check", lambda *arguments: None)
    with pytest.raises(rp.UncertifiableStartError):
        safety_filter.reset([0.0])
    assert not safety_filter.certified


@pytest.mark.parametrize("method", METHODS)
def test_the_checker_rejects_nan_and_unsafe_plans(method):
    checker = Loop(spring_certificate(method), start=[0.7, 0.0]).filter._planner.checker
    for first, accepted in [(0.0, True), (np.nan, False), (6.0, False), (-6.001, False)]:
        checker.moves.fill(0.0)
        checker.moves[0] = first
        assert (checker.check() is not None) == accepted


@pytest.mark.parametrize("cap", [{"max_solves": 0}, {"max_solves": 1}, {"time_limit": 1e-9}])
def test_a_cap_bounds_the_work_and_stays_certified(monkeypatch, cap):
    loop, solves, solve = Loop(rp.synthesize(system_of(CART)), **cap), [], daqp.solve
    monkeypatch.setattr(daqp, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    monkeypatch.setattr(_ipopt.Ipopt, "solve", lambda *a, **k: pytest.fail("the NLP ran"))
    seen = set()
    for _ in range(150):
        solves.clear()
        seen.add(loop.run("wall", 1)[0].tier)
        assert len(solves) <= cap.get("max_solves", 0)
    assert "stored" in seen


def test_a_cap_on_solves_is_reproducible():
    first, second = (Loop(rp.synthesize(system_of(CART)), max_solves=2) for _ in range(2))
    first.run("bang-bang", 100), second.run("bang-bang", 100)
    assert np.array_equal(first.states, second.states)
