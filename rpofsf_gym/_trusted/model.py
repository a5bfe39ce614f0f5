"""A `System` as the proofs see it: functions, constraint rows, noise and rounding.

Rounding grows with a state that has no limit. A *sliding* state is one along which the slopes
repeat: an angle, or a state with far bounds in which the model is affine. Slopes are enclosed on
`domain`, and hold for any value of it. Each plan has a *level*, which says how many domains wide
its sliding states and readings may grow, and the allowances for rounding are affine in it.

An *assumed* state stands for a parameter, a disturbance or a signal; see `lifting`. Slopes are
enclosed for every value of it. Its own rows and columns are then zero, and what it does is a push.
"""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._choices.saturation import felt_inputs
from .._model.lifting import Lifted, lift
from .._model.noise import noise_matrix
from .._model.scales import scales_of, start_of, usual_box
from .._model.structure import shift_response
from .._model.system import System
from .._native import Indices, Matrix, Record, Vector
from .._support.errors import CertificateError
from .._support.symbolic import SYMBOLIC_LOCK, Shared, built_once, dense_function
from .._support.validation import Array, Box
from .between_samples import with_rows_between_samples
from .intervals.slopes import Map, Slopes
from .limits import Limits, declared_rows, for_rounded_inputs, physical_points
from .rounding import rounding_for

# Offline linear algebra runs in floating point; every rate and margin is widened by this factor.
SLACK = 1 + 1e-9
# Four times the rounding error of one cast to float32.
SINGLE = 2.0**-22
# The half-width of the domain along a state with far bounds, in that state's usual sizes.
_DOMAIN_SIZES = 10.0
# A root has no slope on a physical bound, so searches take theirs this many usual sizes inside.
_OFF_THE_BOUND = 2e-3
# A reading is unwrapped around the plan, so these three together must stay below pi.
_WIDEST_ANGLE, _NOISIEST_ANGLE, _ANGLE_ROUNDING = 2.0, 1.0, 0.1


class Enclosed(NamedTuple):
    """The slopes on a region, and boxes for the rounding there: `rounding + level * growth`.

    Attributes:
        push: The most that the assumed states add to `[f; h]` in a step. It counts as noise.
    """

    region: Box
    dynamics: Slopes
    output: Slopes
    process_rounding: Array
    measurement_rounding: Array
    process_growth: Array
    measurement_growth: Array
    push: Array


