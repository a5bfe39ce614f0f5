"""Many filters in one call, on all cores."""

import concurrent.futures
import functools
import itertools
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._native import Indices, MachineCode, Record, entry, machine_code, run
from .._native.records import address_of
from .._native.sharing import lines_of, prefetch, share_transients
from .._support.machine import usable_cores
from .._support.signals import signals_deferred
from .loop import FilterLoop, decide, observe

# Waking a thread takes some of this many seconds, so less work stays on one core.
_WORTH_THREADS = 3e-4


class _Sweep(Record):
    """Runs `code` on each loop that is `pending`, and leaves pending those for which it fails.

    The loops between two `ends` share memory, so one thread serves them. While it runs one, it
    fetches the `lines` of the next, which begin at its entry of `starts`.
    """

    code: MachineCode
    addresses: Indices
    pending: Indices
    lines: Indices
    starts: Indices

    def __init__(
        self, code: MachineCode, loops: Sequence[FilterLoop], ends: list[int], lines: list[Indices]
    ) -> None:
        self.lines, self.starts = np.concatenate(lines), np.cumsum([0, *map(len, lines)])
        self._ends = ends
        self.code, self.addresses = code, np.array([address_of(loop) for loop in loops])
        self.pending, self._seconds = np.zeros(len(loops), int), 0.0

    def __call__(self, chosen: NDArray[np.bool_]) -> list[int]:
        sweep, count, start = machine_code(_sweep), len(self.pending), time.perf_counter()
        self.pending[:] = chosen
        ends = self._ends if self._seconds > _WORTH_THREADS else [0, count]
        threads = len(ends) - 1
        others = [
            _pool(os.getpid()).submit(sweep, self, *ends[k : k + 2]) for k in range(1, threads)
        ]
        try:
            sweep(self, *ends[:2])
            concurrent.futures.wait(others)
        except BaseException:
            # Even after Ctrl-C, no thread may still be at work when the caller goes on.
            with signals_deferred():
                concurrent.futures.wait(others)
            raise
        self._seconds += 0.1 * (threads * (time.perf_counter() - start) - self._seconds)
        return self.pending.nonzero()[0].tolist()


@entry
def _sweep(sweep: _Sweep, start: int, end: int) -> bool:
    for k in range(start, end):
        for line in range(sweep.starts[k + 1], sweep.starts[min(k + 2, end)]):
            prefetch(sweep.lines[line])
        if sweep.pending[k] and run(sweep.code, sweep.addresses[k]):
            sweep.pending[k] = 0
    return True


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return concurrent.futures.ThreadPoolExecutor(usable_cores(), "rpofsf_gym")


class LoopBatch:
    """Gives the loops their inputs and outputs as rows of shared arrays.

    Each loop is on its own, so the results do not depend on the number of threads.
    """

    def __init__(self, loops: list[FilterLoop]) -> None:
        self.loops = loops
        self.requests = np.array([loop.request for loop in loops])
        self.applied = np.array([loop.applied for loop in loops])
        self.corrections = np.array([loop.correction for loop in loops])
        self.measurements = np.array([loop.estimator.measurement for loop in loops])
        self.centres = np.array([loop.estimator.estimate.centre for loop in loops])
        for k, loop in enumerate(loops):
            loop.request, loop.correction = self.requests[k], self.corrections[k]
            loop.applied = loop.estimator.action = self.applied[k]
            loop.estimator.measurement = self.measurements[k]
            loop.estimator.estimate.centre = self.centres[k]
        threads = min(usable_cores(), len(loops))
        ends = [len(loops) * part // threads for part in range(threads + 1)]
        for start, end in itertools.pairwise(ends):
            share_transients(loops[start:end])
        self._decide = _Sweep(machine_code(decide), loops, ends, [lines_of(loop) for loop in loops])
        self._observe = _Sweep(
            machine_code(observe), loops, ends, [lines_of(loop.estimator) for loop in loops]
        )

    def decide(
        self, chosen: NDArray[np.bool_]
    ) -> tuple[NDArray[Any], NDArray[np.bool_], NDArray[Any]]:
        """For the `requests` of the chosen loops: the actions, if certified, and backup steps."""
        certified, backup_steps = chosen.copy(), np.zeros(len(chosen), int)
        slow = self._decide(chosen)
        first = self.loops[0]
        if first.is_discrete:
            actions = first.choices.actions[:1].repeat(len(chosen), axis=0)
        else:
            actions = self.applied.astype(first.dtype).reshape(len(chosen), *first.action_shape)
        for k in slow:
            actions[k] = self.loops[k].decide_slowly("step")
            certified[k], backup_steps[k] = self.loops[k].certified, self.loops[k].backup_steps
        return actions, certified, backup_steps

    def observe(self, chosen: NDArray[np.bool_]) -> list[int]:
        """Take the chosen loops' `measurements`. Returns those that have no guarantee."""
        return [k for k in self._observe(chosen) if not self.loops[k].observe_slowly()]

    def __reduce__(self) -> tuple[Any, ...]:
        return LoopBatch, (self.loops,)
