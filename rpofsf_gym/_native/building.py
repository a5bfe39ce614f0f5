"""Building entries that are not in the cache.

On a new machine all are missing. Numba works on one core, so worker processes share them out.
That also keeps its memory and its settings out of the user's process. Whatever the workers do not
deliver, for any reason, is built in this process.
"""

import concurrent.futures
import contextlib
import os
import pickle
import subprocess
import sys
from typing import Any

from .._support.machine import usable_cores
from .._support.progress import Progress
from .marks import ENTRIES, Unit, symbol_of
from .objects import compile_ir, fetch, link, store

_LEVEL, _MOST_WORKERS = 3, 6
# Starting workers pays from this many missing entries on.
_WORTH_WORKERS = 4
_WORKER = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"import {__name__} as building; building.serve()"
)
_BUILT: dict[str, bytes] = {}


def build(unit: Unit) -> bytes:
    """The object code of a unit, whose callees must be linked."""
    code = _BUILT.get(unit.identity) or fetch(unit.identity)
    if code is not None:
        return code
    with Progress("compiling, once for this machine", delay=0.0) as progress:
        units = (Unit(function) for function in list(ENTRIES.values()))
        missing = [u for u in units if u.identity not in _BUILT and fetch(u.identity) is None]
        if len(missing) >= _WORTH_WORKERS and sys.executable and not hasattr(sys, "frozen"):
            _share_out(missing, progress)
        if unit.identity not in _BUILT:
            progress(symbol_of(unit.root))
            _keep(unit, _compile(unit))
    return _BUILT[unit.identity]


def _keep(unit: Unit, code: bytes) -> None:
    _BUILT[unit.identity] = code
    store(unit.identity, code)


def _compile(unit: Unit) -> bytes:
    # Numba is slow to import, and only a cache miss needs it.
    from .translation import translate

    return compile_ir(translate(unit), _LEVEL)


def _share_out(units: list[Unit], progress: Progress) -> None:
    waiting, workers = sorted(units, key=lambda unit: unit.size), list[Any]()
    # Numba need not optimise what is optimised afterwards anyway.
    settings = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")} | {
        "NUMBA_OPT": "0"
    }

    def feed(worker: Any) -> None:
        with contextlib.suppress(OSError, EOFError, IndexError, ValueError, pickle.PickleError):
            pickle.dump(sys.path, worker.stdin)
            while True:
                unit = waiting.pop()
                pickle.dump((symbol_of(unit.root), unit.identity), worker.stdin)
                worker.stdin.flush()
                if code := pickle.load(worker.stdout):
                    _keep(unit, code)

    count = min(usable_cores(), _MOST_WORKERS)
    with concurrent.futures.ThreadPoolExecutor(count) as pool:
        try:
            with contextlib.suppress(OSError):
                pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                for _ in range(count):
                    command = [sys.executable, "-P", "-c", _WORKER]
                    workers.append(
                        subprocess.Popen(command, env=settings, stderr=subprocess.DEVNULL, **pipes)
                    )
            feeders = {pool.submit(feed, worker) for worker in workers}
            while feeders:
                progress(f"{sum(unit.identity in _BUILT for unit in units)} of {len(units)} parts")
                feeders = concurrent.futures.wait(feeders, timeout=0.2).not_done
        finally:
            for worker in workers:
                worker.kill()
    for worker in workers:
        with contextlib.suppress(OSError), worker:
            worker.wait()


def serve() -> None:
    """A worker: answer each request with object code, or None if its source is another."""
    import gc

    gc.disable()
    for symbol in ENTRIES:
        link(symbol, 1)
    while True:
        symbol, identity = pickle.load(sys.stdin.buffer)
        unit = Unit(ENTRIES[symbol]) if symbol in ENTRIES else None
        pickle.dump(
            _compile(unit) if unit and unit.identity == identity else None, sys.stdout.buffer
        )
        sys.stdout.buffer.flush()
