"""A short form of the zoo's table."""

import pytest
from helpers import slow
from plants import zoo
from zoo_table import CASES, stress

import rpofsf_gym as rp

REACHED = {
    "Pendulum-v1": 0.9,
    "pendulum": 0.9,
    "docking": 0.0,
    "point_robot, 160 m hall": 0.9,
    "wheel": 0.9,
    "delayed": 0.9,
    "lane_keeping": 0.9,
    "building": 0.5,
    "scg_cartpole": 0.9,
    "mujoco_reacher": 0.9,
    "four_tank": 0.95,
    "bergman": 0.8,
    "pcgym_cstr": 0.0,
    "arm": 0.9,
    "unicycle": 0.0,
    "unicycle, slipping": 0.0,
    "differential_drive": 0.0,
    "car": 0.0,
    "fixed_wing": 0.0,
    "battery, no drift": 0.0,
    "battery, current error": 0.0,
}
SLOW = {"car", "scg_cartpole", "arm", "fixed_wing", "docking", "four_tank", "differential_drive"}
SLOW |= {"pcgym_cstr", "point_robot, 160 m hall", "bergman", "building", "lane_keeping"}


@pytest.mark.parametrize("name", [slow(name) if name in SLOW else name for name in REACHED])
def test_a_plant_certifies_stays_safe_and_does_its_task(name):
    case = CASES[name]
    certificate = rp.synthesize(rp.System(**case.plant()))
    found = stress(certificate, 1500)
    assert found.violations == found.uncertified == 0 and found.reached > REACHED[name]
    assert certificate.horizon <= 80 or "hall" not in name
    if case.task is not None:
        is_done, outcome = case.task(certificate)
        assert is_done, outcome


def test_a_charge_that_drifts_for_ever_is_refused_with_the_remedies_above():
    with pytest.raises(rp.SynthesisError, match="disturbance") as refusal:
        rp.synthesize(rp.System(**zoo.battery()))
    assert "soc" in str(refusal.value) and "horizon" not in str(refusal.value)
