"""Plants whose slopes vary too much over any region, and refusals that say why."""

import dataclasses
import re

import numpy as np
import pytest
from by_hand import scalar
from helpers import Loop
from plants import double_integrator, survey, vehicles
from zoo_table import position, stress

import rpofsf_gym as rp


@pytest.mark.slow
def test_the_furuta_pendulum_works_at_its_own_noise():
    found = stress(rp.synthesize(rp.System(**survey.furuta())), 400)
    assert found.violations == found.uncertified == 0
    assert found.reached > 0.85 and found.on_stored_plan < 0.15


def test_a_pd_controller_positions_a_stage_with_friction_and_a_dead_zone():
    is_done, outcome = position(rp.synthesize(rp.System(**survey.friction_stage())))
    assert is_done, outcome


def with_drive(drive):
    return double_integrator(dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * drive(u[0])])


@pytest.mark.parametrize(
    "drive",
    [
        lambda u: np.sign(u) * np.maximum(abs(u) - 0.2, 0),
        lambda u: u - np.clip(u, -0.2, 0.2),
        lambda u: np.where(abs(u) > 0.2, u, 0.0),
    ],
    ids=["sign", "clip", "where"],
)
def test_a_dead_zone_works_however_it_is_written(drive):
    loop = Loop(rp.synthesize(with_drive(drive)))
    loop.run("bang-bang", 200)
    assert loop.reach().max() > 0.85


def test_a_tank_that_can_only_fill_is_not_told_that_no_input_reaches_it():
    with pytest.raises(rp.SynthesisError, match=r"one way alone|no equilibrium") as refusal:
        rp.synthesize(rp.System(**survey.fed_batch()))
    assert "no input reaches" not in str(refusal.value)


def test_a_certificate_with_almost_no_freedom_warns_and_the_remedy_works():
    def room(limit):
        lag = {"dynamics": lambda x, u: 0.5 * x + u, "state_bounds": ([-limit], [limit])}
        return scalar(**lag, process_noise=[0.1], measurement_noise=[0.5], initial_state=[0])

    with pytest.warns(UserWarning, match=r"almost no freedom.*x\[0\]. Widen"):
        rp.synthesize(room(0.215))
    Loop(rp.synthesize(room(0.5))).run("bang-bang", 20)


def test_a_robot_that_can_only_coast_to_rest_brakes_and_gets_corrections():
    certificate = rp.synthesize(rp.System(**vehicles.coasting_robot()))
    assert "standstill" in str(certificate) and certificate.horizon > 1
    found = stress(certificate, 600)
    assert found.violations == found.uncertified == 0
    assert found.reached > 0.85 and found.on_stored_plan < 0.1


def quieter_as_told(system, refusal):
    factor = float(re.search(r"measurement_noise (\S+) times", str(refusal.value))[1])
    noises = {k: factor * getattr(system, k) for k in ("process_noise", "measurement_noise")}
    return dataclasses.replace(system, **noises)


def test_noise_that_overflows_a_linear_plant_is_named_and_the_remedy_works():
    system = double_integrator(measurement_noise=[2.0])
    with pytest.raises(
        rp.SynthesisError, match=r"Even on its linearisation.*sensor y\[0\]"
    ) as refusal:
        rp.synthesize(system)
    Loop(rp.synthesize(quieter_as_told(system, refusal))).run("bang-bang", 50)


def test_a_proof_that_fails_says_that_a_filter_may_exist_and_the_remedy_works():
    system = double_integrator(
        dynamics=lambda x, u: [x[0] + 0.2 * x[1], x[1] + 0.2 * u[0] + 20 * x[1] ** 2]
    )
    with pytest.raises(rp.SynthesisError, match=r"may exist.*too nonlinear in velocity") as refusal:
        rp.synthesize(system)
    quiet = dataclasses.replace(quieter_as_told(system, refusal), initial_state=[0, 0])
    Loop(rp.synthesize(quiet)).run("bang-bang", 50)
