"""Seeded properties of the proofs, on plants that nothing was fitted to."""

import numpy as np
import pytest
from by_hand import margins_at
from helpers import Loop, break_planner, inside, slow, stored_plan, tube_of, value
from plants import random_plant

import rpofsf_gym as rp
from rpofsf_gym._trusted.model import model_of


@pytest.mark.parametrize("seed", range(8))
def test_enclosures_hold_sampled_jacobians(seed):
    model, rng = model_of(random_plant(seed)), np.random.default_rng(seed)
    enclosed = model.everywhere()
    for part, slopes in ((model.dynamics, enclosed.dynamics), (model.output, enclosed.output)):
        low, high = (end[: slopes.middle.shape[1]] for end in model.domain)
        for point in np.clip(
            rng.uniform(2 * low - high, 2 * high - low, (60, len(low))), low, high
        ):
            jacobian = part.slope_at(point)
            assert (abs(jacobian - slopes.middle) <= slopes.radius + 1e-14 * abs(jacobian)).all()
            gaps = abs(jacobian - slopes.cell_middles) - 1e-14 * abs(jacobian)
            assert (gaps <= slopes.cell_radii).all(axis=(1, 2)).any()


@pytest.mark.parametrize("seed", [0, 1, slow(2), *range(3, 8)])
def test_the_estimator_holds_the_true_state(seed):
    loop = Loop(rp.synthesize(random_plant(seed)), ("vertex", "hiding")[seed % 2], seed)
    loop.run("bang-bang", 200)
    low, high = loop.filter.state_enclosure
    assert inside(loop.state, (low, high))
    assert (high - low < 0.5 * np.diff(loop.system.state_bounds, axis=0)).all()


@pytest.mark.parametrize(
    ("seed", "method"),
    [
        *(slow(s, "auto") if s == 2 else (s, "auto") for s in range(8)),
        slow(0, "lyapunov"),
        slow(3, "lyapunov"),
        (1, "local"),
        slow(2, "local"),
    ],
)
def test_the_tube_holds_the_true_trajectory(monkeypatch, seed, method):
    certificate, used = rp.synthesize(random_plant(seed), method=method), 0.0
    tube = tube_of(certificate)
    for noise in ("vertex", "hiding"):
        loop = Loop(certificate, noise, seed)
        loop.run("bang-bang", 30)
        plan = stored_plan(loop.filter)
        break_planner(monkeypatch, loop.filter)
        for k in range(1, plan.steps + 60):
            state, decision = loop.state, loop.run("random", 1)[0]
            point = plan.points[k] if k < plan.steps else plan.course.goal
            shares = abs(np.append(state, decision.action) - point) / margins_at(tube, plan, k)
            assert shares.max() <= 1
            used = max(used, shares.max() * (k < plan.steps))
        assert decision.tier == "terminal"
    assert used > 0.1


@pytest.mark.parametrize("seed", [0, 1, slow(2), 3])
def test_plans_follow_the_exact_model(seed):
    loop = Loop(rp.synthesize(random_plant(seed)), seed=seed)
    loop.run("wall", 20)
    plan = stored_plan(loop.filter)
    states, inputs = np.split(plan.points[: plan.steps + 1], [loop.system.n_states], axis=1)
    for state, action, following in zip(states, inputs, states[1:], strict=False):
        assert value(loop.system.dynamics, state, action) == pytest.approx(following, rel=1e-12)
