"""A plant with `w`, `p`, `c` and `s` as one with further states, which is all that the proofs know.

    a parameter, or context that the plant reads:   q+ = q
    a disturbance, or a signal that it reads:       q+ = its middle + process noise

These states are *assumed*: their bounds hold by declaration, and are no limits. The sensor has its
own copy of a disturbance, so it does not matter which step's value it sees. A disturbance that only
adds a constant multiple of itself needs no state, and joins the noise matrix. A forecast narrows a
signal's state from step to step; whatever does not know of that takes it for a disturbance.

An output that takes `u` reads the action that was last applied. So each input that it reads is
*remembered* in a state, which comes last:

    m+ = u,    m = 0 at a reset,    y = output(x, m)

That is an ordinary state with no noise. The proofs need a box for it, and keep it there as they do
any other. The box is wider than all that `m` can be, so that it adds no limit to those on `u`.
"""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._support.errors import InvalidInputError
from .._support.symbolic import SYMBOLIC_LOCK, dense_function
from .._support.validation import Array, Box
from .graph import Graph
from .integrators import Flow, flow_of
from .noise import noise_matrix
from .signatures import EXTRAS, applied, has_feedthrough
from .structure import dependence, shift_response
from .system import NO_LIMIT, System, physical_box, with_finite_ends, with_zero

# A value that an env keeps in float32 may lie this share beyond the bound that it was drawn from.
_CAST = 2.0**-23
# How far the box of a remembered input reaches past its values, as a multiple of their range.
# Where the output is nonlinear in it, a wider box would widen the enclosure of the slopes.
_SPARE_IF_LINEAR, _SPARE_IF_NONLINEAR = 4.0, 0.1


class Source(NamedTuple):
    """The entry of `w`, `p`, `c` or `s` that an assumed state stands for."""

    letter: str
    entry: int


