import os

import pytest
from helpers import python

PROGRAM = """
import sys
import casadi as ca
import numpy as np
from rpofsf_gym._native import *
from rpofsf_gym._native.lanes import lanes, summed, wide

# The library's own entries are not needed, and would all be built along with this one.
sys.modules["rpofsf_gym._native.marks"].ENTRIES.clear()

class Arrays(Record):
    table: WideMatrix
    pair: Vector
    routine: MachineCode

@entry
def touch(arrays: Arrays, how: int, i: int, j: int) -> bool:
    if how == 0:
        return arrays.table[i, j] == 0
    if how == 1:
        arrays.table[i][j] = 0.0
    if how == 2:
        return summed(arrays.table[i, lanes(j)]) == 0
    if how == 3:
        return run(arrays.routine, arrays.table[0], arrays.table)
    if how == 4:
        return run(arrays.routine, arrays.table[0], arrays.pair)
    return True

arrays, x = Arrays(), ca.SX.sym("x", 8)
arrays.table, arrays.pair = wide(3, 8), np.zeros(2)
arrays.routine = Routine(ca.Function("f", [x], [x[:3]]))
code = machine_code(touch)
print(all(code(arrays, how, 2, j) for how, j in [(0, 7), (1, 7), (2, 0), (3, 0)]), flush=True)
print(code(arrays, *map(int, sys.argv[1:])))
"""


@pytest.fixture(scope="module")
def touch(tmp_path_factory):
    """Both builds share one cache, and must not take each other's code from it."""
    folder = tmp_path_factory.mktemp("cache")

    def run(switch, *arguments):
        variables = {"RPOFSF_CACHE_DIR": str(folder), "RPOFSF_CHECK_INDICES": switch}
        return python(
            "-c", PROGRAM, *arguments, cwd=folder, check=False, env=os.environ | variables
        )

    return run


def test_the_usual_build_checks_nothing(touch):
    # This runs over into the next row, which is still the array's own memory.
    result = touch("0", 0, 0, 8)
    assert result.stdout.split() == ["True", "True"], result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 0, 8), "8 for a length of 8, in __main__.touch"),
        ((1, -1, 0), "-1 for a length of 3"),
        ((2, 0, 1), "8 for a length of 8"),
        ((4, 0, 0), "2 for a length of 2, in a routine"),
    ],
    ids=["read", "write", "lanes", "routine"],
)
def test_the_checked_build_traps_on_a_bad_index(touch, arguments, message):
    result = touch("1", *arguments)
    assert result.returncode != 0 and result.stdout.split() == ["True"]
    assert f"bad index {message}" in result.stderr
