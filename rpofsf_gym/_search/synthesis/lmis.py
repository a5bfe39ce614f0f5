"""Linear matrix inequalities, in cvxpy."""

import warnings

import cvxpy as cp
import numpy as np

from ..._support.signals import deliver_signals
from ..._support.validation import Array
from ..._trusted.intervals.slopes import Slopes


def extreme_slopes(slopes: Slopes, left: Array, right: Array, most: int = 12) -> Array:
    """A few scaled Jacobians that span the enclosure, to stand for it in an LMI."""
    middles = slopes.cell_middles * right / left[:, None]
    radii = slopes.cell_radii * right / left[:, None]
    directions = np.random.default_rng(0).normal(size=(most // 2, *slopes.middle.shape))
    directions *= np.ptp(middles, axis=0) + radii.max(axis=0) > 1e-12
    picked = []
    for direction in np.concatenate([directions, -directions]):
        cell = (middles * direction).sum(axis=(1, 2)).argmax()
        picked.append(middles[cell] + radii[cell] * np.sign(direction))
    return np.unique(np.round(picked, 12), axis=0)


def schur(corner: cp.Expression, below: cp.Expression, rest: cp.Expression) -> cp.Constraint:
    """`corner >= below' rest^-1 below`, as a symmetric LMI."""
    return cp.bmat([[corner, below.T], [below, rest]]) >> 0


def solved(problem: cp.Problem) -> bool:
    """Whether Clarabel returned values. They may be inaccurate; the checker will tell."""
    deliver_signals()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