class Lifted:
    """Has the fields of a `System` that declares nothing further, and these.

    Attributes:
        origin: The plant as it was declared. Its states come first.
        sources: One for each assumed state.
        remembered: For each of the last states, the input whose last value it holds.
        constraints: `(x, u, outer) -> rows`. `outer` is the context, the signals and the
            disturbances.
        outer_bounds: The box of `outer`, and `signal_places` the slice of it that is `s`.
        physical_bounds: Infinite where there are none. The bounds and the start lie inside.
        enforced_bounds: The state's bounds, but infinite where the physical ones imply them.
        episode_steps: Infinite if the guarantee must last for ever.
        flow: The ODE as `(x, u, outer) -> dx/dt` for the plant's own states, if it is known.
    """

    def __init__(self, system: System) -> None:
        self.origin, self.bounds = system, extra_bounds(system)
        self._symbols = {k: ca.SX.sym(k, low.size) for k, (low, _) in self.bounds.items()}
        x, u = ca.SX.sym("x", system.n_states), ca.SX.sym("u", system.n_inputs)
        self.sources, self._states = list[Source](), [x]
        last_input = ca.SX.sym("last", system.n_inputs)
        sensed = [x, last_input] if has_feedthrough(system.output) else [x]
        functions = [(system.dynamics, x, u), (system.output, *sensed)]
        functions += [(system.constraints, x, u)] if system.constraints else []
        fixed = {
            "p": self._lift("p", np.any([self._uses("p", *f)[0] for f in functions], axis=0)),
            "c": self._lift("c", np.any([self._uses("c", *f)[0] for f in functions[:2]], axis=0)),
            "s": self._lift("s", np.any([self._uses("s", *f)[0] for f in functions[:2]], axis=0)),
        }
        self._require_bounded_signals()
        following, process = self._disturbed(system.process_noise, fixed, *functions[0])
        reading, self.measurement_noise = self._disturbed(
            system.measurement_noise, fixed, *functions[1]
        )

        self.input_bounds, self.angles = system.input_bounds, system.angles
        if system.actions is not None:
            self.input_bounds = system.actions.min(axis=0), system.actions.max(axis=0)
        self.remembered, memory_box = self._inputs_read(reading, last_input)
        state = ca.vertcat(*self._states, *(last_input[j] for j in self.remembered))
        is_fixed = [s.letter in "pc" for s in self.sources]
        ends = np.array([[end[s.entry] for end in self.bounds[s.letter]] for s in self.sources])
        low, high = _widened(ends.reshape(-1, 2).T)
        carried = [
            q if is_kept else ca.SX(middle)
            for q, is_kept, middle in zip(self._states[1:], is_fixed, (low + high) / 2, strict=True)
        ]
        carried += [u[j] for j in self.remembered]
        self.dynamics, self.output = system.dynamics, system.output
        if self.bounds or has_feedthrough(system.output):
            self.dynamics = dense_function(
                "dynamics", [state, u], [ca.vertcat(following, *carried)]
            )
            self.output = dense_function("output", [state], [reading])
        fresh = np.diag(np.append(np.zeros(x.numel()), np.where(is_fixed, 0, (high - low) / 2)))
        noise = np.hstack([np.pad(process, [(0, len(low)), (0, 0)]), fresh])
        self.process_noise = noise_matrix(np.pad(noise, [(0, len(self.remembered)), (0, 0)]))
        self._read_boxes(np.array([low, high]), memory_box)
        self.episode_steps = float(system.episode_steps or np.inf)
        self.state_names = (
            *system.state_names,
            *(f"{k}[{i}]" for k, i in self.sources),
            *(f"last u[{j}]" for j in self.remembered),
        )
        self.equilibrium = None
        if system.equilibrium is not None:
            rest, held = system.equilibrium
            self.equilibrium = np.concatenate([rest, (low + high) / 2, held[self.remembered]]), held
        self.n_states, self.n_inputs, self.n_outputs = state.numel(), u.numel(), reading.numel()
        self._read_limits(state, u, fixed["p"])
        del self._symbols, self._states

    def stands_for(self, letters: str) -> Any:
        """Which states stand for an entry of one of these arguments; "u" is the last input."""
        own = [False] * self.origin.n_states
        assumed = [source.letter in letters for source in self.sources]
        return np.array(own + assumed + ["u" in letters] * len(self.remembered))

    def _require_bounded_signals(self) -> None:
        for entry in (entry for letter, entry in self.sources if letter == "s"):
            low, high = (end[entry] for end in self.origin.signals)
            if not -NO_LIMIT < low <= high < NO_LIMIT:
                raise InvalidInputError(
                    f"signals: expected finite bounds on s[{entry}], as dynamics or output reads "
                    f"it, got {low:g} to {high:g}"
                )

    def _read_boxes(self, assumed: Array, memory: Array) -> None:
        system, further = self.origin, np.hstack([assumed, memory])
        (low, high), (least, most) = system.state_bounds, physical_box(system)
        is_implied, endless = np.array([low <= least, most <= high]), [[-np.inf], [np.inf]]
        with np.errstate(over="ignore"):
            # An env that keeps its state in float32 stops at the bound as that rounds it.
            floor, ceiling = np.fmin(least, np.float32(least)), np.fmax(most, np.float32(most))
        own = np.where(is_implied, [floor, ceiling], [low, high])
        self.state_bounds = tuple(np.hstack([own, further]))
        self.enforced_bounds = tuple(np.hstack([np.where(is_implied, endless, own), further]))
        unbounded = np.broadcast_to(endless, further.shape)
        self.physical_bounds = tuple(np.hstack([[floor, ceiling], unbounded]))
        start = np.clip(system.initial_state, floor, ceiling)
        self.initial_state = tuple(np.hstack([start, assumed, np.zeros_like(memory)]))

    def _inputs_read(self, reading: ca.SX, last_input: ca.SX) -> tuple[list[int], Array]:
        """The inputs that the output reads, and rows `low` and `high` of their states' box."""
        if not has_feedthrough(self.origin.output):
            return [], np.zeros((2, 0))
        graph = Graph(dense_function("output", [last_input, *self._states], [reading]))
        reads, bends = (each[:, : last_input.numel()].any(axis=0) for each in dependence(graph))
        low, high = with_zero(self.input_bounds)
        spare = (high - low) * np.where(bends, _SPARE_IF_NONLINEAR, _SPARE_IF_LINEAR)
        if self.origin.actions is not None:
            # A tube allows an applied input to differ from the planned one by a gap between levels.
            spare += [np.diff(np.unique(levels)).max() for levels in self.origin.actions.T]
        return np.flatnonzero(reads).tolist(), np.array([low - spare, high + spare])[:, reads]

    def _read_limits(self, state: ca.SX, u: ca.SX, parameters: Any) -> None:
        system, outer = self.origin, [k for k in "csw" if k in self.bounds]
        arguments = [state, u, ca.vertcat(ca.SX(0, 1), *(self._symbols[k] for k in outer))]
        boxes = {k: _widened(self.bounds[k]) for k in outer}
        if "s" in boxes:
            boxes["s"] = _widened(np.clip(system.signals, -NO_LIMIT, NO_LIMIT))
        low, high = np.hstack([np.zeros((2, 0)), *boxes.values()])
        self.context_size, self.signal_size = (len(self.bounds.get(k, [[]])[0]) for k in "cs")
        self.signal_places = slice(self.context_size, self.context_size + self.signal_size)
        self.outer_bounds = low, high

        def lifted(function: ca.Function) -> ca.Function:
            rows = applied(function, self._states[0], u, extras=self._symbols | {"p": parameters})
            return dense_function(function.name(), arguments, [rows])

        nothing = dense_function("constraints", arguments, [ca.SX(0, 1)])
        flow = flow_of(system.dynamics)
        self.constraints = lifted(system.constraints) if system.constraints else nothing
        self.flow = flow and Flow(lifted(flow.ode), flow.dt)

    def _uses(self, letter: str, function: ca.Function, *leading: ca.SX) -> tuple[Any, Array]:
        """Which entries of an argument vary and are read, and their slopes; NaN unless constant."""
        if letter not in self.bounds:
            return np.zeros(0, bool), np.zeros((function.numel_out(0), 0))
        low, high = self.bounds[letter]
        others = [symbol for k, symbol in self._symbols.items() if k != letter]
        value = applied(function, *leading, extras=self._symbols)
        graph = Graph(dense_function("uses", [self._symbols[letter], *leading, *others], [value]))
        slopes = [shift_response(graph, i, by_whole_turns=False) for i in range(low.size)]
        return dependence(graph)[0][:, : low.size].any(axis=0) & (low < high), np.transpose(slopes)

    def _lift(self, letter: str, is_lifted: Any) -> Any:
        """The argument, with a new state for each of these entries and the others at the middle."""
        entries = []
        for entry, middle in enumerate(np.mean(self.bounds.get(letter, [[], []]), axis=0)):
            entries.append(ca.SX.sym(letter) if is_lifted[entry] else ca.SX(middle))
            if is_lifted[entry]:
                self.sources.append(Source(letter, entry))
                self._states.append(entries[-1])
        return ca.vertcat(*entries)

    def _disturbed(
        self, noise: Array, fixed: dict[str, Any], function: ca.Function, *leading: ca.SX
    ) -> tuple[ca.SX, Array]:
        """The function's value on the states, and its noise matrix."""
        is_read, slopes = self._uses("w", function, *leading)
        is_additive = is_read & np.isfinite(slopes).all(axis=0)
        low, high = _widened(self.bounds.get("w", (np.zeros(0), np.zeros(0))))
        added = (slopes * (high - low) / 2)[:, is_additive]
        extras = fixed | {"w": self._lift("w", is_read & ~is_additive)}
        return applied(function, *leading, extras=extras), np.hstack([noise_matrix(noise), added])

    def __reduce__(self) -> tuple[Any, ...]:
        return lift, (self.origin,)


@functools.lru_cache(maxsize=32)
def lift(system: System) -> Lifted:
    with SYMBOLIC_LOCK:
        return Lifted(system)


def extra_bounds(system: System) -> dict[str, Box]:
    """The boxes of those of `w`, `p`, `c` and `s` that are declared, with no open end."""
    boxes = {letter: getattr(system, field) for letter, field in EXTRAS.items()}
    return with_finite_ends({letter: box for letter, box in boxes.items() if box is not None})


def _widened(box: Any) -> Box:
    low, high = box
    return low - _CAST * abs(low), high + _CAST * abs(high)
