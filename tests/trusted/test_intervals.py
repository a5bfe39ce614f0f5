"""Each enclosure holds the exact value and slope, or the expression is refused."""

import itertools

import casadi as ca
import mpmath as mp
import numpy as np
import pytest
from exact import BINARY, TREES, UNARY, X, build, exact
from hypothesis import example, given, settings
from hypothesis import strategies as st
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym._model.graph import Graph
from rpofsf_gym._native import machine_code
from rpofsf_gym._trusted.intervals import cells
from rpofsf_gym._trusted.intervals.continuity import first_jump
from rpofsf_gym._trusted.intervals.expansion import Expandable, Expansion, around, expand
from rpofsf_gym._trusted.intervals.norms import norm_by_direction
from rpofsf_gym._trusted.intervals.operations import other_operation
from rpofsf_gym._trusted.intervals.slopes import Map, Slopes
from rpofsf_gym._trusted.intervals.tape import Tape

SINGLES = [*((name, 0) for name in UNARY), *((name, 0, 1) for name in BINARY)]
SEEDS = st.integers(0, 2**16)


def function_of(expression):
    return ca.Function("f", [X], [ca.densify(expression)])


def boxes(rng, count):
    """Points, slivers and wide boxes, many of which start at a special value."""
    for _ in range(count):
        low = rng.normal(size=2) * rng.choice([0.5, 3])
        low = np.where(rng.random(2) < 0.2, rng.choice([0.0, 1.0, -1.0, 0.25], 2), low)
        yield low, low + rng.choice([0, 1e-9, 0.1, 0.5, 4], 2) * rng.random(2)


def points_in(low, high, rng):
    corners = itertools.product(*zip(low, high, np.clip(0, low, high), strict=True))
    return np.clip([*sorted(set(corners)), *rng.uniform(low, high, (3, 2))], low, high)


def values_hold(function, cases, rng):
    graph, bounded = Graph(function), 0
    for low, high in cases:
        (least,), (most,) = Tape(graph).enclose(np.array(low), np.array(high))
        if np.isfinite([least, most]).all():
            bounded += 1
            for point in points_in(low, high, rng):
                assert least <= exact(graph, point) <= most
        else:
            assert np.isinf([least, most]).all()
    return bounded


def expansions_hold(function, cases, rng, order=1):
    graph, bounded = Graph(function), 0
    expansion = Expansion(Expandable(graph, order))
    for low, high in cases:
        expansion.point[:] = centre = np.add(low, high) / 2
        expansion.reach[:] = (1 + 1e-15) * np.maximum(high - centre, centre - low)
        if not machine_code(expand)(expansion):
            assert expansion.remainder[0] == np.inf
            continue
        bounded += 1
        for point in points_in(low, high, rng):
            steps = [mp.mpf(p) - c for p, c in zip(point, centre, strict=True)]
            linear = expansion.value[0] + mp.fdot(expansion.slope[0], steps)
            for value in (exact(graph, point), float(function(point))):
                assert abs(value - linear) <= expansion.remainder[0]
            in_floats = expansion.value + expansion.slope @ point - expansion.slope @ centre
            assert abs(exact(graph, point) - in_floats[0]) <= expansion.remainder[0] * (1 + 1e-15)
    return bounded


def slopes_hold(function, cases, rng, effort=0.002):
    graph, enclosed, bounded = Graph(function), Map(function), 0
    for low, high in cases:
        try:
            slopes = enclosed.enclose((np.array(low), np.array(high)), effort)
        except rp.CertificateError:
            continue
        bounded, points = bounded + 1, points_in(low, high, rng)
        nearby = np.clip(points + 1e-7 * rng.normal(size=points.shape), low, high)
        for a, b in [*itertools.pairwise(points), *zip(points, nearby, strict=True)]:
            steps = [mp.mpf(p) - q for p, q in zip(a, b, strict=True)]
            missed = exact(graph, a) - exact(graph, b) - mp.fdot(slopes.middle[0], steps)
            # What the rounding of the derivative's constants adds, the slack covers.
            radius = slopes.radius[0] + 1e-14 * (abs(slopes.middle[0]) + slopes.radius[0])
            assert abs(missed) <= mp.fdot(radius, map(abs, steps)) + 1e-29
            assert abs(exact(graph, a)) <= slopes.largest_value[0]
            assert abs(exact(graph, a) - float(function(a))) <= slopes.rounding[0]
            assert abs(mp.fdot(slopes.middle[0], a) - slopes.middle[0] @ a) <= slopes.rounding[0]
    return bounded


