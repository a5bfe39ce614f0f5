"""Plants whose slopes vary too much over any region, and refusals that say why."""

import dataclasses
import re

import numpy as np
import pytest
import survey
from helpers import Loop
from plants import double_integrator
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


def test_a_dead_zone_is_not_told_that_no_input_reaches_it_and_the_remedy_works():
    with pytest.raises(rp.SynthesisError, match=r"u - np.clip") as refusal:
        rp.synthesize(with_drive(lambda u: np.sign(u) * np.maximum(abs(u) - 0.2, 0)))
    assert "no input reaches" not in str(refusal.value)
    loop = Loop(rp.synthesize(with_drive(lambda u: u - np.clip(u, -0.2, 0.2))))
    loop.run("bang-bang", 200)
    assert loop.reach().max() > 0.85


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
