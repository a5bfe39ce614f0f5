"""Parameters, disturbances and rounded actions, against each term that they add to a proof."""

import casadi as ca
import numpy as np
import pytest
from attack import Pursuit, evaluate
from by_hand import advance, following, passes, proposing, scalar, tube_for

import rpofsf_gym as rp
from rpofsf_gym._trusted.estimation import bank
from rpofsf_gym._trusted.estimation.bank import BankEstimator
from rpofsf_gym._trusted.estimation.set_membership import SetEstimator
from rpofsf_gym._trusted.model import model_of
from rpofsf_gym._trusted.rounding import round_input, rounding_for
from rpofsf_gym._trusted.tubes import responses

JOINT, ENDS = ["reachable", "local"], [[-0.2], [0.2]]
QUIET = {"process_noise": [1e-4], "measurement_noise": [1e-4]}
P, W = {"parameters": ([-0.2], [0.2])}, {"disturbances": ([-0.2], [0.2])}
PLANTS = {
    "a steady force": P | {"dynamics": lambda x, u, p: 0.9 * x + u + 0.1 * p},
    "a steady bias": P | {"output": lambda x, p: x + 0.2 * p},
    "stiffness": P | {"dynamics": lambda x, u, p: (0.8 + 0.5 * p) * x + u},
    "the motor's gain": P | {"dynamics": lambda x, u, p: 0.9 * x + (1 + p) * u},
    "the sensor's gain": P | {"output": lambda x, p: (1 + p) * x},
    "a curved force": P | {"dynamics": lambda x, u, p: 0.9 * x + u + 0.1 * p + 0.5 * p**2},
    "a force through a kinked sensor": P
    | {
        "dynamics": lambda x, u, p: 0.9 * x + u + 0.1 * p,
        "output": lambda x: x - 0.3 * ca.fabs(x + 0.9),
    },
    "a gust": W | {"dynamics": lambda x, u, w: 0.9 * x + u + 0.1 * w},
    "slip": W | {"dynamics": lambda x, u, w: 0.9 * x + (1 + w) * u},
    "a flickering sensor": W | {"output": lambda x, w: (1 + 0.3 * w) * x},
}


def at_rest(tube, place=0.3, steps=6, **changes):
    system = tube.model.system.origin
    rest = (place - evaluate(system, "dynamics", place, 0, w=0, p=0, c=0)).item()
    goal = np.concatenate([[place], tube.ending.homes[0, 1:-1], [rest]])
    return proposing(tube, **{"centre": place, "inputs": [rest] * steps, "goal": goal} | changes)


@pytest.mark.parametrize("method", [*JOINT, "cells", "splits"])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_worst_value_stays_in_the_tube(plant, method):
    system = scalar(**QUIET | PLANTS[plant], input_bounds=([-0.3], [0.3]))
    counts = {"cell_counts": [1, 4]} if method == "cells" and system.parameters else {}
    if method == "splits":
        counts = {"splits": np.full((2, model_of(system).n + 1), 2)}
    tube = tube_for(system, method if method in JOINT else "local", **counts)
    used = Pursuit(tube, at_rest(tube, steps=3), 22).worst([*ENDS, [0.03]])
    assert used[1:, 0].max() > (0.1 if method == "reachable" else 0.6)


@pytest.mark.parametrize("plant", ["stiffness", "the motor's gain", "the sensor's gain", "slip"])
@pytest.mark.parametrize("cells", [1, 4])
def test_a_manoeuvre_and_a_wide_start_stay_in_the_tube(plant, cells):
    system = scalar(**QUIET | PLANTS[plant], constraints=lambda x, u: [x + 0.5 * u - 1.4])
    tube = tube_for(system, "local", **{"cell_counts": [1, cells]} if system.parameters else {})
    checker = proposing(tube, centre=-0.3, radius=0.2, inputs=[0.3, 0.3, -0.1, 0.0, 0.0])
    used = Pursuit(tube, checker, 12).worst(ENDS)
    assert used[1:5].max(axis=0).min() > (0.9 if cells > 1 else 0.7)


@pytest.mark.parametrize("plant", ["stiffness", "the sensor's gain"])
@pytest.mark.parametrize("cells", [1, 4])
def test_a_plan_that_ends_far_from_its_goal_is_still_pushed(plant, cells):
    tube = tube_for(scalar(**QUIET | PLANTS[plant]), "local", cell_counts=[1, cells])
    assert (
        Pursuit(tube, proposing(tube, centre=0.5, inputs=[0.0]), 12).worst(ENDS)[2:, 0].max() > 0.2
    )


