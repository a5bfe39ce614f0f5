"""A `System` as the proofs see it: functions, constraint rows, noise and rounding.

Rounding grows with a state that has no limit. A *sliding* state is one along which the slopes
repeat: an angle, or a state with far bounds in which the model is affine. Slopes are enclosed on
`domain`, and hold for any value of it. Each plan has a *level*, which says how many domains wide
its sliding states and readings may grow, and the allowances for rounding are affine in it.
"""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._model.noise import noise_matrix
from .._model.scales import scales_of, start_of, usual_box
from .._model.structure import shift_response
from .._model.system import System
from .._native import Indices, Matrix, Record, Vector
from .._support.errors import CertificateError
from .._support.symbolic import SYMBOLIC_LOCK, Shared, built_once, dense_function
from .._support.validation import Array, Box
from .intervals.slopes import Map, Slopes
from .limits import Limits

# Offline linear algebra runs in floating point; every rate and margin is widened by this factor.
SLACK = 1 + 1e-9
# Four times the rounding error of one cast to float32.
SINGLE = 2.0**-22
# The half-width of the domain along a state with far bounds, in that state's usual sizes.
_DOMAIN_SIZES = 10.0
# A reading is unwrapped around the plan, so these three together must stay below pi.
_WIDEST_ANGLE, _NOISIEST_ANGLE, _ANGLE_ROUNDING = 2.0, 1.0, 0.1


class Enclosed(NamedTuple):
    """The slopes on a region, and boxes for the rounding there: `rounding + level * growth`."""

    region: Box
    dynamics: Slopes
    output: Slopes
    process_rounding: Array
    measurement_rounding: Array
    process_growth: Array
    measurement_growth: Array


