"""What the proofs may take from physical bounds, and what they may not."""

import numpy as np
import pytest
from by_hand import advance, following, margins_at, passes, proposing, scalar, tube_for

import rpofsf_gym as rp
from rpofsf_gym._support.errors import CertificateError
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.estimation.set_membership import SetEstimator
from rpofsf_gym._trusted.intervals.expansion import Expansion
from rpofsf_gym._trusted.model import model_of


def positive(**changes):
    fields = {
        "state_bounds": ([0], [1]),
        "physical_bounds": (0, np.inf),
        "initial_state": ([0], [0.1]),
    }
    return scalar(**fields | changes)


def around_home(system, method="local", **changes):
    return tube_for(system, method, equilibrium=[0.5, 0.05], **changes)


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_only_what_physical_bounds_imply_is_not_enforced(method):
    def is_accepted(**changes):
        tube = around_home(positive(**changes), method)
        return passes(proposing(tube, 0.02, 0.02, inputs=(0.0,) * 3, goal=[0.015, 0.0015]))

    assert is_accepted() and is_accepted(constraints=lambda x: [x[0] >= 0, np.sqrt(x[0]) <= 0.9])
    assert not is_accepted(physical_bounds=None)
    assert not is_accepted(physical_bounds=(-1e-9, np.inf))
    assert not is_accepted(constraints=lambda x: [x[0] >= 1e-9])
    assert not is_accepted(constraints=lambda x: [np.sqrt(x[0]) >= 1e-9])


def test_an_upper_bound_is_implied_likewise():
    def is_accepted(most):
        tube = around_home(positive(physical_bounds=(-np.inf, most)))
        return passes(proposing(tube, 0.98, 0.02, inputs=(0.098,), goal=[0.98, 0.098]))

    assert is_accepted(1) and not is_accepted(1.001)


@pytest.mark.parametrize("order", [1, 2])
def test_a_tube_across_a_physical_bound_holds_the_state(order):
    def step(x, u):
        return x - 0.04 * x / (0.1 + x) + u  # The pole lies within the uncut tube.

    system = positive(dynamics=step, process_noise=[1e-3], state_bounds=([0], [3]), episode_steps=3)
    tube = around_home(system, feedback=0.0, observer=0.0, orders=[order, 2], splits=[[4, 1]] * 2)
    checker = proposing(tube, 0.05, 0.2, inputs=(0.0,) * 4)
    assert passes(checker)
    for state in np.linspace(0, 0.25, 11):
        backup = following(tube, checker.accepted)
        for k in range(4):
            assert abs(state - backup.point[0]) <= margins_at(tube, checker.accepted, k)[0]
            action, earlier = backup.action[0], state
            state = step(state, action) + 1e-3
            advance(backup, earlier, action, state)


def test_cutting_a_box_leaves_a_linear_tube_as_it_is():
    found = []
    for physical in None, (0, np.inf):
        tube = around_home(positive(state_bounds=([-1], [1]), physical_bounds=physical))
        checker = proposing(tube, 0.05, 0.2, goal=[0.03, 0.003])
        assert passes(checker)
        found.append(checker.accepted.margins)
    assert np.allclose(*found, atol=1e-5)


@pytest.mark.parametrize("power", [0.5, 1.5, 2.6])
@pytest.mark.parametrize("centre", [0.0, 0.05, 0.3])
def test_a_root_is_expanded_down_to_zero(power, centre):
    output = model_of(positive(output=lambda x: x**power)).output.expandable
    found, points = Expansion(output).at([centre], 0.3), np.linspace(0, centre + 0.3, 200)
    missed = abs(points**power - found.value - found.slope[0] * (points - centre)).max()
    assert missed <= found.remainder[0] < 1.01 * missed + 0.4 * (centre == 0)


def test_a_centre_outside_the_domain_is_still_expanded_soundly():
    output = model_of(positive(output=lambda x: np.where(x > -0.1, 1.0, 0.0) * x + 1)).output
    found, points = Expansion(output.expandable).at([-0.2], 0.5), np.linspace(0, 0.3, 20)
    assert abs(points + 1 - found.value - found.slope[0] * (points + 0.2)).max() <= found.remainder


def test_the_estimator_uses_them_without_a_certified_action():
    estimator = SetEstimator(model_of(positive(state_bounds=([-1], [1]))))
    estimator.reset(([-0.5], [0.5]))
    for _ in range(3):
        low, high = estimator.enclosure()
        assert -1e-12 < low <= 0 and 0.02 <= high < 0.021
        estimator.update(known_safe=False)
    estimator.measurement[:] = -0.025
    estimator.update(known_safe=False)
    assert estimator.contradicted and estimator.estimate.centre >= 0


def test_a_plan_s_last_point_must_lie_where_the_slopes_hold():
    system = positive(
        dynamics=lambda x, u, p: 0.5 * x + u - 0.03 + 1e-6 * p,
        output=lambda x: x - 100 * np.minimum(x + 0.005, 0),
        parameters=([-1], [1]),
        process_noise=[0.04],
    )
    tube = tube_for(system, "reachable", -0.5, 1.0, equilibrium=[0.2, 0, 0.13])
    verdicts = [passes(proposing(tube, inputs=(u,), goal=[0.2, 0, 0.13])) for u in (0.0, 0.04)]
    assert verdicts == [False, True]


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_a_goal_must_lie_inside_them(method):
    tube = around_home(positive(), method)
    verdicts = [passes(proposing(tube, inputs=(0.0,), goal=[x, 0.1 * x])) for x in (-0.01, 0.01)]
    assert verdicts == [False, True]


def test_so_must_the_whole_way_of_a_goal_that_moves():
    system = positive(dynamics=lambda x, u: x + u - 0.01, episode_steps=30)
    tube = around_home(system, moving=[1])
    verdicts = [passes(proposing(tube, x, inputs=(0.0,), goal=[x - 0.01, 0])) for x in (0.2, 0.35)]
    assert verdicts == [False, True]


@pytest.mark.parametrize("side", [-1, 1])
def test_a_standstill_may_drift_up_to_a_physical_bound(side):
    def is_accepted(end):
        system = scalar(
            dynamics=lambda x, u: x + u + 0.02 * side, physical_bounds=sorted([-9 * side, end])
        )
        tube = prove(system, "local", {"standstill": np.zeros(2)})
        return passes(proposing(tube, 0.92 * side, inputs=(0.0,)))

    assert is_accepted(side) and not is_accepted(1.01 * side)


def test_the_paper_s_tube_takes_none_that_imply_a_bound():
    with pytest.raises(CertificateError, match="physical_bounds"):
        around_home(positive(), "lyapunov")
    assert around_home(positive(physical_bounds=(-5, 5)), "lyapunov").rate < 1


def test_a_bound_is_as_wide_as_float32_rounds_it():
    model = model_of(positive(physical_bounds=(0, 0.1)))
    assert model.physical[1, 0] == float(np.float32(0.1)) > 0.1 and model.physical[0, 0] == 0
    assert model.limits.high[0] == np.inf


def test_they_add_no_row_between_the_samples():
    system = positive(dynamics=rp.rk4(lambda x, u: u - x, 0.1), input_bounds=([0], [2]))
    limits = model_of(system, between_samples=True).limits
    assert limits.low[0] == -np.inf and (limits.excess(np.zeros(2), np.zeros(2)) <= 0).all()
