"""What a refusal says is true, and following it helps."""

import dataclasses
import re

import casadi as ca
import numpy as np
import pytest
from helpers import CART, Loop, system_of, value
from plants import double_integrator

import rpofsf_gym as rp


def bent(term, **changes):
    return double_integrator(
        dynamics=lambda x, u: [x[0] + 0.2 * x[1], x[1] + 0.2 * u[0] + 1e-3 * term(x[0])], **changes
    )


SINGULAR = {"a division": lambda z: 1 / (z - 0.7), "log": lambda z: ca.log(0.7 - z)}


@pytest.mark.parametrize("operation", SINGULAR)
def test_a_singularity_is_named_where_it_is_and_narrower_bounds_help(operation):
    system = bent(SINGULAR[operation])
    with pytest.raises(rp.SynthesisError, match=f"cannot be bounded: {operation} in") as refusal:
        rp.synthesize(system, method="reachable")
    place = float(re.search(r"infinite at \(([^,]+),", str(refusal.value))[1])
    assert not np.isfinite(value(system.dynamics, [place, 0], 0)).all()
    narrow = bent(SINGULAR[operation], state_bounds=([-1, -1], [0.6, 1]))
    Loop(rp.synthesize(narrow, method="reachable")).run("wall", 40)


def test_by_default_the_filter_keeps_away_from_a_singularity():
    loop = Loop(rp.synthesize(bent(SINGULAR["log"])))
    loop.run("wall", 100)
    assert 0.55 < np.array(loop.states)[:, 0].max() < 0.7


def test_a_denominator_that_only_seems_to_reach_zero_is_bounded():
    system = bent(lambda z: 1 / (1.2 - 2 * z * ca.cos(z) + z * z))
    assert rp.synthesize(system, method="reachable").method == "reachable"


@pytest.mark.slow
def test_too_much_noise_is_refused_with_no_guess_and_names_true_limits():
    cart = system_of(CART)
    noises = {name: 30 * getattr(cart, name) for name in ("process_noise", "measurement_noise")}
    with pytest.raises(rp.SynthesisError, match="Less noise") as refusal:
        rp.synthesize(dataclasses.replace(cart, **noises))
    message, limits = str(refusal.value), np.append(cart.state_bounds[1], cart.input_bounds[1])
    assert "%" not in message
    for name, room in re.findall(r"limit on (.+?): .*? leaves (\S+),", message):
        assert float(room) == pytest.approx(limits[[*cart.state_names, "u[0]"].index(name)], 1e-3)


def test_a_plant_that_cannot_stop_before_a_far_limit_is_told_to_lift_it():
    def cruising(road):
        return double_integrator(
            state_bounds=([-road, 2], [road, 5]), initial_state=([0, 3], [0, 3.1])
        )

    with pytest.raises(rp.SynthesisError, match=r"If position may grow for ever.*infinite"):
        rp.synthesize(cruising(1e6))
    for road in (np.inf, float(np.finfo(np.float32).max)):
        Loop(rp.synthesize(cruising(road))).run("bang-bang", 50)


def test_each_remedy_for_a_jump_works():
    with pytest.raises(rp.SynthesisError, match=r"tanh.*add its size to the noise"):
        rp.synthesize(bent(ca.sign), method="reachable")
    Loop(rp.synthesize(bent(ca.sign))).run("bang-bang", 50)
    for system in (bent(lambda z: ca.tanh(50 * z)), bent(lambda z: 0, process_noise=[1e-3, 3e-3])):
        Loop(rp.synthesize(system, method="reachable")).run("bang-bang", 50)
