"""The planner's parts, each against the long way round."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import CART, QUADROTOR, Loop, system_of
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym._native import machine_code
from rpofsf_gym._search.planning.active_set import ActiveSet, admit, drop, invert
from rpofsf_gym._search.planning.dual import solve
from rpofsf_gym._search.planning.gains import set_gains
from rpofsf_gym._search.planning.qp import Qp
from rpofsf_gym._search.riccati import kalman, lqr


def random_qp(rng, steps=6, n=3, m=2):
    qp = Qp(steps, n, m, further=1, ends=2, extras=1)
    ends = qp.ends[:, len(qp.cuts) : len(qp.cuts) + 2]
    for array in (qp.slopes, qp.gain, qp.normals[..., : n + m], ends, qp.start, qp.base):
        array[:] = 0.7 / n**0.5 * rng.normal(size=array.shape)
    qp.per_width[: n + m], qp.weights[:] = 1.0, rng.uniform(0.5, 2, qp.base.size)
    qp.radius, qp.ceiling, qp.first_fed, qp.are_slopes_new = 1e3, 1e6, 2, True
    return qp


def rows_of(qp):
    staged = qp.width * np.arange(qp.steps)[:, None] + np.arange(qp.slopes.shape[2] + 1)
    return np.append(staged, qp.first_end + len(qp.cuts) + np.arange(2))


def rows_at(qp, z):
    moves, state, values = qp.weights * (z - qp.base), qp.start, []
    for k, move in enumerate(moves[1:].reshape(qp.steps, -1)):
        point = np.append(state, (k >= qp.first_fed) * qp.gain @ state + move)
        values += [*point, *qp.normals[k, :, : point.size] @ point]
        state = qp.slopes[k] @ point
    return np.append(values, (np.append(state, moves[0]) @ qp.ends)[len(qp.cuts) :][:2])


@pytest.mark.parametrize("seed", range(12))
def test_the_qp_finds_the_optimum_from_any_start(seed):
    rng = np.random.default_rng(seed)
    qp = random_qp(rng, n=(3, 6, 9)[seed % 3])
    rows, size = rows_of(qp), qp.base.size
    # The second round starts from the first one's rows, and the third from them with new slopes.
    for has_new_slopes in (True, False, True):
        qp.slopes[:] += 0.1 * has_new_slopes * rng.normal(size=qp.slopes.shape)
        inside = rows_at(qp, rng.normal(size=size))
        upper, lower = (inside + s * rng.uniform(0.01, 1, inside.size) for s in (1, -1))
        qp.upper[rows], qp.lower[rows], qp.are_slopes_new = upper, lower, has_new_slopes
        assert machine_code(solve)(qp) and qp.active.count > 0
        limits = scipy.optimize.NonlinearConstraint(lambda z: rows_at(qp, z), lower, upper)
        best = scipy.optimize.minimize(lambda z: z @ z, 0 * qp.base, constraints=limits, tol=1e-12)
        assert qp.z[:size] == pytest.approx(best.x, abs=1e-4)
        assert qp.values[rows] == pytest.approx(rows_at(qp, qp.z[:size]), abs=1e-9)


def test_the_inverse_stays_exact_while_rows_come_and_go():
    rng, active = np.random.default_rng(0), ActiveSet(20, 24)
    for _ in range(300):
        count, rows = active.count, active.gradients
        rows[count] = rng.normal(size=24) * 10 ** rng.uniform(-1, 1)
        active.products[:count] = rows[:count] @ rows[count]
        invert(active)
        while active.count > rng.integers(5, 19):
            drop(active, rng.integers(active.count), True)
        held, candidate = rows[: active.count], rows[active.count]
        expected = np.linalg.solve(held @ held.T, held @ candidate)
        assert active.direction[: active.count] == pytest.approx(expected, rel=1e-7, abs=1e-7)
        admit(active, candidate @ candidate - active.squares)


def test_the_qp_ends_just_inside_the_ball():
    qp = random_qp(np.random.default_rng(1))
    qp.radius, qp.weights[0] = 0.1, 1e-9
    qp.ball[:, :3], qp.ball_offset[:] = np.eye(3), 1.0
    assert machine_code(solve)(qp)
    assert 0.0989 < np.linalg.norm(1 + qp.changes[-1, :3]) < 0.1


def test_a_qp_without_a_solution_is_told_and_can_be_softened():
    qp = random_qp(np.random.default_rng(0))
    qp.lower[rows_of(qp)[3:]], qp.upper[rows_of(qp)[3:]] = -1e-3, 1e-3
    assert not machine_code(solve)(qp)
    qp.active.count, qp.softness = 0, 0.1
    assert machine_code(solve)(qp)
    assert abs(qp.changes[:-1, 3:5]).max() <= 1.01e-3


def test_the_riccati_solutions_are_scipys():
    rng = np.random.default_rng(0)
    a, b, q, r = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.random(3), rng.random(2)
    cost = scipy.linalg.solve_discrete_are(a, b, np.diag(q), np.diag(r))
    assert lqr(a, b, q, r)[1] == pytest.approx(cost)
    assert kalman(a.T, b.T, q, r)[0] == pytest.approx(
        cost @ b @ np.linalg.inv(b.T @ cost @ b + np.diag(r))
    )


def test_gains_along_a_plan_at_rest_are_the_steady_ones():
    inner = Loop(rp.synthesize(double_integrator(), method="local")).filter._loop
    plan, tube = inner.checker.proposal, inner.proof.tube
    plan.points[:], plan.region, plan.steps = tube.ending.homes[0], 0, 5
    assert machine_code(set_gains)(inner.planner.proposer.gains)
    assert plan.feedback[0] == pytest.approx(tube.feedback_gains[0], rel=1e-6, abs=1e-9)
    assert plan.observer[4] == pytest.approx(tube.observer_gains[0], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("env_id", [CART, QUADROTOR])
def test_a_refused_start_costs_a_bounded_search(env_id):
    system = system_of(env_id)
    start = np.zeros(system.n_states)
    start[:2] = 0.99 * system.state_bounds[1][:2]
    with pytest.raises(
        rp.UncertifiableStartError, match=r"breaks the bound on (position|x) within"
    ):
        Loop(rp.synthesize(system), start=start)


def test_a_refusal_names_the_limit_and_its_remedy_works():
    system = double_integrator(constraints=lambda x, u: [0.01 - (x[0] - 0.5) ** 2])
    for start, cause in [
        ([0.5, 0], r"it breaks constraints\[0\]"),
        ([0.9, 0.9], "bound on position"),
    ]:
        with pytest.raises(rp.UncertifiableStartError, match=cause) as error:
            Loop(rp.synthesize(system), start=start)
        assert "horizon" not in str(error.value)
    weak = double_integrator(input_bounds=([-0.3], [0.3]))
    with pytest.raises(rp.UncertifiableStartError, match="longer horizon"):
        Loop(rp.synthesize(weak, horizon=2), start=[-0.8, 0.6])
    assert Loop(rp.synthesize(weak, horizon=30), start=[-0.8, 0.6]).filter.certified
