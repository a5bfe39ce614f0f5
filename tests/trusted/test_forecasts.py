"""Plans by hand, held to forecasts."""

import dataclasses
import itertools

import numpy as np
import pytest
from by_hand import advance, following, margins_at, passes, proposing, scalar, tube_for
from helpers import inside

import rpofsf_gym as rp
from rpofsf_gym._native import machine_code
from rpofsf_gym._trusted.checker import review_plan
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.estimation.bank import BankEstimator
from rpofsf_gym._trusted.estimation.set_membership import SetEstimator
from rpofsf_gym._trusted.limits import UNPROVED
from rpofsf_gym._trusted.model import model_of
from rpofsf_gym._trusted.promise import promised_states
from rpofsf_gym._trusted.tubes.standstill import FADING, StillTube, kinds_of

CEILING = scalar(constraints=lambda x, u, s: [x[0] - s[0]], signals=(-5, 5))
PUSHED = scalar(
    dynamics=lambda x, u, s: 0.9 * x + u + 0.2 * s, output=lambda x, s: x + 0.1 * s, signals=(-1, 1)
)


def foretell(checker, low, high=None, now=0):
    rows = np.broadcast_arrays(low, low if high is None else high)
    checker.forecast.replace(np.stack(rows, axis=1).reshape(len(rows[0]), 2, -1) * 1.0, now)
    return checker


def holds(checker):
    return machine_code(review_plan)(checker)


@pytest.mark.parametrize("method", ["reachable", "local"])
@pytest.mark.parametrize("step", range(6))
def test_each_step_of_a_plan_is_held_to_its_own_row(method, step):
    checker = proposing(tube_for(CEILING, method), 0.3, 0.02, [-0.1, -0.1, 0.2, -0.1, -0.1, 0.0])
    assert passes(foretell(checker, [5.0]))
    tops = (checker.accepted.points + checker.accepted.margins)[:6, 0]
    low = np.append(tops + 1e-9, 5)
    assert passes(foretell(checker, low, 5.0))
    assert passes(foretell(checker, np.append([-5, -5], low), 5.0, now=2))
    low[step] -= 2e-9
    assert not passes(foretell(checker, low, 5.0))


@pytest.mark.parametrize("step", [6, 7, 30, 39])
def test_an_ending_is_held_to_every_later_row(step):
    checker, low = proposing(tube_for(CEILING, "reachable")), np.full(40, 5.0)
    assert passes(foretell(checker, low))
    top = checker.end_margins[0]
    low[step] = top + 1e-9
    assert passes(foretell(checker, low)) and holds(checker)
    low[step] = top - 1e-9
    assert not passes(foretell(checker, low)) and not holds(checker)


def test_an_ending_may_lie_between_two_later_rows():
    system = scalar(constraints=lambda x, u, s: [0.3 - abs(x[0] - s[0])], signals=(-5, 5))
    checker = proposing(tube_for(system, "reachable"))
    assert passes(foretell(checker, [1.0] * 9 + [-1.0]))
    assert not passes(foretell(checker, [1.0] * 9 + [0.0, -1.0]))


def test_a_stored_plan_holds_just_up_to_the_edge_of_its_boxes():
    checker = proposing(tube_for(CEILING, "local"), 0.3, 0.02, [-0.1, -0.1, 0.2, -0.1, -0.1, 0.0])
    assert passes(foretell(checker, [5.0]))
    tops = (checker.accepted.points + checker.accepted.margins)[:6, 0]
    tops = np.append(tops, [checker.end_margins[0]] * 4) + 1e-9
    for checker.age, step in itertools.product([0, 2, 8], range(10)):
        low = tops[checker.age :].copy()
        assert holds(foretell(checker, low, 5.0)) and checker.promise.known_steps == UNPROVED
        if step < len(low):
            low[step] -= 2e-9
            checker.relax(1.0, 1.0)
            assert not holds(foretell(checker, low, 5.0))
            assert checker.promise.known_steps == min(step, max(6 - checker.age, 0))
            assert checker.promise.covered_steps == UNPROVED


