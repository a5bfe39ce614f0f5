"""Endings on a steady course, with gains given by hand and the worst noise."""

import numpy as np
import pytest
from attack import Pursuit
from by_hand import passes, proposing, scalar

import rpofsf_gym as rp
from rpofsf_gym._trusted.backup import Backup
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.model import model_of
from rpofsf_gym._trusted.plan import Transition

STEPS = 30


def course_for(system, feedback=-0.4, observer=0.6, **changes):
    """One home at the origin."""
    model = model_of(system)
    n, m, own = model.n, model.m, system.n_states
    feedback = np.pad(np.reshape(feedback, (m, own)), [(0, 0), (0, n - own)])
    design = {
        "equilibrium": np.mean(model.domain, axis=0) * np.append(model.is_assumed, [0] * m),
        "feedback_gain": feedback,
        "observer_gain": np.pad(np.reshape(observer, (own, -1)), [(0, n - own), (0, 0)]),
        "terminal_gain": feedback,
        "terminal_metric": np.eye(n),
        "terminal_core": np.clip(model.limits.box, -1e30, 1e30),
        "terminal_radius": 0.0,
        "terminal_widths": np.zeros(n + m),
    }
    design = {name: [changes.pop(name, array)] for name, array in design.items()}
    design |= {"ignored": np.zeros(n), "moving": np.zeros(n), "pinned": 0, "orders": [2, 3]}
    design |= {"gain_weights": np.ones(2 * n + m + model.p), "remainder_frame": np.eye(n)} | changes
    return prove(system, "local", {name: np.array(a, float) for name, a in design.items()})


def used_in_the_ending(tube, parameters=((),), **proposal):
    """The largest share of a margin that the worst noise takes, once the plan has ended."""
    checker = proposing(tube, **{"inputs": (0.0,) * 2} | proposal)
    return Pursuit(tube, checker, STEPS).worst(parameters)[checker.accepted.steps :].max()


def test_the_remainder_on_the_tube_itself_is_in_its_budget():
    bent = scalar(dynamics=lambda x, u: 0.9 * x + u + 2 * x**2)
    assert used_in_the_ending(course_for(bent)) > 0.9
    straight, curved = (proposing(course_for(system)) for system in (scalar(), bent))
    assert passes(straight) and passes(curved)
    assert curved.accepted.lasting[0] > 1.15 * straight.accepted.lasting[0]


def test_so_is_that_of_the_sensor():
    assert used_in_the_ending(course_for(scalar(output=lambda x: x + 2 * x**2))) > 0.85


def test_a_tube_that_outgrows_every_guess_is_refused():
    assert not passes(proposing(course_for(scalar(dynamics=lambda x, u: 0.9 * x + u + 5 * x**2))))


def test_a_goal_away_from_its_home_pays_for_its_other_slopes():
    tube = course_for(scalar(dynamics=lambda x, u: 0.9 * x + u + 0.2 * x**2))
    assert used_in_the_ending(tube, centre=0.5, goal=[0.5, 0.0]) > 0.95


def test_a_goal_that_is_no_equilibrium_is_a_steady_push():
    assert used_in_the_ending(course_for(scalar()), goal=[0.0, 0.05]) > 0.9


def test_a_miss_of_the_goal_is_an_error_with_a_remainder_of_its_own():
    assert used_in_the_ending(course_for(scalar()), centre=0.3) > 0.8
    slow = scalar(
        dynamics=lambda x, u: 0.9 * x + u + 0.9 * x**2,
        process_noise=[1e-4],
        measurement_noise=[1e-4],
    )
    assert used_in_the_ending(course_for(slow, feedback=-0.1), centre=0.05) > 0.6
    assert not passes(proposing(course_for(slow, feedback=-0.1), centre=0.4, inputs=(0.0,)))


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda x, u, p: 0.9 * x + u + 0.03 * p, "parameters": (-1, 1)},
        {"output": lambda x, p: x + 0.1 * p, "parameters": (-1, 1)},
        {"dynamics": lambda x, u, w: 0.9 * x + u + 0.03 * np.sin(w), "disturbances": (-0.5, 0.5)},
        {"output": lambda x, w: x + 0.1 * np.sin(w), "disturbances": (-0.5, 0.5)},
    ],
)
def test_parameters_and_disturbances_are_in_the_budget(changes):
    corners = [[-1.0], [1.0]] if "parameters" in changes else [()]
    assert used_in_the_ending(course_for(scalar(**changes)), corners) > 0.9


