"""Each check refuses a plan that fails it alone, and passes one that is just inside."""

import casadi as ca
import numpy as np
import pytest
from by_hand import advance, following, passes, proposing, scalar, tube_for
from helpers import METHODS

import rpofsf_gym as rp
from rpofsf_gym._native import machine_code
from rpofsf_gym._trusted.limits import UNPROVED, limits_hold
from rpofsf_gym._trusted.model import model_of
from rpofsf_gym._trusted.plan import Plan, copy_plan

FREE = {"dynamics": lambda x, u: x + u}
ENDLESS = FREE | {"state_bounds": ([-np.inf], [np.inf])}


def holds(system, point, margins, step=UNPROVED):
    limits = model_of(system).limits
    margins = np.resize(np.array(margins, float), len(limits.rows))
    with np.errstate(all="ignore"):
        return limits_hold(limits, limits.enclosure(), np.array(point, float), margins, step)


@pytest.mark.parametrize(
    ("changes", "inside", "outside"),
    [
        ({}, [0.89, 0], [0.91, 0]),
        ({}, [-0.89, 0], [-0.91, 0]),
        ({}, [0, 0.89], [0, 0.91]),
        ({}, [0, 0], [np.nan, 0]),
        (ENDLESS, [1e9, 0], [np.inf, 0]),
        ({"constraints": lambda x, u: [x + 2 * u - 0.5]}, [0.1, 0.14], [0.1, 0.16]),
        ({"constraints": lambda x, u: [x * x - 0.25]}, [0.39, 0], [0.41, 0]),
        ({"constraints": lambda x, u: [ca.atan(-1 / x) - 1.565]}, [0.11, 0], [0.09, 0]),
        ({"constraints": lambda x, u: [ca.if_else(x > 0.6, 1, -1)]}, [0.49, 0], [0.51, 0]),
    ],
)
def test_limits_hold_with_their_margins(changes, inside, outside):
    system = scalar(**changes)
    assert holds(system, inside, 0.1) and not holds(system, outside, 0.1)
    assert not holds(system, inside, np.nan)


def test_a_margin_is_not_lost_in_rounding():
    far = scalar(**FREE, state_bounds=([0], [1e14]), constraints=lambda x, u: [x + u - 5e13])
    assert not holds(far, [5e13, 0], [0, 0, 1e-4])
    assert not holds(scalar(), [1, 0], 1e-20) and holds(scalar(), [1, 0], 0)
    cancelling = scalar(constraints=lambda x, u: [(x + 1e13) - (1e13 + 0.5) + 1e-4])
    assert cancelling.constraints(0.4995, 0) > 0 and not holds(cancelling, [0.4995, 0], 0)
    three = scalar(
        dynamics=lambda x, u: x + u,
        output=lambda x: x[0],
        state_bounds=([-np.inf] * 3, [np.inf] * 3),
        initial_state=([0] * 3, [0] * 3),
        process_noise=[0] * 3,
        constraints=lambda x, u: [x[0] + x[1] - x[2] - 1e-3],
    )
    assert holds(three, [1, 0, 1, 0], 0) and not holds(three, [1e15, 0.01, 1e15, 0], 0)
    assert not holds(scalar(**ENDLESS), [np.inf, 0], 0)


def test_the_tube_of_an_angle_or_an_endless_state_is_capped():
    angle = scalar(**FREE, angles=[0])
    assert holds(angle, [9, 0], [1.9, 0]) and not holds(angle, [9, 0], [2.1, 0])
    twice = scalar(**FREE, angles=[0], output=lambda x: 2 * x)
    assert not holds(twice, [0, 0], [1.1, 0])
    assert not holds(scalar(**ENDLESS), [0, 0], [1e9, 0])


def test_only_rows_that_no_action_can_move_yet_are_taken_as_proved():
    chain = scalar(
        dynamics=lambda x, u: [x[0] + x[1], u[0]],
        output=lambda x: x[0],
        state_bounds=([-1, -1], [1, 1]),
        initial_state=([0, 0], [0, 0]),
        process_noise=[0, 0],
        constraints=lambda x, u: [x[0] * x[0] + x[1] * x[1] - 1.5],
    )
    for point, first in (([1.1, 0, 0], 2), ([0, 1.1, 0], 1), ([0, 0, 1.1], 0), ([1, 1, 0], 1)):
        assert [holds(chain, point, 0, k) for k in range(3)] == [k < first for k in range(3)]
    tube, start = tube_for(scalar(), "local"), {"centre": 0.95, "radius": 0.1, "inputs": [-0.8, 0]}
    assert passes(proposing(tube, known_safe=True, **start))
    assert not passes(proposing(tube, known_safe=False, **start))


