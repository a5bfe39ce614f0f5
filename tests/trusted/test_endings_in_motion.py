"""Standstills and orbits, each against a plan that fails one of its checks alone."""

import itertools

import casadi as ca
import numpy as np
import pytest
from attack import Pursuit
from by_hand import advance, following, passes, proposing, scalar
from plants import vehicles

import rpofsf_gym as rp
from rpofsf_gym._model.graph import Graph
from rpofsf_gym._model.structure import held_input
from rpofsf_gym._native import Routine
from rpofsf_gym._trusted.certificate import proof_of
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.ending import course_point
from rpofsf_gym._trusted.model import model_of
from rpofsf_gym._trusted.tubes import orbits, responses, standstill


@pytest.mark.parametrize(
    ("step", "is_unchanged"),
    [
        (lambda x, u: x[0] + u * ca.cos(x[1]), True),
        (lambda x, u: u / (2 + x[1] ** 2) + x[0] - ca.sin(u), True),
        (lambda x, u: x[0] + ca.cos(u) * 1e-30, False),
        (lambda x, u: x[0] + x[1] * (1 + u), False),
        (lambda x, u: u - x[0], False),
        (lambda x, u: x[1] + u, False),
        (lambda x, u: x[0] + x[1] / (u + 1), False),
        (lambda x, u: u * x[0], False),
    ],
)
def test_only_what_the_graph_gives_back_is_still(step, is_unchanged):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    graph = Graph(ca.Function("f", [x, u], [ca.vertcat(step(x, u), x[1])]))
    assert held_input(graph, np.zeros(1))[0].tolist() == [is_unchanged, True]


def standing(system, held=0.0):
    home = np.append(np.mean(model_of(system).domain, axis=0)[: model_of(system).n], held)
    return prove(system, "local", {"standstill": home})


def stands(system, state, radius=0.0, action=0.0, held=0.0):
    return passes(proposing(standing(system, held), centre=state, radius=radius, inputs=[action]))


ONE_WAY = {"dynamics": lambda x, u: x + u, "input_bounds": ([0], [1]), "process_noise": [0]}


def pair(dynamics, **changes):
    fields = {"state_bounds": ([-1, -1], [1, 1]), "initial_state": [0, 0], "process_noise": [0, 0]}
    fields |= {"dynamics": dynamics, "input_bounds": ([0], [1]), "measurement_noise": 0.02}
    return scalar(**fields | changes)


def test_a_still_state_may_stop_right_at_its_limit_with_the_input_on_its_own():
    system = scalar(**ONE_WAY)
    assert stands(system, 0.5, 0.1, 0.3999) and not stands(system, 0.5, 0.1, 0.4001)
    checker = proposing(tube := standing(system), inputs=[0.3], goal=[0.0, 0.7])
    assert passes(checker)
    advance(backup := following(tube, checker.accepted), 0.0, 0.3, 0.31)
    assert backup.action == 0


def test_a_state_that_noise_moves_is_not_still():
    assert not stands(scalar(**ONE_WAY | {"process_noise": [1e-9]}), 0.0)
    gusty = ONE_WAY | {
        "dynamics": lambda x, u, w: x + u + 1e-9 * ca.sin(w),
        "disturbances": ([-1], [1]),
    }
    assert not stands(scalar(**gusty), 0.0)


