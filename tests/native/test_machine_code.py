import copy
import os
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from by_hand import proposing, scalar, tube_for
from exact import BINARY, UNARY, X, build
from helpers import QUADROTOR, Loop, fresh_cache, python, spring_certificate, system_of
from plants import puck

import rpofsf_gym as rp
from rpofsf_gym._native import Routine, machine_code
from rpofsf_gym._runtime.loop import decide, observe
from rpofsf_gym._trusted.checker import check
from rpofsf_gym._trusted.estimation.state_set import StateSet
from rpofsf_gym._trusted.tubes import local


def test_a_model_gives_casadi_s_bits():
    trees = [*((name, 0) for name in UNARY), *((name, 0, 1) for name in BINARY)]
    function = ca.Function("f", [X], [ca.vertcat(*map(build, trees))])
    routine, rng = Routine(function), np.random.default_rng(0)
    for point in [*rng.normal(size=(200, 2)), *rng.choice([0.0, 1.0, -1.0, 0.25], (30, 2))]:
        assert np.array_equal(routine.at(point), function(point).full().ravel(), equal_nan=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("plant", ["spring", "puck"])
def test_the_step_gives_the_same_bits_as_plain_python(plant):
    loop = Loop(spring_certificate() if plant == "spring" else rp.synthesize(puck()))
    push, tiers = loop.system.input_bounds[1], set()
    for step in range(14):
        plain = copy.deepcopy(loop.filter._loop)
        decision, compiled = loop.step(push), loop.filter._loop
        plain.request[:] = push
        if step % 2 and decide(plain):
            plain.estimator.measurement[:] = compiled.estimator.measurement
            assert observe(plain) and np.array_equal(plain.applied, decision.action)
            assert np.array_equal(plain.estimator.enclosure(), loop.filter.state_enclosure)
            tiers.add(decision.tier)
    assert "sqp" in tiers


def test_a_local_tube_gives_the_same_bits_as_plain_python():
    tube = tube_for(scalar(dynamics=lambda x, u: 0.7 * x + 0.1 * ca.sin(x) + u), "local")
    checker = proposing(tube, centre=0.3, radius=0.1)
    assert machine_code(check)(checker)
    checker.trial.margins[:] = 0.0
    assert local._prove(checker.prover, checker.estimate, checker.trial)
    assert np.array_equal(checker.trial.margins, checker.accepted.margins)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_a_tube_that_merges_generators_gives_the_same_bits_as_plain_python():
    loop = Loop(rp.synthesize(system_of(QUADROTOR)))
    checker = loop.filter._loop.checker
    while checker.accepted.steps < 25:
        loop.run("random", 1)
    plans = [copy.deepcopy(checker.accepted) for _ in range(2)]
    for prove, plan in zip((checker.prover.prove, local._prove), plans, strict=True):
        assert prove(checker.prover, checker.estimate, plan)
    assert np.array_equal(*(plan.margins for plan in plans))


def test_an_array_without_whole_blocks_is_refused():
    states = StateSet(2, 3)
    with pytest.raises(TypeError, match="whole blocks"):
        states.generators = np.zeros((2, 3))


def test_a_running_filter_can_be_pickled():
    loop = Loop(spring_certificate())
    loop.run("random", 10)
    twin = pickle.loads(pickle.dumps(loop.filter))
    assert np.array_equal(twin.certify([6.0]).action, loop.filter.certify([6.0]).action)


RUN = """
import numpy as np
from rpofsf_gym._native import machine_code
from rpofsf_gym._trusted.model import model_of
import gymnasium as gym
model = model_of(gym.make("rpofsf/CartPole-v0").unwrapped.system)
print(model.dynamics.expandable.tape.enclose(np.zeros(5), np.ones(5)))
"""


def test_a_cache_that_is_damaged_shared_or_unusable_does_no_harm(tmp_path):
    environment = fresh_cache(tmp_path)
    expected = python("-c", RUN, cwd=tmp_path, env=environment).stdout
    from rpofsf_gym._native.marks import Unit
    from rpofsf_gym._native.objects import _path
    from rpofsf_gym._trusted.intervals.tape import _enclose_each, propagate

    cut, flipped = (
        tmp_path / "code" / _path(Unit(f).identity).name for f in (_enclose_each, propagate)
    )
    cut.write_bytes(cut.read_bytes()[:100])
    flipped.write_bytes(bytes(byte ^ (k == 200) for k, byte in enumerate(flipped.read_bytes())))
    command, options = [sys.executable, "-c", RUN], {"stdout": subprocess.PIPE, "text": True}
    rivals = [subprocess.Popen(command, env=environment, **options) for _ in range(2)]
    assert [rival.communicate()[0] for rival in rivals] == [expected] * 2
    assert cut.stat().st_size > 100

    # Permissions do not bind every user, but nobody can replace a folder by a file.
    cut.unlink()
    (cut / "in the way").mkdir(parents=True)
    assert python("-c", RUN, cwd=tmp_path, env=environment).stdout == expected
    assert not [name for name in os.listdir(tmp_path / "code") if len(name) != 32]
