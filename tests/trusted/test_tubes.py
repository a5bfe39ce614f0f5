"""The worst noise against each term of each tube.

Each plant makes a few terms large and lets their signs agree. The true course must then stay
within the margins, and come so close to them that it would leave them if a term were missing.
"""

import dataclasses
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from by_hand import advance, following, margins_at, passes, proposing, scalar, tube_for

import rpofsf_gym as rp
from rpofsf_gym._choices import samples
from rpofsf_gym._model.noise import noise_matrix
from rpofsf_gym._native import Routine
from rpofsf_gym._native.lanes import wide
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.tubes import lasting, merging, reachable, responses, steady
from rpofsf_gym._trusted.tubes.merging import Merger, merge
from rpofsf_gym._trusted.tubes.zonotope import combine, half_width, product

JOINT = ["reachable", "local"]


class Attack:
    """Follows an accepted plan by the backup. Rounding takes all that the model allows for it."""

    def __init__(self, tube, checker, steps):
        assert passes(checker)
        self.tube, self.plan, self.steps, model = tube, checker.accepted, steps, tube.model
        self.radius, self.system = checker.estimate.radius, model.system
        self.prover, self.turns = checker.prover, checker.estimate.turns
        self.dynamics = Routine(self.system.dynamics).at
        self.output = Routine(self.system.output).at
        self.process = np.hstack(
            [noise_matrix(self.system.process_noise), np.diag(model.allowance)]
        )
        self.sensor = noise_matrix(self.system.measurement_noise)
        self.sizes = model.n, model.m, self.process.shape[1], self.sensor.shape[1], model.p

    def used(self, pushes):
        """Each row's deviation at each step, as a share of its margin."""
        model, plan, shares = self.tube.model, self.plan, []
        start, casts, process, sensor, rounding = np.split(pushes, np.cumsum(self.sizes)[:-1], 1)

        def read(state, k):
            y = self.output(state) + self.sensor @ sensor[k] + np.pi * self.turns
            y += rounding[k] * np.maximum(model.reading_rounding, 2.0**-24 * abs(y))
            return y

        backup, state = following(self.tube, plan), plan.start + self.radius * start[0]
        y, cast = read(state, self.steps), model.cast_margins[model.n : model.n + model.m]
        for k in range(self.steps):
            action = backup.action + (k > 0) * cast * casts[k]
            deviation = model.limits.rows @ (np.append(state, action) - backup.point)
            margins = margins_at(self.tube, plan, k)
            if self.tube.observer:
                # The paper's two scalars, which a row's margin only adds up.
                believed = backup.errors.estimate[:, 0]
                errors = believed, state - backup.point[: model.n] - believed
                scalars = self.prover.prediction, self.prover.estimation
                bounds = [course[k] if k <= plan.steps else np.inf for course in scalars]
                bounds[0] += (k == plan.steps) * abs(plan.points[plan.steps, 0] - backup.point[0])
                deviation, margins = np.append(deviation, errors), np.append(margins, bounds)
            shares.append(deviation / (margins + 1e-15))
            state = self.dynamics(state, action) + self.process @ process[k]
            state += np.spacing(abs(state)) * process[k, -model.n :]
            advance(backup, y, action, y := read(state, k))
        return np.array(shares)

    def worst(self):
        """The largest share of each row at a few steps, with signs from the linearised course."""
        shape, end = (self.steps + 1, sum(self.sizes)), self.plan.steps
        calm, units = self.used(np.zeros(shape)), np.eye(np.prod(shape)).reshape(-1, *shape)
        effects = np.array([self.used(0.1 * unit) - calm for unit in units])
        worst = abs(calm)
        for k in {0, 1, 2, min(end, self.steps) - 1, *range(end, self.steps, 3), self.steps - 1}:
            for signs in np.sign(effects[:, k]).T.reshape(-1, *shape):
                worst = np.max([worst, abs(self.used(signs)), abs(self.used(-signs))], axis=0)
        assert worst.max() <= 1
        return worst


def worst(tube, steps=24, **plan):
    return Attack(tube, proposing(tube, **plan), steps).worst()


