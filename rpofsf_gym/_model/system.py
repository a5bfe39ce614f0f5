"""The description of a plant."""

import contextlib
import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import casadi as ca
import numpy as np

from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array, Box, frozen
from .integrators import Flow, flow_of, with_flow
from .noise import read_noise
from .signatures import EXTRAS, applied, asks_for_input, parameters_of
from .state_space import is_state_space, output_equation, state_equation
from .tracing import Range, trace

_LATER_FIELDS = "actions", "physical_bounds", "episode_steps", "fitted_to", *EXTRAS.values()
# No plant gets this far, so such a bound stands for none, as float32's largest does in Gymnasium.
NO_LIMIT = 1e30
# A signal with no bound is sampled this far from zero, or from its other bound.
_USUAL_SIGNAL = 100.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class System:
    """A plant `x+ = dynamics(x, u) + E w`, `y = output(x) + F v`, with its limits.

    Functions are traced into `casadi.Function`s and numbers become read-only arrays. Make a
    variant with `dataclasses.replace`.

    Attributes:
        dynamics: `(x, u) -> x_next`, written with NumPy or CasADi; or a discrete-time
            `StateSpace`. `rk4` makes one from an ODE.
        output: `x -> y` or `(x, u) -> y`, linear or not. Its `u` is the action that was last
            applied, and zero at a reset. If it is omitted, that of the `StateSpace`.
        state_bounds: `(low, high)`: the safe box. Either end may be infinite.
        input_bounds: `(low, high)` for the input.
        process_noise: Half-widths of a box added to `x_next`, a pair `(-w, w)`, or a matrix `E`
            that multiplies a vector in the unit box.
        measurement_noise: The same for `y`, with the matrix `F`.
        initial_state: `(low, high)`: all that is known of the state at a reset. It may be a point.
        constraints: `(x, u) -> [g1, ...]`, each kept `<= 0`; or true, if it is a comparison.
        equilibrium: `(x, u)` where all backup plans end. If it is omitted, they stop anywhere.
        state_names: Names for messages and plots.
        angles: The indices of states that turn freely. Their bounds become infinite, the model
            must repeat every 2 pi in them, and an output that is one is read modulo 2 pi.
        disturbances: `(low, high)` for `w`: unknown, and free to change on every step.
        parameters: `(low, high)` for `p`: unknown, and fixed within an episode.
        context: `(low, high)` for `c`: known at each reset, and fixed within an episode.
        signals: `(low, high)` for `s`: what changes in time, beyond our control, and is foretold
            within bounds by a forecast. An end may be infinite if only `constraints` reads it.
            Each of the three functions receives `w`, `p`, `c` or `s` if it has such an argument.
        actions: For a `Discrete` env: row `k` is the input that action `k` gives the plant.
            `input_bounds` may then be omitted.
        physical_bounds: `(low, high)` that the state cannot leave by its nature, as a concentration
            cannot go below zero. They are assumed, so a limit that they imply is not enforced.
        episode_steps: The guarantee need only last this many steps after a reset. The wrapper
            truncates there, and past it nothing is certified.
        fitted_to: The number of transitions from which the model and its noise bounds were
            estimated, if they were. A printed certificate then says so.

    Raises:
        InvalidInputError: An argument is malformed or past the library's size limits.
    """

    dynamics: Any
    output: Any = None
    state_bounds: Any
    input_bounds: Any = None
    process_noise: Any
    measurement_noise: Any
    initial_state: Any
    constraints: Any = None
    equilibrium: Any = None
    state_names: Any = None
    angles: Any = ()
    disturbances: Any = None
    parameters: Any = None
    context: Any = None
    actions: Any = None
    physical_bounds: Any = None
    episode_steps: Any = None
    fitted_to: Any = None
    signals: Any = None

    def __post_init__(self) -> None:
        states, angles = _states(self.state_bounds, self.angles)
        inputs, actions = _inputs(self.input_bounds, self.actions)
        n = _limited("state_bounds", states[0].size, check.MAX_STATES, "states")
        m = _limited("input_bounds", inputs[0].size, check.MAX_INPUTS, "inputs")
        start = check.as_box_or_point("initial_state", self.initial_state, states)
        if (start[0] > states[1]).any() or (start[1] < states[0]).any():
            raise InvalidInputError(
                f"initial_state: expected a box that meets state_bounds {states}, got {start}"
            )
        physical = _physical(self.physical_bounds, states, angles, start)
        ranges = [_state_range(states, start, physical), Range.of(inputs)]
        extras, steps, samples = self._read_extras(), self.episode_steps, self.fitted_to
        with SYMBOLIC_LOCK:
            dynamics, output, constraints = self._traced(ranges, with_finite_ends(extras))
        _require_use(extras, [dynamics, output, constraints])
        vars(self).update(
            dynamics=dynamics,
            output=output,
            constraints=constraints,
            state_bounds=tuple(map(frozen, states)),
            input_bounds=tuple(map(frozen, inputs)),
            initial_state=tuple(map(frozen, start)),
            process_noise=read_noise("process_noise", self.process_noise, n),
            measurement_noise=read_noise(
                "measurement_noise", self.measurement_noise, output.numel_out(0)
            ),
            equilibrium=_equilibrium(self.equilibrium, n, m),
            state_names=_names(self.state_names, n),
            angles=angles,
            actions=actions,
            physical_bounds=physical and tuple(map(frozen, physical)),
            episode_steps=_episode(steps),
            fitted_to=None if samples is None else check.as_count("fitted_to", samples, 1),
            **{EXTRAS[letter]: tuple(map(frozen, box)) for letter, box in extras.items()},
        )

    def _traced(
        self, ranges: Sequence[Range], extras: Mapping[str, Box]
    ) -> tuple[ca.Function, ca.Function, ca.Function | None]:
        (step, sensor), centre = self._functions(), [np.mean(r.usual, axis=0) for r in ranges]

        def one_per_state(name: str, what: str) -> Callable[[int], None]:
            def require(count: int) -> None:
                if count != centre[0].size:
                    raise InvalidInputError(
                        f"{name}: expected {centre[0].size} {what}, one per state, got {count}"
                    )

            return require

        if flow := flow_of(step):
            ode = trace("ode", flow.ode, ranges, extras, one_per_state("ode", "derivatives"))
            flow = Flow(ode, flow.dt)
        dynamics = trace("dynamics", step, ranges, extras, one_per_state("dynamics", "values"))
        _require_finite(dynamics, centre, extras)
        output = _traced_output(sensor, ranges, extras)
        constraints = None
        if self.constraints is not None:
            rows = functools.partial(
                _limited, "constraints", most=check.MAX_CONSTRAINTS, what="rows", least=0
            )
            constraints = trace("constraints", self.constraints, ranges, extras, rows)
            constraints = constraints if constraints.numel_out(0) else None
        return with_flow(dynamics, flow), output, constraints

    def _functions(self) -> tuple[Any, Any]:
        step, sensor = self.dynamics, self.dynamics if self.output is None else self.output
        if is_state_space(step):
            step = state_equation("dynamics", step, is_discrete=True)
        return step, output_equation(sensor) if is_state_space(sensor) else self.output

    def _read_extras(self) -> dict[str, Box]:
        extras = {}
        for letter, name in EXTRAS.items():
            if getattr(self, name) is not None:
                extras[letter] = check.as_box(
                    name, getattr(self, name), flat_ok=True, finite=letter != "s"
                )
                most = check.MAX_CONTEXT if letter in "cs" else check.MAX_UNKNOWNS
                _limited(name, extras[letter][0].size, most, "entries")
        return extras

    @property
    def n_states(self) -> int:
        return int(self.dynamics.numel_in(0))

    @property
    def n_inputs(self) -> int:
        return int(self.dynamics.numel_in(1))

    @property
    def n_outputs(self) -> int:
        return int(self.output.numel_out(0))

    @functools.cached_property
    def _fingerprint(self) -> str:
        digest = hashlib.sha256()
        # Older benchmark runs are found by this digest, so a new field counts only when it is set.
        fields = fields_of(self)
        for name, value in fields.items():
            is_new = name in _LATER_FIELDS
            if (is_new and value is None) or (name == "angles" and not value):
                continue
            digest.update(name.encode() if is_new else b"")
            if isinstance(value, ca.Function):
                with SYMBOLIC_LOCK:
                    digest.update(value.serialize().encode())
            else:
                parts = value if isinstance(value, tuple) else (value,)
                digest.update(repr([np.asarray(part).tolist() for part in parts]).encode())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, System)
            and self._fingerprint == other._fingerprint
            and (flow_of(self.dynamics) is None) == (flow_of(other.dynamics) is None)
        )

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __repr__(self) -> str:
        names = ", ".join(self.state_names)
        return f"System(states=({names}), inputs={self.n_inputs}, outputs={self.n_outputs})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (fields_of(self),)


