"""Wherever the rows hold at a sample, the ODE's solution keeps the limits until the next."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
import scipy.optimize
from helpers import SPRING, system_of
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym._choices.normals import mean_normal
from rpofsf_gym._model.violations import step_excess, symbols_for
from rpofsf_gym._trusted import between_samples
from rpofsf_gym._trusted.model import model_of


def flowing(ode, dt=0.2, **changes):
    return double_integrator(dynamics=rp.rk4(ode, dt), **changes)


PLANTS = {
    "the spring": lambda: system_of(SPRING),
    "a free mass": lambda: flowing(lambda x, u: [x[1], u[0]], 0.4),
    "a fast sample": lambda: flowing(lambda x, u: [x[1], u[0]], 0.1),
    "a swing": lambda: flowing(lambda x, u: [x[1], u[0] - 6 * ca.sin(x[0])], 0.4),
    "a coarse step": lambda: flowing(lambda x, u: [3 * x[1], u[0] - 3 * x[0]], 0.35),
    "a kink": lambda: flowing(
        lambda x, u: [x[1], u[0] + 2 * ca.fmin(x[0] - 0.9, 0) + 2 * ca.fabs(x[1])], 0.1
    ),
    "a kink near a limit": lambda: flowing(
        lambda x, u: [x[1], u[0] + 10 * ca.fmax(x[0], 0)],
        0.1,
        constraints=lambda x, u: [x[1] - 0.8],
    ),
    "a crank": lambda: flowing(lambda x, u: [ca.sin(x[1]), 2 * u[0]], 0.3, angles=[1]),
    "an obstacle": lambda: flowing(
        lambda x, u: [x[1], u[0]], constraints=lambda x, u: [0.1 - ca.sumsqr(x)]
    ),
    "a round obstacle": lambda: flowing(
        lambda x, u: [x[1], u[0]], 0.1, constraints=lambda x, u: [0.2 - ca.norm_2(x)]
    ),
    "a round room": lambda: flowing(
        lambda x, u: [x[1], u[0]], constraints=lambda x, u: [ca.norm_2(x) <= 0.9]
    ),
    "a limit on the power": lambda: flowing(
        lambda x, u: [x[1], u[0]], constraints=lambda x, u: [x[1] * u[0] - 1]
    ),
    "a gust and a mass": lambda: flowing(
        lambda x, u, w, p: [x[1], (u[0] + w[0]) / p[0]],
        0.3,
        disturbances=([-1], [1]),
        parameters=([0.7], [1.3]),
    ),
}


def askew(*arguments):
    normal = mean_normal(*arguments)
    return normal * (1 + 0.1 * np.cos(np.arange(len(normal))))


@pytest.mark.parametrize(
    "knobs",
    [
        {},
        {"_FEWER": 0, "_LINEAR": 0},
        {"_SMALL": 0.2, "_FEWER": 0.3, "_LINEAR": 0.4},
        {"mean_normal": askew, "_LINEAR": 0.4},
    ],
    ids=["usual", "exact", "coarse", "askew"],
)
@pytest.mark.parametrize("name", PLANTS)
def test_no_solution_from_inside_the_rows_breaks_a_limit(name, knobs, monkeypatch):
    for knob, setting in knobs.items():
        monkeypatch.setattr(between_samples, knob, setting)
    system, rng = PLANTS[name](), np.random.default_rng(0)
    model = type(model_of(system))(model_of(system).system, (), True)
    limits, n, extras = model.limits, model.n, symbols_for(system)
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    worst = ca.Function(
        "worst", [x, u, *extras.values()], [step_excess(system, x, u, x, extras, True)]
    )
    low, high = np.hstack([model.domain, limits.outer])

    def slack(points):
        """Negative if the sample, its rows and the next sample all keep the limits."""
        following = model.system.dynamics(points[:n], points[n : n + 1]).full()
        ends = np.array(limits.box)[:, :2, None]
        boxes = [
            gap
            for states in (points[:2], following[:2])
            for gap in (ends[0] - states, states - ends[1])
        ]
        return np.vstack([*boxes, rows(points).full()]).max(axis=0)

    point = ca.SX.sym("point", len(low))
    rows = ca.Function("rows", [point], [ca.vertcat(-1, limits.graph.expression(point))])
    # Each line from a point inside to one outside is cut where the rows begin to fail.
    points = (
        rng.uniform(low - 0.3 * (high - low), high + 0.3 * (high - low), (3000, len(low)))
        .clip(low, high)
        .T
    )
    inside = points[:, slack(points) <= 0][:, rng.integers((slack(points) <= 0).sum(), size=600)]
    outside = points[:, slack(points) > 0][:, rng.integers((slack(points) > 0).sum(), size=600)]
    inside[2:] = np.where(slack(np.vstack([inside[:2], outside[2:]])) <= 0, outside[2:], inside[2:])
    for _ in range(16):
        middle = (inside + outside) / 2
        inside, outside = np.where(slack(middle) <= 0, (middle, outside), (inside, middle))
    values = {"w": inside[-1], "p": inside[2]}
    excess = worst(inside[:2], inside[n][None], *(values[k][None] for k in extras)).full()
    assert -0.02 - knobs.get("_FEWER", 0) < excess.max() <= 0


def test_the_solution_between_is_what_the_judge_sees():
    system = flowing(lambda x, u: [x[1], u[0]], 0.4)
    for between, cost in ((False, 0), (True, 1)):
        env = rp.envs.PlantEnv(system, noise="none", between_samples=between)
        env.reset(options={"state": [0.99, 0.4]})
        info = env.step([-2.0])[-1]
        assert info["cost"] == cost
    peak = -scipy.optimize.minimize_scalar(lambda t: -(0.99 + 0.4 * t - t * t)).fun
    assert info["violation_depth"] == pytest.approx(peak - 1, abs=1e-4)


def test_what_cannot_be_promised_is_refused_and_the_remedies_work():
    step = rp.rk4(lambda x, u: [x[1], u[0]], 0.2)
    hidden = double_integrator(dynamics=lambda x, u: step(x, u))
    with pytest.raises(rp.InvalidInputError, match=r"rk4\(ode, dt\) itself"):
        rp.synthesize(hidden, between_samples=True)
    assert rp.synthesize(
        dataclasses.replace(hidden, dynamics=step), between_samples=True
    ).between_samples

    def stiff(x, u):
        return [x[1], u[0] - 40 * x[1]]

    with pytest.raises(rp.SynthesisError, match="Sample faster"):
        rp.synthesize(double_integrator(dynamics=rp.rk4(stiff, 0.2, 20)), between_samples=True)
    assert rp.synthesize(
        flowing(stiff, 0.02, process_noise=1e-5), between_samples=True, horizon=10
    ).between_samples
    with pytest.raises(rp.SynthesisError, match="without jumps"):
        rp.synthesize(flowing(lambda x, u: [x[1], u[0] - ca.sign(x[1])]), between_samples=True)
    with pytest.raises(rp.SynthesisError, match="finite bounds"):
        open_ended = {"state_bounds": ([-1, -np.inf], [1, np.inf])}
        rp.synthesize(flowing(lambda x, u: [x[1], u[0] - x[1]], **open_ended), between_samples=True)