def kink(z):
    """Its slope is 1 along every course below, but the box also holds the slope -1."""
    return ca.fabs(z + 0.9) - 0.9


ENDLESS = {"state_bounds": ([-np.inf], [np.inf])}
WALLED = {"dynamics": lambda x, u: x + u, "constraints": lambda x, u: [x - 5]}
QUIET = {"process_noise": [0], "measurement_noise": [0]}
PLANTS = {
    "linear": {},
    "slanted wall": {"constraints": lambda x, u: [x + 0.5 * u - 1]},
    "kinked dynamics": {"dynamics": lambda x, u: 0.75 * x + 0.12 * kink(x) + u},
    "kinked output": {"output": lambda x: x - 0.3 * kink(x)},
    "both kinked": {
        "dynamics": lambda x, u: 0.6 * x + 0.2 * kink(x) + u,
        "output": lambda x: x - 0.3 * kink(x),
    },
    "state rounding": QUIET | {"input_bounds": ([-1e-3], [1e-3])},
    "action rounding": QUIET | {"input_bounds": ([-1e3], [1e3])},
    "weak action rounding": QUIET
    | {"input_bounds": ([-1e3], [1e3]), "dynamics": lambda x, u: 0.5 * x + 0.01 * u},
    "reading rounding": QUIET | {"output": lambda x: x + 1e3},
}


@pytest.mark.parametrize("method", [*JOINT, "lyapunov"])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_worst_noise_stays_in_the_tube(plant, method):
    tube = tube_for(scalar(**PLANTS[plant]), method)
    for radius in [0.0] if "rounding" in plant else [0.0, 0.2]:
        used = worst(tube, radius=radius)
        assert used[1:6, 0].max() > (0.2 if "rounding" in plant or method == "lyapunov" else 0.98)
        assert used[6:, 0].max() > 0.1


@pytest.mark.parametrize("method", JOINT)
def test_a_start_that_outlasts_the_plan_stays_in_the_tube(method):
    tube = tube_for(scalar(**PLANTS["kinked dynamics"]), method, feedback=-0.1, observer=0.05)
    assert worst(tube, radius=0.25, inputs=[0.0]).max() > 0.9


@pytest.mark.parametrize("method", [*JOINT, "lyapunov"])
@pytest.mark.parametrize("plant", ["linear", "kinked dynamics"])
@pytest.mark.parametrize("ending", [{"centre": 0.3}, {"goal": [0, 0.05]}], ids=["miss", "leak"])
def test_a_miss_and_a_leak_of_the_goal_stay_in_the_tube(ending, plant, method):
    tube = tube_for(scalar(**PLANTS[plant], process_noise=[1e-4], measurement_noise=[1e-4]), method)
    assert worst(tube, inputs=[0.0], steps=12, **ending)[1:, 0].max() > 0.7


@pytest.mark.parametrize("method", JOINT)
@pytest.mark.parametrize("longest", [16, 2**14])
def test_a_miss_and_a_leak_that_swing_and_swell_stay_in_the_tube(method, longest, monkeypatch):
    monkeypatch.setattr(responses, "_LONGEST", longest)
    system = swinging(dynamics=lambda x, u: [0.95 * x[0] + 0.01 * x[1], 0.95 * x[1] + u[0]])
    gains = {"feedback": [0, 0], "observer": [0, 0], "terminal_metric": np.diag([1e3, 1])}
    tube = tube_for(system, method, **gains)
    for ending in {"centre": [-1e-3 / 0.95, 0.1]}, {"goal": [0, 0, 0.003]}:
        attack = Attack(tube, proposing(tube, inputs=[0.0], **ending), 120)
        used = attack.used(np.zeros((121, sum(attack.sizes))))
        assert (0.01 if longest == 16 else 0.3) < abs(used[1:, 0]).max() <= abs(used).max() <= 1


def test_a_miss_that_peaks_after_the_computed_responses_is_covered(monkeypatch):
    monkeypatch.setattr(responses, "_LONGEST", 8)
    system = swinging(dynamics=lambda x, u: [0.95 * x[0] + 0.01 * x[1], 0.95 * x[1] + u[0]])
    tube = tube_for(system, "local", [0, 0], [0, 0], terminal_metric=np.diag([1e3, 1]))
    assert tube.ending.reaches[0, 0] >= 20 * 0.01 * 0.95**19