def _restored(fields: dict[str, Any], flow: Flow | None = None) -> System:
    """Earlier releases pickled the flow apart from the dynamics."""
    return System(**fields | ({"dynamics": with_flow(fields["dynamics"], flow)} if flow else {}))


def fields_of(system: System) -> dict[str, Any]:
    return {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}


def fingerprint_of(system: System) -> str:
    """A digest of all that describes the plant, under this version of CasADi."""
    return system._fingerprint


def physical_box(system: System) -> Box:
    """The physical bounds; infinite where none are declared."""
    everything = np.full(system.n_states, -np.inf), np.full(system.n_states, np.inf)
    return system.physical_bounds or everything


def with_finite_ends(extras: Mapping[str, Box]) -> dict[str, Box]:
    """Boxes to draw samples from. Only that of the signals may be open."""
    boxes = dict(extras)
    if "s" in boxes:
        low, high = boxes["s"]
        near = np.clip(0.0, low, high)
        boxes["s"] = (
            np.where(low > -NO_LIMIT, low, np.minimum(near, NO_LIMIT) - _USUAL_SIGNAL),
            np.where(high < NO_LIMIT, high, np.maximum(near, -NO_LIMIT) + _USUAL_SIGNAL),
        )
    return boxes


def with_zero(inputs: Box) -> Box:
    """The box of the `u` that an output receives, which is zero at a reset."""
    return np.minimum(inputs[0], 0.0), np.maximum(inputs[1], 0.0)