@pytest.mark.parametrize("method", ["reachable", "local", "lyapunov"])
def test_every_step_of_a_plan_is_checked(method):
    tube = tube_for(scalar(), method)
    for step in range(3):
        for push, is_safe in ((0.85, True), (0.995, False), (np.nan, False)):
            inputs = np.zeros(5)
            inputs[step : step + 2] = push, -0.9 * push
            assert passes(proposing(tube, inputs=inputs)) == is_safe


@pytest.mark.parametrize(
    "fields", [{"steps": 0}, {"steps": -1}, {"steps": 7}, {"region": 1}, {"region": -1}]
)
def test_a_malformed_proposal_is_refused(fields):
    checker = proposing(tube_for(scalar(), "local"), **fields)
    assert not passes(checker) and not checker.has_margins and checker.age == -1


def test_the_plan_is_rolled_out_by_the_checker_from_the_action_that_the_plant_gets():
    checker = proposing(tube_for(scalar(), "reachable"), centre=0.5, inputs=[0.1, 0], rounds=True)
    checker.proposal.points[:, 0], checker.proposal.offset[:] = 0.0, -0.5
    assert passes(checker)
    action, points = float(np.float32(0.1)), checker.accepted.points
    assert checker.accepted.action == [action] and points[:2, 0].tolist() == [0.5, 0.45 + action]
    tube = tube_for(scalar(), "lyapunov")
    checker = proposing(tube, offset=np.array([0.2]), inputs=[0.1, 0])
    assert passes(checker) and following(tube, checker.accepted).action == pytest.approx([0.1])
    assert checker.accepted.points[0] == pytest.approx([0.2, 0.1 - 0.4 * 0.2])


def test_a_refused_proposal_leaves_the_accepted_plan_alone():
    checker = proposing(tube_for(scalar(), "local"), inputs=[0.1, 0])
    assert passes(checker)
    checker.proposal.action[:] = 2.0
    assert not passes(checker) and checker.accepted.action == [0.1]


def test_all_of_an_accepted_plan_is_kept():
    def fields(record):
        for name in record.layout:
            value = getattr(record, name)
            yield from fields(value) if hasattr(value, "layout") else [(record, name)]

    model, rng = model_of(scalar()), np.random.default_rng(0)
    source, target = Plan(model, 1, True), Plan(model, 1, True)
    for record, name in fields(source):
        setattr(record, name, 1 + rng.random(np.shape(getattr(record, name))))
    machine_code(copy_plan)(source, target)
    for given, kept in zip(fields(source), fields(target), strict=True):
        assert np.array_equal(getattr(*given), getattr(*kept)), given[1]


def test_a_proposal_cannot_budget_for_less_than_its_miss():
    tube = tube_for(scalar(), "local")
    for asked in (-1.0, np.nan, 0.1, 0.3):
        checker = proposing(tube, centre=0.2, inputs=[0.0])
        checker.proposal.radius = asked
        assert passes(checker)
        assert checker.accepted.course.budgeted == pytest.approx(np.fmax(asked, 0.18))


def test_slopes_over_the_box_serve_only_a_plan_in_the_box():
    start = {"centre": 1.05, "radius": 0.1, "inputs": [-0.9, 0], "known_safe": True}
    assert passes(proposing(tube_for(scalar(), "local"), **start))
    assert not passes(proposing(tube_for(scalar(), "reachable"), **start))


@pytest.mark.parametrize("part", ["dynamics", "output"])
def test_a_local_tube_must_keep_off_a_pole(part):
    changes = {
        "dynamics": lambda x, u: 0.9 * x + u + 1e-6 / (x - 0.6),
        "output": lambda x: x + 1e-6 / (x - 0.6),
    }
    tube = tube_for(scalar(**{part: changes[part]}), "local")
    assert passes(proposing(tube, inputs=[0.7, -0.63, 0]))
    for inputs in ([0.6, -0.54, 0], [0.6] if part == "output" else [0.6, -0.54]):
        checker = proposing(tube, inputs=inputs)
        assert not passes(checker) and not checker.has_margins


def resting(tube, state, **fields):
    return proposing(tube, centre=state, inputs=[0.0] * 2, **{"goal": [state, 0]} | fields)