def test_a_metric_that_rounding_could_undo_is_refused():
    with pytest.raises(rp.CertificateError, match="too close"):
        tube_for(swinging(), "local", [0, -0.1], [0.1, 0], terminal_metric=[[1, 1], [1, 1 + 1e-9]])


def test_the_remainder_in_the_input_stays_in_the_tube():
    system = scalar(dynamics=lambda x, u: 0.5 * x + u + 0.3 * kink(u), process_noise=[1e-4])
    assert worst(tube_for(system, "reachable", feedback=-0.3, observer=0.9))[:, 0].max() > 0.9


@pytest.mark.parametrize(
    "changes",
    [{"dynamics": lambda x, u: 0.7 * x + 0.1 * x**2 + u}, {"output": lambda x: x - 0.15 * x**2}],
    ids=["dynamics", "output"],
)
def test_the_remainders_along_a_plan_stay_in_the_tube(changes):
    used = worst(tube_for(scalar(**changes), "local"), radius=0.3, steps=8)
    assert used[:6, 0].min() > 0.99


def test_a_plan_s_own_gains_serve_until_it_ends():
    tube = tube_for(scalar(), "local")
    gains = {"feedback": np.full((6, 1, 1), -0.8), "observer": np.full((6, 1, 1), 0.7)}
    assert worst(tube, radius=0.1, **gains)[:6, 0].min() > 0.99


def test_margins_shrink_in_a_region_and_still_hold():
    system = scalar(dynamics=lambda x, u: 0.75 * x + 0.05 * x**2 + u)
    tube = tube_for(system, "reachable", terminal_region=[[0.5, -1], [1, 1]], equilibrium=[0.75, 0])
    assert tube.steady_margins[0, 0] < tube.course_margins[0] + 1e-9
    goal = [0.8, 0.8 - 0.75 * 0.8 - 0.05 * 0.64]
    assert worst(tube, centre=0.8, goal=goal, inputs=[goal[1]] * 4)[4:, 0].max() > 0.85


@pytest.mark.parametrize("method", JOINT)
def test_the_tail_beyond_the_computed_responses_is_covered(method, monkeypatch):
    monkeypatch.setattr(responses, "_LONGEST", 8)
    tube = tube_for(scalar(), method, feedback=-0.02, observer=0.02)
    assert worst(tube, inputs=[0.0] * 2, steps=45)[:, 0].max() > 0.9


def swinging(**changes):
    fields = {
        "dynamics": lambda x, u: [0.9 * x[0] + 0.3 * x[1], 0.9 * x[1] - 0.3 * x[0] + u[0]],
        "output": lambda x: x[0],
        "state_bounds": ([-1, -1], [1, 1]),
        "process_noise": [[1e-4], [2e-4]],
        "measurement_noise": [1e-4],
        "initial_state": ([0, 0], [0, 0]),
    }
    return scalar(**fields | changes)


@pytest.mark.parametrize("method", JOINT)
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_errors_that_swing_after_the_plan_stay_in_the_tube(method, noise):
    system = swinging(process_noise=[[noise], [2 * noise]])
    tube = tube_for(system, method, feedback=[0, -0.1], observer=[0.1, 0])
    assert worst(tube, radius=[0.0, 0.3], inputs=[0.0], steps=14)[1:, 0].max() > 0.5


def test_a_long_plan_keeps_its_tube_when_generators_are_merged():
    tube = tube_for(scalar(), "local", feedback=-0.01, observer=0.01)
    attack = Attack(tube, proposing(tube, inputs=[0.0] * 130), 130)
    pushes = np.tile([1, 1, 1, 1, -1, -1], (131, 1))
    assert 0.97 < attack.used(pushes)[1:, 0].min() <= attack.used(pushes).max() <= 1


