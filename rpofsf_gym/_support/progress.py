"""A status line that shows on a terminal and nowhere else."""

import shutil
import sys
import time
from typing import Self

from .signals import deliver_signals


class Progress:
    """Stays silent for `delay` seconds, so that quick work prints nothing."""

    def __init__(self, title: str, delay: float = 1.0) -> None:
        self._title, self._delay, self._start = title, delay, time.monotonic()
        self._has_shown = False

    def __call__(self, status: str) -> None:
        deliver_signals()
        elapsed = time.monotonic() - self._start
        if elapsed >= self._delay and sys.stderr is not None and sys.stderr.isatty():
            line = f"{self._title}: {status} ({elapsed:.0f} s)"
            sys.stderr.write("\r\x1b[K" + line[: shutil.get_terminal_size().columns - 1])
            sys.stderr.flush()
            self._has_shown = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._has_shown:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
