"""A quiet IPOPT whose answers are only proposals."""

import logging
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._support.signals import deliver_signals
from .._support.symbolic import SYMBOLIC_LOCK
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
        with SYMBOLIC_LOCK:
            try:
                solution = np.array(self._solver(**arguments)["x"], dtype=float).ravel()
            except Exception:
                # Safety must not depend on a solver, so no failure of one may end the step.
                logger.debug("IPOPT raised", exc_info=True)
                return None
        deliver_signals()
        return solution if np.isfinite(solution).all() else None
