"""Solving a QP with DAQP."""

import math
from typing import NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray

from ..._support.validation import Array
from ..ipopt import logger
from .linearisation import UNBOUNDED

# In half-widths: the room within which a row is likely to bind, and twice DAQP's tolerance.
_NEAR, _TOLERANCE = 0.1, 2e-6


class Qp(NamedTuple):
    """Minimise `x @ hessian @ x / 2 + gradient @ x` with `lower <= rows @ x <= upper`."""

    hessian: Array
    gradient: Array
    rows: Array
    upper: Array
    lower: Array


class Solution(NamedTuple):
    x: Array
    cost: float
    multipliers: Array
    row_values: Array


def solve(qp: Qp, start: Array | None) -> Solution | None:
    """Solve in one call. `start` holds the multipliers of a similar problem."""
    try:
        x, cost, flag, details = daqp.solve(*qp, dual_start=start)
        if flag != 1 or not math.hypot(*x.tolist()) < UNBOUNDED:
            return None
        return Solution(x, cost, details["lam"], qp.rows.dot(x))
    except Exception:
        # Safety must not depend on a solver, so no failure of one may end the step.
        logger.debug("DAQP raised", exc_info=True)
        return None


def solve_by_likely_rows(qp: Qp, start: Array | None, usual: NDArray[np.bool_]) -> Solution | None:
    """The same solution, from the `usual` rows and those near a bound; DAQP scans all it gets."""
    hessian, gradient, rows, upper, lower = qp
    likely = usual | (np.minimum(upper, -lower) < _NEAR)
    if start is not None:
        likely |= start != 0
    for _ in range(2):
        kept = likely.nonzero()[0]
        part = Qp(hessian, gradient, rows.take(kept, 0), upper[kept], lower[kept])
        solution = solve(part, None if start is None else start[kept])
        if solution is None:
            return None
        start, values = np.zeros(len(rows)), rows.dot(solution.x)
        start[kept] = solution.multipliers
        room = np.minimum(upper - values, values - lower)
        if room.min() > -_TOLERANCE:
            return Solution(solution.x, solution.cost, start, values)
        likely |= room < _NEAR
    return solve(qp, start)