@pytest.mark.parametrize("plant", ["stiffness", "the motor's gain", "the sensor's gain"])
def test_each_cell_has_its_own_slopes_for_ever(plant):
    system = scalar(**PLANTS[plant])
    tube = tube_for(system, "local", cell_counts=[1, 8])
    used = Pursuit(tube, at_rest(tube, 0.0, steps=1), 30).worst(ENDS, targets=[29])
    assert used[-1, 0] > 0.8 and used[-1, 1] > 0.6


def test_margins_shrink_with_the_enclosure_and_still_hold():
    tube = tube_for(scalar(**QUIET | PLANTS["stiffness"]), "local", cell_counts=[1, 4])
    wide = at_rest(tube)
    narrow = at_rest(tube, centre=[0.3, 0.15], radius=[0, 0.02], inputs=[0.0375] * 6)
    narrow.proposal.goal[-1] = 0.0375
    assert passes(wide)
    assert Pursuit(tube, narrow, 20).worst([[0.13], [0.17]])[:, 0].max() > 0.9
    assert narrow.accepted.lasting[0] < wide.accepted.lasting[0] / 4


def test_the_tail_of_a_steady_push_is_covered(monkeypatch):
    monkeypatch.setattr(responses, "_LONGEST", 8)
    for plant in ("a steady force", "the motor's gain", "slip"):
        tube = tube_for(scalar(**QUIET | PLANTS[plant]), "local", feedback=-0.02, observer=0.02)
        used = Pursuit(tube, at_rest(tube, centre=1 / 3, inputs=[0.0]), 50).worst(
            ENDS, targets=[49]
        )
        assert used[-1, 0] > 0.5


@pytest.mark.parametrize("method", JOINT)
@pytest.mark.parametrize("letter", "pw")
def test_a_constraint_holds_for_every_value_that_it_reads(letter, method):
    rows = {"p": lambda x, u, p: [x + p - 0.6], "w": lambda x, u, w: [x + w - 0.6]}
    tube = tube_for(scalar(**QUIET, **{"p": P, "w": W}[letter], constraints=rows[letter]), method)
    assert passes(at_rest(tube, 0.39)) and not passes(at_rest(tube, 0.41))
    for peak, is_safe in ((0.39, True), (0.41, False)):
        assert passes(at_rest(tube, 0.0, inputs=[peak, -0.9 * peak, 0.0])) == is_safe
    ends_there = at_rest(tube, 0.41, centre=0.0, inputs=[0.41])
    assert not passes(ends_there) and passes(at_rest(tube, 0.39, centre=0.0, inputs=[0.39]))


def test_a_constraint_covers_every_context_until_one_is_set():
    tube = tube_for(
        scalar(**QUIET, context=([0.2], [0.8]), constraints=lambda x, u, c: [x - c]), "local"
    )
    checker = at_rest(tube, 0.3)
    assert not passes(checker)
    for wall, is_safe in ((0.31, True), (0.29, False)):
        checker.set_context([wall])
        assert passes(checker) == is_safe


def test_a_goal_takes_the_plan_s_parameters_whatever_the_planner_says():
    tube = tube_for(scalar(**QUIET | PLANTS["a steady force"]), "local")
    checker = at_rest(tube, 0.0, steps=1, goal=[0.0, 0.2, -0.02])
    assert (
        passes(checker)
        and checker.accepted.course.goal[1] == 0
        and checker.accepted.course.radius > 0.03
    )


def test_the_model_must_be_defined_where_an_ending_s_slopes_are_taken():
    pole = scalar(dynamics=lambda x, u: 0.5 * x + u + 1e-3 * x / (0.5 + x))
    assert passes(proposing(tube_for(pole, "local", terminal_widths=[0.3, 0])))
    with pytest.raises(rp.CertificateError, match="undefined near an equilibrium"):
        tube_for(pole, "local", terminal_widths=[0.6, 0])


def test_a_steady_push_also_reaches_the_sensor_s_remainder():
    system = scalar(
        **QUIET | P,
        dynamics=lambda x, u, p: u + 0.5 * p,
        output=lambda x: x + 0.3 * ca.fabs(x + 0.5),
    )
    tube = tube_for(system, "local", feedback=-0.05)
    checker = at_rest(tube, 0.0, steps=1)
    checker.proposal.observer[:] = 0
    assert Pursuit(tube, checker, 6).worst(ENDS, range(6))[:, 1].max() > 0.8


