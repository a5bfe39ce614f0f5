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
from .integrators import NEEDS_THE_ODE, flow_of, rk4
from .lifting import extra_bounds
from .signatures import EXTRAS, applied
from .system import System, physical_box

TrueState: TypeAlias = Callable[[gym.Env[Any, Any]], Any]
Extras: TypeAlias = dict[str, Any]

_FINE_STEPS = 50
# Among the extras, the signals after a step. They come last.
NEXT_SIGNALS = "s_next"


def unwrapped_state(env: gym.Env[Any, Any]) -> Any:
    return getattr(env.unwrapped, "state", None)


def symbols_for(system: System) -> Extras:
    sizes = {letter: low.size for letter, (low, _) in extra_bounds(system).items()}
    sizes |= {NEXT_SIGNALS: sizes["s"]} if "s" in sizes else {}
    return {letter: ca.SX.sym(letter, size) for letter, size in sizes.items()}


def after_the_step(extras: Extras) -> Extras:
    return extras | {"s": extras[NEXT_SIGNALS]} if "s" in extras else extras


def step_excess(
    system: System,
    state: ca.SX,
    action: ca.SX,
    following: ca.SX,
    extras: Extras,
    between: bool = False,
) -> ca.SX:
    """How far a step breaks each upper bound, lower bound and constraint; negative inside.

    With `between`, that includes the ODE's solution up to the next sample, finely integrated.
    """
    low, high = system.state_bounds

    def excess_at(state: ca.SX, action: ca.SX, extras: Extras = extras) -> ca.SX:
        rows = (
            applied(system.constraints, state, action, extras=extras) if system.constraints else []
        )
        return ca.vertcat(state - high, low - state, rows)

    # A constraint on the input belongs to this step; one on the state alone, to the next.
    probe = ca.SX.sym("u", system.n_inputs)
    points = (state, probe), (state, action), (following, action, after_the_step(extras))
    rows = zip(*(ca.vertsplit(excess_at(*point)) for point in points), strict=True)
    excess = ca.vertcat(*(now if ca.depends_on(row, probe) else then for row, now, then in rows))
    if between:
        flow = flow_of(system.dynamics)
        if flow is None:
            raise InvalidInputError(f"between_samples: {NEEDS_THE_ODE}")
        fine = rk4(lambda x, u: applied(flow.ode, x, u, extras=extras), flow.dt / _FINE_STEPS)
        for _ in range(_FINE_STEPS):
            state = fine(state, action)
            within = excess_at(state, action)
            excess = ca.if_else(within > excess, within, excess)
    return excess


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

    A limit that depends on `w`, `p` or `s` is judged if the env has `disturbances`, `parameters`
    or `signals`.

    Attributes:
        state: The latest true state, if there is a way to read it.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        system: System,
        true_state: TrueState | None,
        between: bool = False,
    ) -> None:
        if true_state is not None and not callable(true_state):
            raise InvalidInputError(f"true_state: expected a function env -> x, got {true_state!r}")
        self._env, self._true_state, self._n = env, true_state, system.n_states
        self._system = system
        self.state: Array | None = None
        self._known = {k: np.zeros(symbol.numel()) for k, symbol in symbols_for(system).items()}
        self._shown = [
            letter
            for letter in "wps"
            if letter in self._known and hasattr(env.unwrapped, EXTRAS[letter])
        ]
        with SYMBOLIC_LOCK:
            sizes, extras = (system.n_states, system.n_inputs, system.n_states), symbols_for(system)
            state, action, following = symbols = [ca.SX.sym("z", size) for size in sizes]
            rows = ca.vertsplit(step_excess(system, state, action, following, extras))
            rows += (
                ca.vertsplit(step_excess(system, state, action, following, extras, True))
                if between
                else []
            )
            shown = "c", *self._shown, *[NEXT_SIGNALS] * ("s" in self._shown)
            hidden = [symbol for k, symbol in extras.items() if k not in shown]
            rows = [row for row in rows if not any(ca.depends_on(row, symbol) for symbol in hidden)]
            depth = violation_depth(ca.vertcat(*rows))
            self._depth = Evaluator(dense_function("depth", [*symbols, *extras.values()], [depth]))

    def begin(self, info: dict[str, Any]) -> None:
        """Take in a reset."""
        if "c" in self._known:
            self._known["c"] = np.ravel(info["context"])
        self.read_state()

    def known(self) -> Extras:
        """The context, and the true `w`, `p` and `s` as far as the env has them."""
        shown = {k: np.ravel(getattr(self._env.unwrapped, EXTRAS[k])) for k in self._shown}
        return shown | {k: value for k, value in self._known.items() if k == "c"}

    def input_of(self, info: dict[str, Any]) -> Any:
        """What the plant received in a step of the safety wrapper."""
        if self._system.actions is None:
            return np.ravel(info["applied_action"])
        first, counts = check.action_grid(self._env.action_space)
        offsets = np.ravel(info["applied_action"]).astype(np.int64) - first
        return self._system.actions[np.ravel_multi_index(tuple(offsets), counts)]

    def read_state(self) -> None:
        if "s" in self._shown:
            now = check.as_vector("env.signals", self.known()["s"], self._known["s"].size)
            self._known |= {"s": self._known[NEXT_SIGNALS], NEXT_SIGNALS: now}
        if self._true_state is not None:
            state = self._true_state(self._env)
            self.state = check.as_vector("true_state(env)", state, self._n, finite=False)

    def depth(self, info: dict[str, Any]) -> float | None:
        """The depth of the latest step's violation by either witness, or None if none tells."""
        before, depths = self.state, []
        self.read_state()
        if before is not None:
            known = self._known | {k: value for k, value in self.known().items() if k != "s"}
            depths.append(
                self._depth(before, self.input_of(info), self.state, *known.values()).item()
            )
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


def physical_breach(system: System, state: Array, blur: Array | float = 0.0) -> str | None:
    """Say which state lies outside the declared physical bounds, by more than `blur`."""
    low, high = physical_box(system)
    for k in np.flatnonzero((state < low - blur) | (state > high + blur)):
        return (
            f"{system.state_names[k]} is {state[k]:.6g}, outside the declared physical_bounds "
            f"{low[k]:g} to {high[k]:g}"
        )
    return None
