import ctypes
import sys

import casadi as ca
import llvmlite.binding as llvm
import numpy as np
import pytest
from helpers import fresh_cache, python

import rpofsf_gym as rp
from rpofsf_gym._native import MachineCode, Routine
from rpofsf_gym._native.linking import imports_of
from rpofsf_gym._native.objects import compile_ir

CALLER = """
declare double @{name}(double)
define double @entry(double %x) {{
  %y = call double @{name}(double %x)
  ret double %y
}}
"""

WITHOUT_EXECUTABLE_MEMORY = """
import ctypes
import gymnasium as gym
import rpofsf_gym as rp

PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(PR_SET_MDWE, *map(ctypes.c_ulong, (REFUSE_EXEC_GAIN, 0, 0, 0))):
    print("unsupported")
else:
    try:
        rp.OutputFeedbackSafetyWrapper(gym.make("rpofsf/MassSpringDamper-v0")).reset()
    except rp.SafetyFilterError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="prctl is Linux's")
@pytest.mark.parametrize("cache", ["warm", "cold"])
def test_memory_that_may_not_be_executed_is_an_error(cache, tmp_path):
    environment = fresh_cache(tmp_path)
    if cache == "cold":
        environment["RPOFSF_CACHE_DIR"] = str(tmp_path / "empty")
    said = python("-c", WITHOUT_EXECUTABLE_MEMORY, cwd=tmp_path, env=environment).stdout
    if said.startswith("unsupported"):
        pytest.skip("this kernel lacks PR_SET_MDWE")
    assert "may not make memory executable" in said


def test_a_function_that_is_nowhere_is_an_error():
    with pytest.raises(rp.SafetyFilterError, match="calls 'not_in_any_library'"):
        MachineCode(compile_ir(CALLER.format(name="not_in_any_library"), 1))


def test_code_without_an_entry_is_an_error():
    with pytest.raises(rp.SafetyFilterError, match="lacks its function"):
        MachineCode(compile_ir("define void @other() { ret void }", 1))


def test_mathematics_comes_from_the_c_library_whatever_else_has_the_name():
    code, prototype = compile_ir(CALLER.format(name="cbrt"), 1), (ctypes.c_double,) * 2
    impostor = ctypes.CFUNCTYPE(*prototype)(lambda x: -1.0)
    llvm.add_symbol("cbrt", ctypes.cast(impostor, ctypes.c_void_p).value)
    loaded = MachineCode(code)
    assert ctypes.CFUNCTYPE(*prototype)(loaded.address)(8.0) == 2.0


@pytest.mark.parametrize("system", ["unknown-linux-gnu", "pc-windows-msvc", "apple-darwin"])
def test_imports_are_read_from_each_system_s_object_code(system):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = f"{llvm.get_process_triple().split('-')[0]}-{system}" + "-elf" * ("windows" in system)
    machine = llvm.Target.from_triple(triple).create_target_machine()
    module = llvm.parse_assembly(CALLER.format(name="tanh"))
    assert imports_of(machine.emit_object(module)) == {"tanh"}


def test_a_routine_refuses_an_array_that_it_may_not_write():
    x = ca.SX.sym("x")
    routine, read_only = Routine(ca.Function("double", [x], [2 * x])), np.frombuffer(bytes(8))
    for outputs in read_only, np.zeros(9, np.uint8)[1:].view(float):
        with pytest.raises(TypeError, match="aligned and writable"):
            routine(np.ones(1), outputs)
    assert routine.at(read_only + 3) == 6.0
