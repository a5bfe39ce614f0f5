"""Expansions in parts, across jumps and over whole waves; and the tubes that rest on them."""

from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from attack import Pursuit
from by_hand import passes, proposing, scalar, tube_for
from exact import X
from test_intervals import function_of

import rpofsf_gym as rp
from rpofsf_gym._model.graph import Graph
from rpofsf_gym._trusted.intervals.expansion import Expandable
from rpofsf_gym._trusted.intervals.subdivision import Subdivision

A, B = X[0], X[1]


def in_parts(expression, point, reach, splits, order=1):
    function = Expandable(Graph(function_of(expression)), order)
    return Subdivision(function, np.array(splits)).at(np.array(point), np.array(reach))


def remainders(expression, point, reach, splits, order=1):
    """The bound, and the largest remainder on a grid."""
    whole = in_parts(expression, point, reach, splits, order)
    offsets = np.reshape(np.meshgrid(*[np.linspace(-r, r, 49) for r in reach]), (2, -1))
    values = function_of(expression)(np.reshape(point, (2, 1)) + offsets).full()[0]
    true = abs(values - whole.value[0] - whole.slope[0] @ offsets).max()
    assert true <= whole.remainder[0]
    return whole.remainder[0], true


BENT = {
    "a square": A**2 + 3 * B,
    "a product": A * B,
    "one corner": ca.exp(2 * (A - B)),
    "the other corner": -ca.exp(2 * (B - A)),
    "a wave": ca.sin(3 * A + B),
    "a kink": ca.fabs(A - 0.1) - ca.fmax(B, 0.2),
    "a jump": ca.sign(A - 0.1) + ca.if_else(B > 0.2, B, -1),
}


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("name", BENT)
def test_an_expansion_in_parts_holds_and_tends_to_the_true_range(name, order):
    for splits in ([2, 1], [1, 3], [2, 2], [4, 3], [32, 32]):
        bound, true = remainders(BENT[name], [0.3, -0.2], [0.8, 0.6], splits, order)
    assert bound < (2.2 if name == "a jump" else 1.1) * true


def test_the_slope_across_a_dead_zone_is_the_mean_one():
    whole = in_parts(A - ca.fmin(ca.fmax(A, -0.25), 0.25), [0, 0], [1, 0], [8, 1])
    assert whole.slope[0, 0] == pytest.approx(0.75) and whole.remainder[0] < 0.19


@pytest.mark.parametrize("pole", [-0.9, 0.1, 0.9])
def test_one_part_that_is_undefined_leaves_the_whole_unbounded(pole):
    assert in_parts(1e-9 / (A - pole), [0, 0], [1, 0], [4, 1]).remainder[0] == np.inf


def test_the_parts_leave_no_gap_where_their_centres_are_rounded():
    for point in np.random.default_rng(0).uniform(1e15, 2e15, 20):
        parts = Subdivision(Expandable(Graph(function_of(A * B))), np.array([3, 1]))
        parts.at(np.array([point, 0]), np.array([1.0, 0]))
        centres, reach = parts.offsets[:, 0], parts.part.reach[0]
        assert (np.append(centres - reach, 1) <= np.append(-1, centres + reach)).all()


def test_the_hull_of_the_parts_covers_its_own_rounding():
    for point, reach in np.random.default_rng(0).uniform(0.1, 1, (50, 2)):
        whole = in_parts(0.1 * A, [point, 0], [reach, 0], [7, 1])
        value, slope = Fraction(whole.value[0]), Fraction(whole.slope[0, 0])
        for offset in Fraction(reach), -Fraction(reach):
            true = Fraction(0.1) * (Fraction(point) + offset)
            assert abs(true - value - slope * offset) <= whole.remainder[0]


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("wave", [ca.sin, ca.cos])
def test_a_wide_wave_costs_no_more_than_its_range(wave, order):
    for point in (0.0, 0.7, np.pi / 2):
        for reach in (2.1, np.pi, 40.0):
            bound, _ = remainders(wave(A), [point, 0], [reach, 0], [1, 1], order)
            assert bound <= (1 + abs(wave(point))) * (1 + 1e-9)
        remainders(wave(A) * B, [point, 0.5], [np.pi, 0.2], [1, 1], order)


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda x, u: 0.6 * x + u + 0.5 * x**2},
        {"dynamics": lambda x, u: 0.6 * x + u - 0.5 * x**2},
        {"output": lambda x: x + x**2},
    ],
    ids=["dynamics up", "dynamics down", "output"],
)
def test_a_tube_in_parts_is_centred_off_its_plan_and_holds_the_worst_noise(changes):
    # A square is never below its tangent, so the middle of its range is not the plan's value.
    system, margins = scalar(**changes, process_noise=[0.03]), []
    for parts in (1, 8):
        tube = tube_for(system, "local", observer=0.6, splits=[[parts, 1]] * 2)
        checker = proposing(tube, radius=0.2, inputs=[0.0] * 4)
        used = Pursuit(tube, checker, 12).worst()
        margins.append(checker.accepted.margins[3, 0])
    assert used[1:3].max(axis=0).min() > 0.9 and used[4:, 0].max() > 0.7
    assert margins[1] < margins[0]


def test_a_budget_in_parts_pays_for_the_middle_of_its_range():
    system = scalar(dynamics=lambda x, u: 0.9 * x + u + 2 * x**2)
    tube = tube_for(system, "local", observer=0.6, splits=[[1, 1], [16, 1]])
    assert Pursuit(tube, proposing(tube, inputs=[0.0]), 30).worst(targets=[29])[-1, 0] > 0.9


JUMPS = {
    "sign": {"dynamics": lambda x, u: 0.9 * x + u + 0.03 * ca.sign(x)},
    "if_else": {"dynamics": lambda x, u: 0.9 * x + u + ca.if_else(x > 0.005, 0.03, 0)},
    "a sensor's step": {"output": lambda x: x - 0.05 * ca.sign(x)},
}


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_a_remainder_of_a_local_tube(name, parts):
    tube = tube_for(scalar(**JUMPS[name]), "local", splits=[[parts, 1]] * 2)
    used = Pursuit(tube, proposing(tube, radius=0.01, inputs=[0.0] * 4), 25).by_chance(40)
    assert used[1:4, 0].max() > (0.7 if parts == 1 else 0.4) and used[4:, 0].max() > 0.4


def test_a_jump_costs_nothing_where_the_tube_keeps_off_it():
    found = []
    for system in scalar(**JUMPS["sign"]), scalar():
        checker = proposing(tube_for(system, "local"), 0.5, inputs=[0.03] * 4, goal=[0.5, 0.03])
        assert passes(checker)
        found.append(np.append(checker.accepted.margins[3], checker.accepted.lasting))
    assert found[0] == pytest.approx(found[1], rel=0.01)


@pytest.mark.parametrize("method", ["reachable", "lyapunov"])
@pytest.mark.parametrize("name", JUMPS)
def test_slopes_over_the_box_are_not_claimed_across_a_jump(name, method):
    with pytest.raises(rp.CertificateError, match="may make it jump"):
        tube_for(scalar(**JUMPS[name]), method)