class Model(Record, Shared):
    """The plant, with allowances for rounding on top of its declared noise.

    Args:
        system: The plant.
        ignored: States that have no limit and that nothing else depends on. The model holds them
            at zero, with the outputs that read them. Safety on it is safety on the plant.
        between_samples: Whether to add the rows that keep the ODE's solution inside the limits.
        order: That of the expansions near a point.
        signal_share: The share of their range that the signals usually span in a forecast. It may
            be below 1 only for a local tube, which takes each plan's own ranges.

    Attributes:
        process_noise: The declared matrix `E`, and `measurement_noise` the matrix `F`.
        allowance: A box that covers a state that is kept in float32.
        reading_rounding: A box that covers a float32 observation of a state in the domain.
        reading_growth: What each level adds to that.
        cast_margins: What casting a backup action to float32 adds to each constraint row.
        per_level: 1 over the largest value in the domain for a sliding state, else 0.
        is_angle: 1 for an angle, and `is_wrapped` for an output that is read modulo 2 pi.
        is_assumed: 1 for an assumed state, and `is_fixed` for one that never changes.
        signal_states: The indices of those that stand for signals.
        unknown: How far each can lie from the middle of its enclosure. The context is known.
        physical: Rows `low` and `high` of a box that `(x, u)` is assumed never to leave.
        felt: Rows `low` and `high` of the inputs short of their saturation. It sets their usual
            size. `sought` has the limits of the linear rows narrowed to it, for searches.
        episode_steps: How long after a reset the guarantee must last; it may be infinite.
        actions: The inputs of a discrete plant. Its `limits` are on the commanded input, and its
            `exact_limits` on one of these. `carried` is that of its `rounding`, or empty.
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
    is_dropped: Indices
    is_assumed: Indices
    is_fixed: Indices
    has_assumed: bool
    signal_states: Indices
    physical: Matrix
    sought: Matrix
    episode_steps: float
    is_discrete: bool
    actions: Matrix
    carried: Vector
    exact_limits: Limits

    def __init__(
        self,
        system: Lifted,
        ignored: tuple[int, ...],
        between_samples: bool,
        order: int = 1,
        signal_share: float = 1.0,
    ) -> None:
        self.system, self.ignored, self.between_samples = system, ignored, between_samples
        self.order, self.signal_share = order, signal_share
        self.n, self.m, self.p = n, m, _ = system.n_states, system.n_inputs, system.n_outputs
        self.physical, self.episode_steps = physical_points(system), system.episode_steps
        self._read_functions()
        size, is_far = scales_of(system)
        if system.origin.physical_bounds is not None:
            inside = self.physical + _OFF_THE_BOUND * np.pad([size, -size], [(0, 0), (0, m)])
            self.dynamics.smooth_box = self.output.smooth_box = inside
        self.is_assumed, self.is_fixed = system.stands_for("wpcs"), system.stands_for("pc")
        self.has_assumed = bool(system.sources)
        self.signal_states = np.flatnonzero(system.stands_for("s"))
        self.unknown = SLACK * size * system.stands_for("wps")
        self.unknown[self.signal_states] *= signal_share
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
        self.felt = felt_inputs(system)
        half_width, rows = np.append(size, np.ptp(self.felt, axis=0) / 2), declared_rows(system)
        if between_samples:
            rows = with_rows_between_samples(system, rows, half_width)
        actions = system.origin.actions
        self.is_discrete = actions is not None
        self.actions = np.zeros((0, m)) if actions is None else actions
        self.rounding = None if actions is None else rounding_for(actions)
        self.carried = np.zeros(0) if self.rounding is None else self.rounding.carried
        rows = rows if self.rounding is None else for_rounded_inputs(rows, self.rounding)
        self.limits = self.exact_limits = Limits(system, rows, half_width, self.domain, widest)
        if self.rounding is not None:
            self.exact_limits = self.limits.for_exact_inputs(system.input_bounds)
        self.sought = np.array([self.limits.low, self.limits.high])
        if not self.is_discrete:
            self.sought[:, n : n + m] = self.felt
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
        mapped = functools.partial(Map, order=self.order, domain=self.physical)
        self.dynamics, self.output = mapped(system.dynamics), mapped(system.output)
        process, sensor = map(noise_matrix, (system.process_noise, system.measurement_noise))
        self.is_dropped = np.asarray(self.output.reads[:, ignored].any(axis=1))
        if ignored:
            is_ignored = np.isin(np.arange(self.n), ignored)
            if self.dynamics.reads[~is_ignored][:, ignored].any():
                raise CertificateError("another state depends on one that the design ignores")
            self.dynamics = mapped(_without(system.dynamics, is_ignored))
            self.output = mapped(_without(system.output, self.is_dropped))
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
        is_limited = np.isfinite(limits.box).any(axis=0) | limits.reads
        if is_limited[ignored].any() or self.is_assumed[ignored].any():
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

    def planned_axes(self, axes: Indices) -> Indices:
        """Those along which a region may be cut."""
        is_whole = np.append(self.is_assumed, [self.is_discrete] * self.m)
        return np.setdiff1d(axes, np.flatnonzero(is_whole)).astype(int)

    @property
    def process_box(self) -> Array:
        """The declared process noise as a box, with the allowance."""
        return np.asarray(abs(self.process_noise).sum(axis=1) + self.allowance)

    @property
    def measurement_box(self) -> Array:
        return np.asarray(abs(self.measurement_noise).sum(axis=1) + self.reading_rounding)

    def enclose(
        self, region: Box, effort: float = 1.0, hull_only: bool = False, may_jump: bool = False
    ) -> Enclosed:
        """Enclose the slopes on a region of `(x, u)`, which may be unbounded where it slides.

        See `Map.enclose` for the other arguments.
        """
        n, (low, high) = self.n, region
        is_arc = (np.append(self.is_angle, [0] * self.m) == 1) & (high - low < 7)
        is_whole = (self.slides & ~is_arc) | np.append(
            self.is_assumed == 1, [self.is_discrete] * self.m
        )
        low, high = np.where(is_whole, self.domain, region)
        if not np.isfinite([low, high]).all():
            name = self.limits.names[int(np.argmin(np.isfinite(high - low)))]
            raise CertificateError(f"the model is nonlinear in {name}, which has no bound")
        dynamics = self.dynamics.enclose((low, high), effort, hull_only, may_jump)
        output = self.output.enclose((low[:n], high[:n]), effort, hull_only, may_jump)
        (dynamics, on_states), (output, on_outputs) = map(self._split, (dynamics, output), (1, 0))
        sensitivity = np.vstack([on_states, on_outputs])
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
            sensitivity @ self.unknown,
        )

    def cell_middles(self, counts: Array) -> Array:
        """Those of the boxes that cut each state that never changes into this many equal parts."""
        counts = np.where(self.is_fixed, counts, 1).astype(int)
        shares = np.full((counts.prod(), self.n), 0.5)
        shares[:, counts > 1] += np.array(list(np.ndindex(*counts[counts > 1])), float)
        low, high = (end[: self.n] for end in self.domain)
        return np.asarray(low + shares / counts * (high - low))

    def _split(self, slopes: Slopes, are_states: int) -> tuple[Slopes, Array]:
        """The slopes without the assumed states, and the largest slopes in those."""
        rows, columns = slopes.middle.shape
        is_own = 1 - are_states * np.resize(self.is_assumed, (rows, 1))
        kept = is_own * (1 - np.pad(self.is_assumed, (0, columns - self.n)))
        largest = (abs(slopes.middle) + slopes.radius)[:, : self.n] * is_own * self.is_assumed
        return Slopes._make([*(kept * part for part in slopes[:4]), *slopes[4:]]), largest

    def slopes_at(self, point: Array) -> tuple[Array, Array, Array]:
        """`A`, `B` and `C`, likewise without the assumed states."""
        is_own, (a, b) = 1 - self.is_assumed, np.hsplit(self.dynamics.slope_at(point), [self.n])
        return a * is_own * is_own[:, None], b, self.output.slope_at(point[: self.n]) * is_own

    def effects_at(self, point: Array) -> Array:
        """The slopes of `[f; h]` in the states, but zero in the rows of the assumed ones."""
        moved = self.dynamics.slope_at(point)[:, : self.n] * (1 - self.is_assumed[:, None])
        return np.vstack([moved, self.output.slope_at(point[: self.n])])

    @built_once
    def everywhere(self) -> Enclosed:
        """The enclosure on the whole box."""
        return self.enclose((self.limits.box[0], self.limits.box[1]))


def model_of(
    system: System | Lifted,
    ignored: tuple[int, ...] = (),
    between_samples: bool = False,
    order: int = 1,
    signal_share: float = 1.0,
) -> Model:
    lifted = lift(system) if isinstance(system, System) else system
    return _model_of(lifted, ignored, between_samples, order, signal_share)


@functools.lru_cache(maxsize=16)
def _model_of(*arguments: Any) -> Model:
    with SYMBOLIC_LOCK:
        return Model(*arguments)


def is_squarable(sizes: Array) -> bool:
    """Whether squares of these, and products of two such squares, stay far inside float64."""
    return bool(((sizes > 1e-60) & (sizes < 1e60)).all())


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
