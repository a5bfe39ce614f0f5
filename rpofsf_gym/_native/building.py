"""Building entries that are not in the cache.

On a new machine all are missing. Numba works on one core, so worker processes share them out.
That also keeps its memory and its settings out of the user's process. Whatever the workers do not
deliver, for any reason, is built in this process.
"""

import functools
import gc
import os

from .._support.progress import Progress
from .marks import ENTRIES, Unit, symbol_of
from .objects import compile_ir, fetch, link, require_executable_memory, store
from .workers import answer_jobs, can_start_workers, share_out

_LEVEL = 3
# Starting workers pays from this many missing entries on.
_WORTH_WORKERS = 4
_BUILT: dict[str, bytes] = {}
# Workers that failed on a unit would fail again, and perhaps as slowly.
_OFFERED: set[str] = set()


def build(unit: Unit) -> bytes:
    """The object code of a unit, whose callees must be linked."""
    code = _BUILT.get(unit.identity) or fetch(unit.identity)
    if code is not None:
        return code
    require_executable_memory()
    with Progress("compiling, once for this machine", delay=0.0) as progress:
        units = sorted(map(Unit, list(ENTRIES.values())), key=lambda other: -other.size)
        jobs = [u.identity for u in units if u.identity not in _BUILT.keys() | _OFFERED]
        jobs = [identity for identity in jobs if fetch(identity) is None]
        if len(jobs) >= _WORTH_WORKERS and can_start_workers():
            _build_in_workers(jobs, progress)
        if unit.identity not in _BUILT:
            progress(symbol_of(unit.root))
            _keep(unit.identity, _compile(unit))
    return _BUILT[unit.identity]


def _keep(identity: str, code: bytes) -> None:
    _BUILT[identity] = code
    store(identity, code)


def _compile(unit: Unit) -> bytes:
    # Numba is slow to import, and only a cache miss needs it.
    from .translation import translate

    return compile_ir(translate(unit), _LEVEL)


def _build_in_workers(identities: list[str], progress: Progress) -> None:
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    # Numba need not optimise what is optimised afterwards anyway.
    settings["NUMBA_OPT"] = "0"

    def show(done: int) -> None:
        progress(f"{done} of {len(identities)} parts")

    share_out(identities, serve, settings, on_answer=_keep, on_wait=show)
    _OFFERED.update(identities)


def serve() -> None:
    """A worker. A job is a unit's identity, so a worker whose source is another does none."""
    gc.disable()
    for symbol in ENTRIES:
        link(symbol, 1)
    units = map(Unit, ENTRIES.values())
    answer_jobs({unit.identity: functools.partial(_compile, unit) for unit in units})