@pytest.mark.parametrize("threshold", [None, -1.0, 0.5, np.inf, np.nan])
@pytest.mark.parametrize("strain", [0.0, 1.0])
def test_merging_any_generators_only_widens_a_zonotope(strain, threshold, monkeypatch):
    rng = np.random.default_rng(0)
    before = rng.normal(size=(3, 31)) * rng.random(31) ** 4
    before[2] += 3 * before[0]
    merger, directions = Merger(np.ones(3), 31), np.vstack([np.eye(3), rng.normal(size=(50, 3))])
    after, rests = np.nan * wide(2, 3, 31)
    after[:, :31], merger.ranking.strains[:] = before, strain
    if threshold is not None:
        merger.ranking.sizes[:31] = rng.random(31)
        monkeypatch.setattr(merging, "rank", lambda *_: threshold)
    count = merge(merger, after, 31, 10, rests)
    assert count <= 10
    for direction in directions:
        assert abs(direction @ after[:, :count]).sum() >= abs(direction @ before).sum()


def slanted_box(generators):
    """The box that takes the place of all of them, and the rests of their rows."""
    merger, (box, rests) = Merger(np.ones(3), 8), wide(2, 3, 8)
    box[:], merger.ranking.strains[:] = generators, 1.0
    assert merge(merger, box, 8, 3, rests) == 3
    return box[:, :3], rests[:, np.argsort(merger.order)]


@pytest.mark.parametrize("spread", [0.0, 1e-5])
def test_a_slanted_box_covers_the_rounding_of_rows_that_nearly_depend_on_each_other(spread):
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction)
    for first, other in rng.normal(size=(20, 2, 8)):
        generators = np.array([first, 0.1 * first + spread * other, 0 * first])
        # The last row then takes on the rounding of the second, which is large beside its rest.
        generators[2] = slanted_box(generators)[1][1]
        box, left = exact(slanted_box(generators)[0]), exact(generators)
        for i in range(3):
            assert abs(left[i]).sum() <= box[i, i]
            left -= np.outer(box[:, i], left[i] / (box[i, i] or 1))


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 16, 21])
def test_sums_over_generators_take_just_the_first_columns(count):
    rows, target, weights = np.nan * wide(3, 21), np.nan * wide(21), np.array([2.0, 0.0, -3.0])
    rows[:, :count] = held = np.random.default_rng(0).integers(-9, 9, (3, count))
    assert half_width(rows[0], count) == abs(held[0]).sum()
    assert product(rows[0], rows[1], count) == held[0] @ held[1]
    for kept, sign, share in [(0, 1, 1), (1, 1, 2), (1, -1, 1), (0, 0, 0)]:
        combine(target, kept, sign, weights, 0, rows, count)
        assert np.array_equal(target[:count], share * weights @ held)


@pytest.mark.parametrize("method", JOINT)
def test_rounding_stays_covered_far_from_the_origin(method):
    system = scalar(dynamics=lambda x, u: x + u, state_bounds=([-np.inf], [np.inf]), **QUIET)
    used = worst(tube_for(system, method), centre=1e6, goal=[1e6, 0])
    assert used[1:6, 0].max() > 0.1 and used[6:, 0].max() > 0.1


@pytest.mark.parametrize("method", JOINT)
def test_an_angle_is_tracked_through_whole_turns_of_its_reading(method):
    system = scalar(dynamics=lambda x, u: x + u, angles=[0])
    assert worst(tube_for(system, method), centre=3.1, goal=[3.1, 0], turns=2)[:, 0].max() > 0.98
    quiet = scalar(dynamics=lambda x, u: x + u, angles=[0], **QUIET)
    assert worst(tube_for(quiet, method), turns=1e4)[:, 0].max() > 0.1


def test_a_reading_that_is_large_along_the_plan_is_allowed_its_rounding():
    system = scalar(output=lambda x: x + 1e5 * ca.fmin(ca.fmax(x - 0.5, 0), 0.1), **QUIET)
    tube = tube_for(system, "local")
    assert worst(tube, centre=0.8, inputs=[0.08] * 4 + [-0.72], steps=4)[:, 0].max() > 0.1


