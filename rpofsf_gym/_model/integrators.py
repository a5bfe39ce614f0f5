"""From a differential equation to a step."""

import inspect
import itertools
from collections.abc import Callable
from inspect import Parameter
from typing import Any

import casadi as ca

from .._support.errors import InvalidInputError
from .._support.validation import MAX_SUBSTEPS, as_count, as_magnitude
from .signatures import (
    EXTRAS,
    bound_names,
    input_names,
    later_parameters,
    parameters_of,
    require_leading,
)
from .state_space import is_state_space, state_equation
from .tracing.calls import as_vector, call, for_caller
from .tracing.traced import Flow, Traced, origin_of

__all__ = ["NEEDS_THE_ODE", "Flow", "flow_of", "rk4", "runge_kutta", "with_flow"]

NEEDS_THE_ODE = (
    "expected a System whose dynamics is rk4(ode, dt) itself, got one without an ODE. Pass that, "
    "and not a function that calls it."
)


def rk4(ode: Callable[..., Any], dt: float, substeps: int = 1) -> Callable[..., Any]:
    """Discretise `dx/dt = ode(x, u)` with the classic Runge-Kutta method.

    Args:
        ode: Returns the state's derivative as a list or a vector. It may also take `w`, `p`, `c`
            or `s`.
        dt: The sample time, over which the input, `w` and `s` are held.
        substeps: The number of Runge-Kutta steps in one sample time.

    Returns:
        `(x, u) -> x_next`, with the further arguments of `ode`, for `System(dynamics=...)`.
    """
    ode = state_equation("ode", ode, is_discrete=False) if is_state_space(ode) else ode
    if not callable(ode):
        raise InvalidInputError(f"ode: expected a function (x, u) -> dx/dt, got {ode!r}")
    flow = Flow(ode, as_magnitude("dt", dt))
    return _Step(flow, as_count("substeps", substeps, 1, MAX_SUBSTEPS))


def runge_kutta(derivative: Callable[[Any], Any], x: Any, step: float) -> Any:
    first = derivative(x)
    second = derivative(x + step / 2 * first)
    third = derivative(x + step / 2 * second)
    fourth = derivative(x + step * third)
    return x + step / 6 * (first + fourth + 2 * (second + third))


class _Step:
    """It has no `__dict__`, which `functools.wraps` would copy to another function."""

    __slots__ = "_further", "_substeps", "flow"
    __name__ = "dynamics"

    def __init__(self, flow: Flow, substeps: int) -> None:
        self.flow, self._substeps = flow, substeps
        parameters = _parameters(flow.ode)
        later = later_parameters(parameters, 2)
        # Whoever calls the step may still pass any later argument by its name.
        require_leading("ode", parameters, "xu", are_later_given=True)
        # Past an argument of the ODE's own, a place in the step's would be another in the ODE's.
        in_place = list(itertools.takewhile(lambda p: p.name in EXTRAS, later))
        self._further = in_place + [
            p.replace(kind=max(p.kind, Parameter.KEYWORD_ONLY))
            for p in later[len(in_place) :]
            if p.name in EXTRAS or p.kind == Parameter.VAR_KEYWORD
        ]

    @property
    def __signature__(self) -> inspect.Signature:
        leading = [Parameter(name, Parameter.POSITIONAL_ONLY) for name in "xu"]
        return inspect.Signature(leading + self._further)

    @property
    def bound_names(self) -> set[str]:
        return bound_names(self.flow.ode)

    def __call__(self, x: Any, u: Any, *values: Any, **extras: Any) -> Any:
        ode, x, u = self.flow.ode, as_vector(x), as_vector(u)
        places = [p.name for p in self._further if p.kind < Parameter.KEYWORD_ONLY]
        if len(values) > len(places):
            raise InvalidInputError(
                f"rk4: expected its step to get ({', '.join(['x', 'u', *places])}) by place, got "
                f"{2 + len(values)} arguments. Pass any other by name, as in step(x, u, m=m)."
            )
        extras |= dict(zip(places, values, strict=False))
        # A plain number, or an argument of the user's own, goes through as it is.
        vectors = {k: as_vector(v) for k, v in extras.items() if k in EXTRAS and _is_vector(v)}

        def derivative(x: Any) -> Any:
            if isinstance(ode, ca.Function):
                slope = as_vector(ode(x, u, *((extras | vectors)[p.name] for p in self._further)))
            else:
                slope = as_vector(
                    call(lambda *xu, **named: ode(*xu, **extras | named), x, u, **vectors)
                )
            if slope.shape[0] != x.shape[0] or slope.shape[1:] > (1,):
                raise InvalidInputError(
                    f"ode: expected {x.shape[0]} derivatives, one per state, "
                    f"got shape {slope.shape}"
                )
            return slope

        for _ in range(self._substeps):
            x = runge_kutta(derivative, x, self.flow.dt / self._substeps)
        return for_caller(x)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple | ca.SX | ca.DM) or getattr(value, "ndim", 0) == 1


def _parameters(ode: Any) -> list[Parameter]:
    if isinstance(ode, ca.Function):
        return [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in input_names(ode)]
    return parameters_of(ode)


def flow_of(dynamics: Any) -> Flow | None:
    """What `rk4` made the function from. A `System` passes it on to its traced `dynamics`."""
    return dynamics.flow if isinstance(dynamics, _Step) else origin_of(dynamics).flow


def with_flow(dynamics: ca.Function, flow: Flow | None) -> Traced:
    """Only for a function that no `System` has yet."""
    traced = Traced(dynamics, origin_of(dynamics))
    traced.origin.flow = flow
    return traced
