"""Comparing a `System`'s graphs with the user's own functions, at the states of a simulation."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from .._support.errors import InvalidInputError
from .._support.validation import Array
from .lifting import extra_bounds
from .system import System, physical_box
from .tracing.traced import origin_of

# Python's functions are slow. So every step is compared only until they have done this many
# operations, and after that one step in `_STRIDE`, or fewer for a large model.
_OPERATIONS, _STRIDE = 100_000, 199


class WrongTraceError(InvalidInputError):
    """A graph differs from the function that it was traced from."""


class SpotChecks:
    """`effort` scales how many steps are compared."""

    def __init__(self, system: System, effort: float = 1.0) -> None:
        self._system, self._steps = system, 0
        size = sum(f.n_instructions() for f in (system.dynamics, system.output))
        self._first = effort * _OPERATIONS / (size + 200)
        self._stride = max(int(_STRIDE * (1 + size / 200) / effort), 1)

    @classmethod
    def shared_by_envs(cls, system: System) -> Self:
        """Many envs of one system together do no more work than one."""
        return vars(system).setdefault("_spot_checks", cls(system))

    def is_due(self) -> bool:
        self._steps += 1
        return self._steps <= self._first or self._steps % self._stride == 0

    def difference(self, state: Array, action: Array, extras: Sequence[Array]) -> str | None:
        """`extras` begin with those of `w`, `p`, `c` and `s` that are declared."""
        system = self._system
        if not (state.clip(*system.state_bounds).clip(*physical_box(system)) == state).all():
            return None  # Nothing is claimed out there.
        named = dict(zip(extra_bounds(system), extras, strict=False), u=action)
        for name in "dynamics", "output", "constraints":
            graph = getattr(system, name)
            if (written := origin_of(graph).written) is None:
                continue
            leading = [state] if name == "output" else [state, action]
            point = np.hstack([*leading, *(named[k] for k in graph.name_in()[len(leading) :])])
            if (difference := written.difference(point[None])) and written.is_unchanged():
                return (
                    f"{name} was traced wrongly: {difference}. It must do the same on both, with "
                    "no test of its arguments' type. If it does, write that part in another way."
                )
        return None
