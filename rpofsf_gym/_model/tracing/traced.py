"""A `System`'s function: a graph that remembers what it was made from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca

from ..assumptions import Assumption, assume
from .calls import as_column
from .written import Written


class Flow(NamedTuple):
    """The ODE that a step was made from, and its sample time."""

    ode: Any
    dt: float


class Origin:
    """What a graph was made from.

    Attributes:
        flow: The ODE, if the function is a step of `rk4`.
        written: The user's function, if that runs on numbers. It stays in this process.
        assumed: The ranges outside which it is wrong, each with a function for its value.
    """

    def __init__(self, written: Written | None = None, assumed: Sequence[Assumption] = ()) -> None:
        self.written, self.assumed = written, tuple(assumed)
        self.flow: Flow | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"written": None}


class Traced(ca.Function):  # type: ignore[misc]
    """A function that calls this one inherits its assumptions."""

    def __init__(self, graph: ca.Function, origin: Origin) -> None:
        super().__init__(graph)
        self.origin = origin

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        result = super().__call__(*arguments, **named)
        if self.origin.assumed and isinstance(result, ca.SX | dict):
            given = arguments or [named[name] for name in self.name_in()]
            for assumption in self.origin.assumed:
                assume(assumption._replace(value=assumption.value(*map(as_column, given))))
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Traced, (ca.Function(self), self.origin)


def origin_of(function: Any) -> Origin:
    return function.origin if isinstance(function, Traced) else Origin()
