"""Finding equilibria, or steady motions for a plant that must not stop."""

import itertools

import casadi as ca
import numpy as np
import scipy.optimize

from ..._model.scales import scales_of, start_of, usual_box
from ..._model.structure import dependence
from ..._support.errors import NoRestError, SynthesisError
from ..._support.validation import Array
from ..._trusted.ending import may_move
from ..._trusted.intervals.slopes import NORM_FLOOR
from ..._trusted.model import Model
from ..ipopt import Ipopt

Moving = tuple[int, ...]
# In half-widths: how far inside its bounds a state must rest, and how little it may then move.
_INSIDE, _AT_REST = 0.02, 3e-7
# In half-widths: an equilibrium this near to a limit lies on it.
_HAIR = 1e-9
# The weight that holds a point near the start, against the limits' barrier and against a drift.
_NEARNESS, _NEARNESS_IN_A_DRIFT = 30.0, 0.1
_PROGRAMS, _USUAL_EPISODE = 6, 1000


def drift(model: Model, point: Array, moving: Moving = ()) -> Array:
    """How far each state that should rest moves in one step, in half-widths."""
    step = (model.dynamics.value.at(point) - point[: model.n]) / model.limits.half_width[: model.n]
    step[list(moving)] = 0.0
    return step


def polished(model: Model, point: Array, moving: Moving = (), steps: int = 5) -> Array:
    """Newton's method, with the smallest steps in half-widths."""
    n, half = model.n, model.limits.half_width
    for _ in range(steps):
        residual = drift(model, point, moving)
        if not 1e-15 < abs(residual).max() < np.inf:
            break
        slope = (
            (np.hstack(model.slopes_at(point)[:2]) - np.eye(n, len(half))) * half / half[:n, None]
        )
        slope[list(moving)] = 0.0
        if not np.isfinite(slope).all():
            break
        step = np.linalg.lstsq(slope, residual, rcond=1e-10)[0]
        point = (point - half * step / max(1.0, 2 * abs(step).max())).clip(*model.physical)
    return point


def is_equilibrium(model: Model, point: Array, moving: Moving) -> bool:
    """Whether it is one, strictly inside the limits, and with no limit in the way of its motion."""
    step, (low, high) = drift(model, point)[list(moving)], model.limits.box
    is_free = np.isinf(np.where(step > 0, high[list(moving)], low[list(moving)])).all()
    is_free |= model.episode_steps < np.inf
    hair = _HAIR * model.limits.half_width
    is_inside = (model.limits.excess(point - hair, point + hair) < 0).all()
    is_inside &= (point == point.clip(*model.physical)).all()
    return bool(abs(drift(model, point, moving)).max() < 1e-10 and is_inside and is_free)


def check_equilibrium(model: Model, given: tuple[Array, Array]) -> tuple[Array, Moving]:
    point, half = np.concatenate(given), model.limits.half_width
    point[list(model.ignored)] = 0.0
    moves = abs(drift(model, point)) > 1e-4
    moving = tuple(state for state in _movable(model) if moves[state])
    # One typed with a few digits is moved onto the true equilibrium beside it.
    found = polished(model, point, moving)
    if not (
        abs((found - point) / half).max() < 1e-2 and abs(drift(model, found, moving)).max() < 1e-9
    ):
        step = drift(model, point, moving)
        state = int(np.argmax(abs(step)))
        raise SynthesisError(
            f"equilibrium: {model.system.state_names[state]} moves by "
            f"{step[state] * half[state]:.3g} in a step from the given point, so it is not an "
            "equilibrium. Correct it, or omit it to have one found."
        )
    excess = model.limits.excess(found, found)
    if not (excess < 0).all():
        name = (model.limits.names + model.limits.curved_names)[int(np.argmax(excess))]
        raise SynthesisError(
            f"equilibrium: the given point is on or beyond the limit on {name}. Give one strictly "
            "inside the constraints, or omit it to have one found."
        )
    return found, moving


