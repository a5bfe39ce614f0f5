import dataclasses
import io
import itertools
import sys

import numpy as np
import pytest
from helpers import METHODS, spring_certificate, tube_of, value
from plants import double_integrator, heated_room, two_tanks

import rpofsf_gym as rp
from rpofsf_gym._support.progress import Progress


def test_the_papers_constants_hold_on_the_nonlinear_model():
    certificate, rng = spring_certificate("lyapunov"), np.random.default_rng(0)
    system, tube, constants = certificate.system, tube_of(certificate), certificate.constants
    observer, worst = tube.observer, np.zeros(3)

    def norm(metric, vector):
        return np.linalg.norm(metric @ vector)

    for _ in range(1500):
        # The spring is stiffest at the lower wall.
        x = np.clip(rng.uniform([-1.2, -2], [1.2, 2]), *system.state_bounds)
        z = np.clip(x + rng.normal(size=2) * rng.choice([0.01, 0.3]), *system.state_bounds)
        u = rng.uniform(-6, 6, 1)
        apart = value(system.dynamics, x, u) - value(system.dynamics, z, u)
        ratios = [
            norm(observer.metric, apart - gain @ (x - z)[:1]) / norm(observer.metric, x - z)
            for gain in (observer.gain, observer.detectability_gain)
        ]
        steered = u + tube.feedback_gains[0] @ (x - z)
        apart = value(system.dynamics, x, steered) - value(system.dynamics, z, u)
        ratio = norm(tube.start_metric, apart) / norm(tube.start_metric, x - z)
        worst = np.maximum(worst, [*ratios, ratio if abs(steered) <= 6 else 0])
    proved = np.array([constants[name] for name in ("rho_o", "rho_d", "rho_s")])
    assert (worst <= proved).all() and (proved < 1).all()
    assert (worst > 0.9 * proved).all()
    noises = np.array(list(itertools.product((-1, 1), repeat=3))) * [0.0025, 0.0025, 0.01]
    largest = max(norm(observer.metric, w[:2] - observer.gain @ w[2:]) for w in noises)
    assert largest <= constants["sigma_ow"] <= 1.001 * largest


def test_auto_prefers_the_tighter_tube():
    tight, papers = spring_certificate(), spring_certificate("lyapunov")
    assert tight.method == "reachable"
    assert tight.margins["position"] < 0.6 * papers.margins["position"]


def test_a_slow_plant_gets_a_long_horizon_and_a_given_one_is_kept():
    assert rp.synthesize(heated_room()).horizon > 20 > spring_certificate().horizon
    assert spring_certificate(horizon=7).horizon == 7


def test_an_equilibrium_off_the_origin_is_found():
    system = two_tanks()
    state, action = rp.synthesize(system).equilibrium
    assert value(system.dynamics, state, action) == pytest.approx(state, abs=1e-10)
    assert (state > 0.2).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"output": lambda x: [x[1]]}, "not detectable: the mode in position"),
        (
            {"dynamics": lambda x, u: [1.1 * x[0], 0.5 * x[1] + u[0]]},
            r"cannot be stabilised: the mode in position \(eigenvalue 1.1\)",
        ),
        ({"equilibrium": ([0, 0.5], [0])}, "position moves by 0.1 in a step"),
        ({"equilibrium": ([1, 0], [0])}, "on or beyond the limit on position"),
        ({"input_bounds": ([1], [2])}, "no equilibrium was found"),
    ],
)
def test_a_failure_names_its_cause(changes, message):
    with pytest.raises(rp.SynthesisError, match=message):
        rp.synthesize(double_integrator(**changes))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:.*almost no freedom")
def test_each_remedy_for_a_tube_that_overflows_works(method):
    noisy = double_integrator(process_noise=[0.05, 0.1], measurement_noise=[0.25])
    with pytest.raises(
        rp.SynthesisError, match=r"overflows? the limit on .*Less noise.*wider limit"
    ):
        rp.synthesize(noisy, method=method)
    quiet = dataclasses.replace(noisy, process_noise=[0.005, 0.01], measurement_noise=[0.025])
    wide = dataclasses.replace(
        noisy, state_bounds=([-25, -25], [25, 25]), input_bounds=([-50], [50])
    )
    assert [rp.synthesize(s, method=method).method for s in (quiet, wide)] == [method] * 2


@pytest.mark.parametrize(
    "arguments", [{"method": "best"}, {"horizon": 0}, {"horizon": 2.5}, {"horizon": 1001}]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))}: expected"):
        rp.synthesize(double_integrator(), **arguments)


def test_a_certificate_prints_its_margins_and_is_immutable():
    certificate = spring_certificate()
    assert f"horizon {certificate.horizon}" in str(certificate)
    assert f"{certificate.margins['velocity']:.4g}" in str(certificate)
    assert spring_certificate() is certificate
    with pytest.raises(AttributeError):
        certificate.horizon = 3


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(Progress.__init__, "__defaults__", (0.0,))
    monkeypatch.setattr("rpofsf_gym._search.synthesis.cache.fetch", lambda *_: None)
    rp.synthesize(double_integrator(measurement_noise=[0.0041 + 1e-4 * is_terminal]))
    assert "tuning the gains" in stream.getvalue() if is_terminal else not stream.getvalue()