def test_the_paper_s_tube_covers_a_free_start_and_a_dropout():
    tube = tube_for(scalar(**PLANTS["both kinked"]), "lyapunov")
    assert worst(tube, offset=np.array([0.2]), inputs=[0.0]).max() > 0.99
    assert worst(tube, inputs=[0.0])[1:, 1].max() > 0.5
    checker = proposing(tube, inputs=[0.0])
    assert passes(checker) and (checker.accepted.lasting >= 0.999 * tube.steady_margins[0]).all()
    checker = proposing(tube, radius=0.2, is_measured=False)
    assert passes(checker) and checker.prover.estimation[1] >= 0.8 * 0.2 + 0.01


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_the_rounding_of_the_dynamics_stays_covered_far_from_the_start(method):
    system = scalar(dynamics=lambda x, u: 0.2 * x + u, **ENDLESS, **QUIET)
    tube = tube_for(system, method, feedback=-0.01, observer=0.0)
    attack = Attack(tube, proposing(tube, centre=1e11, inputs=[0.0] * 20), steps=4)
    assert 0 < abs(attack.used(np.ones((5, sum(attack.sizes))))).max() <= 1


def test_the_loop_of_the_whole_box_serves_until_the_plan_ends():
    def dynamics(x, u):
        return 0.7 * x + u + 0.15 * (ca.fmax(x - 0.3, 0) - ca.fmin(x + 0.9, 0))

    tube = tube_for(scalar(dynamics=dynamics), "reachable", terminal_region=[[-0.2, -1], [0.2, 1]])
    assert worst(tube, centre=0.6, inputs=[0.135] * 6 + [-0.465], steps=10)[1:6, 0].min() > 0.99


@pytest.mark.parametrize("method", JOINT)
def test_the_ending_s_observer_obeys_its_recursion_wherever_the_estimate_goes(method):
    system = scalar(
        dynamics=lambda x, u: x + u + 0.1 * ca.sin(x) ** 5,
        output=lambda x: ca.sin(x) ** 5 / 5 + ca.sin(x),
        angles=[0],
    )
    if method == "reachable":
        system = scalar(dynamics=lambda x, u: x + u + 0.01 * x**9, output=lambda x: x + 0.01 * x**9)
    near, turn = [[-0.3, -1], [0.3, 1]], 2 * np.pi * len(system.angles)
    tube = tube_for(system, method, **{"terminal_region": near} if method == "reachable" else {})
    checker = proposing(tube, centre=turn, goal=[turn, 0], inputs=[0.0])
    assert passes(checker)
    backup = following(tube, checker.accepted)
    for estimate in np.linspace(-2, 2, 9):
        backup.step, backup.errors.estimate[0, 0], backup.action[:] = 9, estimate, 0.0
        advance(backup, 0.0, 0.0, 0.0)
        linear = 0.7 * tube.ending.law.slopes[0, 0, 0] * estimate
        assert backup.errors.estimate[0, 0] == pytest.approx(linear, rel=0.08, abs=1e-9)


def test_the_observer_evaluates_the_model_only_in_the_region_of_its_turn():
    system = scalar(dynamics=lambda x, u: x + u + 0.02 * ca.sin(x), angles=[0])
    tube = tube_for(system, "reachable", terminal_region=[[-0.3, -1], [0.3, 1]])
    checker = proposing(tube, centre=2 * np.pi, goal=[2 * np.pi, 0], inputs=[0.0])
    assert passes(checker)
    backup = following(tube, checker.accepted)
    backup.step, backup.errors.estimate[0, 0] = 9, -1.0
    advance(backup, 0.0, 0.0, 0.0)
    predicted = 0.3 + 0.02 * np.sin(0.3) + 0.7 * tube.ending.law.slopes[0, 0, 0]
    assert backup.errors.estimate[0, 0] == pytest.approx(-0.7 * predicted)


def test_a_reading_of_an_ignored_state_does_not_reach_the_backup():
    system = swinging(
        dynamics=lambda x, u: [0.9 * x[0] + u[0], x[1] + x[0]],
        output=lambda x: x,
        state_bounds=([-1, -np.inf], [1, np.inf]),
        measurement_noise=[0.01, 0.01],
    )
    gains = {"feedback": [-0.4, 0], "observer": [[0.3, 0.01], [0, 0]]}
    tube = tube_for(system, "local", ignored=[0, 1], **gains)
    checker = proposing(tube)
    assert passes(checker)
    backup = following(tube, checker.accepted)
    advance(backup, 0.0, 0.0, [0, 1e3])
    assert backup.action == 0