class Model(Record, Shared):
    """The plant, with allowances for rounding on top of its declared noise.

    Args:
        system: The plant.
        ignored: States that have no limit and that nothing else depends on. The model holds them
            at zero, with the outputs that read them. Safety on it is safety on the plant.

    Attributes:
        process_noise: The declared matrix `E`, and `measurement_noise` the matrix `F`.
        allowance: A box that covers a state that is kept in float32.
        reading_rounding: A box that covers a float32 observation of a state in the domain.
        reading_growth: What each level adds to that.
        cast_margins: What casting a backup action to float32 adds to each constraint row.
        per_level: 1 over the largest value in the domain for a sliding state, else 0.
        is_angle: 1 for an angle, and `is_wrapped` for an output that is read modulo 2 pi.
    """

    n: int
    m: int
    p: int
    limits: Limits
    dynamics: Map
    output: Map
    process_noise: Matrix
    measurement_noise: Matrix
    allowance: Vector
    reading_rounding: Vector
    reading_growth: Vector
    cast_margins: Vector
    per_level: Vector
    highest_level: float
    is_angle: Indices
    is_wrapped: Indices

    def __init__(self, system: System, ignored: tuple[int, ...] = ()) -> None:
        self.system, self.ignored = system, ignored
        self.n, self.m, self.p = n, m, _ = system.n_states, system.n_inputs, system.n_outputs
        self._read_functions()
        size, is_far = scales_of(system)
        is_kept = ~np.isin(np.arange(n), ignored)
        self.is_angle = is_angle = np.isin(np.arange(n), system.angles) & is_kept
        is_curved = np.isin(np.arange(n), [*self.dynamics.curved_axes, *self.output.curved_axes])
        self.slides = np.append(is_angle | (is_far & ~is_curved) | ~is_kept, np.zeros(m, bool))
        states = usual_box(system, _DOMAIN_SIZES)
        low, high = map(np.concatenate, zip(states, system.input_bounds, strict=True))
        self.domain, largest = (low, high), np.maximum(-low, high)

        turns = self._turns_read()
        self.is_wrapped = np.asarray(turns.any(axis=1))
        widest = np.where(self.slides, (high - low) / 2, np.inf)
        widest[:n][is_angle] = _WIDEST_ANGLE / max(abs(turns).sum(axis=1).max(), 1)
        widest[list(ignored)] = np.inf
        self.limits = Limits(system, np.append(size, (high - low)[n:] / 2), self.domain, widest)
        noise = abs(self.measurement_noise).sum(axis=1)
        self._require_structure(turns, noise)

        self.per_level = (self.slides[:n] & is_kept) / largest[:n]
        self.allowance = SINGLE * size
        self.cast_margins = SINGLE * abs(self.limits.rows[:, n:]) @ largest[n:]
        start = np.clip(start_of(system), *states)
        steepness = abs(np.nan_to_num(self.output.slope_at(start)))
        readings = np.abs(self.output.expandable.tape.enclose(*states)).max(axis=0)
        nearby = abs(self.output.value.at(start)) + steepness @ size
        self.reading_rounding = SINGLE * (np.fmin(readings, 100 * nearby + noise) + noise) + 1e-150
        is_linear = (self.per_level > 0) & (~is_angle | self.is_wrapped[:, None])
        self.reading_growth = SINGLE / 2 * (steepness * is_linear) @ largest[:n]
        fastest = self.reading_growth[self.is_wrapped == 1].max(initial=1e-300)
        self.highest_level = _ANGLE_ROUNDING / fastest

    def _read_functions(self) -> None:
        system, ignored = self.system, list(self.ignored)
        self.dynamics, self.output = Map(system.dynamics), Map(system.output)
        process, sensor = map(noise_matrix, (system.process_noise, system.measurement_noise))
        self.is_dropped = np.asarray(self.output.reads[:, ignored].any(axis=1))
        if ignored:
            is_ignored = np.isin(np.arange(self.n), ignored)
            if self.dynamics.reads[~is_ignored][:, ignored].any():
                raise CertificateError("another state depends on one that the design ignores")
            self.dynamics = Map(_without(system.dynamics, is_ignored))
            self.output = Map(_without(system.output, self.is_dropped))
            process = noise_matrix(process * ~is_ignored[:, None])
            # Any bound holds for a reading of zero; this one tells a search to leave it alone.
            sensor = noise_matrix(
                np.hstack([sensor * ~self.is_dropped[:, None], np.diag(self.is_dropped)])
            )
        self.process_noise, self.measurement_noise = process, sensor

    def _turns_read(self) -> Array:
        """How many turns each output makes for one turn of each state."""
        turns = np.zeros((self.p, self.n))
        for angle in np.flatnonzero(self.is_angle).tolist():
            turns[:, angle] = shift_response(self.output.graph, angle, by_whole_turns=True)
        return turns

    def _require_structure(self, turns: Array, noise: Array) -> None:
        limits, names, ignored = self.limits, self.system.state_names, list(self.ignored)
        if np.isfinite(np.array(limits.box)[:, ignored]).any() or limits.reads[ignored].any():
            raise CertificateError("the design ignores a state that has a limit")
        is_wrapped = self.is_wrapped == 1
        for angle in np.flatnonzero(self.is_angle).tolist():
            moved = shift_response(self.dynamics.graph, angle, by_whole_turns=True)
            repeats = {
                "dynamics": np.array_equal(moved, np.arange(self.n) == angle),
                "output": (turns[:, angle] % 1 == 0).all(),
                "constraints": (
                    shift_response(limits.graph, angle, by_whole_turns=True) == 0
                ).all(),
            }
            for function in (name for name, holds in repeats.items() if not holds):
                raise CertificateError(
                    f"{function} does not visibly repeat every 2 pi in the angle {names[angle]}. "
                    "Let it enter only through sin, cos and tan, in radians, besides adding to "
                    "itself or being read directly; or take it out of angles and give it bounds."
                )
        is_other = self.output.bends | (self.output.reads & (self.is_angle == 0))
        if is_other[is_wrapped].any() or (noise[is_wrapped] > _NOISIEST_ANGLE).any():
            raise CertificateError(
                "an output that turns with an angle must be a sum of angles and constants, with "
                f"noise below {_NOISIEST_ANGLE:g} rad. Measure its cosine and sine instead."
            )

    @property
    def process_box(self) -> Array:
        """The declared process noise as a box, with the allowance."""
        return np.asarray(abs(self.process_noise).sum(axis=1) + self.allowance)

    @property
    def measurement_box(self) -> Array:
        return np.asarray(abs(self.measurement_noise).sum(axis=1) + self.reading_rounding)

    def enclose(self, region: Box, effort: float = 1.0, hull_only: bool = False) -> Enclosed:
        """Enclose the slopes on a region of `(x, u)`, which may be unbounded where it slides.

        See `CellEnclosure` for the other arguments.
        """
        n, (low, high) = self.n, region
        is_arc = (np.append(self.is_angle, [0] * self.m) == 1) & (high - low < 7)
        is_whole = self.slides & ~is_arc
        low, high = np.where(is_whole, self.domain, region)
        if not np.isfinite([low, high]).all():
            name = self.limits.names[int(np.argmin(np.isfinite(high - low)))]
            raise CertificateError(f"the model is nonlinear in {name}, which has no bound")
        dynamics = self.dynamics.enclose((low, high), effort, hull_only)
        output = self.output.enclose((low[:n], high[:n]), effort, hull_only)
        cast = (abs(dynamics.middle) + dynamics.radius)[:, n:] @ self.cast_margins[n : n + self.m]
        readings = SINGLE * (output.largest_value + abs(self.measurement_noise).sum(axis=1))
        return Enclosed(
            region,
            dynamics,
            output,
            self.allowance + cast + dynamics.rounding,
            np.maximum(self.reading_rounding, readings) + output.rounding,
            dynamics.rounding,
            self.reading_growth + output.rounding,
        )

    @built_once
    def everywhere(self) -> Enclosed:
        """The enclosure on the whole box."""
        return self.enclose(self.limits.box)


@functools.lru_cache(maxsize=16)
def model_of(system: System, ignored: tuple[int, ...] = ()) -> Model:
    with SYMBOLIC_LOCK:
        return Model(system, ignored)


def with_box(generators: Array, box: Array) -> Array:
    """The generators of a zonotope plus a box, with axis-aligned columns merged into the box."""
    aligned = np.count_nonzero(generators, axis=0) <= 1
    merged = box + abs(generators[:, aligned]).sum(axis=1)
    return np.hstack([np.diag(merged), generators[:, ~aligned]])


def _without(function: ca.Function, is_zeroed: Indices) -> ca.Function:
    arguments = function.sx_in()
    rows = zip(ca.vertsplit(function(*arguments)), is_zeroed, strict=True)
    kept = ca.vertcat(*(ca.SX(0) if zeroed else row for row, zeroed in rows))
    return dense_function(function.name(), arguments, [kept])