@pytest.mark.parametrize("method", ["reachable", "local"])
@pytest.mark.parametrize(
    "limit", [lambda x, u: [x - 0.6], lambda x, u: [x**3 - 0.216]], ids=["flat", "curved"]
)
def test_an_ending_keeps_the_constraints_with_the_margins_that_last(method, limit):
    tube = tube_for(scalar(**FREE, constraints=limit), method)
    edge = 0.6 - tube.steady_margins[0, 0]
    assert passes(resting(tube, edge - 0.01)) and not passes(resting(tube, edge + 0.002))


@pytest.mark.parametrize("method", METHODS)
def test_an_ending_covers_the_way_to_its_goal(method):
    tube = tube_for(scalar(**FREE, input_bounds=([-0.2], [0.2])), method)
    assert passes(resting(tube, 0.3, goal=[0, 0])) and not passes(resting(tube, 0.5, goal=[0, 0]))


@pytest.mark.parametrize("method", METHODS)
def test_an_ending_covers_the_drift_from_a_goal_that_is_no_equilibrium(method):
    tube = tube_for(scalar(**FREE, process_noise=[1e-4], measurement_noise=[1e-4]), method)
    # The law settles at goal + u / 0.4.
    assert passes(resting(tube, 0.7, goal=[0.7, 0.11]))
    assert not passes(resting(tube, 0.7, goal=[0.7, 0.121]))


@pytest.mark.parametrize("method", METHODS)
def test_an_ending_covers_the_rounding_of_its_own_course(method):
    quiet = {"process_noise": [0], "measurement_noise": [0]}
    tube = tube_for(scalar(dynamics=lambda x, u: (x + 1e10) + (u - 1e10), **quiet), method)
    checker = resting(tube, 0.0, goal=[0, 9e-7])
    # The step from the goal is lost in rounding, so the leak does not show it.
    assert passes(checker) and checker.accepted.course.leak == 0
    assert checker.accepted.lasting[0] >= np.spacing(1e10) / 0.4


def test_an_ending_far_from_the_origin_is_allowed_the_rounding_of_its_readings():
    quiet = {"process_noise": [0], "measurement_noise": [0]}
    checker = resting(tube_for(scalar(**ENDLESS | quiet), "local"), 1e5)
    checker.proposal.observer[:] = 0
    assert passes(checker) and checker.accepted.lasting[0] > np.spacing(np.float32(1e5)) / 2


def test_the_level_covers_the_plan_and_its_goal():
    tube = tube_for(scalar(**ENDLESS, input_bounds=([-10], [10])), "local", feedback=-0.5)
    for state, goal in ((5.0, 0.0), (0.0, 5.0)):
        checker = resting(tube, state, goal=[goal, 0])
        assert passes(checker) and checker.accepted.level >= 2 * (5 * tube.model.per_level + 1)


@pytest.mark.parametrize("goal", [[np.nan, 0], [0, np.nan], [np.inf, 0]])
def test_an_ending_that_is_not_a_number_is_refused(goal):
    assert not passes(resting(tube_for(scalar(), "local"), 0.0, goal=goal))


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_a_leak_that_is_not_a_number_is_refused(method):
    tube = tube_for(scalar(dynamics=lambda x, u: 0.9 * x + u + 1e-3 * ca.sqrt(u + 2)), method)
    assert passes(resting(tube, 0.0))
    checker = resting(tube, 0.0, goal=[0, -3])
    assert not passes(checker) and not checker.has_margins


@pytest.mark.parametrize("side", [-1, 1])
def test_an_ending_stays_where_its_slopes_are_proved(side):
    tube = tube_for(scalar(**FREE), "reachable", terminal_region=[[-0.5, -1], [0.5, 1]])
    edge = side * (0.5 - tube.steady_margins[0, 0])
    assert passes(resting(tube, 0.99 * edge)) and not passes(resting(tube, 1.01 * edge))
    assert not passes(resting(tube, 0.9 * edge, goal=[0.96 * edge, 0]))


def test_a_region_does_not_reach_past_its_bounds():
    tube = tube_for(scalar(), "reachable", terminal_region=[[-5, -1], [0.5, 7]])
    assert tube.ending.boxes.tolist() == [[[-1, -1], [0.5, 1]]]