def test_a_rounded_input_swings_beyond_its_margin():
    system = scalar(dynamics=lambda x, u: 0.9 * x + u + u**2 * 0.8, actions=np.linspace(-1, 1, 21))
    tube = course_for(system)
    checker = proposing(tube, inputs=(0.0,) * 2)
    assert Pursuit(tube, checker, STEPS, rounds_anyhow=True).by_chance(60)[2:].max() > 0.6
    assert checker.prover.budget.dynamics.reach[1] > checker.accepted.lasting[1] + 0.1


def test_a_dead_zone_is_a_gain_with_a_bounded_push():
    system = scalar(dynamics=lambda x, u: x + u - np.clip(u, -0.02, 0.02))
    tube = course_for(system, feedback=-0.8, terminal_widths=[0.1, 0.5])
    enclosed, model = tube.errors[0].enclosed, tube.model
    assert enclosed.dynamics.middle.tolist() == [[1, 1]]
    assert enclosed.process_rounding >= model.allowance + model.cast_margins[1]
    checker = proposing(tube, radius=0.05)
    assert Pursuit(tube, checker, STEPS).by_chance(40).max() > 0.9


def twins():
    """One force moves both states alike, and only their difference is slow."""
    return scalar(
        dynamics=lambda x, u: [
            0.5 * x[0] + u[0] + x[0] ** 2,
            0.9 * x[1] - 0.4 * x[0] + u[0] + x[0] ** 2,
        ],
        state_bounds=([-1, -1], [1, 1]),
        process_noise=[[0.04], [0.04]],
        measurement_noise=[0.001, 0.001],
        initial_state=[0, 0],
    )


def test_a_frame_keeps_a_force_that_moves_two_states_from_parting_them():
    gains, margins = {"feedback": [0.0, 0.0], "observer": np.eye(2)}, []
    for frame in np.eye(2), [[1, 0], [-1, 1]]:
        tube = course_for(twins(), **gains, remainder_frame=frame)
        checker = proposing(tube, centre=[0, 0], inputs=(0.0,) * 8)
        shares = Pursuit(tube, checker, STEPS).worst()
        margins.append([checker.accepted.margins[7, 1], checker.accepted.lasting[1]])
    assert (np.array(margins[1]) < 0.8 * np.array(margins[0])).all()
    assert shares[7, 1] > 0.97 and shares[8:, 1].max() > 0.9


@pytest.mark.parametrize("frame", [[[1, 1], [1, 1]], [[1, 0], [1e3, 1]], 1e-9 * np.eye(2)])
def test_a_frame_that_rounding_could_undo_is_refused(frame):
    with pytest.raises(rp.CertificateError, match="frame"):
        course_for(twins(), [0.0, 0.0], np.eye(2), remainder_frame=frame)


def test_a_frame_may_not_mix_in_a_parameter():
    system = scalar(dynamics=lambda x, u, p: 0.9 * x + u + 0.03 * p, parameters=(-1, 1))
    with pytest.raises(rp.CertificateError, match="assumed"):
        course_for(system, remainder_frame=[[1, 0], [0.5, 1]])


def test_the_limits_hold_around_the_goal_with_the_miss():
    tube = course_for(scalar(dynamics=lambda x, u: x + u))
    assert passes(proposing(tube, centre=0.85, goal=[0.85, 0]))
    assert not passes(proposing(tube, centre=0.6, goal=[0.85, 0], inputs=(0.0,)))


@pytest.mark.parametrize("side", [-1, 1])
def test_a_goal_moves_only_on_an_open_road_and_within_its_headroom(side):
    bounds = ([-1.0], [np.inf]) if side > 0 else ([-np.inf], [1.0])
    tube = course_for(scalar(dynamics=lambda x, u: x + u, state_bounds=bounds), moving=[1])
    assert not passes(proposing(tube, goal=[0, -side * 0.5], inputs=(0.0,)))
    checker = proposing(tube, goal=[0, side * 0.5], inputs=(0.0,))
    assert Pursuit(tube, checker, STEPS).worst().max() > 0.9
    backup, state = Backup(tube, checker.accepted), np.zeros(1)
    while backup.covered <= 1:
        assert abs(state) * tube.model.per_level <= checker.accepted.level / 2
        action = backup.action()
        backup.advance(Transition(state, action, state := state + action))
    assert action == pytest.approx([side * 0.5])


@pytest.mark.parametrize(
    "changes",
    [
        {"output": lambda x: [np.sin(x[0])], "angles": [0]},
        {"constraints": lambda x, u: np.sin(x) - 2},
    ],
)
def test_a_goal_does_not_move_through_what_changes_on_its_way(changes):
    system = scalar(dynamics=lambda x, u: x + u, state_bounds=([-np.inf], [np.inf]), **changes)
    with pytest.raises(rp.CertificateError, match="no goal can move"):
        course_for(system, moving=[1])
