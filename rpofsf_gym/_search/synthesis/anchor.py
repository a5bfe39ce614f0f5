"""The equilibrium from which a search starts, and the linearisation there."""

import dataclasses
import functools

import numpy as np

from ..._model.lifting import Lifted
from ..._model.scales import start_of
from ..._model.system import NO_LIMIT
from ..._native import Indices
from ..._support.errors import SynthesisError
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..._trusted.estimation.set_membership import SetEstimator
from ..._trusted.model import Model, model_of
from ..._trusted.plan import Estimate
from ..riccati import discount_for
from .equilibria import check_equilibrium, find_drift, find_equilibrium


@dataclasses.dataclass(frozen=True)
class Anchor:
    """What every method's search starts from.

    Attributes:
        point: The equilibrium `(x, u)`, stacked.
        moving: The states along which it moves, if the plant cannot stop.
        is_pinned: Whether all plans must end there.
        region: Rows `low` and `high` of a box around it in which endings may lie.
        a: With `b` and `c`, the linearisation there, on states and inputs in half-widths.
        output_scale: The unit of each output in `c`.
        aims: For each linear row, a narrower room to tune the gains for; see `aims`.
    """

    model: Model
    point: Array
    moving: tuple[int, ...]
    is_pinned: bool
    region: Array
    a: Array
    b: Array
    c: Array
    output_scale: Array
    aims: Array | float = np.inf

    @property
    def state_scale(self) -> Array:
        return self.model.limits.half_width[: self.model.n]

    @property
    def input_scale(self) -> Array:
        return self.model.limits.half_width[self.model.n :]

    @property
    def discount(self) -> float:
        return discount_for(self.model.episode_steps)

    @property
    def whole_room(self) -> Array:
        """The distance to the nearer limit of each linear row, up to twice its usual size."""
        limits = self.model.limits
        room = np.minimum(limits.room(self.point), 2 * limits.scale)
        inputs = slice(self.model.n, self.point.size)
        low, high = self.model.sought[:, inputs] - self.point[inputs]
        room[inputs] = np.minimum(room[inputs], np.minimum(-low, high))
        room[np.flatnonzero(self.model.is_assumed)] *= 100
        if self.model.episode_steps < np.inf:
            # No law should give up the other states to hold on to what must move.
            room[list(self.moving)] = 100 * limits.scale[list(self.moving)]
        return room

    @property
    def room(self) -> Array:
        """The same, or the distance to the region's edge."""
        room, size = self.whole_room, self.point.size
        room[:size] = np.minimum(room[:size], abs(self.region - self.point).min(axis=0))
        return room

    @property
    def curved_axes(self) -> Indices:
        """Those along which the model differs from one goal to another."""
        model = self.model
        return model.planned_axes(np.union1d(model.dynamics.curved_axes, model.output.curved_axes))

    @functools.cached_property
    def start(self) -> Estimate:
        """The estimate after a first measurement at the centre of the initial states."""
        return first_estimate(self.model, start_of(self.model.system))

    def feedback_in_units(self, scaled: Array) -> Array:
        return scaled * self.input_scale[:, None] / self.state_scale

    def observer_in_units(self, scaled: Array) -> Array:
        return scaled * self.state_scale[:, None] / self.output_scale

    def shrunk(self, shares: Array, axes: Indices) -> "Anchor":
        """With the region cut, along `axes`, to these shares of the way to the domain's edge."""
        model, point = self.model, self.point
        half = model.limits.half_width
        edges = np.clip(self.region, point - 2 * half, point + 2 * half)
        is_angle = np.append(model.is_angle, [0] * model.m) == 1
        edges = np.where(is_angle, [point - np.pi, point + np.pi], edges)
        is_whole = (shares >= 1) & (is_angle | np.isfinite(self.region).all(axis=0))
        is_cut = np.isin(np.arange(point.size), axes) & ~is_whole
        region = np.where(is_cut, point + shares * (edges - point), self.region)
        return dataclasses.replace(self, region=np.clip(region, *self.region))

    def at(self, point: Array) -> "Anchor":
        moved = _linearised(self.model, point, self.moving, self.is_pinned, self.region)
        return dataclasses.replace(moved, aims=self.aims)