def bent_swing():
    def dynamics(x, u):
        return [0.9 * x[0] + 0.3 * x[1] + 0.01 * kink(x[0]), 0.9 * x[1] - 0.3 * x[0] + u[0]]

    return swinging(dynamics=dynamics), {"feedback": [0, -0.1], "observer": [0.1, 0]}


def slow_drift():
    system = scalar(dynamics=lambda x, u: 0.9 * x + 0.04 * kink(x) + u, process_noise=[1e-3])
    return system, {"feedback": -0.05, "observer": 0.02}


def relay():
    """An error passes down a chain, and then on through a remainder alone."""
    system = scalar(
        dynamics=lambda x, u: [x[2], 0.5 * x[1] + 0.1 * kink(x[0]), u[0]],
        output=lambda x: x[0],
        state_bounds=([-1] * 3, [1] * 3),
        initial_state=([0] * 3, [0] * 3),
        process_noise=[1e-4] * 3,
    )
    return system, {"feedback": [0] * 3, "observer": [0] * 3, "terminal_metric": np.diag([1, 1, 2])}


def two_speeds():
    """The noise has built up long before the start has died away."""
    system = swinging(
        dynamics=lambda x, u: [0.993 * x[0] + u[0], 0.95 * x[1]],
        process_noise=[0, 1e-3],
        constraints=lambda x, u: [x[0] + x[1] - 1.9],
    )
    return system, {"feedback": [0, 0], "observer": [0, 0]}


def endless():
    return scalar(dynamics=lambda x, u: x + u, **ENDLESS), {}


@pytest.mark.parametrize("plant", [bent_swing, slow_drift, relay])
@pytest.mark.parametrize("look_ahead", [1, 4, 512])
def test_a_table_s_lasting_bound_covers_all_later_steps(plant, look_ahead, monkeypatch):
    system, gains = plant()
    errors = tube_for(system, "reachable", **gains).errors
    whole = errors.model.everywhere()
    later = np.maximum.accumulate(reachable.tabulate(errors, whole, whole, 200)[0][::-1])[::-1]
    monkeypatch.setattr(reachable, "_LOOK_AHEAD", look_ahead)
    for horizon in (1, 3, 8):
        bounds = reachable.tabulate(errors, whole, whole, horizon)[1]
        assert (bounds >= later[: horizon + 1] * (1 - 1e-8)).all()


def pushed_errors(tube):
    frame, home = tube.ending_frame, tube.ending.homes[0]
    slopes = steady.slopes_at(tube.model, frame, home, 0 * home, tube.cell_counts)
    return steady.PushedErrors(frame, tube._errors(0, slopes))


def lasting_margins(tube, errors, pushes=0.0):
    """By the tube's samples."""
    count, held = errors.shape[1], wide(*errors.shape)
    held[:, :count] = errors
    bound = lasting.Lasting(tube._bounds, len(tube.model.limits.rows), count)
    bound.pushes[:] = pushes
    lasting.take_errors(bound, 0, held, count)
    lasting.find_margins(bound, held, count, np.inf)
    return bound.margins


@pytest.mark.parametrize("plant", [bent_swing, slow_drift, two_speeds, endless])
@pytest.mark.parametrize(
    ("longest", "loss"), [(16, 1e-3), (2**14, 0.04), (2**14, 0.5), (2**14, None)]
)
def test_a_zonotope_s_lasting_bound_covers_all_later_steps(plant, longest, loss, monkeypatch):
    (system, gains), rng = plant(), np.random.default_rng(0)
    full, n = pushed_errors(tube_for(system, "local", **gains)), system.n_states
    monkeypatch.setattr(responses, "_LONGEST", longest)
    monkeypatch.setattr(samples, "_LOSS", loss or 0.0)
    if loss is None:
        monkeypatch.setattr(lasting, "sampled_steps", lambda *_: [9, -3, 4, 4, 10**9])
    tube = tube_for(system, "local", **gains)
    for size in np.repeat([0, 1e-4, 1e-3, 1e-2, 1], 12):
        errors = size * rng.normal(size=(2 * n, 3)) * rng.integers(2, size=(2 * n, 1))
        pushes = rng.choice([0, 1e-4, 1e-2]) * rng.random(n + 1)
        added = full.noise.added + full.pushes.added @ pushes
        peaks = (abs(full.responses.free[0] @ errors).sum(axis=2) + added).max(axis=0)
        needed = peaks[:-n] + tube.model.cast_margins
        assert (lasting_margins(tube, errors, pushes) >= (1 - 1e-9) * needed).all()


