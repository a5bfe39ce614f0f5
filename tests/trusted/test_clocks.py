"""Courses that repeat with a clock, on designs given by hand."""

import types

import numpy as np
import pytest
from by_hand import advance, following, margins_at, passes, proposing, scalar

from rpofsf_gym._choices.motion import along_the_clock
from rpofsf_gym._support.errors import CertificateError
from rpofsf_gym._trusted.backup import wrapped
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.model import model_of
from rpofsf_gym._trusted.tubes import clocks
from rpofsf_gym._trusted.tubes.clocks import jump_at_renewal, with_renewals
from rpofsf_gym._trusted.tubes.orbits import Cycle

PERIOD = 40
TURN = 2 * np.pi / PERIOD


def clocked(first=lambda x, u: 0.5 * x[0] + u[0], turn=TURN, **changes):
    fields = {
        "dynamics": lambda x, u: [first(x, u), x[1] + turn],
        "state_bounds": ([-3, -np.inf], [3, np.inf]),
        "input_bounds": ([-5], [5]),
        "angles": [1],
        "process_noise": [1e-4, 1e-4],
        "measurement_noise": [1e-4, 1e-4],
        "initial_state": [0, 0],
    }
    return scalar(**fields | changes)


def at_rest(cycles=1, turn=TURN):
    stations = np.zeros((cycles, PERIOD, 3))
    stations[:, :, 1] = turn * (np.arange(PERIOD) + np.arange(cycles)[:, None] / cycles)
    return stations


def clock_tube(system, stations, widths=(1, 0.6, 1), feedback=(0, 0), renewal=20, **changes):
    model, shape = model_of(system), stations.shape[:2]
    extra = model.n - 2
    design = {
        "orbit_stations": np.insert(stations, [2] * extra, 0, axis=2),
        "orbit_widths": np.insert(widths, [2] * extra, 1),
        "orbit_stride": 1,
        "orbit_tolerance": np.ones(model.n),
        "feedback_gain": np.tile(np.pad(feedback, (0, extra)), (*shape, 1, 1)),
        "observer_gain": np.tile(np.eye(model.n, 2), (*shape, 1, 1)),
        "gain_weights": np.ones(2 * model.n + 3),
        "clock": np.eye(model.n)[1],
        "clock_renewal": renewal,
        "ignored": np.zeros(model.n),
    }
    return prove(system, "local", {k: np.array(v, float) for k, v in (design | changes).items()})


def entering(tube, shift=0.0, action=0.0):
    """From the first station to the second."""
    first, second = tube.ending.stations[:2] + np.eye(tube.model.n + 1)[0] * shift
    return proposing(tube, first[:2], [0, 0], inputs=(first[-1] + action,), goal=second, region=1)


@pytest.mark.parametrize("direction", [-1, 1])
@pytest.mark.parametrize("slip", [-0.01, 0.01])
def test_a_slipping_clock_stays_in_the_tube(direction, slip):
    def step(x, u):
        return u[0] + np.cos(x[1])

    stations = at_rest(2, direction * TURN)
    stations[:, :, 0] = np.cos(stations[:, :, 1] - direction * TURN)
    system = clocked(step, direction * TURN, process_noise=[1e-4, 0.01])
    tube = clock_tube(system, stations, feedback=(0, 0.1))
    checker = entering(tube)
    assert passes(checker)
    backup, state, shares = following(tube, checker.accepted), stations[0, 0, :2], []
    for k in range(800):
        error = wrapped(state - backup.point[:2], np.array([0, 1]))
        shares.append(abs(error) / (margins_at(tube, checker.accepted, k)[:2] + 1e-12))
        action, earlier = backup.action.copy(), state
        state = np.array([step(state, action), state[1] + direction * TURN + slip])
        advance(backup, earlier, action, state)
    assert (np.max(shares, axis=0) <= 1).all() and np.max(shares, axis=0)[1] > 0.8
    # Each step counts toward the distance for which rounding is proved, across all renewals.
    assert backup.covered >= abs(state[1]) / (512 * np.pi)


