"""Turning the user's Python functions into CasADi functions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .._support.errors import InvalidInputError
from .._support.kernel import dense_function
from .._support.validation import as_count, as_magnitude

_USE_CASADI = (
    "Use CasADi's operations (casadi.sin, casadi.fmax, casadi.if_else), "
    "not math.sin, float(), max() or `if`."
)


def _column(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = list(value.reshape(-1))
    if isinstance(value, list | tuple):
        return ca.vertcat(*value)
    return ca.vec(value) if min(getattr(value, "shape", (1,))) == 1 else value


def rk4(ode: Callable[[Any, Any], Any], dt: float, substeps: int = 1) -> Callable[[Any, Any], Any]:
    """Discretise `dx/dt = ode(x, u)` with the classic Runge-Kutta method.

    Args:
        ode: Returns the state's derivative as a list or a CasADi vector.
        dt: The sample time, over which the input is held.
        substeps: The number of Runge-Kutta steps in one sample time.

    Returns:
        `(x, u) -> x_next`, for `System(dynamics=...)`.
    """
    if not callable(ode):
        raise InvalidInputError(f"ode: expected a function (x, u) -> dx/dt, got {ode!r}")
    step = as_magnitude("dt", dt) / as_count("substeps", substeps, 1, 1000)

    def derivative(x: Any, u: Any) -> Any:
        slope = _column(ode(x, u))
        if slope.shape != x.shape:
            raise InvalidInputError(
                f"ode: expected {x.shape[0]} derivatives, one per state, got shape {slope.shape}"
            )
        return slope

    def dynamics(x: Any, u: Any) -> Any:
        x, u = _column(x), _column(u)
        for _ in range(substeps):
            first = derivative(x, u)
            second = derivative(x + step / 2 * first, u)
            third = derivative(x + step / 2 * second, u)
            fourth = derivative(x + step * third, u)
            x = x + step / 6 * (first + fourth + 2 * (second + third))
        return x

    return dynamics


def trace(name: str, function: Any, sizes: Sequence[int]) -> ca.Function:
    """Call `function` on symbols of the given sizes and return the graph that it builds."""
    signature = "(x, u)" if len(sizes) == 2 else "(x)"
    if not callable(function):
        raise InvalidInputError(f"{name}: expected a function of {signature}, got {function!r}")
    if isinstance(function, ca.Function):
        # CasADi would silently broadcast a scalar symbol to a longer argument.
        taken = [function.numel_in(i) for i in range(function.n_in())]
        if taken != list(sizes):
            raise InvalidInputError(
                f"{name}: expected a function of {signature} with sizes {list(sizes)}, got {taken}"
            )
    symbols = [ca.SX.sym(letter, size) for letter, size in zip("xu", sizes, strict=False)]
    try:
        result = ca.SX(_column(function(*symbols)))
        traced = dense_function(name, symbols, [ca.cse(result)])
    except InvalidInputError:
        raise
    except Exception as error:
        raise InvalidInputError(
            f"{name}: expected a function of CasADi symbols {signature} with sizes {list(sizes)}, "
            f"but calling it gave {type(error).__name__}: {error}\n{_USE_CASADI}"
        ) from error
    if result.shape[1] > 1:
        raise InvalidInputError(f"{name}: expected a vector, got shape {result.shape}")
    for index in range(traced.n_instructions()):
        is_constant = traced.instruction_id(index) == ca.OP_CONST
        if is_constant and math.isnan(traced.instruction_constant(index)):
            raise InvalidInputError(
                f"{name}: expected an expression in {signature}, but it traces to NaN. "
                + _USE_CASADI
            )
    return traced
