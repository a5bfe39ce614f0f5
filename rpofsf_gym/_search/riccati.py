"""Steady Riccati equations, with diagonal weights."""

import numpy as np

from .._support.validation import Array


def lqr(a: Array, b: Array, state_weights: Array, input_weights: Array) -> tuple[Array, Array]:
    """The gain `K` of `u = K x`, and the cost to go. Raises `LinAlgError` if there is none."""
    # The doubling algorithm. SciPy's solver takes ten times as long, and tuning calls it often.
    unit = state_weights**-0.5
    a, b = a * unit / unit[:, None], b / unit[:, None]
    identity, power = np.eye(len(a)), a
    effort, cost = b / input_weights @ b.T, identity
    for _ in range(40):
        inverse = np.linalg.inv(identity + effort @ cost)
        growth = power.T @ cost @ inverse @ power
        effort, cost = effort + power @ inverse @ effort @ power.T, cost + growth
        power = power @ inverse @ power
        if (abs(growth.diagonal()) <= 1e-12 * cost.diagonal()).all():
            gain = -np.linalg.solve(np.diag(input_weights) + b.T @ cost @ b, b.T @ cost @ a)
            return gain / unit, (cost + cost.T) / 2 / unit / unit[:, None]
    raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")


def kalman(a: Array, c: Array, process: Array, sensor: Array) -> tuple[Array, Array]:
    """The gain that corrects with the newest measurement, and the covariance after that."""
    before = lqr(a.T, c.T, process, sensor)[1]
    gain = np.linalg.solve(c @ before @ c.T + np.diag(sensor), c @ before).T
    return np.asarray(gain, float), before - gain @ c @ before