def find_anchor(model: Model, must_pin: bool, may_drift: bool = False) -> Anchor:
    """If it `may_drift` it lies near the start, and any state that cannot rest there moves."""
    given, whole = model.system.equilibrium, np.array(model.limits.box)
    find = find_drift if may_drift else find_equilibrium
    point, moving = find(model) if given is None else check_equilibrium(model, given)
    is_pinned = must_pin or given is not None
    region = _safe_region(model, point) if is_pinned else whole
    return _linearised(model, point, moving, is_pinned, region)


def first_estimate(model: Model, state: Array) -> Estimate:
    """What the filter knows at a reset, if the plant is at `state` and its sensor has no noise."""
    estimator = SetEstimator(model_of(model.system, order=model.order))
    estimator.measurement[:] = estimator.model.output.value.at(state)
    low, high = np.where(model.system.stands_for("c"), state, model.system.initial_state)
    estimator.reset((low, high))
    return estimator.estimate


def usual_signals(system: Lifted, share: float) -> Array:
    """Rows `low` and `high`: the middle of their range, for those that the plant reads."""
    box = np.array(system.origin.signals).clip(-NO_LIMIT, NO_LIMIT)
    read = [entry for letter, entry in system.sources if letter == "s"]
    box[:, read] = box.mean(axis=0)[read] + share * (box - box.mean(axis=0))[:, read]
    return box


@built_once
def usual_radius(model: Model) -> Array:
    """The estimator's box some steps after an exact start, with no noise to narrow it."""
    state, inputs = start_of(model.system), model.felt.mean(axis=0)
    estimator = SetEstimator(model_of(model.system, order=model.order))
    estimator.measurement[:], estimator.action[:] = estimator.model.output.value.at(state), inputs
    estimator.reset((state - model.unknown, state + model.unknown))
    radius = np.zeros(model.n)
    for _ in range(30):
        state = estimator.model.dynamics.value.at(state, inputs)
        estimator.measurement[:] = estimator.model.output.value.at(state)
        estimator.update(known_safe=False)
        if estimator.fault is not None:
            break
        radius = estimator.estimate.radius.copy()
    return radius


def _linearised(
    model: Model, point: Array, moving: tuple[int, ...], is_pinned: bool, region: Array
) -> Anchor:
    n, half = model.n, model.limits.half_width
    *parts, seen = model.slopes_at(point)
    slope, seen = np.hstack(parts) * half / half[:n, None], seen * half[:n]
    output_scale = abs(seen).sum(axis=1) + model.measurement_box
    # An output that is flat here, as a cosine is at zero, may not be so elsewhere.
    output_scale = np.maximum(
        output_scale, np.where(model.output.bends.any(axis=1), 30, 1) * model.measurement_box
    )
    a, b, c = slope[:, :n], slope[:, n:], seen / output_scale[:, None]
    return Anchor(model, point, moving, is_pinned, region, a, b, c, output_scale)


def _safe_region(model: Model, point: Array) -> Array:
    """Grow each side of a box in turn, for as long as the nonlinear constraints provably hold."""
    limits, whole = model.limits, np.array(model.limits.box)
    near = np.clip(whole, point - 20 * limits.half_width, point + 20 * limits.half_width)

    def box(shares: Array) -> Array:
        is_whole = (shares >= 1) & ((near == whole) | ~limits.reads)
        return np.where(is_whole, whole, np.clip(point + shares * (near - point), *whole))

    def holds(shares: Array) -> bool:
        return bool((limits.curved_excess(*box(shares)) <= 0).all())

    if holds(np.ones(whole.shape)):
        return box(np.ones(whole.shape)) if limits.curved_names else whole
    shares = np.full(whole.shape, 1e-4)
    if not holds(shares):
        raise SynthesisError(
            "the constraints cannot be proved on any box around the equilibrium. Pass an "
            "equilibrium further inside them, and check that they are defined there."
        )
    for factor in [1.25] * 45 + [1.03] * 8:
        for side in np.ndindex(shares.shape):
            trial = shares.copy()
            trial[side] = min(1.0, factor * shares[side])
            if holds(trial):
                shares = trial
    return box(shares)