def find_equilibrium(model: Model) -> tuple[Array, Moving]:
    """A point of rest if there is one, or else of steady motion."""
    for moving in dict.fromkeys([(), _movable(model)]):
        point = _deepest(model, moving)
        if point is not None:
            return point, tuple(state for state in moving if abs(drift(model, point)[state]) > 1e-9)
    far = [
        k
        for k in range(model.n)
        if model.slides[k] and may_move(model, k) and k not in _movable(model)
    ]
    hint = "".join(
        f" If {model.system.state_names[k]} may grow for ever, make its bounds infinite."
        for k in far
    ) or _on_a_bound(model)
    raise NoRestError(
        "no equilibrium was found strictly inside the bounds and constraints. "
        f"Widen input_bounds or state_bounds, or pass equilibrium=(x, u).{hint}"
    )


def _on_a_bound(model: Model) -> str:
    """If the plant could rest at a speed of zero, but that is its limit, what to change."""
    point = polished(model, np.append(start_of(model.system), model.felt.mean(axis=0)))
    low, high = (end[: model.n] for end in (model.limits.low, model.limits.high))
    is_at_zero = abs(point[: model.n]) < 1e-6 * model.limits.half_width[: model.n]
    for k in np.flatnonzero(is_at_zero & ((low == 0) | (high == 0))):
        if abs(drift(model, point)).max() < 1e-10:
            name, clamp = model.limits.names[k], "maximum" if low[k] == 0 else "minimum"
            return (
                f" It rests with {name} at 0, which is its bound and leaves no room for errors. "
                "Move that bound a little past zero. Or, if the plant stops there by itself as a "
                f"braking car does, write the next {name} as np.{clamp}(..., 0), with any noise as "
                "a disturbance inside, and declare that bound in physical_bounds."
            )
    return ""


def find_drift(model: Model) -> tuple[Array, Moving]:
    """A point near the start at which as many states rest as can. The others move."""
    moving = restless_states(model)
    point = _deepest(model, moving, stays_near=True)
    if point is None:
        raise NoRestError("no steady motion was found strictly inside the bounds and constraints.")
    return point, moving


def restless_states(model: Model) -> Moving:
    """Those that still move at the calmest point near the start.

    Each state's drift counts by all that it would move in an episode. A sum of magnitudes is least
    where most of its terms are zero, and a few linear programs find that point.
    """
    n, half = model.n, model.limits.half_width
    start = point = np.append(start_of(model.system), model.felt.mean(axis=0))
    is_given, inside = (
        np.pad(model.is_assumed, (0, model.m)) == 1,
        _INSIDE * np.array([half, -half]),
    )
    bounds = (np.where(is_given, start, model.limits.box + inside) - start) / half
    nearness, weights = np.append(np.full(n, _NEARNESS_IN_A_DRIFT), np.zeros(model.m)), None
    for _ in range(_PROGRAMS):
        slopes = np.nan_to_num(np.hstack(model.slopes_at(point)[:2])) * half / half[:n, None]
        if weights is None:
            steps = int(min(model.episode_steps, _USUAL_EPISODE))
            powers = itertools.accumulate([slopes[:, :n]] * steps, np.matmul, initial=np.eye(n))
            weights = np.nan_to_num(abs(np.sum(list(powers), axis=0)).sum(axis=0), nan=1e9).clip(
                1, 1e9
            )
        slopes = (slopes - np.eye(n, len(half))) * ~is_given[:n, None]
        offsets = np.nan_to_num(drift(model, point)) - slopes @ ((point - start) / half)
        rows, costs = np.vstack([slopes, np.eye(len(half))]), np.append(weights, nearness)
        # The variables are the point's shift, and the positive and negative part of each row.
        solution = scipy.optimize.linprog(
            np.concatenate([0 * half, costs, costs]),
            A_eq=np.hstack([rows, -np.eye(len(rows)), np.eye(len(rows))]),
            b_eq=-np.append(offsets, 0 * half),
            bounds=[*bounds.T, *[(0, None)] * 2 * len(rows)],
        )
        point = start + half * solution.x[: len(half)] if solution.success else point
    return tuple(np.flatnonzero((abs(drift(model, point)) > _AT_REST) & ~is_given[:n]).tolist())


def find_rest(model: Model) -> Array | None:
    return _deepest(model, ())


def _movable(model: Model) -> Moving:
    is_open = np.isinf(model.limits.box).any(axis=0)
    return tuple(
        state for state in range(model.n) if np.take(is_open, state) and may_move(model, state)
    )