def test_every_pair_of_pieces_is_proved():
    system = scalar(**QUIET | TWO | {"dynamics": lambda x, u, p: 0.5 * x + u + 0.1 * (p[0] - p[1])})
    tube = tube_for(system, "local", cell_counts=[1, 3, 3])
    assert Pursuit(tube, proposing(tube), 5).worst([(0.2, -0.2)], [4])[4, 0] > 0.9


@pytest.mark.parametrize("plant", ["a steady force", "a steady bias"])
def test_the_centre_of_a_piece_outlasts_the_merging_of_generators(plant):
    tube = tube_for(scalar(**QUIET | PLANTS[plant]), "local", cell_counts=[1, 4])
    used = Pursuit(tube, proposing(tube, inputs=[0.0] * 90), 90).by_chance(4, ENDS)
    assert used[2:, 0].min() > 0.9


def test_a_push_covers_the_curvature_of_the_plan_s_own_model():
    system = scalar(**QUIET | P, dynamics=lambda x, u, p: u + 0.05 * ca.cos(5 * np.pi * p) * x**2)
    tube = tube_for(system, "local", feedback=-0.01, cell_counts=[1, 32])
    assert Pursuit(tube, at_rest(tube, 0.5, steps=1), 4).worst(ENDS, [2])[2, 0] > 0.6


def test_a_context_that_only_the_sensor_reads_is_a_state_and_its_bounds_allow_for_float32():
    model = model_of(scalar(output=lambda x, c: x + c, context=([0.0], [0.1])))
    assert model.output.value.at([0.5, 0.1]) == pytest.approx(0.6)
    assert model.system.state_bounds[1][1] >= float(np.float32(0.1)) > 0.1


def follow(estimator, system, inputs, p, noise=1.0):
    rng = np.random.default_rng(0)
    state = np.zeros(system.n_states)
    (low, high) = estimator.model.system.initial_state

    def read():
        sensed = noise * system.measurement_noise * rng.choice([-1, 1], system.n_outputs)
        estimator.measurement[:] = evaluate(system, "output", state, p=p) + sensed

    read()
    estimator.reset((low, high))
    for action in inputs:
        state = evaluate(
            system, "dynamics", state, action, p=p
        ) + noise * system.process_noise * rng.choice([-1, 1], len(state))
        estimator.action[:] = action
        read()
        estimator.update(known_safe=True)
        least, most = estimator.enclosure()
        assert (least <= np.append(state, p)).all() and (np.append(state, p) <= most).all()
    return most - least


TWO = {
    "dynamics": lambda x, u, p: (0.5 + p[0]) * x + (1 + p[1]) * u,
    "parameters": ([-0.2] * 2, [0.2] * 2),
}


@pytest.mark.parametrize("kind", [SetEstimator, BankEstimator])
@pytest.mark.parametrize("p", [(-0.2, 0.2), (0.2, 0.2), (0.0, 0.0), (0.05, -0.13)])
def test_the_enclosure_holds_the_parameters_and_narrows(kind, p):
    system = scalar(**TWO)
    estimator = kind(model_of(system))
    inputs = np.repeat(np.random.default_rng(1).uniform(-0.2, 0.2, 100), 3)
    widths = follow(estimator, system, inputs, p)
    assert estimator.fault is None and (widths[1:] < (0.2 if kind is BankEstimator else 0.41)).all()


@pytest.mark.parametrize("p", [(-0.2, 0.2), (0.05, -0.13)])
def test_the_bank_holds_the_truth_whichever_pieces_it_halves(p, monkeypatch):
    system, rng = scalar(**TWO), np.random.default_rng(0)
    monkeypatch.setattr(
        bank, "piece_to_halve", lambda boxes, _: tuple(rng.integers([len(boxes), 3]))
    )
    estimator = BankEstimator(model_of(system))
    follow(estimator, system, rng.uniform(-0.2, 0.2, 100), p)
    assert estimator.fault is None


def test_a_parameter_that_nothing_shows_widens_neither_itself_nor_the_state():
    system = scalar(**PLANTS["the motor's gain"], process_noise=[0.01])
    estimator = SetEstimator(model_of(system))
    widths = follow(estimator, system, [0.0] * 400, [0.1])
    assert widths[1] < 0.400001 and estimator.states.extent[1] < 0.5


