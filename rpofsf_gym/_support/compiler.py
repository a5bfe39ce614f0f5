"""Compiling CasADi functions with a C compiler, for `compiled=True`."""

import contextlib
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

import casadi as ca

from .errors import InvalidInputError
from .files import cache_folder, write_atomically

# No fused or reordered arithmetic: the proofs count on each operation being rounded as written.
_FLAGS = ("-O1", "-ffp-contract=off", "-fno-builtin", "-shared", "-fPIC")


def compile_function(function: ca.Function) -> ca.Function:
    generator = ca.CodeGenerator("kernel")
    generator.add(function)
    return _load(function.name(), generator.dump(), os.environ.get("CC") or "cc")


@functools.lru_cache(maxsize=128)
def _load(name: str, source: str, compiler: str) -> ca.Function:
    identity = source, compiler, _FLAGS, platform.platform(), ca.__version__
    key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    # The library is loaded from a private copy, which no other process can replace meanwhile.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library = Path(folder) / f"{key}.so"
        cached = _fetch(key)
        if cached is None:
            _build(source, compiler, library)
            _store(key, library.read_bytes())
        else:
            library.write_bytes(cached)
        return ca.external(name, str(library))


def _build(source: str, compiler: str, library: Path) -> None:
    library.with_suffix(".c").write_text(source)
    command = [*shlex.split(compiler), *_FLAGS, f"{library.stem}.c", "-o", library.name, "-lm"]
    try:
        subprocess.run(command, cwd=library.parent, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", "").strip()[-300:] or error
        raise InvalidInputError(
            f"compiled=True: expected a C compiler that takes GCC's flags, but {compiler!r} gave: "
            f"{reason}. Set CC to one, or leave compiled out."
        ) from error


def _fetch(key: str) -> bytes | None:
    """An entry is a library after its own digest, since loading a damaged one would crash."""
    with contextlib.suppress(OSError, RuntimeError):
        entry = (cache_folder() / f"{key}.kernel").read_bytes()
        if entry[:32] == hashlib.sha256(entry[32:]).digest():
            return entry[32:]
    return None


def _store(key: str, library: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        entry = hashlib.sha256(library).digest() + library
        write_atomically(cache_folder() / f"{key}.kernel", entry)