def delayed(**changes):
    """An action moves the first state only two steps later."""
    fields = {
        "dynamics": lambda x, u: [0.5 * x[0] + x[1], u[0]],
        "output": lambda x: x,
        "state_bounds": ([-1, -2], [1, 2]),
        "process_noise": [0.01, 0],
        "measurement_noise": [0.02, 0.02],
        "initial_state": ([0, 0], [0, 0]),
    }
    return tube_for(scalar(**fields | changes), "local", [0, 0], np.zeros((2, 2)), signal_share=0.1)


def test_what_no_action_can_move_is_judged_anew_by_a_wider_forecast():
    tube = delayed(constraints=lambda x, u, s: [x[0] - s[0]], signals=(-5, 5))
    checker = proposing(tube, [0, 0.5], [0.01, 0.01])
    assert passes(foretell(checker, [0.6]))
    # The estimate has grown past the limit, but the last plan still vouches for the state.
    checker.estimate.radius[:], checker.estimate.known_safe = 0.1, True
    assert passes(checker) and checker.promise.boxes[1, 1, 0] < 0.6
    assert holds(foretell(checker, [0.6, 0.55, 0.6]))
    assert not holds(foretell(checker, [0.6, 0.5, 0.6])) and not passes(checker)


def test_what_no_action_can_move_is_judged_anew_if_the_plant_s_signals_widen():
    tube = delayed(dynamics=lambda x, u, s: [0.5 * x[0] + x[1] + s[0], u[0]], signals=(-1, 1))
    checker = proposing(tube, [0, 0.5, 0], [0.01, 0.01, 0])
    assert passes(foretell(checker, [0.0]))
    checker.estimate.known_safe, checker.estimate.centre[2] = True, 0.55
    assert not holds(foretell(checker, [0.55, 0.0])) and checker.promise.known_steps == 0
    assert not passes(checker)


def test_a_skipped_row_keeps_the_range_of_signals_that_it_was_proved_for():
    tube = delayed(dynamics=lambda x, u, s: [0.5 * x[0] + x[1] + s[0], u[0]], signals=(-1, 1))
    checker = proposing(tube, [0, 0.5, 0.4], [0.01, 0.01, 0])
    assert passes(foretell(checker, [0.4, 0.0]))
    checker.estimate.known_safe, rounded = True, 0.4 * (1 + 1e-7)
    assert holds(foretell(checker, [rounded, 0.0])) and passes(checker)
    assert not holds(foretell(checker, [rounded * (1 + 1e-7), 0.0]))


@pytest.mark.parametrize("side", [-1, 1])
def test_the_worst_signals_stay_in_the_tube(side):
    tube, steps = tube_for(PUSHED, "local", observer=0.0, signal_share=0.1), 6
    middles = np.array([0.5, -0.5, 0.2, 0.8, 0.0, -0.3, 0.1, 0.3, -0.1])
    spreads = np.array([0.0, 0.1, 0.3, 0.0, 0.2, 0.05, 0.0, 0.1, 0.1])
    checker = proposing(tube, [0.0, 0.5], [0.02, 0.0], -0.2 * middles[:steps], goal=[0, 0, -0.02])
    assert passes(foretell(checker, middles - spreads, middles + spreads))
    plan, signals = checker.accepted, middles + side * spreads
    signals = np.append(signals[:steps], [0.1 + side * 0.3] * 80)
    backup, x, shares = following(tube, plan), side * 0.02, []
    for step, (now, then) in enumerate(itertools.pairwise(signals)):
        shares.append(side * (x - backup.point[0]) / margins_at(tube, plan, step)[0])
        x = 0.9 * x + backup.action[0] + 0.2 * now + side * 0.01
        advance(backup, 0.0, backup.action.copy(), x + 0.1 * then)
    assert min(shares[:steps]) > 0.99 and 0.8 < shares[-1] <= max(shares) <= 1


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_a_stored_tube_covers_only_the_signals_that_it_was_proved_for(method):
    small = dataclasses.replace(PUSHED, signals=(-0.3, 0.3))
    checker = proposing(tube_for(small, method), [0.0, 0.0], [0.02, 0.1])
    assert passes(foretell(checker, [-0.1], 0.1))
    for step, side in itertools.product([0, 3, 6, 20], [0, 1]):
        ends = np.tile([[-0.1], [0.1]], 22)
        ends[side, step] *= 1.01
        is_covered = method == "reachable" and step > 0
        assert holds(foretell(checker, *ends)) == is_covered
        assert checker.promise.covered_steps == (
            UNPROVED if is_covered else min(step, 6) + (step > 0)
        )


