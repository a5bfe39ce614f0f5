"""The shortcuts of a plan-local proof, each against the long way round."""

import casadi as ca
import numpy as np
import pytest
from helpers import QUADROTOR, Loop, break_planner, inside, system_of, value
from plants import random_plant

import rpofsf_gym as rp
from rpofsf_gym._trusted.intervals.slopes import Map
from rpofsf_gym._trusted.tubes.local_margins import PlanMargins
from rpofsf_gym._trusted.tubes.tube import blank_estimate


@pytest.fixture(params=["quadrotor", 1, 2])
def certificate(request):
    if request.param == "quadrotor":
        return rp.synthesize(system_of(QUADROTOR))
    return rp.synthesize(random_plant(request.param), method="local")


@pytest.mark.parametrize(("count", "size"), [(1, 0.0), (1, 30.0), (40, 0.02), (3000, 1e-3)])
def test_lasting_margins_cover_every_later_step(certificate, count, size):
    tube, rng = certificate._tube, np.random.default_rng(count)
    bound, n = tube.bound, tube.model.n
    noise = np.cumsum(bound.noise_steps, axis=0) - bound.noise_steps
    for _ in range(3):
        errors = size * rng.normal(size=(count, 2 * n)) * bound.steady[tube.error_rows]
        course = [abs(response @ errors.T).sum(axis=1) for response in bound.responses] + noise
        exact = (bound.amplifier @ np.maximum(course.max(axis=0), bound.noise_total))[:-n]
        generators = errors @ tube.errors.watch.T
        lasting = tube.lasting_margins(generators, abs(generators).sum(axis=0))
        assert (lasting >= exact).all()
        assert size > 1 or (lasting <= 1.2 * exact).all()


def test_the_narrow_step_gives_the_general_one_wherever_it_claims_to(certificate):
    tube, rng, claims = certificate._tube, np.random.default_rng(0), set()
    general, narrow, *_ = tube.step_matrix()
    for width in np.geomspace(0.1, 30, 60):
        points = rng.uniform(*tube.model.limits.box, (2, len(tube.model.limits.half_width)))
        around = np.append(points, tube.nearby.table[int(tube.nearby.cell(points[0]))])
        entries, fits = narrow(around, width * tube.bound.steady)
        claims.add(bool(fits))
        if fits:
            expected = value(general, around, width * tube.bound.steady)
            assert entries.full().ravel() == pytest.approx(expected, rel=1e-12, abs=0)
    assert claims == {True, False}


def test_the_narrow_linearisation_keeps_the_cap_on_steep_curvature():
    x, reach, box = ca.SX.sym("x", 2), ca.SX.sym("reach", 2), (-np.ones(2), np.ones(2))
    steep = Map(ca.Function("f", [x], [ca.vertcat(ca.sin(40 * x[0]), x[1] ** 2)]), box)
    largest, point = np.full(2, 0.2), np.array([0.3, -0.5])
    nearby = steep.curvature_nearby(largest)
    row = ca.SX(nearby.table[int(nearby.cell(point))])
    narrow = steep.linearise_within(x, reach, row, largest)[1]
    spread = ca.Function("spread", [x, reach], [narrow])(point, largest).full()
    assert 40 <= spread[0, 0] <= 81
    assert spread[1, 1] == pytest.approx(0.4)


def test_the_table_of_curvatures_covers_the_neighbourhood_of_any_point(certificate):
    tube, rng = certificate._tube, np.random.default_rng(0)
    (low, high), point = tube.model.limits.box, ca.SX.sym("point", len(tube.nearby.radius))
    hessians = ca.cse(ca.jacobian(ca.vec(tube.model.dynamics.jacobian(point)), point))
    curvature = ca.Function("curvature", [point], [hessians.nz[:]])
    for centre in np.clip(rng.uniform(2 * low - high, 2 * high - low, (200, len(low))), low, high):
        shift = np.minimum(tube.nearby.radius, high - low) * rng.choice([-1, 1], len(low))
        actual = abs(value(curvature, np.clip(centre + shift, low, high)))
        assert (actual <= tube.nearby.table[int(tube.nearby.cell(centre))] * (1 + 1e-12)).all()


def test_a_plan_hands_over_only_where_its_tube_stays_in_the_terminal_region():
    certificate = rp.synthesize(system_of(QUADROTOR))
    tube, loop, handovers = certificate._tube, Loop(certificate), []
    for _ in range(40):
        loop.run("bang-bang", 5)
        plan = loop.filter._plan
        step, margins = plan.handover, plan.margins[:-1].reshape(len(plan.points), -1)
        handovers.append(step)
        for point, margin in zip(plan.points[step:], margins[step:], strict=True):
            assert inside(point - margin, tube.terminal.design.region)
            assert inside(point + margin, tube.terminal.design.region)
        whole = PlanMargins(tube, certificate.horizon, plan.estimate, plan.points.copy())
        whole.prove(hand_over_early=False)
        assert np.array_equal(whole.proved[: margins[: step + 1].size], margins[: step + 1].ravel())
    assert np.median(handovers) < 0.8 * certificate.horizon


@pytest.mark.parametrize("noise", ["vertex", "hiding"])
def test_the_tube_holds_the_true_trajectory_across_the_handover(monkeypatch, noise):
    certificate = rp.synthesize(system_of(QUADROTOR))
    loop, advance, is_local = Loop(certificate, noise), certificate._tube.advance, []
    loop.run("random", 15)
    plan = loop.filter._plan
    assert 3 < plan.handover < certificate.horizon - 3

    def spy(estimate, transition, points, margins):
        is_local.append(len(points) > 0)
        return advance(estimate, transition, points, margins)

    monkeypatch.setattr(certificate._tube, "advance", spy)
    break_planner(monkeypatch, loop.filter)
    margins = plan.margins[:-1].reshape(len(plan.points), -1)
    for point, margin in zip(plan.points[1:], margins[1:], strict=True):
        actual = np.concatenate([loop.state, loop.run("random", 1)[0].action])
        assert (abs(actual - point) <= margin).all()
    # The backup must run the observer that the margins were proved for.
    assert is_local == [step < plan.handover for step in range(certificate.horizon)]


@pytest.mark.parametrize("where", [1, -1])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_plan_that_is_not_finite_never_hands_over_before_that(poison, where):
    tube = rp.synthesize(system_of(QUADROTOR))._tube
    plan = np.zeros((11, 8))
    margins = PlanMargins(tube, 10, blank_estimate(6), plan)
    margins.prove()
    assert margins.handover == 1 and margins.proved[-1] > 0.9
    plan[where, 4] = poison
    margins.prove()
    assert margins.handover == 10
    assert where == -1 or not margins.proved[-1] > 0
