"""Linear models from python-control or SciPy."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .._support.errors import InvalidInputError


def is_state_space(model: Any) -> bool:
    return all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt"))


def state_equation(name: str, model: Any, is_discrete: bool) -> Callable[[Any, Any], Any]:
    if is_discrete and not model.dt:
        raise InvalidInputError(
            f"{name}: expected a discrete-time StateSpace, got a continuous one. Discretise it, as "
            "with its sample(dt), or pass rk4(model, dt)."
        )
    if model.dt and not is_discrete:
        raise InvalidInputError(
            f"{name}: expected a continuous StateSpace, got a discrete one. Pass it as dynamics."
        )
    a, b = ca.DM(np.asarray(model.A, float)), ca.DM(np.asarray(model.B, float))
    return lambda x, u: a @ x + b @ u


def output_equation(model: Any) -> Callable[..., Any]:
    """`D` multiplies the last action, since a measurement comes before the next one is chosen."""
    c = ca.DM(np.asarray(model.C, float))
    if np.any(model.D):
        d = ca.DM(np.asarray(model.D, float))
        return lambda x, u: c @ x + d @ u
    return lambda x: c @ x