def test_a_standstill_allows_for_all_later_signals():
    system = scalar(dynamics=lambda x, u, s: 0.5 * x + u + s, signals=(-1, 1))
    checker = proposing(StillTube(model_of(system), np.zeros(3)), [0.0, 0.0], [0.0, 0.0], [0.0])
    assert passes(foretell(checker, [0.0] * 9 + [0.4]))
    assert checker.promise.boxes[1, 1, 0] >= 0.82
    assert not passes(foretell(checker, [0.0] * 9 + [0.495, 0.0]))


def test_a_promise_is_open_where_a_state_may_drift():
    fields = {"process_noise": [0.01, 0.01], "initial_state": ([0, 0], [0, 0])}
    system = scalar(
        dynamics=lambda x, u: [0.5 * x[0] + u[0], x[1] + x[0]],
        output=lambda x: x[:1],
        state_bounds=([-1, -np.inf], [1, np.inf]),
        constraints=lambda x, u, s: [x[0] - s[0]],
        signals=(1, 2),
        **fields,
    )
    checker = proposing(StillTube(model_of(system), np.zeros(3)), inputs=[0.0])
    assert passes(checker)
    rows = promised_states(checker.promise, 0)
    assert np.isfinite(rows[0]).all() and rows[1, :, 1].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("kind", [SetEstimator, BankEstimator])
@pytest.mark.parametrize("side", [0, 1])
def test_the_enclosure_holds_for_signals_on_the_edge_of_their_forecast(kind, side):
    system = scalar(
        dynamics=lambda x, u, s, p: 0.5 * x + u + 0.2 * s + 1e-3 * p,
        signals=(-1, 1),
        parameters=(-1, 1),
        measurement_noise=[2.0],
    )
    estimator, x, s, sign = kind(model_of(system)), 0.0, 0.0, 2 * side - 1
    estimator.reset((np.array([0.0, -1, 0]), np.array([0.0, 1, 0])))
    for step in range(20):
        row = 0.7 * np.sin(step) + np.array([[-0.1], [0.1]])
        x, s = 0.5 * x + 0.2 * s + sign * 0.011, row[side, 0]
        estimator.foresee(row)
        estimator.update(known_safe=False)
        low, high = estimator.enclosure()
        assert inside([x, sign * 0.999, s], (low, high)) and abs((low, high)[side][0] - x) < 2e-3


@pytest.mark.parametrize(("gust", "fades"), [(0.99, True), (1.0, False), (1.01, False)])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_clamp_holds_only_if_no_disturbance_can_lift_it(gust, fades, side):
    clamp = np.maximum if side > 0 else np.minimum
    system = scalar(
        dynamics=lambda x, u, w: [x[0] + 0.1 * x[1], clamp(x[1] + 0.1 * (u[0] + w[0]), 0)],
        output=lambda x: x[:1],
        state_bounds=([-1, -1], [1, 1]),
        process_noise=[0, 0],
        initial_state=([0, 0], [0, 0]),
        disturbances=(-gust, gust),
    )
    assert (kinds_of(model_of(system), np.array([-side * 1.0]))[1] == FADING) == fades


def test_a_clamp_does_not_hold_against_another_state():
    system = scalar(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], np.maximum(x[1] + u[0] + 0.1 * x[0], 0)],
        output=lambda x: x[:1],
        state_bounds=([-1, -1], [20, 1]),
        process_noise=[0, 0],
        initial_state=([0, 0], [0, 0]),
    )
    assert FADING not in kinds_of(model_of(system), np.array([-1.0]))


