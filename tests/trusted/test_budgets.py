"""Endings on a steady course, with gains given by hand and the worst noise."""

import numpy as np
import pytest
from attack import Pursuit
from by_hand import passes, proposing, scalar, tube_for

import rpofsf_gym as rp

STEPS = 30


def course_for(system, feedback=-0.4, observer=0.6, **changes):
    """One home at the origin."""
    return tube_for(system, "local", feedback, observer, **{"orders": [2, 3]} | changes)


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
    tube = course_for(scalar(dynamics=lambda x, u: 0.9 * x + u + 2 * x**2))
    assert passes(proposing(tube, radius=0.02, inputs=[0.0]))
    checker = proposing(tube, radius=0.2, inputs=[0.0])
    assert not passes(checker) and checker.trial.lasting[0] == np.inf


def test_each_plan_s_errors_are_proved_afresh():
    tube = course_for(scalar(), feedback=-0.1, observer=0.1)
    fresh, reused = (proposing(tube, radius=radius, inputs=[0.0]) for radius in (0.3, 0.0))
    assert passes(fresh) and passes(reused)
    reused.estimate.radius[:] = 0.3
    assert passes(reused) and np.array_equal(reused.accepted.lasting, fresh.accepted.lasting)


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
    assert checker.prover.closure.dynamics.whole.reach[1] > checker.accepted.lasting[1] + 0.1


def test_a_dead_zone_is_a_gain_with_a_bounded_push():
    system = scalar(dynamics=lambda x, u: x + u - np.clip(u, -0.02, 0.02))
    tube = course_for(system, feedback=-0.8, terminal_widths=[0.1, 0.5])
    assert tube.ending.law.slopes.tolist() == [[[1, 1]]]
    checker = proposing(tube, radius=0.05)
    assert Pursuit(tube, checker, STEPS).by_chance(40).max() > 0.9


def twins(noise=0.04):
    """One force moves both states alike, and only their difference is slow."""
    return scalar(
        dynamics=lambda x, u: [
            0.5 * x[0] + u[0] + x[0] ** 2,
            0.9 * x[1] - 0.4 * x[0] + u[0] + x[0] ** 2,
        ],
        state_bounds=([-1, -1], [1, 1]),
        process_noise=[[noise], [noise]],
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


def test_a_frame_gives_back_the_model_s_own_value_and_slopes():
    tube = course_for(twins(0.004), [0.0, 0.0], np.eye(2), remainder_frame=[[1, 0], [-1, 1]])
    goal = [-0.1, -0.1, -0.06]
    checker = proposing(tube, centre=goal[:2], inputs=(-0.06,) * 4, goal=goal)
    assert Pursuit(tube, checker, 5).worst()[1:4, :2].min() > 0.95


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
def test_a_goal_that_moves_on_an_open_road_keeps_its_tube(side):
    bounds = ([-1.0], [np.inf]) if side > 0 else ([-np.inf], [1.0])
    tube = course_for(scalar(dynamics=lambda x, u: x + u, state_bounds=bounds), moving=[1])
    checker = proposing(tube, goal=[0, side * 0.5], inputs=(0.0,))
    assert Pursuit(tube, checker, STEPS).worst().max() > 0.9


@pytest.mark.parametrize(
    ("misread", "largest", "cells"),
    [
        (lambda angle, p: 0.05 * np.cos(angle + p), np.pi, 1),
        (lambda angle, p: p * np.cos(angle), 0.05, 1),
        (lambda angle, p: p * np.cos(angle), 0.05, 4),
        (lambda angle, p: p + 1e-3 * np.cos(angle), 0.05, 4),
        (lambda angle, p: 0.01 * np.arcsinh(p / 0.003) + 1e-4 * np.cos(angle), 0.05, 32),
    ],
)
def test_a_push_is_swept_along_the_whole_way_of_a_moving_goal(misread, largest, cells):
    # The reading is right where the goal starts, and furthest off a quarter turn later.
    system = scalar(
        dynamics=lambda x, u, p: [x[0] + 0.1 + u[0], 0.2 * x[1] + u[1]],
        output=lambda x, p: [x[0], x[1] + misread(x[0], p[0])],
        state_bounds=([-np.inf, -1], [np.inf, 1]),
        input_bounds=([-1, -1], [1, 1]),
        angles=[0],
        parameters=(-largest, largest),
        initial_state=[0, 0],
        process_noise=1e-5,
        measurement_noise=1e-5,
    )
    gains = {"feedback": np.diag([-0.5, -0.2]), "observer": np.eye(2)}
    tube = course_for(system, **gains, moving=[1, 0, 0], cell_counts=[1, 1, cells])
    goal = [np.pi / 2, 0, 0, 0, 0]
    checker = proposing(tube, centre=[np.pi / 2 - 0.1, 0], inputs=[(0, 0)], goal=goal)
    checker.proposal.observer[:] = 0
    assert Pursuit(tube, checker, 20).by_chance(4, [[-largest], [largest]])[12:, 1].max() > 0.3


def test_a_goal_does_not_move_through_a_constraint_that_changes_on_its_way():
    system = scalar(
        dynamics=lambda x, u: x + u,
        state_bounds=([-np.inf], [np.inf]),
        constraints=lambda x, u: np.sin(x) - 2,
    )
    with pytest.raises(rp.CertificateError, match="can move"):
        course_for(system, moving=[1])
