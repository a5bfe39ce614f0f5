"""Steady and periodic Riccati equations, with diagonal weights."""

import numpy as np

from .._support.validation import Array

_PERIODIC_STEPS, _SHORTEST_EPISODE = 300, 100


def discount_for(episode_steps: float) -> float:
    """It gives a finite cost to a mode that nothing steers or sees. 1 if there is no end."""
    return 1 - 1 / max(episode_steps, _SHORTEST_EPISODE)


def lqr(
    a: Array, b: Array, state_weights: Array, input_weights: Array, discount: float = 1.0
) -> tuple[Array, Array]:
    """The gain `K` of `u = K x`, and the cost to go. Raises `LinAlgError` if there is none."""
    # The doubling algorithm. SciPy's solver takes ten times as long, and tuning calls it often.
    unit = state_weights**-0.5
    a, b = discount * a * unit / unit[:, None], discount * b / unit[:, None]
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


def kalman(
    a: Array, c: Array, process: Array, sensor: Array, discount: float = 1.0
) -> tuple[Array, Array]:
    """The gain that corrects with the newest measurement, and the covariance after that."""
    before = lqr(a.T, c.T, process, sensor, discount)[1]
    gain = np.linalg.solve(c @ before @ c.T + np.diag(sensor), c @ before).T
    return np.asarray(gain, float), before - gain @ c @ before


def periodic_gains(slopes: Array, seen: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """For steps with the slopes `[A, B]`, and `C` after each: `K`, `L`, and before each step the
    cost to go and the covariance. `weights` are for states, inputs, process and sensor noise."""
    period, n, size = slopes.shape
    a, b = slopes[:, :, :n], slopes[:, :, n:]
    states, inputs, process, sensor = map(np.diag, np.split(weights, [n, size, size + n]))
    feedback, observer = np.zeros((period, size - n, n)), np.zeros((period, n, len(sensor)))
    costs, covariances = np.zeros((2, period, n, n))
    cost, covariance = states, process
    for _ in range(2 + _PERIODIC_STEPS // period):
        before = feedback.copy(), observer.copy()
        for k, j in enumerate(reversed(range(period))):
            pulled = b[j].T @ cost
            feedback[j] = -np.linalg.solve(inputs + pulled @ b[j], pulled @ a[j])
            cost = states + a[j].T @ (cost @ a[j] + pulled.T @ feedback[j])
            costs[j] = cost = (cost + cost.T) / 2
            covariances[k], covariance = covariance, a[k] @ covariance @ a[k].T + process
            shown = seen[k] @ covariance
            observer[k] = np.linalg.solve(shown @ seen[k].T + sensor, shown).T
            covariance = covariance - observer[k] @ shown
            covariance = (covariance + covariance.T) / 2
        if all(
            abs(old - new).max() <= 0.01 * abs(new).max()
            for old, new in zip(before, (feedback, observer), strict=True)
        ):
            break
    return feedback, observer, costs, covariances
