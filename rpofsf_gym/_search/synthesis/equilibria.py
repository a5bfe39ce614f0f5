"""Finding equilibria, or steady motions for a plant that must not stop."""

import casadi as ca
import numpy as np

from ..._model.scales import scales_of, start_of, usual_box
from ..._model.structure import dependence
from ..._support.errors import NoRestError, SynthesisError
from ..._support.validation import Array
from ..._trusted.ending import may_move
from ..._trusted.intervals.slopes import NORM_FLOOR
from ..._trusted.model import Model
from ..ipopt import Ipopt

Moving = tuple[int, ...]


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
        point = point - half * step / max(1.0, 2 * abs(step).max())
    return point


def is_equilibrium(model: Model, point: Array, moving: Moving) -> bool:
    """Whether it is one, strictly inside the limits, and with no limit in the way of its motion."""
    step, (low, high) = drift(model, point)[list(moving)], model.limits.box
    is_free = np.isinf(np.where(step > 0, high[list(moving)], low[list(moving)])).all()
    is_inside = (model.limits.excess(point, point) < 0).all()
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
    )
    raise NoRestError(
        "no equilibrium was found strictly inside the bounds and constraints. "
        f"Widen input_bounds or state_bounds, or pass equilibrium=(x, u).{hint}"
    )


def find_rest(model: Model) -> Array | None:
    return _deepest(model, ())


def _movable(model: Model) -> Moving:
    is_open = np.isinf(model.limits.box).any(axis=0)
    return tuple(
        state for state in range(model.n) if np.take(is_open, state) and may_move(model, state)
    )


def _lasting_constraints(model: Model, point: ca.SX) -> ca.SX:
    """Those that are the same in every context."""
    limits, size = model.limits, point.numel()
    rows = limits.graph.expression(ca.vertcat(point, np.mean(limits.outer, axis=0)), NORM_FLOOR)
    varies = dependence(limits.graph)[0][:, size : size + model.system.context_size].any(axis=1)
    return ca.vertcat(ca.SX(0, 1), *(rows[int(k)] for k in np.flatnonzero(~varies)))


def _deepest(model: Model, moving: Moving) -> Array | None:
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
        barrier += float(is_far[k]) * (scaled[k] - guesses[0, k]) ** 2 - sum(map(ca.log, walls))
    resting = [state for state in range(n) if state not in (*moving, *assumed)]
    least[assumed], most[assumed] = -1e-3, 1e-3
    residual = ((model.dynamics.smooth(point) - point[:n]) / half[:n])[resting]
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
