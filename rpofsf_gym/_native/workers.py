"""Sharing jobs out among worker processes, which may fail in any way.

Jobs and answers are files in a private folder, and a worker's standard streams lead nowhere. So
nothing that it prints or reads matters, and the parent never blocks on it.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from .._support.files import write_atomically
from .._support.machine import usable_cores

_FOLDER = "RPOFSF_WORKER_FOLDER"
_MOST_WORKERS = 6
# Seconds between two looks at the folder, and after which workers that answer nothing are ended.
_PAUSE, _PATIENCE = 0.05, 40.0


def can_start_workers() -> bool:
    """Not in a worker, where a start-up hook that uses the library would start them without end."""
    return bool(sys.executable) and not hasattr(sys, "frozen") and _FOLDER not in os.environ


def share_out(
    jobs: Sequence[str],
    serve: Callable[[], None],
    environment: Mapping[str, str],
    on_answer: Callable[[str, bytes], None],
    on_wait: Callable[[int], None],
) -> None:
    """Have workers take the jobs in order. Some or all may stay unanswered.

    Args:
        jobs: Names that are fit for files.
        serve: What each worker runs: a function of a module, which calls `answer_jobs`.
        environment: The workers' variables.
        on_answer: Receives a job and its answer.
        on_wait: Is told now and then how many answers there are.
    """
    answered = set[str]()
    with contextlib.ExitStack() as cleanup:
        try:
            scratch = tempfile.TemporaryDirectory(prefix="rpofsf-", ignore_cleanup_errors=True)
            folder = Path(cleanup.enter_context(scratch)).absolute()
            (folder / "jobs").write_text("\n".join(jobs))
            workers = [
                cleanup.enter_context(_worker(serve, {**environment, _FOLDER: str(folder)}))
                for _ in range(min(usable_cores(), _MOST_WORKERS))
            ]
        except OSError:
            return
        deadline, is_served = time.monotonic() + _PATIENCE, True
        while len(answered) < len(jobs) and is_served:
            on_wait(len(answered))
            time.sleep(_PAUSE)
            # Asked before the folder is read, so that a worker's last answer is not missed.
            is_served = any(worker.poll() is None for worker in workers)
            for job in set(jobs) - answered:
                with contextlib.suppress(OSError):
                    on_answer(job, (folder / f"{job}.answer").read_bytes())
                    answered.add(job)
                    deadline = time.monotonic() + _PATIENCE
            is_served &= time.monotonic() < deadline


def answer_jobs(tasks: Mapping[str, Callable[[], bytes]]) -> None:
    """In a worker: do each job that is among its `tasks`, unless another worker has taken it."""
    folder = Path(os.environ[_FOLDER])
    for job in filter(tasks.__contains__, (folder / "jobs").read_text().split()):
        try:
            (folder / f"{job}.taken").touch(exist_ok=False)
        except FileExistsError:
            continue
        write_atomically(folder / f"{job}.answer", tasks[job]())


@contextlib.contextmanager
def _worker(
    serve: Callable[[], None], environment: Mapping[str, str]
) -> Iterator[subprocess.Popen[bytes]]:
    program = (
        "import sys; sys.path[:] = sys.argv[1:]; "
        f"from {serve.__module__} import {serve.__name__} as serve; serve()"
    )
    paths, nowhere = [path for path in sys.path if isinstance(path, str)], subprocess.DEVNULL
    worker = subprocess.Popen(
        [sys.executable, "-P", "-c", program, *paths],
        env=environment,
        stdin=nowhere,
        stdout=nowhere,
        stderr=nowhere,
    )
    try:
        yield worker
    finally:
        worker.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            worker.wait(_PATIENCE)
