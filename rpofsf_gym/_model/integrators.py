"""From a differential equation to a step."""

from collections.abc import Callable
from typing import Any

from .._support.errors import InvalidInputError
from .._support.validation import as_count, as_magnitude
from .tracing import as_column, call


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
        slope = call("ode", ode, x, u)
        if slope.shape != x.shape:
            raise InvalidInputError(
                f"ode: expected {x.shape[0]} derivatives, one per state, got shape {slope.shape}"
            )
        return slope

    def dynamics(x: Any, u: Any) -> Any:
        x, u = as_column(x), as_column(u)
        for _ in range(substeps):
            first = derivative(x, u)
            second = derivative(x + step / 2 * first, u)
            third = derivative(x + step / 2 * second, u)
            fourth = derivative(x + step * third, u)
            x = x + step / 6 * (first + fourth + 2 * (second + third))
        return x

    return dynamics