@pytest.mark.parametrize("holds", [values_hold, expansions_hold], ids=["values", "expansion"])
@pytest.mark.parametrize("tree", SINGLES, ids=lambda tree: tree[0])
def test_each_operation_is_enclosed(tree, holds):
    rng = np.random.default_rng(0)
    assert holds(function_of(build(tree)), boxes(rng, 80), rng) >= 5


@settings(max_examples=300)
@given(TREES, SEEDS)
@example(("atan", ("truediv", ("neg", 1), 0)), 0)
@example(("fmax", ("neg", ("log", 0)), 0.3), 0)
@example(("sin", ("mul", ("mul", 0, 1), ("sq", 0))), 0)
@example(("add", ("ramp", 0, 0), ("ramp", 1, 1)), 0)
@example(("add", ("le", 0, 1), ("le", 0, 0.3)), 0)
@example(("truediv", 0, ("hypot", 1, 0.3)), 0)
@example(("sq", ("sq", ("add", ("sq", 0), 1))), 0)
@example(("sub", ("sq", 0), ("sq", 1)), 0)
@example(("sq", ("add", ("sq", 0), ("sub", 1, 0))), 0)
def test_composed_expressions_are_enclosed_or_refused(tree, seed):
    function, rng = function_of(build(tree)), np.random.default_rng(seed)
    values_hold(function, boxes(rng, 6), rng)
    expansions_hold(function, boxes(rng, 6), rng)


@settings(max_examples=150)
@given(TREES, SEEDS)
@example(("ramp", ("switch", 0, 1.0), 1), 0)
@example(("mul", ("exp", 0), ("sin", 1)), 0)
def test_composed_slopes_are_enclosed_or_refused(tree, seed):
    rng = np.random.default_rng(seed)
    slopes_hold(function_of(build(tree)), [([-1.0, -1.0], [1.0, 1.0]), *boxes(rng, 3)], rng)


@pytest.mark.parametrize(
    "expression",
    [
        ca.fmax(X[0], X[1] ** 2) + ca.fmin(X[0], 0.3),
        ca.fabs(X[0]) * X[0] + ca.sign(X[1]) * X[1] ** 2,
        ca.if_else(X[0] > 0, 2 * X[0], ca.sin(X[0])) * X[1],
        ca.norm_2(X) * X[0],
        1 / (X[0] * X[0] - 2 * X[0] * ca.cos(X[1]) + 1.01 + X[1] * X[1] / 2),
    ],
    ids=["saturation", "signed drag", "one-sided spring", "norm", "near a pole"],
)
def test_kinked_and_steep_functions_have_slopes(expression):
    whole = [([-1.0, -1.0], [1.0, 1.0])]
    assert slopes_hold(function_of(expression), whole, np.random.default_rng(0), effort=1) == 1


@pytest.mark.parametrize("holds", [values_hold, expansions_hold, slopes_hold])
@pytest.mark.parametrize(
    ("expression", "low", "high"),
    [
        ((X[0] + 1e9) * 3 - 3e9, [0.1, 0.0], [0.1000001, 0.0]),
        (X[0] + 7 * X[1] - 3 * X[1] - 4 * X[1] + ca.sin(X[1] / 1e30), [0.1, -1e9], [0.1, 1e9]),
        (X[0] * X[1], [1e-200, -1e-200], [2e-200, 1e-200]),
        (ca.exp(X[0]), [-900.0, 0.0], [-800.0, 0.0]),
        (ca.sin(X[0]), [1e15, 0.0], [1e15 + 2, 0.0]),
        (ca.sin(X[0]), [1e9 + 0.1, 0.0], [1e9 + 0.1, 0.0]),
        (X[0] / X[1], [1e-200, 1e200], [2e-200, 2e200]),
    ],
    ids=[
        "cancellation",
        "cancellation away from the middle",
        "product underflows",
        "exp underflows",
        "far phase",
        "far point",
        "quotient",
    ],
)
def test_rounding_is_covered(expression, low, high, holds):
    assert holds(function_of(expression), [(low, high)], np.random.default_rng(0)) == 1