def test_one_table_does_not_serve_two_pairs_of_gains():
    tube = tube_for(scalar(), "reachable")
    ending, gains = tube.ending, (np.array([[[-0.4]], [[-0.3]]]), tube.observer_gains)
    with pytest.raises(rp.CertificateError, match="one pair"):
        reachable.ReachableTube(tube.model, ending.homes, ending.metrics, ending.boxes, [], gains)


@pytest.mark.parametrize(
    ("method", "changes", "gains", "message"),
    [
        ("reachable", {}, {"observer": -0.5}, "decay"),
        (
            "reachable",
            {"dynamics": lambda x, u: 0.6 * x + 0.5 * kink(x) + u},
            {"observer": 0.01},
            "feeds back",
        ),
        ("local", {}, {"feedback": 0.2}, "decay"),
        ("local", {"dynamics": lambda x, u: 0.9 * x + u + 5 * x**2}, {}, "too nonlinear"),
        ("local", {}, {"orders": [1, 1.5]}, "orders"),
        ("local", {}, {"splits": [[1, 1], [0.5, 1]]}, "splits"),
        ("local", {}, {"splits": [[100, 100], [1, 1]]}, "splits"),
        ("local", {}, {"cell_counts": [0]}, "cell_counts"),
        ("local", {}, {"terminal_widths": [-0.1, 0]}, "terminal_widths"),
        ("reachable", {}, {"terminal_metric": [[0.0]]}, "singular"),
        ("local", {}, {"terminal_metric": [[0.0]]}, "singular"),
        ("reachable", {}, {"terminal_region": [[2, -1], [3, 1]]}, "inside the bounds"),
        ("reachable", {}, {"terminal_region": [[1, 1], [-1, -1]]}, "not a box"),
        ("local", {}, {"terminal_gain": [[np.nan]]}, "finite"),
        ("local", {}, {"moving": [1]}, "can move"),
        ("local", ENDLESS, {"moving": [1]}, "can move"),
        ("local", ENDLESS | WALLED, {"moving": [1]}, "can move"),
        ("local", {}, {"ignored": [1]}, "has a limit"),
        ("lyapunov", {}, {"observer": -0.5}, "observer does not contract"),
        ("lyapunov", {}, {"feedback_gain": [[0.2]]}, "feedback does not contract"),
    ],
)
def test_a_design_that_does_not_hold_is_refused(method, changes, gains, message):
    with pytest.raises(rp.CertificateError, match=message):
        tube_for(scalar(**changes), method, **gains)


def test_the_paper_s_tube_has_one_region():
    with pytest.raises(rp.CertificateError, match=r"regions?, got 2"):
        prove(scalar(), "lyapunov", {"terminal_core": np.zeros((2, 2, 2))})


def test_few_samples_still_cover_the_steps_between_them(monkeypatch):
    monkeypatch.setattr(samples, "_LOSS", 1e3)
    system, gains = two_speeds()
    changes = {"dynamics": lambda x, u: [0.97 * x[0] + u[0], 0], "process_noise": [9e-5, 1e-3]}
    tube = tube_for(dataclasses.replace(system, **changes), "local", **gains)
    full = pushed_errors(tube)
    for start in np.linspace(0.002, 0.006, 9):
        needed = start * full.responses.free[0, :, 3, 0] + full.noise.added[:, 3]
        assert lasting_margins(tube, start * np.eye(4, 1))[3] >= needed.max()
