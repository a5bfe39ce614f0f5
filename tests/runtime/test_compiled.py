import concurrent.futures
import os
import pickle
import shutil

import numpy as np
import pytest
from helpers import CART, METHODS, SPRING, Loop, python, spring_certificate, system_of

import rpofsf_gym as rp

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
RUN = """
import gymnasium as gym, rpofsf_gym as rp
env = rp.OutputFeedbackSafetyWrapper(gym.make("rpofsf/MassSpringDamper-v0"), compiled=True)
env.reset(seed=0)
print([env.step([6.0])[0].tolist() for _ in range(9)])
"""


@needs_compiler
@pytest.mark.parametrize(("env_id", "method"), [*((SPRING, m) for m in METHODS), (CART, "auto")])
def test_compiled_kernels_change_no_bit(env_id, method):
    certificate = rp.synthesize(system_of(env_id), method=method)
    plain, compiled = (
        Loop(certificate),
        pickle.loads(pickle.dumps(Loop(certificate, compiled=True))),
    )
    for loop in (plain, compiled):
        loop.run("bang-bang", 150)
        loop.step([0.0], dropout=True)
    assert np.array_equal(plain.states, compiled.states)
    assert np.array_equal(plain.filter.state_enclosure, compiled.filter.state_enclosure)
    checker = compiled.filter._planner.checker
    assert checker._compare._arguments[-1] is True
    checker.moves[0] = np.nan
    assert checker.check() is None


@needs_compiler
def test_the_kernel_cache_is_shared_safely_and_heals(tmp_path):
    (work := tmp_path / "work").mkdir()
    environment = os.environ | {"RPOFSF_CACHE_DIR": str(tmp_path / "cache")}

    def run(_=None):
        return python("-c", RUN, cwd=work, env=environment).stdout

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, "ab")
    damaged, intact, *_ = (tmp_path / "cache").glob("*.kernel")
    size, written = damaged.stat().st_size, intact.stat().st_mtime_ns
    damaged.write_bytes(damaged.read_bytes()[: size // 2])
    assert first == second == run()
    assert (damaged.stat().st_size, intact.stat().st_mtime_ns) == (size, written)
    assert not list(work.iterdir())


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(rp.InvalidInputError, match=r"expected a C compiler.*no-such-compiler"):
        rp.SafetyFilter(spring_certificate(), compiled=True)
    Loop(spring_certificate()).run("wall", 5)