def test_outputs_are_expanded_as_each_is_alone():
    """There are more outputs and curved inputs than a block holds, and one output is undefined."""
    x, rng = ca.SX.sym("x", 11), np.random.default_rng(0)
    rows = [ca.sin(x[k] * x[k - 1]) - 3 * ca.cos(x[k - 2]) for k in range(11)]
    rows += [x[3], rows[0], ca.log(rows[0] - 9)]
    point, reach = rng.normal(size=11), 0.1 * rng.random(11)

    def expanded(outputs):
        return Expansion(Expandable(Graph(ca.Function("f", [x], [outputs])))).at(point, reach)

    together, slopes = expanded(ca.vertcat(*rows)), ca.jacobian(ca.vertcat(*rows[:-1]), x)
    assert together.slope[:-1] == pytest.approx(ca.Function("J", [x], [slopes])(point).full())
    assert together.remainder == pytest.approx([expanded(row).remainder[0] for row in rows])
    assert np.isfinite(together.remainder).tolist() == [True] * 13 + [False]


def test_a_pole_of_the_tangent_is_found_far_from_the_origin():
    tape = Tape(Graph(function_of(ca.tan(X[0]))))
    for turns in np.random.default_rng(0).integers(10**9, size=200).tolist():
        pole = (turns + mp.mpf(0.5)) * mp.pi
        ends = float(pole), np.nextafter(float(pole), 0 if float(pole) > pole else np.inf)
        low, high = np.sort([ends, ends]).T
        assert np.isinf(tape.enclose(low, high)).all()


def test_a_slope_that_peaks_inside_the_box_is_covered():
    wide, rng = [([-3.0, 0.0], [9.0, 0.0])], np.random.default_rng(0)
    assert expansions_hold(function_of(ca.tanh(X[0])), wide, rng) == 1


@pytest.mark.parametrize("counts", [(0, -1), (1, 7), (5, 2)])
def test_slopes_are_enclosed_on_any_grid(counts, monkeypatch):
    monkeypatch.setattr(cells, "narrowing_cuts", lambda *_: np.array(counts))
    rng = np.random.default_rng(0)
    assert slopes_hold(function_of(ca.sin(X[0]) * X[1]), boxes(rng, 20), rng) == 20


def test_halving_cells_does_not_lose_a_pole():
    whole = [(-np.ones(2), np.ones(2))]
    assert slopes_hold(function_of(1 / (X[0] - 0.3001)), whole, None, effort=1) == 0


def test_a_radius_survives_a_large_centre():
    low, high = around(1e14, 1e-3)
    assert mp.mpf(low) <= mp.mpf(1e14) - 1e-3 and mp.mpf(1e14) + 1e-3 <= mp.mpf(high)


@pytest.mark.parametrize(
    "expression",
    [
        ca.atan(-X[1] / X[0]),
        -ca.atan(X[1] / X[0]),
        ca.tanh(-ca.log(X[0])),
        ca.fmin(-ca.sqrt(X[0]), -5),
        ca.fmax(5, ca.sqrt(X[0])),
        ca.if_else(X[0] < 5, ca.log(X[0]), 1),
        X[0] / ca.hypot(X[0], X[1]),
        ca.atan2(X[1], X[0] - 2),
        ca.atan(ca.tan(2 * X[0])),
        ca.atan(X[0] ** 0.3),
        ca.atan(ca.exp(1e3 * X[0])),
        ca.atan(1e308 * X[0] * (X[1] + 3)),
        ca.atan(1 / X[0]),
    ],
    ids=str,
)
def test_nothing_hides_an_undefined_value(expression):
    function, whole, rng = function_of(expression), [(-np.ones(2), np.ones(2))], None
    assert values_hold(function, whole, rng) == slopes_hold(function, whole, rng) == 0


STEP = ca.if_else(X[0] > 0.6, 1, -1)