@pytest.mark.parametrize(
    "row",
    [
        lambda x, u, c: x[0] + 0.45 * np.cos(x[1] - 2) - 1,
        lambda x, u, c: x[0] + 0.45 * c[0] - 1,
        lambda x, u, c: x[0] + 0.45 * u[0] - 1,
    ],
)
def test_a_clock_s_course_keeps_the_limits_at_every_station(row):
    system = clocked(constraints=lambda x, u, c: [row(x, u, c)], context=([0], [1]))
    assert passes(entering(clock_tube(system, at_rest(), (0.5, 0.6, 1))))
    with pytest.raises(CertificateError, match="break the limit on constraints"):
        clock_tube(system, at_rest(), (0.6, 0.6, 1))


def test_a_plan_must_end_within_the_widths():
    tube = clock_tube(clocked(), at_rest(), (0.5, 0.6, 1))
    assert [passes(entering(tube, action=miss)) for miss in (0.3, 0.6)] == [True, False]


def test_the_course_shifts_only_along_a_state_that_no_constraint_reads():
    def integrator(**changes):
        system = clocked(lambda x, u: x[0] + u[0], **changes)
        return clock_tube(system, at_rest(), feedback=(-0.5, 0))

    assert [passes(entering(integrator(), shift)) for shift in (2.0, 3.0)] == [True, False]
    lower_later = integrator(constraints=lambda x: [x[0] <= 3 + 1.5 * np.cos(x[1])])
    assert [passes(entering(lower_later, shift)) for shift in (0.0, 2.0)] == [True, False]


def test_a_shifted_course_leaves_room_for_every_cycle():
    stations = at_rest(2)
    stations[1, :, 0] = 1.0
    tube = clock_tube(clocked(lambda x, u: x[0] + u[0]), stations, (1, 0.6, 4), (-1.7, 0))
    assert [passes(entering(tube, shift)) for shift in (0.5, 1.5)] == [True, False]


def test_the_pace_is_the_model_s_however_the_stations_write_their_angle():
    stations = at_rest()
    plain = clock_tube(clocked(), stations).ending
    stations[:, :, 1] = wrapped(stations[:, :, 1], np.array(True))
    other = clock_tube(clocked(), stations).ending
    assert other.pace == pytest.approx(plain.pace) and other.headroom >= 512
    assert plain.pace * 512 * np.pi == pytest.approx(TURN + 2 * 0.6 / 20)


@pytest.mark.parametrize(
    "changes",
    [
        {"clock": [1, 0]},
        {"renewal": 0},
        {"widths": (1, 2.99, 1)},
        {"renewal": 10**6},
        {"widths": (1, 0, 1)},
        {"orders": [1], "splits": [0, 1, 1]},
    ],
)
def test_a_senseless_design_is_refused(changes):
    with pytest.raises(CertificateError, match=r"clock|splits"):
        clock_tube(clocked(), at_rest(), **changes)


def test_a_renewal_further_than_the_errors_are_followed_is_refused():
    steered = clocked(dynamics=lambda x, u: [0.5 * x[0], x[1] + np.pi + u[0]])
    with pytest.raises(CertificateError, match="cannot be followed"):
        clock_tube(steered, at_rest(turn=np.pi)[:, :2], feedback=(0, -0.5), renewal=20_000)


