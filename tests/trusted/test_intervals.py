import casadi as ca
import mpmath
import numpy as np
import pytest
from helpers import value
from plants import double_integrator
from rpofsf_gym._trusted.intervals.arithmetic import interval_extension

import rpofsf_gym as rp
from rpofsf_gym._trusted.intervals.slopes import Map

X = ca.SX.sym("x", 2)
UNARY = "sin cos tan exp expm1 log log1p sqrt asin acos atan sinh cosh tanh asinh acosh atanh erf"
CASES = {name: lambda m, a, b, name=name: getattr(m, name)(a) for name in UNARY.split()} | {
    "arithmetic": lambda m, a, b: (a + b) * (a - 2 * b) - a * a + 3 * a,
    "quotient": lambda m, a, b: a / b + 1 / a,
    "whole power": lambda m, a, b: a**3 - b**4 + a**-2,
    "real power": lambda m, a, b: a**1.7 + a**b,
    "magnitude": lambda m, a, b: m.fabs(a) * m.sign(b),
    "atan2": lambda m, a, b: m.atan2(a, b),
    "hypot": lambda m, a, b: m.hypot(a, b),
}


@pytest.mark.parametrize("name", CASES)
def test_intervals_hold_exact_values(name):
    enclose = interval_extension(ca.Function("f", [X], [CASES[name](ca, X[0], X[1])]))
    rng, bounded = np.random.default_rng(0), 0
    for _ in range(150):
        low = rng.normal(size=2) * rng.choice([0.5, 3])
        high = low + rng.choice([0, 1e-9, 0.1, 4]) * rng.random(2)
        least, most = (end.full().item() for end in ca.vertsplit(enclose(low, high)))
        if np.isinf(least):
            assert (least, most) == (-np.inf, np.inf)
            continue
        bounded += 1
        for point in [low, high, *np.clip(rng.uniform(low, high, (4, 2)), low, high)]:
            with mpmath.workdps(50):
                assert least <= CASES[name](mpmath, *map(mpmath.mpf, point)) <= most
    assert bounded >= 10


@pytest.mark.parametrize(
    "expression",
    [
        ca.fmax(X[0], X[1] ** 2) + ca.fmin(X[0], 0.3),
        ca.fabs(X[0]) * X[0] + ca.sign(X[1]) * X[1] ** 2,
        ca.if_else(X[0] > 0, 2 * X[0], ca.sin(X[0])) * X[1],
        ca.norm_2(X) * X[0],
    ],
    ids=["saturation", "signed drag", "one-sided spring", "norm"],
)
def test_slopes_bound_the_differences_of_kinked_functions(expression):
    function = ca.Function("f", [X], [expression])
    slopes = Map(function, (-np.ones(2), np.ones(2))).slopes
    for a, b in np.random.default_rng(0).uniform(-1, 1, (300, 2, 2)):
        missed = value(function, a) - value(function, b) - slopes.middle @ (a - b)
        assert abs(missed) <= slopes.radius @ abs(a - b) + 1e-12


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (ca.floor, "'floor'"),
        (lambda z: ca.fmod(z, 0.3), "'fmod'"),
        (ca.sign, "sign.*jump"),
        (lambda z: ca.if_else(z > 0, 1, 0), "if_else.*jump"),
        (lambda z: 1 / (z - 0.5), "cannot be bounded"),
        (lambda z: ca.fmax(ca.log(z + 0.5), -3), "cannot be bounded"),
        (ca.interpolant("table", "linear", [[-1.0, 0.0, 1.0]], [0.0, 1.0, 3.0]), "table"),
    ],
)
def test_what_cannot_be_enclosed_is_refused_by_name(term, message):
    with pytest.raises(rp.SafetyFilterError, match=message):
        rp.synthesize(double_integrator(dynamics=lambda x, u: [0.1 * term(x[0]) + x[1], u[0]]))