@pytest.mark.parametrize(
    "expression",
    [
        ca.if_else(STEP > 0, 0.3 * STEP**2, 0),
        ca.sign(ca.sign(X[0])) * ca.fabs(ca.sign(X[0])),
        ca.if_else(ca.sign(X[0]) > 0, ca.sign(X[0]), 0),
        ca.if_else(X[0], 1, X[1]),
        ca.if_else(X[0] == 0.5, 1, 0),
        ca.copysign(X[1], X[0]),
        ca.sign(X[0]) ** 2,
        (X[0] > 0) * (1 - (X[0] <= 0)),
        ca.if_else(X[0] > 0, ca.if_else(X[0] >= 0, 1, 0), 0),
        ca.if_else(ca.logic_and(X[0] >= 0, 2 * X[0] >= 0), 1, 0),
        ca.if_else(ca.logic_and(X[0] > 0, X[1] > 0), X[0], 0),
    ],
    ids=str,
)
def test_jumps_are_seen(expression):
    assert first_jump(Graph(function_of(expression))) is not None


def test_the_norm_of_interval_matrices_bounds_each_of_them():
    rng = np.random.default_rng(0)
    for _ in range(20):
        middles, radii = rng.normal(size=(2, 2, 2)), rng.random((2, 2, 2))
        left, right = rng.normal(size=(2, 2, 2))
        bound = Slopes(middles[0], radii[0], middles, radii, *np.zeros((2, 2))).norm(left, right)
        signs = np.reshape(list(itertools.product((-1, 1), repeat=4)), (-1, 1, 2, 2))
        norms = np.linalg.norm(left @ (middles + signs * radii) @ right, 2, axis=(2, 3))
        assert norms.max() <= bound * (1 + 1e-12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (ca.floor, "'floor'"),
        (lambda z: ca.fmod(z, 0.3), "'fmod'"),
        (ca.interpolant("table", "linear", [[-1.0, 0.0, 1.0]], [0.0, 1.0, 3.0]), "table"),
    ],
)
def test_what_cannot_be_enclosed_is_refused_by_name(term, message):
    with pytest.raises(rp.SafetyFilterError, match=message):
        rp.synthesize(double_integrator(dynamics=lambda x, u: [0.1 * term(x[0]) + x[1], u[0]]))


@pytest.mark.parametrize("method", ["reachable", "lyapunov"])
@pytest.mark.parametrize(
    ("term", "message"),
    [(ca.sign, "sign.*jump"), (lambda z: ca.if_else(z > 0, 1, 0), "if_else.*jump")],
)
def test_a_jump_is_refused_by_name_where_slopes_are_needed(term, message, method):
    system = double_integrator(dynamics=lambda x, u: [0.1 * term(x[0]) + x[1], u[0]])
    with pytest.raises(rp.SafetyFilterError, match=message):
        rp.synthesize(system, method=method)


def test_a_residual_may_peak_inside_a_lopsided_interval():
    # sinh meets its tangent at 1 again near -2, and is 0.73 above it at -1.
    assert other_operation(ca.OP_SINH, 1.0, 1.0, (-2.0, 1.0), (-2.0, 1.0))[3] >= 0.73


@pytest.mark.parametrize("seed", range(20))
def test_a_norm_by_direction_covers_every_corner_of_every_cell(seed):
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(3, 2)), rng.normal(size=(3, 2))
    middles, radii = rng.normal(size=(8, 2, 3)), rng.exponential(size=(8, 2, 3)) ** 3
    signs = np.reshape(list(itertools.product((-1, 1), repeat=6)), (-1, 1, 2, 3))
    largest = np.linalg.norm(left @ (middles + signs * radii) @ right, 2, axis=(2, 3)).max()
    bound = norm_by_direction(left @ middles @ right, radii, left, right)
    assert largest <= bound * (1 + 1e-12) < 1.5 * largest


def test_a_norm_by_direction_spends_the_room_of_a_fast_mode():
    exact, radii = np.diag([0.99, 0.2])[None], np.array([[[0, 0], [0.05, 0.3]]])
    assert 0.99 < norm_by_direction(exact, radii, np.eye(2), np.eye(2)) < 1
    # The balances are tuned on the cells that look worst at first, and this one is not among them.
    exact, radii = [*exact.repeat(9, 0), np.diag([1.005, 0])], [*radii.repeat(9, 0), 0 * radii[0]]
    assert norm_by_direction(np.array(exact), np.array(radii), np.eye(2), np.eye(2)) > 1.0049