def _lasting_constraints(model: Model, point: ca.SX) -> ca.SX:
    """Those that are the same in every context, and for all signals."""
    limits, size = model.limits, point.numel()
    rows = limits.graph.expression(ca.vertcat(point, np.mean(limits.outer, axis=0)), NORM_FLOOR)
    varies = dependence(limits.graph)[0][:, size : size + limits.signal_places.stop].any(axis=1)
    return ca.vertcat(ca.SX(0, 1), *(rows[int(k)] for k in np.flatnonzero(~varies)))


def _deepest(model: Model, moving: Moving, stays_near: bool = False) -> Array | None:
    """The equilibrium furthest inside the constraints, in the sense of a logarithmic barrier."""
    limits, n, system = model.limits, model.n, model.system
    # A state without close bounds may rest far from the start, but the nearer the better.
    is_far = np.append(scales_of(system).is_far | (model.is_angle == 1), [False] * model.m)
    low, high = map(
        np.concatenate, zip(usual_box(system, 3.0), np.array(limits.box)[:, n:], strict=True)
    )
    low[list(model.ignored)], high[list(model.ignored)] = -1.0, 1.0
    centre, half = (low + high) / 2, (high - low) / 2
    guesses = np.random.default_rng(0).uniform(-0.8, 0.8, (12, len(half)))
    guesses[:2] = 0.0
    guesses[0, :n] = ((start_of(system) - centre[:n]) / half[:n]).clip(-0.9, 0.9)

    scaled = ca.SX.sym("scaled", len(half))
    point = centre + half * scaled
    further = _lasting_constraints(model, point)
    if model.episode_steps < np.inf:
        # What moves must still be inside its bounds when the episode ends.
        last = point[:n] + model.episode_steps * (model.dynamics.smooth(point) - point[:n])
        for state, (side, ends) in itertools.product(moving, [(-1, limits.low), (1, limits.high)]):
            if np.isfinite(ends[state]):
                further = ca.vertcat(further, side * (last[state] - ends[state]))
    samples = ca.Function("further", [scaled], [further]).map(len(guesses))(guesses.T).full()
    spread = np.ptp(np.nan_to_num(samples), axis=1) + 1e-12
    slack = ca.SX.sym("slack", further.numel())
    least, most = (
        np.where(is_far, (end - centre) / half, sign)
        for end, sign in zip(limits.box, (-1, 1), strict=True)
    )
    assumed = np.flatnonzero(model.is_assumed)
    guesses[:, assumed] = 0.0
    # The barrier of a further constraint levels off, or an obstacle would push without end.
    barrier = ca.sum1(ca.log(1 + 0.05 / slack))
    for k in range(len(half)):
        walls = [np.sign(end) * (end - scaled[k]) for end in (least[k], most[k]) if abs(end) < 30]
        nearness = _NEARNESS if stays_near and k < n else float(is_far[k])
        barrier += nearness * (scaled[k] - guesses[0, k]) ** 2 - sum(map(ca.log, walls))
    resting = [state for state in range(n) if state not in (*moving, *assumed)]
    least[assumed], most[assumed] = -1e-3, 1e-3
    residual = ca.vec(((model.dynamics.smooth(point) - point[:n]) / half[:n])[resting])
    slope = ca.Function("slope", [scaled], [ca.jacobian(residual, scaled)])(0).full()
    residual /= np.maximum(abs(np.nan_to_num(slope)).sum(axis=1), 1e-6)
    variables, rows = ca.vertcat(scaled, slack), ca.vertcat(residual, further / spread + slack)
    solver = Ipopt({"x": variables, "f": barrier, "g": ca.densify(rows)})
    ones = np.ones(slack.numel())
    for guess in guesses:
        solution = solver.solve(
            x0=np.append(guess, 0.1 * ones),
            lbx=np.append(np.maximum(least + 1e-3, -1e6), 1e-6 * ones),
            ubx=np.append(np.minimum(most - 1e-3, 1e6), np.inf * ones),
            lbg=0,
            ubg=0,
        )
        if solution is not None:
            tidy = np.where(abs(solution) < 1e-7, 0.0, solution)[: len(half)]
            found = polished(model, centre + half * tidy, moving)
            if is_equilibrium(model, found, moving):
                return found
    return None