@pytest.mark.parametrize("width", [0.01, 1.0])
def test_no_renewal_misses_by_more_than_its_bound(width):
    rng, stations = np.random.default_rng(0), at_rest(2)
    stations[:, :, 0] = np.sin(stations[:, :, 1]) + np.array([[0.0], [0.1]])
    jump = jump_at_renewal(model_of(clocked()), stations, 3, 1, width)
    entries, tangents = stations[:, ::3].reshape(-1, 3), along_the_clock(stations, 1)[:, :, 0]
    for station, tangent in zip(stations.reshape(-1, 3), tangents.flat, strict=True):
        for slip in np.clip(rng.uniform(-2, 2, 20), -1, 1) * width:
            phases = wrapped(station[1] + slip - entries[:, 1], np.array(True))
            nearest = abs(phases).argmin()
            after = tangent * slip + station[0] - entries[nearest, 0], phases[nearest]
            assert (np.abs(after) <= jump[:2]).all()


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_bound_covers_every_renewal_and_every_cycle(count):
    rng = np.random.default_rng(count)
    shapes = {"peaks": (2, 3, 4), "noises": (2, 3), "growth": (3,), "final": (4, 4)}
    shapes |= {"final_noise": (4,), "final_growth": (4,)}
    own = types.SimpleNamespace(**{k: rng.random(shape) for k, shape in shapes.items()})
    milder = types.SimpleNamespace(**{k: 0.5 * value for k, value in vars(own).items()})
    own.peaks[:, 1], own.noises[:, 1], own.growth[1] = 0, 0, 0
    milder.peaks[:, 1], milder.noises[:, 1], milder.growth[1] = 0, 0, 0
    jump = rng.random(4)
    joint = with_renewals([milder, own], jump, 1, count)
    for start, level in (0, 0), (1e6, 0), (0, 1e6):
        errors = np.full(4, start)
        bound = (joint.peaks @ errors + joint.noises).max(axis=0) + level * joint.growth
        for _ in range(count + 1):
            assert (own.peaks @ errors + own.noises + level * own.growth <= bound).all()
            before = own.final @ errors + own.final_noise + level * own.final_growth
            assert before[1] <= bound[1] * (1 + 1e-9)
            errors = before * [1, 0, 1, 1] + jump


def test_the_errors_at_a_renewal_are_those_of_its_last_step():
    system = clocked(lambda x, u: 0.9 * x[0] + u[0], process_noise=[0.01, 0.002])
    bound = clock_tube(system, at_rest(), renewal=10).bounds[0]
    assert bound.final[0, 0] == pytest.approx(0.9**10)
    assert bound.final_noise[:2] == pytest.approx([0.1 * (1 - 0.9**10), 0.02], rel=0.03)
    assert (bound.final_growth[1::2] > 0).all()
    # The clock starts each stretch up to half a spacing off.
    assert bound.noises[:, 1].max() > TURN / 2 + 0.02


def test_an_estimate_that_is_off_along_the_clock_misses_the_new_station():
    stations = at_rest()
    stations[:, :, 0] = np.cos(stations[:, :, 1] - TURN)
    stations[:, :, 2] = np.cos(stations[:, :, 1])
    assert clock_tube(clocked(lambda x, u: u[0]), stations).bounds[0].final[0, 1] > 0.99


def test_a_cycle_covers_rounded_actions_and_a_sensor_in_parts():
    system = clocked(
        lambda x, u: 0.5 * x[0] + u[0] ** 2,
        output=lambda x: [x[0] ** 2, x[1]],
        actions=[-1, 0, 1],
        input_bounds=None,
    )
    cycle = Cycle(
        model_of(system), at_rest()[0], np.array([0.5, 0.1, 0.2]), splits=np.array([8, 1, 1])
    )
    assert (cycle.pushes[:, 0] >= 1.2**2).all() and (cycle.pushes[:, 2] >= 0.25).all()


def test_a_sensor_that_jumps_at_a_station_may_be_expected_on_either_side():
    system = clocked(output=lambda x: [x[0] + 0.1 * np.sign(np.sin(x[1])), x[1]])
    cycle = Cycle(model_of(system), at_rest()[0], np.array([0.5, 0.1, 0.2]))
    assert cycle.pushes[-1, 2] >= 0.2


def test_the_pace_is_that_of_the_fastest_step():
    stations = at_rest()
    stations[0, :, 2] = np.tile([0.5, -0.5], PERIOD // 2)
    stations[0, 1::2, 1] += 0.5
    steered = clocked(dynamics=lambda x, u: [0.5 * x[0], x[1] + TURN + u[0]])
    assert clock_tube(steered, stations).ending.pace * 512 * np.pi > TURN + 0.5


def test_no_choice_of_tangents_hides_the_clock_s_own_slip(monkeypatch):
    monkeypatch.setattr(clocks, "along_the_clock", lambda stations, _: np.ones_like(stations))
    assert clock_tube(clocked(), at_rest(), (2.5, 0.6, 1)).bounds[0].final[1, 1] >= 1
