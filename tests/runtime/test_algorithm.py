"""Each branch of the paper's Algorithm 1, and solvers that misbehave."""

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
    stored_plan,
    system_of,
)

import rpofsf_gym as rp
from rpofsf_gym._native import machine_code
from rpofsf_gym._search import ipopt
from rpofsf_gym._search.planning import planner as planning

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
    steps = stored_plan(loop.filter).steps
    break_planner(monkeypatch, loop.filter)
    decisions = loop.run("wall", 3 * horizon)
    assert tiers(decisions) == ["stored"] * (steps - 1) + ["terminal"] * (3 * horizon - steps + 1)
    assert [decision.backup_steps for decision in decisions] == list(range(1, 3 * horizon + 1))
    monkeypatch.undo()
    assert loop.run("wall", 1)[0].backup_steps == 0


def without_qps(monkeypatch, loop):
    monkeypatch.setattr(loop.filter._loop, "solves", 0)


def test_the_papers_horizon_shrinks_when_the_full_one_fails(monkeypatch):
    certificate = spring_certificate("lyapunov")
    loop, horizon = Loop(certificate), certificate.horizon
    loop.run("wall", 10)
    without_qps(monkeypatch, loop)
    solve = loop.filter._loop.nlp.solve
    monkeypatch.setattr(loop.filter._loop.nlp, "solve", lambda u, n: n < horizon and solve(u, n))
    decisions = loop.run("wall", horizon // 2)
    assert tiers(decisions) == ["shrunk"] * (horizon // 2)
    assert [decision.backup_steps for decision in decisions] == list(range(1, horizon // 2 + 1))
    assert loop.states[10 + horizon // 3][0] > 0.6


def test_the_papers_nlp_serves_when_the_qps_fail(monkeypatch):
    loop = Loop(spring_certificate("lyapunov"))
    assert set(tiers(loop.run("random", 60))) == {"rollout", "sqp"}
    without_qps(monkeypatch, loop)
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
def test_a_misbehaving_nlp_does_no_harm_and_the_next_step_recovers(monkeypatch, misdeed):
    rng, answer = np.random.default_rng(0), MISDEEDS[misdeed]

    def fake_nlpsol(name, solver, problem, options):
        return lambda **arguments: {"x": answer(problem["x"].numel(), rng)}

    loop = Loop(spring_certificate("lyapunov"), "hiding")
    loop.run("wall", 10)
    without_qps(monkeypatch, loop)
    monkeypatch.setattr(ipopt.ca, "nlpsol", fake_nlpsol)
    assert "stored" in tiers(loop.run("wall", 30))
    monkeypatch.undo()
    assert loop.run("wall", 1)[0].backup_steps == 0


@pytest.mark.parametrize("junk", [0.0, np.nan, 1e200, -1.0])
@pytest.mark.parametrize("method", METHODS)
def test_a_planner_whose_data_are_wrong_does_no_harm(monkeypatch, method, junk):
    loop = Loop(spring_certificate(method), "hiding", max_solves=16)
    loop.run("wall", 10)
    inner, rng = loop.filter._loop, np.random.default_rng(0)
    qp, guesses = inner.planner.sqp.problem.qp, inner.planner.proposer.guesses
    monkeypatch.setattr(qp, "per_width", junk * qp.per_width)
    monkeypatch.setattr(guesses, "least", 0 * guesses.least)
    decisions = []
    for _ in range(40):
        inner.checker.proposal.offset[:] = 0.01 * rng.normal(size=2)
        decisions += loop.run("wall", 1)
    assert any(decision.intervened for decision in decisions)


def test_nothing_is_certified_that_the_checker_did_not_accept(monkeypatch):
    loop = Loop(spring_certificate())
    loop.run("random", 5)
    checker = loop.filter._loop.checker
    # No plan has so low a level, so the checker now refuses all, whatever the planner thinks.
    monkeypatch.setattr(checker.model, "highest_level", -1.0)
    assert all(decision.backup_steps > 0 for decision in loop.run("random", 20))
    with pytest.raises(rp.UncertifiableStartError):
        loop.filter.reset([0.0])
    assert not loop.filter.certified


@pytest.mark.parametrize("cap", [0, 1, 3, None])
def test_the_qps_of_a_step_are_capped(monkeypatch, cap):
    loop, solves = Loop(rp.synthesize(system_of(CART)), max_solves=cap), []
    # The search runs as plain Python here, with a solver that never finishes.
    inner, decide = loop.filter._loop, planning.search
    monkeypatch.setattr(planning, "iterate", lambda *arguments: solves.append(1) or True)
    monkeypatch.setattr(planning, "try_law", lambda *arguments: False)
    monkeypatch.setattr(planning, "set_reference", machine_code(planning.set_reference))
    monkeypatch.setattr(inner.planner, "_search", decide)
    monkeypatch.setattr(inner, "_decide", lambda: False)
    for _ in range(20):
        solves.clear()
        assert loop.run("wall", 1)[0].tier in ("stored", "terminal")
        assert len(solves) == (16 if cap is None else cap)


@pytest.mark.parametrize("cap", [{"max_solves": 0}, {"time_limit": 1e-9}])
def test_without_time_for_a_qp_the_stored_plan_serves(cap):
    decisions = Loop(rp.synthesize(system_of(CART)), **cap).run("wall", 150)
    assert {"rollout", "stored"} <= set(tiers(decisions)) <= {"rollout", "stored", "terminal"}


def test_a_time_limit_that_is_never_reached_changes_nothing():
    timed, plain = (Loop(rp.synthesize(system_of(CART)), time_limit=t) for t in (1e3, None))
    timed.run("bang-bang", 100), plain.run("bang-bang", 100)
    assert np.array_equal(timed.states, plain.states)


def test_a_cap_on_solves_is_reproducible():
    first, second = (Loop(rp.synthesize(system_of(CART)), max_solves=2) for _ in range(2))
    first.run("bang-bang", 100), second.run("bang-bang", 100)
    assert np.array_equal(first.states, second.states)


@pytest.mark.parametrize("cap", [{}, {"time_limit": 10.0}])
def test_a_planner_that_claims_a_plan_it_never_had_checked_is_not_believed(monkeypatch, cap):
    loop = Loop(spring_certificate(), **cap)
    loop.run("wall", 5)
    inner = loop.filter._loop
    monkeypatch.setattr(inner, "_decide", lambda: False)
    monkeypatch.setattr(inner, "has_searched", False)
    monkeypatch.setattr(inner.planner, "plan", lambda *arguments: planning.ROLLOUT)
    monkeypatch.setattr(inner.planner, "plan_any", lambda *arguments: True)
    monkeypatch.setattr(inner.planner.proposer, "lowest", np.array([5.0]))
    assert set(tiers(loop.run("wall", 60))) == {"stored", "terminal"}
    with pytest.raises(rp.UncertifiableStartError):
        loop.filter.reset([0.0])