def test_the_bank_proves_nothing_once_one_piece_does_not():
    system = scalar(**PLANTS["a steady force"])
    estimator = BankEstimator(model_of(system))
    follow(estimator, system, [0.0], [0.0])
    estimator._alive[-1].leave_domain()
    estimator.update(known_safe=True)
    assert estimator.fault is not None


def test_the_bank_s_hull_takes_angles_the_short_way():
    system = scalar(
        dynamics=lambda x, u, p: x + u + p,
        angles=[0],
        measurement_noise=[0.5],
        **P,
        initial_state=([3.1], [3.1]),
    )
    estimator = BankEstimator(model_of(system))
    estimator.measurement[:] = 3.1
    estimator.reset(estimator.model.system.initial_state)
    estimator.update(known_safe=True)
    assert 0.2 < estimator.estimate.radius[0] < 0.25


GRID = [(a, b) for a in (-1, 0, 2) for b in (0, 1)]
CROSS = [(0, 0), (1, 0), (-1, 0), (0, 3), (0, -1)]


@pytest.mark.parametrize(
    "actions", [[[-1], [0.2], [1]], GRID, GRID[:2] + GRID[3:], CROSS, CROSS[1:], CROSS[:4]]
)
def test_rounding_carries_a_bounded_error_and_takes_only_actions(actions):
    actions, rng = np.array(actions, float), np.random.default_rng(0)
    rounding, carried, largest = rounding_for(actions), np.zeros(actions.shape[1]), 0.0
    low, high = rounding.bounds
    for step in range(3000):
        owed = carried + rng.uniform(2 * low - high, 2 * high - low).clip(low, high)
        round_input(rounding, owed, step, action := np.zeros_like(owed))
        carried, largest = owed - action, np.maximum(largest, abs(owed - action))
        assert (actions == action).all(axis=1).any()
    assert (largest <= rounding.carried).all() and (largest > 0.7 * rounding.carried).all()


def test_actions_that_allow_no_rounding_have_none():
    assert rounding_for(np.array([(0, 0), (1, 1), (2, 3.0)])) is None


LISTED = {"actions": [-0.1, 0, 0.1], "process_noise": [0.002], "measurement_noise": [0.002]}
STEPPED = {
    "an integrator": {"dynamics": lambda x, u: x + u},
    "a leak": {"dynamics": lambda x, u: 0.6 * x + u},
    "a slanted wall": {
        "dynamics": lambda x, u: 0.9 * x + u,
        "constraints": lambda x, u: [2 * x - 1.9],
    },
    "a curved motor": {"dynamics": lambda x, u: 0.9 * x + u + 3 * u**2},
    "a curved sensor": {"dynamics": lambda x, u: 0.9 * x + u, "output": lambda x: x + 0.3 * x**2},
    "a motor that fades": {"dynamics": lambda x, u: 0.9 * x + (1 - 0.4 * x) * u},
}


@pytest.mark.parametrize("method", JOINT)
@pytest.mark.parametrize("plant", STEPPED)
def test_rounded_actions_stay_in_the_tube(plant, method):
    tube = tube_for(scalar(**LISTED | STEPPED[plant]), method, feedback=-0.1)
    inputs = [0.1, 0.049, 0.002, 0.049, -0.049, 0.04, 0.01, -0.05]
    used = Pursuit(tube, proposing(tube, radius=0.01, inputs=inputs), 40).by_chance(30)
    assert used[2:, 0].max() > 0.25


@pytest.mark.parametrize("plant", ["stiffness", "the motor's gain", "the sensor's gain"])
def test_rounded_actions_stay_in_the_tube_of_each_piece(plant):
    tube = tube_for(scalar(**LISTED | PLANTS[plant]), "local", feedback=-0.1, cell_counts=[1, 8])
    checker = proposing(tube, radius=0.01, inputs=[0.0, 0.049, 0.002, 0.049, -0.049, 0.04])
    assert Pursuit(tube, checker, 30).by_chance(30, ENDS)[2:, 0].max() > 0.3


@pytest.mark.parametrize(
    ("feedback", "observer"), [(-0.01, 0.1), (-0.3, 0.1), (-0.05, 0.9), (-0.05, 1.8), (0.05, 0.5)]
)
@pytest.mark.parametrize("kept", [0.0, 0.5])
@pytest.mark.parametrize(("drag", "motor", "sensor"), [(1, 0, 0), (0, 2, 0), (0, 0, 2)])
def test_any_rounding_errors_stay_in_the_tube(drag, motor, sensor, kept, feedback, observer):
    system = scalar(
        **LISTED | QUIET | P,
        dynamics=lambda x, u, p: (kept + drag * p) * x + (1 + motor * p) * u,
        output=lambda x, p: (1 + sensor * p) * x,
    )
    tube = tube_for(system, "local", feedback, observer, cell_counts=[1, 32])
    checker = proposing(tube, inputs=[0.0] * 5)
    used = Pursuit(tube, checker, 10, rounds_anyhow=True).worst(ENDS, [2, 3, 4, 9])
    assert used[:, 0].max() > 0.6


