"""Linear design tools that the searches share."""

import warnings

import cvxpy as cp
import numpy as np

from ..._support.validation import Array
from ..._trusted.intervals.slopes import Slopes


def lqr_gain(a: Array, b: Array, state_weights: Array, input_weights: Array) -> Array:
    """The gain `K` of `u = K x`, for diagonal weights. Raises `LinAlgError` if there is none."""
    # The doubling algorithm. SciPy's solver takes ten times as long, and tuning calls it often.
    identity, power = np.eye(len(a)), a
    effort, cost = b / input_weights @ b.T, np.diag(state_weights)
    for _ in range(40):
        inverse = np.linalg.inv(identity + effort @ cost)
        growth = power.T @ cost @ inverse @ power
        effort, cost = effort + power @ inverse @ effort @ power.T, cost + growth
        power = power @ inverse @ power
        if (abs(growth.diagonal()) <= 1e-12 * cost.diagonal()).all():
            curvature = np.diag(input_weights) + b.T @ cost @ b
            return np.asarray(-np.linalg.solve(curvature, b.T @ cost @ a))
    raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")


def spectral_radius(matrix: Array) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def matrix_power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix that should be positive definite."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    floor = max(1e-11 * values.max(), 1e-300)
    return np.asarray(vectors * np.maximum(values, floor) ** exponent @ vectors.T)
