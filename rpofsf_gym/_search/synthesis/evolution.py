"""Minimising a rough function of a few dozen numbers, with no slopes."""

from collections.abc import Callable

import numpy as np

from ..._support.signals import deliver_signals
from ..._support.validation import Array

_FIRST_STEP, _LAST_STEP, _WANTED_SUCCESSES = 0.8, 0.03, 2 / 11


def minimise(cost: Callable[[Array], float], start: Array, trials: int) -> Array:
    """The (1+1) evolution strategy that learns its step and the covariance of its moves.

    After Igel, Suttorp and Hansen, "A computational efficient covariance matrix update and a
    (1+1)-CMA for evolution strategies". It is seeded, so its result is repeatable.
    """
    rng, size, best, least = np.random.default_rng(0), len(start), start, cost(start)
    root, path, step, successes = np.eye(size), np.zeros(size), _FIRST_STEP, _WANTED_SUCCESSES
    path_rate, learning_rate = 2 / (size + 2), 4 / (size**2 + 6)
    for _ in range(trials):
        deliver_signals()
        move = root @ rng.normal(size=size)
        found = cost(best + step * move)
        if is_better := found < least:
            best, least = best + step * move, found
            path = (1 - path_rate) * path + np.sqrt(path_rate * (2 - path_rate)) * move
            covariance = (1 - learning_rate) * root @ root.T + learning_rate * np.outer(path, path)
            root = np.linalg.cholesky(covariance)
        successes += (is_better - successes) / 12
        step *= np.exp((successes - _WANTED_SUCCESSES) / (1 - _WANTED_SUCCESSES) / (1 + size / 2))
        if step < _LAST_STEP:
            break
    return best
