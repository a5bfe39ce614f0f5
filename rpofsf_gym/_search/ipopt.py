"""A quiet IPOPT whose answers are only proposals."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._support.kernel import SYMBOLIC_LOCK
from .._support.validation import Array

logger = logging.getLogger("rpofsf_gym")

_OPTIONS = {
    "print_time": False,
    "error_on_fail": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.max_iter": 150,
    "ipopt.option_file_name": "",
}


class Ipopt:
    def __init__(self, problem: Mapping[str, Any]) -> None:
        with SYMBOLIC_LOCK:
            self._solver = ca.nlpsol("nlp", "ipopt", dict(problem), _OPTIONS)

    def solve(self, **arguments: Any) -> Array | None:
        """The last iterate, whatever the status, or None if there is no finite one."""
        # The lock also keeps threads out of MUMPS, and copies of one solver apart.
        with _deferred_interrupt(), SYMBOLIC_LOCK:
            try:
                solution = np.array(self._solver(**arguments)["x"], dtype=float).ravel()
            except Exception:
                # Safety must not depend on a solver, so no failure of one may end the step.
                logger.debug("IPOPT raised", exc_info=True)
                return None
        return solution if np.isfinite(solution).all() else None


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[None]:
    """Hold Ctrl-C back until the solve ends: IPOPT would print a message and swallow it."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if on_main_thread else None
    if not callable(handler):
        yield
        return
    caught: list[Any] = []
    signal.signal(signal.SIGINT, lambda *details: caught.append(details))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