def test_the_backup_obeys_the_recursion_written_out():
    tube = tube_for(scalar(**LISTED), "local", feedback=-0.3, observer=0.5)
    checker = proposing(tube, inputs=[0.0] * 4)
    assert passes(checker)
    backup, believed, owed, action = following(tube, checker.accepted), 0.0, 0.0, 0.0
    for y in np.random.default_rng(0).uniform(-0.3, 0.3, 30):
        advance(backup, np.nan, action, y)
        believed = 0.5 * (0.9 * believed + action) + 0.5 * y
        owed += np.clip(-0.3 * (believed + owed), -0.1, 0.1)
        action = 0.1 * np.clip(np.rint(owed / 0.1), -1, 1)
        owed -= action
        assert backup.action == pytest.approx([action])
        assert backup.errors.estimate[0, 0] == pytest.approx(believed)


@pytest.mark.parametrize(
    ("changes", "least"),
    [
        (P | {"dynamics": lambda x, u, p: 0.9 * x + u + 0.1 * p}, 0.9),
        (P | {"output": lambda x, p: x + 0.2 * p}, 0.9),
        (P | {"output": lambda x, p: x - 0.3 * ca.fabs(x + 0.9) + 1e-6 * p}, 0.9),
        (LISTED | {"dynamics": lambda x, u: 0.5 * x + 0.7 * u + 0.3 * ca.fabs(u + 0.09)}, 0.3),
    ],
)
def test_a_table_covers_what_the_observer_cannot_know(changes, least):
    system = scalar(**changes)
    tube = tube_for(system, "reachable", feedback=-0.01 if system.actions is not None else -0.4)
    checker = proposing(tube, radius=0.002, goal=0.0, inputs=[0.0] * 5)
    pursuit = Pursuit(tube, checker, 5, rounds_anyhow=system.actions is not None)
    assert pursuit.worst(ENDS, range(5))[2:].max() > least


def test_each_cell_s_miss_dies_away_at_its_own_rate():
    system = scalar(**QUIET | P, dynamics=lambda x, u, p: (0.5 + p) * x + u)
    tube = tube_for(system, "local", feedback=0.0, cell_counts=[1, 4])
    checker = proposing(tube, centre=[0, 0.15], radius=[0, 1e-6], goal=[0, 0, 0.1], inputs=[0.0])
    assert Pursuit(tube, checker, 30).worst([[0.15]], [29])[-1, 0] > 0.9


def test_only_a_listed_action_passes():
    tube = tube_for(scalar(**LISTED), "local", feedback=-0.1)
    assert passes(proposing(tube, inputs=[0.1, 0.05])) and not passes(
        proposing(tube, inputs=[0.05, 0.05])
    )


def test_a_constraint_on_the_input_holds_for_the_rounded_one():
    tube = tube_for(
        scalar(**LISTED, constraints=lambda x, u: [x + 5 * u - 0.9]), "local", feedback=-0.1
    )
    assert passes(proposing(tube, centre=0.2, inputs=[0.0, 0.01]))
    assert passes(proposing(tube, centre=0.42, inputs=[-0.1, 0.0]))
    assert not passes(proposing(tube, centre=0.47, inputs=[0.0, 0.01, -0.09, -0.09]))
    assert not passes(proposing(tube, centre=0.42, inputs=[0.1, -0.09]))


def test_inputs_that_take_turns_may_each_command_only_their_share():
    system = rp.System(
        dynamics=lambda x, u: 0.5 * x + 0.01 * u,
        output=lambda x: x,
        state_bounds=([-1, -1], [1, 1]),
        actions=CROSS,
        process_noise=0,
        measurement_noise=0,
        initial_state=[0, 0],
    )
    tube = tube_for(system, "local", feedback=np.zeros(4), observer=np.zeros(4))
    assert passes(proposing(tube, inputs=[(1, 0), (0.49, 1.49)]))
    assert not passes(proposing(tube, inputs=[(1, 0), (0.51, 0)]))
