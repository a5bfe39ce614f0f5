import numpy as np
import pytest
from helpers import (
    CART,
    METHODS,
    Loop,
    break_planner,
    fresh_cache,
    python,
    spring_certificate,
    system_of,
    wrapped,
)

import rpofsf_gym as rp

BAD_ACTIONS = [
    np.nan,
    [np.inf],
    np.array([np.nan], np.float32),
    [1, 2],
    [[1, 2]],
    [],
    "1",
    None,
    1j,
]


@pytest.mark.parametrize("enforce", [True, False])
@pytest.mark.parametrize("action", BAD_ACTIONS, ids=repr)
def test_a_bad_action_raises_and_changes_nothing(action, enforce):
    env, twin = wrapped(enforce=enforce), wrapped(enforce=enforce)
    env.reset(seed=0), twin.reset(seed=0)
    for _ in range(4):
        with pytest.raises(ValueError, match="action: expected"):
            env.step(action)
        assert np.array_equal(env.step([6.0])[0], twin.step([6.0])[0])


@pytest.mark.parametrize("size", [7.0, 1e9, 1e39, 1.7e308])
@pytest.mark.parametrize("method", METHODS)
def test_a_huge_action_is_projected(method, size):
    env, twin = wrapped(method=method, penalty=0.1), wrapped(method=method)
    env.reset(seed=0), twin.reset(seed=0)
    for _ in range(6):
        info, usual = env.step([size])[-1], twin.step([6.0])[-1]
        assert info["certified"] and info["intervened"]
        assert info["applied_action"] == pytest.approx(usual["applied_action"], abs=0.1)


def read_only(value):
    array = np.array([value], np.float32)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [int, float, np.float32, lambda v: [v], lambda v: (v,), np.array, read_only]
    + [lambda v, t=t: np.array([v, 0], t)[::2] for t in (int, np.float16, ">f4", np.float32)],
)
def test_any_form_of_an_action_works_and_is_not_modified(form):
    env, twin = wrapped(), wrapped()
    env.reset(seed=0), twin.reset(seed=0)
    for _ in range(5):
        action = form(5)
        observation, *_, info = env.step(action)
        assert np.array_equal(observation, twin.step(np.array([5.0]))[0])
        assert np.array_equal(action, form(5))
        assert not np.shares_memory(action, info["applied_action"])


@pytest.mark.parametrize("estimator", ["set", "luenberger", "mhe"])
@pytest.mark.parametrize("method", METHODS)
def test_dropouts_are_safe_while_certified(method, estimator):
    loop = Loop(spring_certificate(method), "hiding", estimator=estimator)
    rng = np.random.default_rng(0)
    certified = [loop.step([6.0], dropout=rng.random() < 0.2).certified for _ in range(120)]
    assert np.mean(certified) > 0.9
    assert loop.reach().max() <= 1


def test_a_long_dropout_ends_the_guarantee():
    loop = Loop(rp.synthesize(system_of(CART)), "uniform")
    loop.run("random", 10)
    certified = [loop.step([0.0], dropout=True).certified for _ in range(25)]
    assert certified[1] and not certified[-1]
    assert loop.filter.fault is not None


def test_one_missing_output_is_a_dropout_of_that_output_only():
    loop = Loop(rp.synthesize(system_of(CART)), "uniform")
    loop.run("random", 10)
    assert all(loop.step([0.0], dropout=[True, False]).certified for _ in range(6))
    low, high = loop.filter.state_enclosure
    assert (high - low)[2] <= 0.00201 < 0.004 < (high - low)[0]


@pytest.mark.parametrize("method", METHODS)
def test_the_stored_plan_does_not_certify_past_a_dropout(monkeypatch, method):
    loop = Loop(spring_certificate(method))
    loop.run("random", 10)
    break_planner(monkeypatch, loop.filter)
    assert loop.step([0.0], dropout=True).certified
    assert not any(loop.step([6.0]).certified for _ in range(3))
    monkeypatch.undo()
    loop.step([0.0])
    assert loop.step([0.0]).certified


def test_a_misshapen_measurement_changes_nothing():
    safety_filter = rp.SafetyFilter(spring_certificate())
    safety_filter.reset([0.0])
    safety_filter.certify([0.0])
    with pytest.raises(ValueError, match=r"measurement: expected shape \(1,\), got shape \(2,\)"):
        safety_filter.observe([0.0, 0.0])
    safety_filter.observe(0.0)
    assert safety_filter.certified


def test_a_failure_inside_the_env_calls_for_a_reset(monkeypatch):
    env = wrapped()
    env.reset(seed=0)
    monkeypatch.setattr(env.env, "step", lambda action: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        env.step([0.0])
    monkeypatch.undo()
    with pytest.raises(rp.CallOrderError):
        env.step([0.0])


QUIET_RUN = """
import sys, gymnasium as gym, rpofsf_gym as rp
for method in ("reachable", "lyapunov"):
    env = gym.make("rpofsf/MassSpringDamper-v0")
    env = rp.OutputFeedbackSafetyWrapper(env, rp.synthesize(env.unwrapped.system, method=method))
    env.reset(seed=0)
    env._loop.solves = 0
    assert [env.step([6.0])[-1] for _ in range(10)][-1]["intervened"]
assert env._loop.nlp._solver is not None
heavy = {"torch", "matplotlib", "numba", *sys.argv[1:]}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""


def test_nothing_is_printed_or_left_behind_and_nothing_heavy_is_imported(tmp_path):
    (work := tmp_path / "work").mkdir()
    environment = fresh_cache(tmp_path / "cache")
    for also_absent in ([], ["cvxpy"]):
        result = python("-c", QUIET_RUN, *also_absent, cwd=work, env=environment)
        assert (result.stdout, result.stderr, list(work.iterdir())) == ("", "", [])
