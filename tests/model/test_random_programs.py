"""Seeded NumPy programs, composed at random, must be traced as NumPy computes them."""

import numpy as np
import pytest
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym._model import tracing

M = np.array([[1.0, 1.0], [0.2, -1.0]])
# Statements that keep `a` and `b` vectors of two numbers, and `t` one of two truth values.
NUMBERS = [
    "a, b = b, a",
    "a = np.sum(M * a, axis=1)",
    "a = (M * b[:, None]).sum(0) + a",
    "a = a @ M - M.dot(b)",
    "a = np.einsum('ij,j->i', np.outer(a, b), b)",
    "a = np.hstack([a, b])[1:3]",
    "a = np.vstack([a, b]).T.reshape(-1)[:2]",
    "a = np.column_stack([a, b]).max(axis=1)",
    "a = np.stack([a, b]).mean(axis=0)",
    "a = np.roll(a, 1) * np.flip(b)",
    "a = np.cumsum(a) - np.diff(np.r_[b, 1.0])",
    "a = np.tile(a, 2)[::3] + np.repeat(b, 2)[1:3]",
    "a = np.cross(np.append(a, 1), np.append(b, 0.5))[:2]",
    "a = np.linalg.solve(np.eye(2) + np.outer(b, b), a)",
    "a = a / (1 + np.linalg.norm(b)) + np.linalg.norm(a, 1) * np.prod(b)",
    "a = np.array([np.trace(np.outer(a, b)), np.linalg.det(np.array([a, b]))])",
    "a = np.sin(a) + np.arctan2(b, 2 + a**2)",
    "a = np.tanh(a) * np.hypot(a[0], b) + np.sign(b) * b",
    "a = np.polyval([0.3, -1, 0.5], a)",
    "a = np.interp(a, [-1, 0, 0.4], [0.5, -0.2, 1])",
    "p, q = a; a = np.array([np.interp(q, [0, 1], [1, 0]), p])",
    "a = np.clip(a, -0.4, b**2).clip(min=-0.2)",
    "a = np.where(t, a, 2 * b)",
    "a = np.select([t, a > b], [b, -a], 0.3)",
    "a = a * t + t.sum() * b",
    "a = a + t.astype(float) + t.astype(float)",
    "a += 0.5 * b",
    "a[0] *= b[1]",
    "a[::-1] = a.copy() - b",
    "view = a[:1]; view += b[1]",
    "a[a < 0.1] = 0.1",
    "np.maximum(a, -0.6, out=a)",
    "np.add(a, b, out=b, where=t)",
    "np.subtract.at(a, [0, 0], b)",
    "c = np.zeros(2); c += 0.3 * a; c[1] = b[0]; a = c",
    "c = np.empty((2, 2)); c[0], c[1] = a, b; a = c.T @ b",
    "c = np.diag([1.0, 2.0]); c[0, 1] = b[0]; a = c @ a",
    "c = np.ones_like(a, dtype=float); c[0] = a[1]; a = c",
    "a = np.array([a[1], b[0]], dtype=np.float64)",
    "a = np.asarray([np.min([a[0], b[1], 0.2]), np.sum([a[1], b[0]])])",
]
TRUTHS = [
    "t = a <= b",
    "t = np.abs(a) < 0.5",
    "t = ~t",
    "t = t & (b > 0.1)",
    "t = t | (a[0] >= b)",
    "t = t ^ (a > 0.2)",
    "t = t * (b <= 0.3)",
    "t = t + (a[1] > 0.4)",
    "t = np.where(a > 0.1, t, b <= 0.2)",
    "t = np.where(a[0] > -0.1, True, t)",
    "t = np.logical_or(t[::-1], np.all(a <= 0.3))",
    "t = np.array([t.any(), np.all([t[0], b[1] < 0.5])])",
    "t = np.maximum(t, a > 0.7)",
    "t = t == (b > 0.15)",
]


def program(seed, result):
    rng = np.random.default_rng(seed)
    lines = [*rng.choice(NUMBERS, 4), *rng.choice(TRUTHS, 2)]
    start = ["a, b = x, np.array([0.7, -0.4]) * u + x[::-1] / 3", "t = x > 0.05"]
    source = "\n    ".join(["def f(x, u):", *start, *rng.permutation(lines), f"return {result}"])
    exec(source, names := {"np": np, "M": M})
    return names["f"], source


@pytest.fixture
def unchecked(monkeypatch):
    """The tracer's own comparison would turn a wrong trace into a refusal."""
    monkeypatch.setattr(tracing, "_agreeing", lambda *arguments: None)


def compared(seed, function, graph):
    points = np.random.default_rng(seed).uniform(-1, 1, (60, 3))
    expected = np.array([function(point[:2].copy(), point[2:].copy()) for point in points])
    return graph(points[:, :2].T, points[:, 2:].T).full().T, expected


@pytest.mark.parametrize("batch", range(8))
def test_numbers_are_traced_as_numpy_computes_them(batch, unchecked):
    for seed in range(20 * batch, 20 * batch + 20):
        function, source = program(seed, "a + b")
        traced, expected = compared(seed, function, double_integrator(dynamics=function).dynamics)
        assert traced == pytest.approx(expected, rel=1e-9, abs=1e-12), source


@pytest.mark.parametrize("batch", range(8))
def test_an_excess_is_at_most_zero_just_where_numpy_says_true(batch, unchecked):
    for seed in range(1000 + 20 * batch, 1020 + 20 * batch):
        function, source = program(seed, "t")
        graph = double_integrator(constraints=function).constraints
        excess, expected = compared(seed, function, graph)
        assert expected.dtype == bool and np.array_equal(excess <= 0, expected), source


@pytest.mark.parametrize("seed", range(30))
def test_the_tracer_s_own_comparison_accepts_a_right_trace(seed):
    step, truths = program(seed, "a + b")[0], program(seed, "t")[0]
    system = double_integrator(dynamics=rp.rk4(step, 0.1), constraints=truths)
    assert system.dynamics.origin.written.runs() and system.constraints.origin.written.runs()