def _traced_output(sensor: Any, ranges: Sequence[Range], extras: Mapping[str, Box]) -> ca.Function:
    states, inputs = ranges
    state, action = (np.mean(each.usual, axis=0) for each in ranges)
    outputs = functools.partial(_limited, "output", most=check.MAX_OUTPUTS, what="outputs")
    if asks_for_input(sensor, extras):
        received, zero = with_zero(inputs.bounds), np.zeros_like(action)
        last_input = Range(received, received, (zero, zero))
        output = trace("output", sensor, [states, last_input], extras, outputs)
        _require_finite(output, [state, action], extras)
        _require_finite(output, [state, zero], extras, "for u = 0, which it gets at a reset")
        return output
    output = trace("output", sensor, [states], extras, outputs)
    _require_finite(output, [state], extras)
    if any(parameter.name == "u" for parameter in parameters_of(sensor)[1:]):
        # Such a `u` has a default, which it keeps. That may surprise, if the function reads it.
        with contextlib.suppress(InvalidInputError):
            given = functools.partial(sensor, u=0.17 * inputs.bounds[0] + 0.83 * inputs.bounds[1])
            if trace("output", given, [states], extras, outputs).serialize() != output.serialize():
                warnings.warn(
                    "output has a default for u, and runs on that default. To give it the action "
                    "that was last applied, take out the default. Otherwise rename the argument.",
                    stacklevel=5,
                )
    return output


def _states(bounds: Any, angles: Any) -> tuple[Box, tuple[int, ...]]:
    low, high = check.as_ends("state_bounds", bounds, finite=False)
    listed = [] if angles is None else np.ravel(np.array(angles, object)).tolist()
    if isinstance(angles, set | frozenset):
        listed = list(angles)
    indices = {check.as_count("angles", k, -low.size, low.size - 1) % low.size for k in listed}
    low[list(indices)], high[list(indices)] = -np.inf, np.inf
    return check.as_box("state_bounds", (low, high), finite=False), tuple(sorted(indices))


def _physical(bounds: Any, states: Box, angles: tuple[int, ...], start: Box) -> Box | None:
    if bounds is None:
        return None
    low, high = check.as_ends("physical_bounds", bounds, states[0].size, finite=False)
    low[list(angles)], high[list(angles)] = -np.inf, np.inf
    low, high = check.as_box("physical_bounds", (low, high), finite=False)
    for k in np.flatnonzero((low >= states[1]) | (high <= states[0])):
        raise InvalidInputError(
            f"physical_bounds: expected a range that overlaps state_bounds, got {low[k]:g} to "
            f"{high[k]:g} at index {k}, where those are {states[0][k]:g} to {states[1][k]:g}"
        )
    for k in np.flatnonzero((low > start[1]) | (high < start[0])):
        raise InvalidInputError(
            f"physical_bounds: expected a range that meets initial_state, got {low[k]:g} to "
            f"{high[k]:g} at index {k}, where that is {start[0][k]:g} to {start[1][k]:g}"
        )
    return low, high