@pytest.mark.parametrize(("noise", "is_safe"), [(0.085, True), (0.101, False)])
def test_a_settling_state_needs_room_for_all_its_noise(noise, is_safe):
    assert (
        stands(
            scalar(**ONE_WAY | {"dynamics": lambda x, u: 0.9 * x + u, "process_noise": [noise]}),
            0.0,
        )
        == is_safe
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_settling_state_is_followed_to_where_a_still_one_holds_it(sign):
    system = pair(lambda x, u: [x[0] + u[0], 0.9 * x[1] + sign * 0.2 * x[0]])
    assert stands(system, [0.3, 0], [0.1, 0]) and not stands(system, [0.41, 0], [0.1, 0])
    curved = pair(lambda x, u: [x[0] + u[0], 0.9 * x[1] + sign * 0.5 * x[0] ** 2])
    assert stands(curved, [0, 0], [0.35, 0]) and not stands(curved, [0, 0], [0.45, 0])


def test_a_constraint_holds_on_the_whole_box_at_the_held_input():
    for row in (
        lambda x, u: [x[0] + x[1] - u - 0.5],
        lambda x, u: [ca.exp(x[0] + x[1] - u - 0.5) - 1],
    ):
        system = pair(lambda x, u: [x[0] + 0.01 * u[0], x[1]], constraints=row)
        assert stands(system, [0.2, 0.1], [0.09, 0.09], 1) and not stands(
            system, [0.2, 0.1], [0.1, 0.1], 1
        )


def test_a_state_may_drift_only_if_nothing_depends_on_it():
    def drifting(speed, **changes):
        return pair(
            lambda x, u: [x[0] + speed(u[0]) * ca.cos(x[1]), x[1]],
            angles=[1],
            process_noise=[0, 0.01],
            **changes,
        )

    assert stands(drifting(lambda u: u), [0, 0])
    assert not stands(drifting(lambda u: u, constraints=lambda x, u: [ca.sin(x[1]) - 0.5]), [0, 0])
    far = {"state_bounds": ([-1, -np.inf], [1, np.inf]), "process_noise": [0, 0.01]}
    assert not stands(pair(lambda x, u: [0.5 * x[0] + 0.01 * x[1], x[1] + u[0]], **far), [0, 0])
    unread = {"dynamics": lambda x, u: [x[0] + u[0], x[1]]}
    assert stands(pair(**unread | far), [0, 0])
    assert not stands(pair(**unread | far, constraints=lambda x, u: [x[1] - 0.5]), [0, 0])
    assert not stands(pair(**unread | far | {"state_bounds": ([-1, -1e6], [1, 1e6])}), [0, 0])
    undefined = pair(
        lambda x, u: [x[0] + u[0] * ca.tan(x[1]), x[1]], angles=[1], process_noise=[0, 0.01]
    )
    assert not stands(undefined, [0, 0])


def rolling(speed=lambda v: 0.8 * v, place=lambda v: 0.1 * v, **changes):
    return pair(lambda x, u: [x[0] + place(x[1]), speed(x[1]) + u[0]], **changes)


def coasted(system, state, radius):
    """The largest share of the ending's set that a corner of the start ever takes, per state."""
    checker = proposing(standing(system), centre=state, radius=radius, inputs=[0.0])
    assert passes(checker)
    n, step, shares = len(state), Routine(system.dynamics).at, []
    for corner in itertools.product((-1, 1), repeat=n):
        x = state + np.multiply(corner, radius)
        for _ in range(150):
            x = step(x, 0.0)
            shares.append(abs(x - checker.accepted.course.centre[:n]) / checker.end_margins[:n])
    assert np.max(shares) <= 1
    return np.max(shares, axis=0)


@pytest.mark.parametrize("side", [1, -1])
def test_a_position_needs_room_to_coast_while_its_speed_fades(side):
    # It comes to rest half its speed further on.
    assert stands(rolling(), [side * 0.63, side * 0.4], [0.1, 0.1])
    assert not stands(rolling(), [side * 0.651, side * 0.4], [0.1, 0.1])


@pytest.mark.parametrize(
    ("changes", "least"),
    [
        ({}, 0.9),
        ({"place": lambda v: -0.1 * v}, 0.9),
        ({"speed": lambda v: 0.7 * v + 0.2 * v**3}, 0.6),
        ({"speed": lambda v: 0.85 * v - 0.1 * v * ca.fabs(v)}, 0.6),
        ({"speed": lambda v: -0.8 * v, "place": lambda v: 0.1 * ca.fabs(v)}, 0.9),
        ({"speed": lambda v: -0.8 * v, "place": lambda v: 0.1 * ca.fmax(v, 0)}, 0.01),
        ({"place": lambda v: 0.1 * v**2}, 0.3),
        ({"place": lambda v: -0.1 * (v + v**2)}, 0.1),
    ],
)
def test_a_coasting_state_stays_in_the_ending_s_set(changes, least):
    for speed in (0.4, -0.4):
        assert coasted(rolling(**changes), [0.1, speed], [0.01, 0.1])[0] > least


@pytest.mark.parametrize(
    ("slopes", "start", "least"),
    [([[0.8, 0.2], [0, 0.8]], [0, 0, 0.3], 0.1), ([[0.5, 0.2], [0.2, 0.5]], [0, 0.3, 0.3], 0.9)],
)
def test_fading_states_that_drive_each_other_are_covered(slopes, start, least):
    system = pair(
        lambda x, u: [x[0] + 0.01 * x[1], *(a * x[1] + b * x[2] + u[0] for a, b in slopes)],
        state_bounds=([-1] * 3, [1] * 3),
        initial_state=[0] * 3,
        process_noise=0,
    )
    assert coasted(system, start, [0.001] * 3).min() > least


def test_a_position_needs_no_room_behind_it():
    assert stands(rolling(), [0.95, -0.8], [0.01, 0.1])


@pytest.mark.parametrize("seed", range(24))
def test_each_side_of_a_coasting_state_is_covered(seed):
    # Speeds that swing, drive each other, and move the place either way or unevenly.
    rng = np.random.default_rng(seed)
    own, other = rng.choice([-0.6, 0.0, 0.3, 0.6], 2), rng.choice([-0.15, 0.0, 0.15], 2)
    (a, b), bend = rng.choice([-0.1, 0.0, 0.1], 2), rng.choice([-0.1, 0.0, 0.1])
    system = pair(
        lambda x, u: [
            x[0] + a * x[1] + b * x[2] + bend * x[1] ** 2,
            own[0] * x[1] + other[0] * x[2] + u[0],
            own[1] * x[2] + other[1] * x[1] + u[0],
        ],
        state_bounds=([-1] * 3, [1] * 3),
        initial_state=[0] * 3,
        process_noise=0,
    )
    for speeds in itertools.product((-0.3, 0.0, 0.3), repeat=2):
        assert coasted(system, [0, *speeds], [1e-4, 0.02, 0.02])[0] <= 1


def test_a_speed_that_another_keeps_driving_coasts_for_longer():
    system = pair(
        lambda x, u: [x[0] + 0.01 * x[1], 0.1 * x[1] + 0.3 * x[2] + u[0], 0.9 * x[2] + u[0]],
        state_bounds=([-1] * 3, [1] * 3),
        initial_state=[0] * 3,
        process_noise=0,
    )
    assert coasted(system, [0, -0.3, 0.3], [1e-4] * 3)[0] > 0.5


def test_a_coasting_state_is_allowed_its_rounding_on_every_step():
    checker = proposing(standing(rolling(lambda v: 0.99 * v)), centre=[0.5, 1e-5], inputs=[0.0])
    assert passes(checker)
    terms = 1e-6 * 0.99 ** np.arange(1, 3000)
    assert checker.end_margins[0] >= (terms + np.minimum(terms, checker.model.allowance[0])).sum()
    checker = proposing(standing(rolling(lambda v: 0.99 * v, lambda v: 1e-6 * v)), inputs=[0.0])
    assert passes(checker) and checker.end_margins[0] >= checker.model.allowance[0] / 0.01


@pytest.mark.parametrize(
    "changes",
    [
        {"speed": lambda v: 1.01 * v},
        {"speed": lambda v: -v, "place": lambda v: 0.1 * v**2},
        {"speed": lambda v: 0.8 * v + 3 * v**2},
        {"speed": lambda v: 0.8 * v + 1e-9},
        {"place": lambda v: 0.1 * v + 1e-9},
        {"process_noise": [0, 1e-9]},
        {"process_noise": [1e-9, 0]},
    ],
)
@pytest.mark.parametrize("is_forced", [False, True])
def test_nothing_coasts_to_a_stop_unless_its_speed_dies_out(changes, is_forced, monkeypatch):
    if is_forced:
        # The choice of the fading states is not trusted.
        monkeypatch.setattr(standstill, "fading_states", lambda *_: np.array([False, True]))
    assert stands(rolling(), [0, 0.1]) and not stands(rolling(**changes), [0, 0.1])


def test_slopes_do_not_bound_a_speed_that_fades_through_a_jump():
    with pytest.raises(rp.CertificateError, match="jump"):
        standing(rolling(lambda v: 0.5 * v + 0.1 * ca.sign(v)))


def test_the_held_input_must_reach_the_plant_exactly():
    with pytest.raises(rp.CertificateError, match="exact in float32"):
        standing(scalar(**ONE_WAY), held=0.1)
    with pytest.raises(rp.CertificateError, match="must be an action"):
        standing(scalar(**ONE_WAY, actions=[0.5, 1]))


def test_actions_that_cannot_be_rounded_allow_only_one_step():
    system = pair(lambda x, u: x + 0.1 * u, actions=[(0, 0), (1, 1), (2, 3)], input_bounds=None)
    tube = prove(system, "local", {"standstill": np.zeros(4)})
    assert passes(proposing(tube, inputs=[(1, 1)])) and not passes(
        proposing(tube, inputs=[(1, 1), (1, 1)])
    )


def swinging(system, widths=(1, 1), gap=0.0, gains=((-0.5, -0.1, -0.3), (0.6, 0.1, 0.3))):
    """Three stations, which differ in their gains."""
    n, assumed = model_of(system).n, np.zeros((3, model_of(system).n - 1))
    stations = np.column_stack([[0, 0.2, 0.1], assumed, [0.2, -0.1, -0.1 + gap]])
    feedback, observer = (np.pad(np.reshape(g, (3, 1)), [(0, 0), (0, n - 1)]) for g in gains)
    design = {
        "orbit_stations": stations[None],
        "orbit_widths": np.insert(widths, 1, assumed[0]),
        "orbit_stride": 1,
        "orbit_tolerance": np.full(n, 0.5),
        "feedback_gain": feedback[None, :, None],
        "observer_gain": observer[None, :, :, None],
        "gain_weights": np.ones(2 * n + 2),
    }
    return prove(system, "local", {name: np.array(a, float) for name, a in design.items()})


def joining(tube, place=0.0, miss=0.0, region=0, **changes):
    goal = tube.ending.homes[region] + place * np.eye(tube.model.n + 1)[0]
    return proposing(tube, centre=goal[0] + miss, inputs=[0.0], goal=goal, region=region, **changes)


FREE = {"dynamics": lambda x, u: x + u}
QUIET = {"process_noise": [1e-5], "measurement_noise": [1e-5]}


@pytest.mark.parametrize("region", range(3))
@pytest.mark.parametrize(
    ("changes", "orbit", "plan"),
    [
        ({}, {}, {}),
        (QUIET, {}, {"miss": 0.1}),
        (QUIET, {}, {"radius": 0.1}),
        (QUIET, {"gap": 0.02}, {}),
        (
            QUIET | {"dynamics": lambda x, u, w: x + (1 + w) * u, "disturbances": ([-0.1], [0.1])},
            {"widths": (1, 0.03)},
            {},
        ),
        (QUIET | {"output": lambda x, p: x + p, "parameters": ([-0.02], [0.02])}, {}, {}),
        (QUIET | {"dynamics": lambda x, u, p: x + u + p**2, "parameters": ([-0.1], [0.1])}, {}, {}),
        (QUIET | {"output": lambda x, p: x + p**2, "parameters": ([-0.1], [0.1])}, {}, {}),
    ],
)
def test_the_worst_noise_stays_in_the_tube_of_an_orbit(changes, orbit, plan, region):
    system = scalar(**FREE | changes)
    tube = swinging(system, **orbit)
    values = np.array(system.parameters or [()])
    checker = joining(tube, 0.3, region=region, **plan)
    checker.proposal.observer[:] = 0
    used = Pursuit(tube, checker, 28).worst(values, range(25, 28))
    assert used[1:, 0].max() > 0.3


def test_the_tail_of_an_orbit_s_responses_is_covered(monkeypatch):
    monkeypatch.setattr(responses, "_LONGEST", 16)
    tube = swinging(scalar(**FREE), gains=((-0.06,) * 3, (0.2,) * 3))
    assert Pursuit(tube, joining(tube), 60).worst(targets=[59])[-1, 0] > 0.5
    tube = swinging(scalar(**FREE | QUIET), gains=((-0.1,) * 3, (0.1,) * 3))
    assert Pursuit(tube, joining(tube, radius=0.01), 60).worst(targets=[30])[:, 1].max() > 0.05


def test_an_orbit_far_from_the_origin_is_allowed_the_rounding_of_its_readings():
    tube = swinging(scalar(**FREE | QUIET, state_bounds=([-np.inf], [np.inf])))
    checker = joining(tube, 1e5)
    checker.proposal.observer[:] = 0
    assert passes(checker) and checker.accepted.lasting[0] > np.spacing(np.float32(1e5)) / 2


def test_an_observer_that_is_far_off_when_the_orbit_begins_is_covered():
    tube = swinging(scalar(**FREE | QUIET))
    checker = joining(tube)
    checker.proposal.observer[:] = 1000
    assert Pursuit(tube, checker, 6).worst(targets=[1, 2])[:, 1].max() > 0.5


def test_the_backup_knows_by_how_much_it_missed_the_orbit():
    tube = swinging(scalar(**FREE | QUIET))
    checker = joining(tube, miss=0.1)
    assert passes(checker)
    advance(backup := following(tube, checker.accepted), 0.1, 0.0, 0.1)
    assert backup.action == pytest.approx(0.2 - 0.5 * 0.1)


@pytest.mark.parametrize("longest", [4, 2**11])
@pytest.mark.parametrize(
    "gains",
    [
        ((-0.9, -0.05, -0.2), (0.1, 0.9, 0.2)),
        ((0.4, -0.7, -0.2), (0.5, -0.4, 0.6)),
        ((-0.3,) * 3, (0.1,) * 3),
    ],
)
def test_an_orbit_s_bounds_cover_every_entry_and_all_time(gains, longest, monkeypatch):
    monkeypatch.setattr(responses, "_LONGEST", longest)
    system = scalar(**FREE, state_bounds=([-np.inf], [np.inf]))
    tube = swinging(system, gains=gains)
    cycle, bound = orbits.Cycle(tube.model, tube.stations[0], np.ones(2)), tube.bounds[0]
    for entry in range(3):
        # The rows are the estimate and its error, and this plant's recursion is written out.
        passed, noise, growth = np.eye(2), np.zeros((2, 0)), np.zeros((2, 0))
        for k in range(100):
            here, stretch = (entry + k) % 3, min(k.bit_length(), len(bound.peaks) - 1)
            feedback, gain = np.array(gains)[:, here]
            watch = np.array([[1, 1], [feedback, 0]])
            assert (abs(watch @ passed) <= bound.peaks[stretch] + 1e-15).all()
            assert (abs(watch @ noise).sum(axis=1) <= bound.noises[stretch] + 1e-15).all()
            assert (abs(watch @ growth).sum(axis=1) <= bound.growth * (1 + 1e-9)).all()
            step = np.array([[1 + feedback, gain], [0, 1 - gain]])
            entries = np.array([[gain, gain], [1 - gain, -gain]])
            passed = step @ passed
            noise = np.hstack([step @ noise, entries * (cycle.pushes[here] + [0.01, 0.02])])
            growth = np.hstack([step @ growth, entries * cycle.growth])


def test_the_whole_orbit_keeps_the_limits_with_its_tube():
    for rows in (None, lambda x, u: [x - 0.9], lambda x, u: [x**3 - 0.9**3]):
        tube, wall = swinging(scalar(**FREE | QUIET, constraints=rows)), 0.9 if rows else 1
        assert passes(joining(tube, wall - 0.201)) and not passes(joining(tube, wall - 0.199))
        assert not passes(joining(tube, wall - 0.24, miss=0.05))
    assert passes(joining(tube, -0.799, region=1)) and passes(joining(tube, -0.999))
    assert not passes(joining(tube, -1.001, region=1))


def test_the_tube_stays_where_the_model_was_expanded():
    tube = swinging(scalar(**FREE | QUIET), widths=(1, 0.05))
    assert passes(joining(tube, miss=0.05)) and not passes(joining(tube, miss=0.11))
    assert not passes(joining(tube, radius=0.5))


def test_an_orbit_lies_anywhere_only_along_a_state_that_just_adds_to_itself():
    tube = swinging(scalar(dynamics=lambda x, u: 0.99 * x + u, **QUIET), widths=(0.1, 1))
    assert passes(joining(tube)) and not passes(joining(tube, 0.3))
    with pytest.raises(rp.CertificateError, match="linear in the position"):
        swinging(scalar(**FREE, output=lambda x: x + 0.1 * x**2))
    with pytest.raises(rp.CertificateError, match="decay"):
        swinging(scalar(**FREE), gains=((0.1,) * 3, (0.3,) * 3))


def test_a_cycle_of_one_station_is_no_orbit():
    with pytest.raises(rp.CertificateError, match="expected 2 to"):
        prove(scalar(), "local", {"orbit_stations": np.zeros((1, 1, 2))})


def test_a_unicycle_s_turn_holds_the_worst_noise_and_its_angle_is_proved_for_many_turns():
    tube = proof_of(rp.synthesize(rp.System(**vehicles.unicycle()))).tube
    goal = tube.ending.homes[5]
    checker = proposing(
        tube,
        centre=np.add(goal[:3], [0, 0, 2 * np.pi]),
        radius=0.01,
        inputs=[(0, 0)],
        goal=goal,
        region=5,
    )
    checker.proposal.feedback[:], checker.proposal.observer[:] = 0, 0
    assert Pursuit(tube, checker, 45).worst(targets=[44])[:, :2].max() > 0.4
    share = course_point(tube.ending, checker.accepted.course, 0, 0 * goal)
    assert checker.accepted.level > 512 and 2000 * share < 1 < 20_000 * share
