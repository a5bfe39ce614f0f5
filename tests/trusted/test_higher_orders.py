"""Expansions past the first order hold the exact value, and come close to it."""

import casadi as ca
import mpmath as mp
import numpy as np
import pytest
from exact import TREES, X, build
from hypothesis import example, given, settings
from test_intervals import SEEDS, SINGLES, boxes, expansions_hold, function_of

from rpofsf_gym import CertificateError
from rpofsf_gym._model.graph import Graph
from rpofsf_gym._trusted.intervals.expansion import Expandable, Expansion
from rpofsf_gym._trusted.intervals.polynomials import Monomials
from rpofsf_gym._trusted.intervals.series import Series, set_coefficients

ORDERS = [2, 3, 4]


@pytest.mark.parametrize("order", ORDERS)
def test_each_operation_is_enclosed_at_each_order(order):
    for tree in SINGLES:
        rng = np.random.default_rng(order)
        assert expansions_hold(function_of(build(tree)), boxes(rng, 25), rng, order), tree


@settings(max_examples=200)
@given(TREES, SEEDS)
@example(("sin", ("mul", ("mul", 0, 1), ("sq", 0))), 0)
@example(("truediv", ("sq", 0), ("add", ("exp", 1), 0.3)), 1)
@example(("mul", ("fabs", 0), ("tanh", ("mul", 0, 1))), 2)
def test_composed_expressions_are_enclosed_or_refused_at_each_order(tree, seed):
    rng = np.random.default_rng(seed)
    expansions_hold(function_of(build(tree)), boxes(rng, 6), rng, ORDERS[seed % 3])


def remainders(expression, point, reach, order):
    """The bound, and the largest remainder on a grid."""
    function = function_of(expression)
    expansion = Expansion(Expandable(Graph(function), order)).at(np.array(point), np.array(reach))
    offsets = np.reshape(np.meshgrid(*[np.linspace(-r, r, 41) for r in reach]), (2, -1))
    values = function(np.reshape(point, (2, 1)) + offsets).full()[0]
    true = abs(values - expansion.value[0] - expansion.slope[0] @ offsets).max()
    assert true <= expansion.remainder[0]
    return expansion.remainder[0], true


A, B = X[0], X[1]
SMOOTH = {
    "sin": ca.sin(A + B),
    "cos": ca.cos(A),
    "exp": ca.exp(A),
    "tanh": ca.tanh(A + B),
    "atan": ca.atan(A),
    "log": ca.log(2 + A),
    "sqrt": ca.sqrt(2 + A),
    "power": (2 + A) ** -1.7,
    "inverse": 1 / (A - 2),
    "quotient": (1 + A) / (2 - B),
    "product": (A + A**2) * (B + B**2),
    "a kink times a series": (1 + ca.fabs(A - 0.3)) * ca.exp(B),
    "a series of a kink": ca.exp(ca.fabs(A - 0.3) + B),
    "a quotient of a kink": (ca.fabs(A - 0.3) + 1) / (1.5 - ca.fabs(B)),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("name", SMOOTH)
def test_a_series_and_its_rest_hold_where_they_are_tight(name, order):
    for point in ([0.0, 0.0], [0.3, 0.1], [-0.66, 0.0], [0.9, -0.3]):
        for reach in (0.05, 0.2, 0.5):
            bound, true = remainders(SMOOTH[name], point, [reach, reach], order)
            assert bound < 20 * true + reach**3


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("operation", "exact"), [(ca.OP_TANH, mp.tanh), (ca.OP_ATAN, mp.atan)])
def test_the_coefficients_are_taylor_s_and_the_next_is_bounded_everywhere(operation, exact, order):
    series = Series(Monomials(1, order))
    for a in np.linspace(0, 2, 41).tolist():
        true = [float(c) for c in mp.taylor(exact, a, order + 1)]
        rest = set_coefficients(series, operation, a, a, true[0], true[1], 0.1)
        assert series.coefficients[: order + 1] == pytest.approx(true[:-1], abs=1e-12)
        assert abs(true[-1]) <= rest + 1e-15


@pytest.mark.parametrize(
    "zero",
    [
        ca.sin(A + B) - ca.sin(A) * ca.cos(B) - ca.cos(A) * ca.sin(B),
        1 / (5 + A) - ca.exp(-ca.log(5 + A)),
    ],
)
def test_terms_that_cancel_between_operations_leave_little(zero):
    first, fourth = (remainders(zero, [0.4, 0.3], [0.2, 0.1], order)[0] for order in (1, 4))
    assert fourth < 0.01 * first


def test_opposite_squares_times_one_factor_do_not_add_up():
    bound, true = remainders(A * (A**2 - B**2), [0, 0], [1, 1], 3)
    assert bound == pytest.approx(1) and true > 0.99


@pytest.mark.parametrize(
    ("expression", "most"),
    [
        (ca.tanh(A / 1e-3), 1.0),
        (ca.fmin(ca.fmax(A, -0.1), 0.1), 0.1),
        (ca.fabs(A) * A, 1.0),
        (ca.fmax(A, B), 1.0),
        (ca.fmin(A, 0.5), 0.5),
        (ca.if_else(A > 0, 2 * A, A), 1.5),
        (0.01 / ((B + 1.5) ** 3 + 1), 0.01),
    ],
)
def test_a_kink_or_a_steep_step_costs_no_more_than_its_chord_misses(expression, most):
    assert remainders(expression, [0, 0], [1, 1], 2)[0] <= most * (1 + 1e-9)
    for point in ([0.3, -0.2], [-0.6, 0.1]):
        remainders(expression, point, [1, 0.7], 2)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("expression", "point", "reach"),
    [
        (1e21 * ca.exp(A), [-746, 0], [700, 0]),
        (ca.log(1e120 * (1 + A)), [0, 0], [0.2, 0]),
        (1e120 / (1e120 * (1 + A)), [0, 0], [0.2, 0]),
        (A**2000.5, [0.6, 0], [0.5, 0]),
        (1e300 * (1e-170 * A) ** 2, [0, 0], [1e20, 0]),
        (1e300 * (B + 1e-170 * (B + 1e-170 * A**2)), [0, 0], [1e20, 0]),
        (ca.sqrt(1e-100 + 1e-171 * A), [0, 0], [2e70, 0]),
        (1e300 * A * B + A, [0, 0], [1e-170, 1e-170]),
        ((2 + A) ** B, [0, 0], [0.5, 1]),
    ],
)
def test_no_term_is_lost_to_underflow_or_to_a_moving_exponent(expression, point, reach, order):
    assert remainders(expression, np.array(point, float), np.array(reach, float), order)[1] > 0


def test_an_order_whose_tables_would_fill_the_memory_is_refused():
    with pytest.raises(CertificateError, match="order 4 is too high for 30"):
        Monomials(30, 4)
