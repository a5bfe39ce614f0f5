"""The cold compile, when a start-up hook meddles with its workers."""

import os

import pytest
from helpers import fresh_cache, python

from rpofsf_gym._native.marks import ENTRIES, Unit
from rpofsf_gym._native.objects import _path

BUILD = """
import sys
from rpofsf_gym._native import machine_code, marks, workers

workers._PATIENCE = float(sys.argv[1])
for function in list(marks.ENTRIES.values()):
    machine_code(function)
print("built here" if "numba" in sys.modules else "built by workers")
"""
# Only workers run with -P. Each leaves a mark, to be counted.
HOOK = """
import atexit, os, sys, threading
if sys.flags.safe_path:
    open(os.path.join(os.path.dirname(__file__), f"{{os.getpid()}}.worker"), "w").close()
    {statement}
"""
NOISY = "print('hello', flush=True); os.write(2, b'x' * 10**6); os.write(1, b'B' * 10**6)"
FOR_EVER = "threading.Event().wait"


@pytest.mark.parametrize(
    ("statement", "patience", "outcome"),
    [
        (f"{NOISY}; sys.stdin.read(); atexit.register({FOR_EVER})", 300, "built by workers"),
        ("os._exit(0)", 300, "built here"),
        (f"{FOR_EVER}()", 2, "built here"),
    ],
    ids=["prints, reads and never exits", "dies", "hangs"],
)
@pytest.mark.slow
def test_the_compile_ends_whatever_a_worker_does(statement, patience, outcome, tmp_path):
    environment = fresh_cache(tmp_path)
    smallest = sorted(map(Unit, ENTRIES.values()), key=lambda unit: unit.size)[:5]
    missing = [tmp_path / "code" / _path(unit.identity).name for unit in smallest]
    for path in missing:
        path.unlink()
    (tmp_path / "sitecustomize.py").write_text(HOOK.format(statement=statement))
    paths = [str(tmp_path), *filter(None, [environment.get("PYTHONPATH")])]
    environment["PYTHONPATH"] = os.pathsep.join(paths)
    assert python("-c", BUILD, patience, cwd=tmp_path, env=environment).stdout.strip() == outcome
    assert all(path.is_file() for path in missing)
    assert len(list(tmp_path.glob("*.worker"))) <= min(os.cpu_count(), 6)
