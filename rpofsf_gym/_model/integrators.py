"""From a differential equation to a step."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from .._support.errors import InvalidInputError
from .._support.validation import as_count, as_magnitude
from .numpy_symbols import Symbols, as_numpy
from .signatures import EXTRAS, later_parameters
from .state_space import is_state_space, state_equation
from .tracing import as_column, call

NEEDS_THE_ODE = (
    "expected a System whose dynamics is rk4(ode, dt) itself, got one without an ODE. Pass that, "
    "and not a function that calls it."
)


class Flow(NamedTuple):
    """The ODE that a step was made from, and its sample time."""

    ode: Any
    dt: float


def rk4(ode: Callable[..., Any], dt: float, substeps: int = 1) -> Callable[..., Any]:
    """Discretise `dx/dt = ode(x, u)` with the classic Runge-Kutta method.

    Args:
        ode: Returns the state's derivative as a list or a vector. It may also take `w`, `p` or `c`.
        dt: The sample time, over which the input and `w` are held.
        substeps: The number of Runge-Kutta steps in one sample time.

    Returns:
        `(x, u) -> x_next`, with the further arguments of `ode`, for `System(dynamics=...)`.
    """
    ode = state_equation("ode", ode, is_discrete=False) if is_state_space(ode) else ode
    if not callable(ode):
        raise InvalidInputError(f"ode: expected a function (x, u) -> dx/dt, got {ode!r}")
    dt = as_magnitude("dt", dt)
    step, further = dt / as_count("substeps", substeps, 1, 1000), _further_parameters(ode)

    def dynamics(x: Any, u: Any, *values: Any, **extras: Any) -> Any:
        def derivative(x: Any) -> Any:
            slope = call("ode", ode, x, u, **extras)
            if slope.shape != x.shape:
                raise InvalidInputError(
                    f"ode: expected {x.shape[0]} derivatives, one per state, "
                    f"got shape {slope.shape}"
                )
            return slope

        is_numpy = isinstance(x, Symbols)
        x, u = as_column(x), as_column(u)
        extras |= {parameter.name: value for parameter, value in zip(further, values, strict=False)}
        extras = {k: as_column(v) if isinstance(v, Symbols) else v for k, v in extras.items()}
        for _ in range(substeps):
            first = derivative(x)
            second = derivative(x + step / 2 * first)
            third = derivative(x + step / 2 * second)
            fourth = derivative(x + step * third)
            x = x + step / 6 * (first + fourth + 2 * (second + third))
        return as_numpy(x) if is_numpy else x

    leading = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in "xu"]
    vars(dynamics).update(__signature__=inspect.Signature(leading + further), _flow=Flow(ode, dt))
    return dynamics


def flow_of(dynamics: Any) -> Flow | None:
    """What `rk4` made the function from. A `System` passes it on to its traced `dynamics`."""
    return getattr(dynamics, "__dict__", {}).get("_flow")


def with_flow(dynamics: ca.Function, flow: Flow | None) -> ca.Function:
    vars(dynamics)["_flow"] = flow
    return dynamics


def _further_parameters(ode: Any) -> list[inspect.Parameter]:
    if isinstance(ode, ca.Function):
        names = [name for name in ode.name_in()[2:] if name in EXTRAS]
        return [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    return [p for p in later_parameters(ode, 2) if p.name in EXTRAS or p.kind == p.VAR_KEYWORD]
