"""Judging a step by the true state. The filter never uses this."""

from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import gymnasium as gym
import numpy as np

from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.symbolic import SYMBOLIC_LOCK, Evaluator, dense_function
from .._support.validation import Array
from .system import System

TrueState: TypeAlias = Callable[[gym.Env[Any, Any]], Any]


def step_excess(system: System, state: ca.SX, action: ca.SX, following: ca.SX) -> ca.SX:
    """How far a step breaks each upper bound, lower bound and constraint; negative inside."""
    low, high = system.state_bounds
    excess = [following - high, low - following]
    if system.constraints is not None:
        # A constraint on the input belongs to this step; one on the state alone, to the next.
        probe = ca.SX.sym("u", system.n_inputs)
        rows = zip(
            ca.vertsplit(system.constraints(state, probe)),
            ca.vertsplit(system.constraints(state, action)),
            ca.vertsplit(system.constraints(following, action)),
            strict=True,
        )
        excess += [now if ca.depends_on(row, probe) else then for row, now, then in rows]
    return ca.vertcat(*excess)


def excess_names(system: System) -> list[str]:
    count = 0 if system.constraints is None else system.constraints.numel_out(0)
    sides = ("upper", "lower")
    bounds = [f"the {side} bound of {name}" for side in sides for name in system.state_names]
    return [*bounds, *(f"constraints[{row}]" for row in range(count))]


def violation_depth(excess: ca.SX) -> ca.SX:
    """The largest excess, or 0. `mmax` would discard a NaN, which counts as infinite."""
    return ca.if_else(ca.sum1(excess) < np.inf, ca.mmax(ca.vertcat(0, excess)), np.inf)


class Judge:
    """Finds violations from `true_state(env)` and from the env's own `info["cost"]`.

    Attributes:
        state: The latest true state, if there is a way to read it.
    """

    def __init__(self, env: gym.Env[Any, Any], system: System, true_state: TrueState | None):
        if true_state is not None and not callable(true_state):
            raise InvalidInputError(f"true_state: expected a function env -> x, got {true_state!r}")
        self._env, self._true_state, self._n = env, true_state, system.n_states
        self.state: Array | None = None
        with SYMBOLIC_LOCK:
            sizes = (system.n_states, system.n_inputs, system.n_states)
            symbols = [ca.SX.sym("z", size) for size in sizes]
            depth = violation_depth(step_excess(system, *symbols))
            self._depth = Evaluator(dense_function("depth", symbols, [depth]))

    def read_state(self) -> None:
        if self._true_state is not None:
            state = self._true_state(self._env)
            self.state = check.as_vector("true_state(env)", state, self._n, finite=False)

    def depth(self, info: dict[str, Any]) -> float | None:
        """The depth of the latest step's violation by either witness, or None if none tells."""
        before, depths = self.state, []
        self.read_state()
        if before is not None:
            depths.append(self._depth(before, info["applied_action"], self.state).item())
        if "cost" in info:
            depths.append(reported_depth(info))
        return max(depths, default=None)


def reported_depth(info: dict[str, Any]) -> float:
    """The depth of the violation that an env reports. A cost of NaN counts as infinite."""
    cost = float(check.as_array('info["cost"]', info.get("cost", 0.0)).max(initial=0.0))
    if cost == 0:
        return 0.0
    depth = float(info.get("violation_depth", cost))
    return depth if depth > 0 else cost if cost > 0 else np.inf
