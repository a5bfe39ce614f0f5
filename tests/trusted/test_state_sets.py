"""The estimators against noise that keeps the true state on the edge of what they allow."""

from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from by_hand import scalar, tube_for
from helpers import encloses
from plants import double_integrator

from rpofsf_gym._model.noise import noise_matrix
from rpofsf_gym._native import Routine
from rpofsf_gym._trusted.estimation import luenberger
from rpofsf_gym._trusted.estimation.luenberger import Candidate, LuenbergerEstimator
from rpofsf_gym._trusted.estimation.moving_horizon import WINDOW, MovingHorizonEstimator
from rpofsf_gym._trusted.estimation.observer import NoiseImage, Observer, ObserverDesign
from rpofsf_gym._trusted.estimation.set_membership import SetEstimator
from rpofsf_gym._trusted.estimation.state_set import StateSet, cut, tighten_box, transform
from rpofsf_gym._trusted.model import model_of


def follow(estimator, state, prior, pushes, action=0.0, known_safe=False):
    """`pushes` has `(w, v)` for each step; NaN in `v` is a dropout. Returns the edges' gaps."""
    system, state, gaps = estimator.model.system, np.array(state, float), []
    dynamics, output = Routine(system.dynamics).at, Routine(system.output).at
    process, sensor = map(noise_matrix, (system.process_noise, system.measurement_noise))
    for step, (w, v) in enumerate(pushes):
        if step:
            state = dynamics(state, action) + process @ np.resize(w, process.shape[1])
        reading = output(state) + sensor @ np.resize(v, sensor.shape[1])
        reading += 2 * np.pi * estimator.model.is_wrapped
        estimator.measurement[:], estimator.action[:] = reading.astype(np.float32), action
        if step:
            estimator.update(known_safe)
        else:
            estimator.reset(tuple(np.array(prior, float)))
        assert estimator.fault is None and encloses(estimator.enclosure(), state, system.angles)
        low, high = estimator.enclosure()
        gaps.append(np.minimum(state - low, high - state) / (high - low + 1e-300))
    return np.array(gaps)


def kink(z):
    return ca.fabs(z + 0.9) - 0.9


PLANTS = {
    "linear": {},
    "bent dynamics": {"dynamics": lambda x, u: 0.7 * x + 0.1 * x**2 + u},
    "bent output": {"output": lambda x: x - 0.15 * x**2},
    "kinked": {
        "dynamics": lambda x, u: 0.7 * x + 0.1 * kink(x),
        "output": lambda x: x - 0.2 * kink(x),
    },
    "far reading": {"output": lambda x: x + 1e4},
}
COURSES = {
    "hiding": [(1, -1)] * 30,
    "blind": [(1, np.nan)] * 30,
    "blind, then hiding": [(1, np.nan)] * 9 + [(1, -1)] * 20,
    "lucky": [(1, np.nan)] * 3 + [(1, 1), (1, -1), (-1, 1)] * 5,
}


def estimator_of(kind, system):
    if kind == "set":
        return SetEstimator(model_of(system))
    observer = tube_for(system, "lyapunov", ioss_gain=[[0.5]]).observer
    if kind == "mhe":
        return MovingHorizonEstimator(observer, observer.metric, None)
    return LuenbergerEstimator(observer)


@pytest.mark.parametrize("kind", ["set", "luenberger", "mhe"])
@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize("plant", PLANTS)
def test_the_enclosure_holds_a_state_on_its_edge(plant, course, kind):
    for side in (1, -1):
        estimator = estimator_of(kind, scalar(**PLANTS[plant]))
        gaps = follow(estimator, [0.3 * side], [[-0.3], [0.3]], side * np.array(COURSES[course]))
        assert gaps[1:].min() < 0.2


@pytest.mark.parametrize("seed", range(6))
def test_unmeasured_states_are_held_under_corner_noise(seed):
    rng = np.random.default_rng(seed)
    slope = np.eye(3) + 0.2 * rng.normal(size=(3, 3))
    slope *= 0.97 / abs(np.linalg.eigvals(slope)).max()
    system = scalar(
        dynamics=lambda x, u: ca.mtimes(ca.DM(slope), x) + 0.02 * x * x[0] + u,
        output=lambda x: [x[0] + 0.5 * x[1] + 0.1 * x[2] ** 2],
        state_bounds=([-50] * 3, [50] * 3),
        initial_state=([0] * 3, [0] * 3),
        process_noise=0.01 * rng.normal(size=(3, 2)),
    )
    for _ in range(10):
        signs = np.repeat(rng.choice([-1, 1], (5, 3)), rng.integers(1, 15, 5), axis=0)
        pushes, prior = [(row[:2], row[2]) for row in signs], [[-0.1] * 3, [0.1] * 3]
        follow(SetEstimator(model_of(system)), rng.choice([-0.1, 0.1], 3), prior, pushes)


