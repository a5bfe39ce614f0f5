"""Plans that a proof once took for safe, by a term that is nothing on all usual plants."""

import casadi as ca
import numpy as np
import pytest
from by_hand import advance, following, margins_at, passes, proposing, scalar, tube_for

from rpofsf_gym._support.errors import CertificateError
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.tubes import standstill


def largest_share(tube, checker, step, output, state):
    """Of their margins, that the state and the input take with no noise."""
    assert passes(checker)
    plan, n, shares = checker.accepted, tube.model.n, []
    backup, reading = following(tube, plan), output(state)
    for k in range(200):
        margins, action = margins_at(tube, plan, k)[[0, n]], backup.action[0]
        shares.append(abs([state, action] - backup.point[[0, n]]) / (margins + 1e-12))
        state = step(state, action)
        advance(backup, reading, action, reading := output(state))
    return np.max(shares)


def test_a_leak_widens_the_remainder_of_a_curved_sensor():
    system = scalar(
        dynamics=lambda x, u, p: 0.01 * u + 1e-6 * p + 0.5,
        output=(output := lambda x: x + 0.4 * x * x),
        parameters=([-1], [1]),
        process_noise=[1e-6],
        measurement_noise=[1e-6],
        input_bounds=([-50], [50]),
    )
    tube = tube_for(system, "reachable", feedback=-1.0, observer=1.0, equilibrium=[0.5, 0, 0])
    checker = proposing(tube, inputs=(-10.0,), goal=[0.4, 0, 20])
    assert largest_share(tube, checker, lambda x, u: 0.01 * u + 0.5, output, 0.0) <= 1


def test_a_sensor_that_jumps_at_the_goal_is_read_where_the_backup_reads_it():
    def output(x):
        return x - 0.1 * np.sign(x - 0.3)

    home = -0.6
    assert home + (0.3 - home) != 0.3
    system = scalar(output=output, process_noise=[1e-3], measurement_noise=[1e-3])
    tube = tube_for(system, "local", equilibrium=[home, 0.1 * home])
    for start in (0.29, 0.31):
        checker = proposing(tube, 0.3, 0.01, inputs=(0.03,), goal=[0.3, 0.03])
        assert largest_share(tube, checker, lambda x, u: 0.9 * x + u, output, start) <= 1


def standing_still(dynamics, process_noise=(0, 0)):
    system = scalar(
        dynamics=dynamics,
        output=lambda x: [x[0]],
        state_bounds=([-1, -1], [1, 1]),
        process_noise=list(process_noise),
        initial_state=([0, 0], [0, 0]),
    )
    return prove(system, "local", {"standstill": np.zeros(3)})


def test_huge_gains_that_cancel_are_refused():
    checker = proposing(
        standing_still(lambda x, u: [x[0] + u[0], x[1]]), [0, 0], [0, 0], (0.0, 0.0)
    )
    checker.proposal.feedback[1, 0] = 1, -1
    for gain, is_accepted in (1.0, True), (1e18, False):
        checker.proposal.observer[0] = gain
        assert passes(checker) == is_accepted


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_a_design_with_gains_that_only_rounding_can_drive_is_refused(method):
    system = scalar(dynamics=lambda x, u: 0.5 * x + 1e-9 * u)
    with pytest.raises(CertificateError, match="gains are so large"):
        tube_for(system, method, feedback=-1e8, observer=0.0)


def test_the_sign_of_a_zero_makes_no_state_still():
    def step(x, u):
        return [x[0] + 0.1 * (ca.copysign(1, u[0] * x[0]) - 1) + u[0], x[1]]

    assert standing_still(step).kinds.tolist() == [standstill.SETTLING, standstill.STILL]


@pytest.mark.parametrize(("offset", "fades"), [(0.0, True), (1e9, False)])
def test_a_speed_that_rounding_can_keep_up_does_not_fade(offset, fades):
    tube = standing_still(
        lambda x, u: [x[0] + 0.1 * x[1], 0.495 * (2 * (x[1] + offset) - 2 * offset) + u[0]]
    )
    assert passes(proposing(tube, [0, 0.01], [0, 0], (0.0,))) == fades


def test_a_noisy_speed_does_not_fade_whatever_is_guessed(monkeypatch):
    monkeypatch.setattr(standstill, "fading_states", lambda *_: np.array([False, True]))
    tube = standing_still(lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] + u[0]], (0, 0.01))
    assert not passes(proposing(tube, [0, 0], [0, 0], (0.0,)))
