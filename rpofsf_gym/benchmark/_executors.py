"""Running jobs here, on local cores, or on a Dask cluster."""

import concurrent.futures
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import threading
from collections.abc import Generator, Sequence
from typing import Any

import cloudpickle

from .._support.validation import require_extra, require_type
from ._cases import Job
from ._records import Run
from ._runner import execute


def finished_runs(pending: Sequence[Job], jobs: int, client: Any) -> Generator[Run, None, None]:
    """Yield each run as it ends."""
    if client is not None:
        yield from _on_dask(pending, client)
    elif jobs == 1 or len(pending) <= 1:
        yield from map(execute, pending)
    else:
        yield from _on_processes(pending, min(jobs, len(pending)))


def _execute_pickled(job: bytes) -> Run:
    return execute(pickle.loads(job))


def _on_dask(pending: Sequence[Job], client: Any) -> Generator[Run, None, None]:
    distributed = require_extra("distributed", "dask")
    require_type("client", client, distributed.Client)
    futures = [client.submit(_execute_pickled, cloudpickle.dumps(j), pure=False) for j in pending]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)


def _on_processes(pending: Sequence[Job], count: int) -> Generator[Run, None, None]:
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    pool = concurrent.futures.ProcessPoolExecutor(count, context, _follow_driver, (lifeline,))
    with lifeline, held_end, pool:
        try:
            futures = [pool.submit(_execute_pickled, cloudpickle.dumps(job)) for job in pending]
            for future in concurrent.futures.as_completed(futures):
                yield future.result()
        except BaseException:
            held_end.close()
            raise


def _follow_driver(lifeline: Any) -> None:
    """End this worker when the driver lets go of the pipe, as it does even when killed."""

    def watch() -> None:
        multiprocessing.connection.wait([lifeline])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
