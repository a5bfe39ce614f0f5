"""The equilibrium at which plans end, the linearisation there, and a safe box around it."""

import dataclasses

import casadi as ca
import numpy as np

from ..._support.errors import SynthesisError
from ..._support.kernel import Evaluator
from ..._support.validation import Array
from ..._trusted.estimation.set_membership import SetEstimator
from ..._trusted.model import Model
from ..ipopt import Ipopt


@dataclasses.dataclass(frozen=True)
class Anchor:
    """What every method's search starts from.

    Attributes:
        point: The equilibrium `(x, u)`, stacked.
        region: Rows `low` and `high` of a box around it on which the nonlinear constraints hold.
        a: With `b` and `c`, the linearisation there, on states and inputs in half-widths.
        output_scale: The unit of each output in `c`.
        start: The estimate after a first measurement at the centre of the initial states.
    """

    model: Model
    point: Array
    region: Array
    a: Array
    b: Array
    c: Array
    output_scale: Array
    start: Array

    @property
    def state_scale(self) -> Array:
        return self.model.limits.half_width[: self.model.n]

    @property
    def input_scale(self) -> Array:
        return self.model.limits.half_width[self.model.n :]

    @property
    def room(self) -> Array:
        """The distance to the nearer limit of each linear row, or to the region's edge."""
        room = self.model.limits.room(self.point)
        room[: self.point.size] = abs(self.region - self.point).min(axis=0)
        return room

    def feedback_in_units(self, scaled: Array) -> Array:
        return scaled * self.input_scale[:, None] / self.state_scale

    def observer_in_units(self, scaled: Array) -> Array:
        return scaled * self.state_scale[:, None] / self.output_scale

    def shrunk(self, shares: Array) -> "Anchor":
        region = np.clip(self.point + shares * (self.region - self.point), *self.region)
        return dataclasses.replace(self, region=region)


def find_anchor(model: Model) -> Anchor:
    n, half = model.n, model.limits.half_width
    given = model.system.equilibrium
    point = _find_equilibrium(model) if given is None else _check_equilibrium(model, given)
    slope = model.dynamics.jacobian(point).full() * half / half[:n, None]
    seen = model.output.jacobian(point[:n]).full() * half[:n]
    output_scale = abs(seen).sum(axis=1) + model.measurement_box
    estimator, prior = SetEstimator(model), model.system.initial_state
    centre = np.clip(np.mean(prior, axis=0), *model.system.state_bounds)
    estimator.reset(prior, Evaluator(model.output.value)(centre))
    return Anchor(
        model,
        point,
        _safe_region(model, point),
        slope[:, :n],
        slope[:, n:],
        seen / output_scale[:, None],
        output_scale,
        estimator.estimate,
    )


def _drift(model: Model, point: Array) -> Array:
    """How far the state moves in one step, in half-widths."""
    step = Evaluator(model.dynamics.value)(point) - point[: model.n]
    return step / model.limits.half_width[: model.n]


def _polished(model: Model, point: Array) -> Array:
    n, half = model.n, model.limits.half_width
    for _ in range(5):
        drift = _drift(model, point)
        slope = (
            (model.dynamics.jacobian(point).full() - np.eye(n, len(half))) * half / half[:n, None]
        )
        if not (np.isfinite(slope).all() and 1e-15 < abs(drift).max() < np.inf):
            break
        point = point - half * np.linalg.lstsq(slope, drift, rcond=1e-10)[0]
    return point


def _is_inside(model: Model, point: Array) -> bool:
    return bool((Evaluator(model.limits.excess())(point) < 0).all())


def _check_equilibrium(model: Model, given: tuple[Array, Array]) -> Array:
    point = np.concatenate(given)
    drift = _drift(model, point)
    # One typed with a few digits is moved onto the true equilibrium beside it.
    polished = _polished(model, point)
    moved = abs((polished - point) / model.limits.half_width).max()
    if not (moved < 1e-2 and abs(_drift(model, polished)).max() < 1e-9):
        state = int(np.argmax(abs(drift)))
        raise SynthesisError(
            f"equilibrium: {model.system.state_names[state]} moves by "
            f"{drift[state] * model.limits.half_width[state]:.3g} in a step from the given point, "
            "so it is not an equilibrium. Correct it, or omit it to have one found."
        )
    if not _is_inside(model, polished):
        names = model.limits.names + model.limits.curved_names
        name = names[int(np.argmax(Evaluator(model.limits.excess())(polished)))]
        raise SynthesisError(
            f"equilibrium: the given point is on or beyond the limit on {name}. Give one strictly "
            "inside the constraints, or omit it to have one found."
        )
    return polished


def _find_equilibrium(model: Model) -> Array:
    """The equilibrium furthest inside the constraints, in the sense of a logarithmic barrier."""
    limits, n = model.limits, model.n
    centre, half = np.mean(limits.box, axis=0), limits.half_width
    guesses = np.random.default_rng(0).uniform(-0.8, 0.8, (12, len(half)))
    guesses[:2] = 0.0
    guesses[0, :n] = ((np.mean(model.system.initial_state, axis=0) - centre[:n]) / half[:n]).clip(
        -0.9, 0.9
    )

    scaled = ca.SX.sym("scaled", len(half))
    point = centre + half * scaled
    further = limits.excess()(point)[len(half) :] if model.system.constraints else ca.SX(0, 1)
    samples = ca.Function("further", [scaled], [further]).map(len(guesses))(guesses.T).full()
    spread = np.ptp(np.nan_to_num(samples), axis=1) + 1e-12
    slack = ca.SX.sym("slack", further.numel())
    # The barrier of a further constraint levels off, or an obstacle would push without end.
    barrier = -ca.sum1(ca.log(1 - scaled**2)) + ca.sum1(ca.log(1 + 0.05 / slack))
    residual = (model.dynamics.value(point) - point[:n]) / half[:n]
    slope = abs(ca.Function("slope", [scaled], [ca.jacobian(residual, scaled)])(0).full()).sum(
        axis=1
    )
    solver = Ipopt(
        {
            "x": ca.vertcat(scaled, slack),
            "f": barrier,
            "g": ca.vertcat(residual / np.maximum(slope, 1e-6), further / spread + slack),
        }
    )
    ones = np.ones(slack.numel())
    for guess in guesses:
        solution = solver.solve(
            x0=np.append(guess, 0.1 * ones),
            lbx=np.append(np.full(len(half), -0.999), 1e-6 * ones),
            ubx=np.append(np.full(len(half), 0.999), np.inf * ones),
            lbg=0,
            ubg=0,
        )
        if solution is not None:
            tidy = np.where(abs(solution) < 1e-7, 0.0, solution)[: len(half)]
            found = _polished(model, centre + half * tidy)
            if abs(_drift(model, found)).max() < 1e-11 and _is_inside(model, found):
                return found
    raise SynthesisError(
        "no equilibrium was found strictly inside the bounds and constraints, so no plan can end "
        "in safety. Widen input_bounds or state_bounds, or pass equilibrium=(x, u)."
    )


def _safe_region(model: Model, point: Array) -> Array:
    """Grow each side of a box in turn, for as long as the nonlinear constraints provably hold."""
    limits, whole = model.limits, np.array(model.limits.box)
    if limits.curved_hold_on(limits.box):
        return whole

    def box(shares: Array) -> Array:
        return np.asarray(np.clip(point + shares * (whole - point), *whole))

    def holds(shares: Array) -> bool:
        low, high = box(shares)
        return limits.curved_hold_on((low, high))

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