def support(states, direction):
    spread = abs(direction @ states.generators).sum() + abs(direction) @ states.slop
    return direction @ states.centre + spread + (direction @ states.shape @ direction) ** 0.5


@pytest.mark.parametrize("part", ["generators", "shape", "slop"])
def test_each_part_of_a_set_is_carried_through_a_map_and_a_cut(part):
    rng = np.random.default_rng(0)
    for _ in range(50):
        states, (root, slope) = StateSet(2, 3), rng.normal(size=(2, 2, 2))
        states.low[:], states.high[:], states.is_trusted = -1e3, 1e3, True
        states.centre[:], corner = rng.normal(size=2), rng.choice([-1, 1], 2)
        if part == "generators":
            states.generators[:, :2], state = root, states.centre + root @ corner
        elif part == "shape":
            states.shape[:], state = root @ root.T, states.centre + root @ corner / 2**0.5
        else:
            states.slop[:], states.generators[:, 0] = abs(root[0]), root[1]
            state = states.centre + abs(root[0]) * corner + root[1] * rng.choice([-1, 1])
        states.extent[:] = 10.0
        transform(states, slope, np.ones(2))
        state, row = 1 + slope @ state, rng.normal(size=2)
        assert cut(states, row, np.zeros(2), row @ state + 0.3 * corner[0], 0.3, 2) <= 0
        tighten_box(states)
        assert encloses((states.low, states.high), state)
        for direction in rng.normal(size=(20, 2)):
            assert direction @ state <= support(states, direction) + 1e-12


def test_a_cut_tells_rounding_from_a_contradiction():
    for state, slope in np.random.default_rng(0).uniform(1, 2, (20, 2)):
        states, row, origin = StateSet(1, 1), np.array([slope]), np.array([1e9])
        states.low[:] = states.high[:] = states.centre[:] = state
        states.is_trusted, exact = True, Fraction(slope) * (Fraction(state) - 10**9)
        width = 1.001 * float(abs(exact - Fraction(float(exact))))
        assert cut(states, row, origin, float(exact), width, 0) <= 0 and states.is_trusted
        assert cut(states, row, origin, float(exact) + 1, width, 0) > 0 and not states.is_trusted


def test_a_set_that_the_bounds_leave_empty_ends_the_guarantee():
    estimator = estimator_of("set", scalar())
    follow(estimator, [0.5], [[0.5], [0.5]], [(0, 0)])
    estimator.action[:], estimator.measurement[:] = 0.9, np.nan
    estimator.update(known_safe=True)
    assert estimator.fault is not None


@pytest.mark.parametrize("size", [1e8, 1e14, 1e30, 1e300])
def test_a_vast_prior_loses_nothing_to_rounding(size):
    system = scalar(dynamics=lambda x, u: x + 0.1 * u, measurement_noise=[1e-3])
    for state in np.linspace(0.01, 0.9, 9):
        for v in (-1, 1):
            estimator = SetEstimator(model_of(system))
            follow(estimator, [state], [[0], [size]], [(0, v)] * 3)
            assert estimator.estimate.radius < 1.1e-3


@pytest.mark.parametrize("kind", ["set", "luenberger"])
def test_a_reading_far_beyond_the_usual_is_allowed_its_rounding(kind):
    wide = {"state_bounds": ([-1e8], [1e8]), "input_bounds": ([-20], [20])}
    system, start = scalar(dynamics=lambda x, u: x + u, **wide), [1e7 + 0.4]
    gaps = follow(estimator_of(kind, system), start, [start, start], [(1, -1)] * 20, action=1.0)
    assert len(gaps) == 20


@pytest.mark.parametrize(
    "output", [lambda x: x, lambda x: 2 * x, lambda x: [ca.cos(x), ca.sin(x)], ca.cos]
)
def test_an_angle_is_held_all_round_the_circle(output):
    noise = np.full(np.size(output(0.0)), 0.02)
    system = scalar(dynamics=lambda x, u: x + u, output=output, angles=[0], measurement_noise=noise)
    for start in np.linspace(-np.pi, np.pi, 15):
        estimator = SetEstimator(model_of(system))
        follow(estimator, [start], [[-np.pi], [np.pi]], [(1, -1), (1, 1)] * 8, action=0.9)


