"""Endings that last only to the end of the episode, on plans given by hand."""

import numpy as np
import pytest
from by_hand import advance, following, margins_at, passes, proposing, scalar, tube_for

from rpofsf_gym._support.errors import CertificateError
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.tubes import steady


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_the_limits_hold_up_to_the_last_state_and_no_plan_starts_there(method):
    system = scalar(dynamics=lambda x, u: u, constraints=lambda x: [x[0] <= 0.5], episode_steps=3)
    tube = tube_for(system, method)

    def leaps_at(step, time=0, length=6):
        inputs = [0.7 * (k + 1 == step) for k in range(length)]
        goal = [inputs[-1]] * 2
        return passes(proposing(tube, inputs=inputs, goal=goal, time=time))

    assert [leaps_at(step) for step in (3, 4, 6)] == [False, True, True]
    assert [leaps_at(step, time=2) for step in (1, 2)] == [False, True]
    # The last state may also be the first of the ending.
    assert [leaps_at(steps, length=steps) for steps in (3, 4)] == [False, True]
    assert not leaps_at(0, time=3)


def burning(first, rate=-0.01, steps=60, **changes):
    """The second state moves at a steady rate, and `first(x, u)` is the step of the other."""
    fields = {
        "dynamics": lambda x, u: [first(x, u), x[1] + rate],
        "state_bounds": ([-1, -0.5], [1, 0.5]),
        "process_noise": [1e-6, 1e-6],
        "measurement_noise": [1e-6, 1e-6],
        "initial_state": ([-0.1, 0], [0.1, 0]),
        "episode_steps": steps,
    }
    return scalar(**fields | changes)


def in_a_drift(system, observer=0.5):
    return tube_for(system, "local", [0, 0], observer * np.eye(2), moving=[0, 1])


def one_step(tube, rate=-0.01, **fields):
    return proposing(tube, [0, -rate], [0, 0], inputs=(0.0,), goal=[0, 0, 0], **fields)


@pytest.mark.parametrize("rate", [-0.01, 0.01])
@pytest.mark.parametrize("as_a_row", [False, True])
def test_a_finite_course_must_last_for_the_steps_that_are_left(rate, as_a_row):
    limits = {}
    if as_a_row:
        limits["constraints"] = lambda x: [np.sign(rate) * x[1] + 1e-3 * x[0] <= 0.5]
        limits["state_bounds"] = ([-1, -2], [1, 2])
    tube = in_a_drift(burning(lambda x, u: 0.5 * x[0] + u[0], rate, **limits))
    assert [passes(one_step(tube, rate, time=time)) for time in (0, 8, 10)] == [False, False, True]


def test_a_state_with_a_limit_moves_only_in_a_finite_episode():
    system = burning(lambda x, u: 0.5 * x[0] + x[1] + u[0], steps=None)
    with pytest.raises(CertificateError, match="no ending can move along x"):
        in_a_drift(system)


def test_no_parameter_is_taken_to_move():
    system = scalar(dynamics=lambda x, u, p: p * x + u, parameters=([0.4], [0.5]), episode_steps=9)
    with pytest.raises(CertificateError, match="no ending can move along p"):
        tube_for(system, "local", moving=[0, 1])


def largest_error(tube, checker, step, output=lambda x: x):
    """In the first state, with no noise. It must stay within its margin to the episode's end."""
    assert passes(checker)
    plan, state, largest = checker.accepted, checker.estimate.centre.copy(), 0.0
    backup = following(tube, plan)
    for k in range(int(tube.model.episode_steps) + 1):
        error = abs(state[0] - backup.point[0])
        assert error <= margins_at(tube, plan, k)[0] and backup.covered <= 1
        action, earlier, largest = backup.action.copy(), output(state), max(largest, error)
        state = np.array([step(state, action), state[1] - 0.01])
        advance(backup, earlier, action, output(state))
    return largest


@pytest.mark.parametrize("pull", [lambda fuel: 0.3 * fuel, lambda fuel: fuel * fuel])
def test_what_a_moving_state_does_along_its_way_stays_in_the_tube(pull):
    def step(x, u):
        return 0.5 * x[0] + pull(x[1])

    tube = in_a_drift(burning(step, steps=40))
    assert largest_error(tube, one_step(tube), step) > 0.2


def test_the_input_follows_the_motion_and_needs_room_for_that():
    def step(x, u):
        return 0.5 * x[0] + x[1] + u[0]

    tube = in_a_drift(burning(step, steps=40))
    checker = one_step(tube)
    checker.proposal.action[0] = -0.01
    assert largest_error(tube, checker, step) < 1e-9 and checker.accepted.lasting[0] < 1e-3
    weak = in_a_drift(burning(step, steps=40, input_bounds=([-1], [0.35])))
    assert [passes(one_step(weak, time=time)) for time in (0, 10)] == [False, True]


def test_any_gain_for_that_input_is_sound(monkeypatch):
    def step(x, u):
        return 0.5 * x[0] + u[0]

    monkeypatch.setattr(steady, "input_following", lambda *_: np.array([[0.0, 0.5]]))
    tube = in_a_drift(burning(step, steps=40))
    assert largest_error(tube, one_step(tube), step) > 0.3


def test_rounding_is_proved_along_the_whole_way():
    far = ([-1, -np.inf], [1, np.inf])
    tube = in_a_drift(burning(lambda x, u: 0.5 * x[0] + u[0], -1.0, 4000, state_bounds=far))
    checker = one_step(tube, -1.0)
    assert passes(checker)
    assert checker.accepted.level > 2 * (tube.ending.headroom + 1 + 3998 * tube.model.per_level[1])
    backup = following(tube, checker.accepted)
    for k in range(2000):
        advance(backup, [0, 1 - k], [0], [0, -k])
    assert backup.covered == 0


def test_errors_that_never_decay_stay_in_the_tube_to_the_end():
    system = scalar(dynamics=lambda x, u: x + u, episode_steps=70)
    tube = tube_for(system, "local", feedback=0.0, observer=0.0)
    for left in range(1, 71):
        checker = proposing(tube, 0.0, 0.1, inputs=(0.0,), time=70 - left)
        assert passes(checker)
        assert 0.1 + 0.01 * left <= checker.accepted.lasting[0] < 0.16 + 0.01 * left
    with pytest.raises(CertificateError, match="decay"):
        tube_for(scalar(dynamics=lambda x, u: x + u), "local", feedback=0.0, observer=0.0)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("growth", [0.0, 0.002])
def test_a_standstill_needs_room_for_all_its_drift(side, growth):
    def step(x, u):
        return (1 + growth) * x + u + 0.001 * side

    system = scalar(dynamics=step, process_noise=[0.001], episode_steps=100)
    tube = prove(system, "local", {"standstill": np.zeros(2)})

    def is_accepted(start, time=0):
        return passes(proposing(tube, side * start, 0.05, inputs=(0.0,), time=time))

    def end_from(start):
        for _ in range(100):
            start = (1 + growth) * start + 0.002
        return start

    starts = np.arange(0.3, 0.9, 0.01)
    accepted = [start for start in starts if is_accepted(start)]
    assert 0.9 < end_from(max(accepted) + 0.05) <= 1
    assert is_accepted(0.85, time=90)
