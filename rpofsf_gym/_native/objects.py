"""From LLVM's IR to loaded machine code, through a cache on disk.

The cache saves time only. An entry carries its own digest and is replaced atomically, so one that
is damaged, read-only or written by two processes at once does no harm.
"""

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import Any, Self

import llvmlite
import llvmlite.binding as llvm

from .._support.errors import SafetyFilterError
from .._support.files import cache_folder, write_atomically
from .._support.symbolic import SYMBOLIC_LOCK
from .index_checks import CHECKS_INDICES, TRAP, trap_address
from .linking import resolve_imports

ENTRY = "entry"


class MachineCode:
    """The function `ENTRY` of some object code, which lives as long as this. Copies share it."""

    def __init__(self, code: bytes) -> None:
        with SYMBOLIC_LOCK:
            require_executable_memory()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))
            resolve_imports(code)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(ENTRY)
        if not self.address:
            raise SafetyFilterError(f"the filter's machine code lacks its function {ENTRY!r}")

    def __call__(self, *arguments: Any) -> Any:
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def require_executable_memory() -> None:
    """LLVM would load code all the same, and the first call would crash."""
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise SafetyFilterError(
            "the filter runs as machine code that is made at run time, but this process may not "
            "make memory executable. Lift that restriction for it: systemd's "
            "MemoryDenyWriteExecute, prctl's PR_SET_MDWE, SELinux's deny_execmem, or a hardened "
            "runtime on macOS."
        ) from error


def link(symbol: str, address: int) -> None:
    """Let code that is loaded later call a function by name."""
    _processor()
    llvm.add_symbol(symbol, address)


@functools.cache
def _processor() -> tuple[str, str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if CHECKS_INDICES:
        llvm.add_symbol(TRAP, trap_address())
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvmlite.__version__


def _machine(level: int) -> Any:
    triple, name, features, _ = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, level, relocation, "jitdefault", jit=True)


def compile_ir(ir: str, level: int) -> bytes:
    """No level of optimisation reorders or fuses floating-point operations."""
    module, machine = llvm.parse_assembly(ir, llvm.create_context()), _machine(level)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != ENTRY:
            symbol.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(level)
    # Most loops are too short for these to pay, and the long ones work on `lanes` already.
    tuning.loop_unrolling = tuning.loop_interleaving = tuning.loop_vectorization = False
    # A later process loads this without Numba, so the calls that report errors must optimise away.
    for _ in range(3):
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
        foreign = [f.name for f in module.functions if f.name.startswith(("numba", "NRT", "Py"))]
        if not foreign:
            return bytes(machine.emit_object(module))
    raise TypeError(f"native code may neither raise nor allocate, but it calls {foreign}")


def fetch(identity: str) -> bytes | None:
    with contextlib.suppress(OSError, RuntimeError):
        entry = _path(identity).read_bytes()
        if entry[:32] == _digest(identity, entry[32:]):
            return entry[32:]
    return None


def store(identity: str, code: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        (path := _path(identity)).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, _digest(identity, code) + code)


def _path(identity: str) -> Path:
    return cache_folder() / "code" / _digest(identity, b"").hex()[:32]


def _digest(identity: str, code: bytes) -> bytes:
    return hashlib.sha256(f"{_processor()} {identity}".encode() + code).digest()