def test_a_reading_of_an_angle_may_fit_a_turn_further_on():
    estimator = SetEstimator(model_of(scalar(dynamics=lambda x, u: x + u, angles=[0])))
    pushes = [(0, np.nan)] * 20 + [(0, 0)]
    for start in (-3.14, 3.14):
        follow(estimator, [start], [[-3.14], [3.14]], [(np.sign(start), v) for _, v in pushes])


def test_the_size_of_an_angle_s_reading_is_known_through_a_dropout():
    estimator = SetEstimator(model_of(scalar(dynamics=lambda x, u: x + u, angles=[0])))
    follow(estimator, [300.0], [[299.0], [301.0]], [(0, 0), (0, np.nan)], action=1.0)
    assert estimator.estimate.turns >= 301 / np.pi and not estimator.estimate.is_measured


@pytest.mark.parametrize("kind", ["set", "luenberger", "mhe"])
def test_the_bounds_are_assumed_only_after_a_certified_action(kind):
    for known_safe in (True, False):
        estimator = estimator_of(kind, scalar())
        follow(estimator, [0.5], [[0.4], [0.6]], [(0, 0)])
        estimator.action[:], estimator.measurement[:] = 0.56, 0.995
        estimator.update(known_safe)
        assert (estimator.fault is None) == known_safe
        assert estimator.estimate.centre <= 1 or not known_safe


@pytest.mark.parametrize("kind", ["set", "luenberger", "mhe"])
def test_a_reading_that_the_model_rules_out_ends_the_guarantee(kind):
    estimator = estimator_of(kind, scalar())
    follow(estimator, [0.0], [[0.0], [0.0]], [(0, 0)])
    estimator.measurement[:] = 0.035 if kind == "set" else 0.04
    estimator.update(True)
    assert estimator.contradicted and np.isinf(estimator.enclosure()).all()


def test_outputs_that_fit_apart_but_not_together_end_the_guarantee():
    system = double_integrator(output=lambda x: [x[0], x[0]], measurement_noise=[0.01, 0.01])
    estimator = SetEstimator(model_of(system))
    estimator.measurement[:] = 0.0, 0.021
    estimator.reset(system.initial_state)
    assert estimator.contradicted


@pytest.mark.parametrize("sweeps", [0, 30])
def test_a_projected_estimate_keeps_a_valid_bound(sweeps, monkeypatch):
    monkeypatch.setattr(luenberger, "_SWEEPS", sweeps)
    system, rng = double_integrator(dynamics=lambda x, u: x / 2 + u), np.random.default_rng(0)
    design = ObserverDesign(np.array([[1, 0.9], [0, 0.4]]), np.zeros((2, 1)), np.zeros((2, 1)))
    estimator, centre = LuenbergerEstimator(Observer(model_of(system), design)), np.array([1.3, 0])
    inside, bound, _ = estimator._projected(Candidate(centre, 0.5, "offline"))
    states = rng.uniform(-1, 1, (20000, 2))
    states = states[np.linalg.norm((states - centre) @ design.metric.T, axis=1) <= 0.5]
    distances = np.linalg.norm((states - inside) @ design.metric.T, axis=1)
    assert abs(inside).max() <= 1 and 0.7 * bound < distances.max() <= bound


def test_a_moving_horizon_pays_for_each_departure_and_stays_in_the_bounds():
    estimator, pushes = estimator_of("mhe", scalar()), [(1, -1)] * (WINDOW + 1)
    follow(estimator, [0.3], [[-0.3], [0.3]], pushes)
    state = 0.3 * 0.9**WINDOW + 0.1 * (1 - 0.9**WINDOW)
    for departures in -0.1 * np.eye(WINDOW + 1)[:, :, None]:
        centre, bound, _ = estimator._roll_out(departures)
        assert abs(state - centre) <= bound
        assert estimator._roll_out(30 * departures) is None


def test_a_moving_horizon_starts_afresh_after_a_dropout():
    estimator = estimator_of("mhe", scalar())
    follow(estimator, [0.3], [[-0.3], [0.3]], [(1, -1)] * 3 + [(1, np.nan)] + [(1, -1)] * 3)
    assert len(estimator._window) == 2


@pytest.mark.parametrize("count", [3, 12])
def test_the_largest_noise_is_bounded_with_few_generators_and_with_many(count):
    generators = np.abs(np.random.default_rng(0).normal(size=(2, count)))
    worst = np.linalg.norm(generators.sum(axis=1) + 0.5)
    assert worst <= NoiseImage(generators).largest(0.5) <= 1.01 * worst