def test_only_a_local_tube_may_count_on_narrow_forecasts():
    small = dataclasses.replace(PUSHED, signals=(-0.3, 0.3))
    assert tube_for(small, "local", signal_share=0.5).model.signal_share == 0.5
    with pytest.raises(rp.CertificateError, match="signal_share"):
        tube_for(small, "reachable", signal_share=0.5)
    with pytest.raises(rp.CertificateError, match="signal_share"):
        prove(small, "local", {"standstill": np.zeros(3), "signal_share": np.array(0.0)})


def test_a_forecast_covers_another_only_on_both_sides_and_at_every_step():
    forecast = foretell(
        proposing(tube_for(CEILING, "local")), [0, 1, 1, 1, 2], [5, 5, 5, 5, 4]
    ).forecast
    for rows, is_covered in [([[2, 4]], True), ([[1, 4]], False), ([[2, 5]], False)]:
        assert forecast.covers(np.array(rows, float)[:, :, None], 0) == is_covered


def test_slack_is_only_for_rows_that_read_signals():
    system = scalar(constraints=lambda x, u, s: [x[0] - s[0], x[0] ** 2 - 0.25], signals=(-5, 5))
    checker = proposing(tube_for(system, "local"))
    checker.relax(np.inf, np.inf)
    assert passes(checker) and not holds(checker)
    checker.relax(np.inf, np.inf)
    checker.estimate.centre[0] = 0.51
    assert not passes(checker)


def test_a_promise_keeps_of_the_last_one_only_what_no_action_can_move():
    tube = delayed(constraints=lambda x, u, s: [x[0] - s[0]], signals=(-5, 5))
    checker = proposing(tube, [0, 0.5], [0.01, 0.01])
    assert passes(foretell(checker, [5.0]))
    before = checker.promise.boxes.copy()
    checker.estimate.centre[:], checker.estimate.radius[:] = [0.5, 0], 0.3
    checker.estimate.known_safe, checker.age = True, 1
    assert passes(checker) and np.array_equal(checker.promise.boxes[:2, :, 0], before[1:3, :, 0])
    assert np.ptp(checker.promise.boxes[2, :, 0]) > 0.4
    # Nor any of it where the last plan no longer holds.
    checker.promise.known_steps = 1
    assert passes(checker) and np.ptp(checker.promise.boxes[1, :, 0]) > 0.8


def test_a_clamp_that_needs_a_settled_lag_holds_only_once_that_has_settled():
    system = scalar(
        dynamics=lambda x, u: [
            x[0] + 0.1 * x[1],
            np.maximum(x[1] + 0.1 * x[2], 0),
            (x[2] + u[0]) / 2,
        ],
        output=lambda x: x[:1],
        state_bounds=([-1, -1, -2], [1, 1, 2]),
        process_noise=[0, 0, 0],
        initial_state=[0, 0, 0],
    )
    tube = StillTube(model_of(system), np.array([0, 0, -1, -1.0]))
    for lag, has_settled in (-0.9, True), (0.9, False):
        checker = proposing(tube, [0, 0, lag], [0, 0, 0], [-1.0], goal=[0, 0, 0, -1])
        assert passes(checker) == has_settled
    assert tube.kinds[1] == FADING and tube.ending.boxes[0, 1, 2] < 0
    checker = proposing(tube, [0, -1, 1.5], [0, 0, 0], [-1.0], goal=[0, 0, 0, -1])
    assert not passes(checker)


def test_the_box_of_a_moving_ending_is_open_ahead():
    system = scalar(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], 0.5 * x[1] + u[0]],
        state_bounds=([-5, -2], [np.inf, 2]),
        process_noise=[0, 0.01],
        measurement_noise=[0.02, 0.02],
        initial_state=[0, 1],
        constraints=lambda x, u, s: [x[1] - s[0]],
        signals=(1.5, 2),
    )
    home = {"equilibrium": [0, 1, 0.5], "moving": [1, 0]}
    tube = tube_for(system, "local", [-0.5, -0.3], 0.3 * np.eye(2), **home)
    checker = proposing(tube, [0, 1], [0.01, 0.01], [0.5] * 6, goal=[0.6, 1, 0.5])
    assert passes(checker) and checker.promise.boxes[6, 1, 0] == np.inf