def _episode(steps: Any) -> int | None:
    """A duration over a sample time is a float, and may miss a whole number by its rounding."""
    if steps is None or (isinstance(steps, float) and steps == np.inf):
        return None
    is_whole = isinstance(steps, float | np.floating) and abs(steps - np.rint(steps)) < 1e-6
    return check.as_count("episode_steps", round(steps) if is_whole else steps, 1, check.MAX_STEPS)


def _state_range(states: Box, start: Box, physical: Box | None) -> Range:
    """The functions need be defined only inside the physical bounds."""
    if physical is not None:
        states, start = ((low, high) for low, high in np.clip([states, start], *physical))
    near = np.clip([start[0] - 1, start[1] + 1], *states)
    low, high = np.where(states[1] / 2 - states[0] / 2 < 1e5, states, near)
    return Range((low, high), states, start)


def _inputs(bounds: Any, listed: Any) -> tuple[Box, Array | None]:
    if listed is None:
        return check.as_box("input_bounds", bounds), None
    actions = check.as_array("actions", listed)
    actions = actions[:, None] if actions.ndim == 1 else actions
    if actions.ndim != 2 or not np.isfinite(actions).all():
        raise InvalidInputError(
            f"actions: expected a row of finite inputs for each, got {listed!r}"
        )
    _limited("actions", len(actions), check.MAX_ACTIONS, "rows", least=2)
    least, most = actions.min(axis=0), actions.max(axis=0)
    if (least == most).any():
        raise InvalidInputError(
            f"actions: expected each input to vary, but u[{(least == most).argmax()}] does not. "
            "Write it into dynamics as a constant."
        )
    low, high = (
        (least, most) if bounds is None else check.as_box("input_bounds", bounds, least.size)
    )
    if (least < low).any() or (most > high).any():
        raise InvalidInputError(
            f"actions: expected rows within input_bounds {low, high}, got {actions}"
        )
    return (low, high), frozen(actions)


def _limited(name: str, count: int, most: int, what: str, least: int = 1) -> int:
    if not least <= count <= most:
        raise InvalidInputError(f"{name}: expected {least} to {most} {what}, got {count}")
    return count


def _require_use(extras: Mapping[str, Box], functions: Sequence[ca.Function | None]) -> None:
    """A function that names the argument otherwise would run on its default, unprotected."""
    taken = {name for function in functions if function for name in function.name_in()}
    for letter in (letter for letter in extras if letter not in taken):
        raise InvalidInputError(
            f"{EXTRAS[letter]}: expected dynamics, output or constraints to have an argument "
            f"named {letter}, got none that has"
        )


def _require_finite(
    function: ca.Function,
    centre: Sequence[Array],
    extras: Mapping[str, Box],
    where: str = "at their centre",
) -> None:
    middles = {letter: np.mean(box, axis=0) for letter, box in extras.items()}
    value = applied(function, *centre, extras=middles).full().ravel()
    if not np.isfinite(value).all():
        raise InvalidInputError(
            f"{function.name()}: expected finite values inside the bounds, "
            f"got {value} (NaN or infinity) {where}"
        )


def _equilibrium(value: Any, n: int, m: int) -> tuple[Array, Array] | None:
    if value is None:
        return None
    state, action = check.as_pair("equilibrium", value, "(x, u)")
    return (
        frozen(check.as_vector("equilibrium (x)", state, n)),
        frozen(check.as_vector("equilibrium (u)", action, m)),
    )


def _names(value: Any, n: int) -> tuple[str, ...]:
    if value is None:
        return tuple(f"x[{index}]" for index in range(n))
    if (
        not isinstance(value, list | tuple)
        or len(value) != n
        or not all(isinstance(name, str) for name in value)
    ):
        raise InvalidInputError(f"state_names: expected {n} strings, got {value!r}")
    return tuple(value)