def test_a_plan_may_leave_its_region_until_it_ends():
    tube = tube_for(scalar(**FREE), "reachable", terminal_region=[[-0.5, -1], [0.5, 1]])
    assert passes(proposing(tube, inputs=[0.6, -0.6]))
    assert not passes(proposing(tube, inputs=[0.6]))


def test_no_row_of_an_ending_is_taken_as_proved():
    tube = tube_for(scalar(**FREE, constraints=lambda x, u: [x - 0.6]), "local")
    assert passes(resting(tube, 0.5, known_safe=True))
    assert not passes(resting(tube, 0.5, goal=[0.59, 0], known_safe=True))


def test_an_ending_on_a_circle_counts_whole_turns():
    near = [[-0.5, -1], [0.5, 1]]
    tube = tube_for(scalar(**FREE, angles=[0]), "reachable", terminal_region=near)
    assert passes(resting(tube, 2 * np.pi + 0.3)) and not passes(resting(tube, np.pi))
    assert passes(resting(tube, 0.0, turns=1e3)) and not passes(resting(tube, 0.0, turns=3e5))


@pytest.mark.parametrize("method", ["reachable", "local"])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_steady_motion_needs_an_open_road_and_ends_with_its_headroom(side, method):
    bounds = ([-1.0], [np.inf]) if side > 0 else ([-np.inf], [1.0])
    system = scalar(**FREE, state_bounds=bounds, initial_state=([0], [0]))
    tube = tube_for(system, method, moving=[1])
    assert not passes(resting(tube, 0.0, goal=[0, -side * 0.5]))
    checker = resting(tube, 0.0, goal=[0, side * 0.5])
    assert passes(checker)
    backup, state = following(tube, checker.accepted), np.zeros(1)
    while backup.covered <= 1:
        assert backup.step < 100_000
        assert abs(state) * tube.model.per_level <= checker.accepted.level / 2
        advance(backup, state, backup.action, state := state + backup.action)
    assert backup.action == pytest.approx([side * 0.5])


TWO = {"initial_state": ([0, 0], [0, 0]), "process_noise": [0, 0], "output": lambda x: x[0]}
TWO["state_bounds"] = [-1, -np.inf], [1, np.inf]


@pytest.mark.parametrize(
    ("changes", "ignored", "message"),
    [
        (TWO | {"dynamics": lambda x, u: [x[1], u]}, (1,), "depends on"),
        (TWO | FREE | {"constraints": lambda x, u: [x[1] - 1]}, (1,), "has a limit"),
        ({"dynamics": lambda x, u: x + u + ca.sin(x / 2), "angles": [0]}, (), "dynamics.*repeat"),
        ({"angles": [0]}, (), "dynamics.*repeat"),
        (FREE | {"output": lambda x: x / 2, "angles": [0]}, (), "output.*repeat"),
        (FREE | {"constraints": lambda x, u: [x - 1], "angles": [0]}, (), "constraints.*repeat"),
        (FREE | {"output": lambda x: x + ca.sin(x), "angles": [0]}, (), "sum of angles"),
        (FREE | {"measurement_noise": [1.1], "angles": [0]}, (), "noise below"),
    ],
)
def test_a_structure_that_the_model_lacks_is_refused(changes, ignored, message):
    with pytest.raises(rp.CertificateError, match=message):
        model_of(scalar(**changes), ignored)


def test_no_slopes_are_claimed_along_an_endless_state_that_bends():
    system = scalar(**ENDLESS | {"dynamics": lambda x, u: x + u + 1e-3 * x * x})
    with pytest.raises(rp.CertificateError, match="nonlinear in"):
        tube_for(system, "reachable")


def test_the_allowances_cover_float32():
    model = model_of(scalar(output=lambda x: x + 100, input_bounds=([-30], [30])))
    half_step = np.spacing(np.float32([0.999, 30, 101])) / 2
    assert model.allowance >= half_step[0] and model.cast_margins[1] >= half_step[1]
    assert model.reading_rounding >= half_step[2]
    steep = model_of(scalar(output=lambda x: x + 1e6 * x**9)).everywhere()
    assert steep.measurement_rounding >= np.spacing(np.float32(1e6)) / 2
    coarse = scalar(
        dynamics=lambda x, u: x + 1e12 + u - 1.0e12, output=lambda x: x + 1e12 - (1e12 + 1)
    )
    enclosed = model_of(coarse).everywhere()
    assert min(enclosed.process_rounding, enclosed.measurement_rounding) >= np.spacing(1e12) / 2
