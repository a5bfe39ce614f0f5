"""The search for steady courses: gains, and the goals and misses for which the budget closes."""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._native import Indices
from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.design import NoRoomError
from ..._trusted.endings.steady import CourseDesign
from ..._trusted.intervals.polynomials import count_terms
from ..._trusted.intervals.series import HIGHEST_ORDER
from ..._trusted.limits import NO_LIMIT
from ..._trusted.model import Model
from ..._trusted.tubes.frames import Frame
from ..._trusted.tubes.joint import AllTimeBound
from ..._trusted.tubes.steady import reach_of_miss
from ..riccati import lqr
from .anchor import Anchor
from .atlas import braking_room, cover
from .linear import matrix_power, spectral_radius
from .steady_tubes import SPARE, Home, SteadyTube, coarse_weights, cost_of, refined_weights

Design = dict[str, Array]
Gains = tuple[Array, Array]

# Shares of the half-widths on which slopes are tried. A dead zone shows only on wide ones.
_FIRST_WIDTHS = 1e-6, 0.05, 0.25, 1.0
# Multiplications that one expansion may cost in an ending, and on each step of a plan.
_MOST_WORK, _MOST_WORK_A_STEP = 200_000, 60_000
_WORTH_AN_ORDER = 1.15
# A miss, or a goal off the home, may widen the margins by this factor and this share of the room.
_DEARER, _NEGLIGIBLE = 1.25, 0.02
_BISECTIONS = 6


def design_courses(tube: SteadyTube, progress: Progress) -> Design:
    home, anchor, model = tube.home, tube.home.anchor, tube.home.anchor.model
    axes = model.planned_axes(np.union1d(model.dynamics.curved_axes, model.output.curved_axes))

    def build(near: Anchor) -> tuple[CourseDesign, Gains]:
        there = SteadyTube(Home(near, home.frame, home.widths), tube.weights)
        return _sized(there, axes), there.gains

    margins = tube.margins()
    regions = [build(anchor)] if anchor.is_pinned else cover(anchor, axes, margins, build, progress)
    designs, gains = zip(*regions, strict=True)
    names = "equilibrium", *(f"terminal_{k}" for k in CourseDesign._fields[1:])
    design = dict(zip(names, map(np.array, zip(*designs, strict=True)), strict=True))
    design["terminal_core"] = design["terminal_core"].clip(-NO_LIMIT, NO_LIMIT)
    feedback, observer = map(np.array, zip(*gains, strict=True))
    return design | {
        "feedback_gain": feedback,
        "observer_gain": observer,
        "ignored": 1.0 * np.isin(np.arange(model.n), model.ignored),
        "moving": 1.0 * np.isin(np.arange(model.n), anchor.moving),
        "pinned": np.array(float(anchor.is_pinned)),
        # A plan's own gains follow the tangents, which are the wrong slopes near a kink.
        "gain_weights": tube.weights * home.has_tangents,
        "orders": np.array([_order_along_plans(tube), home.frame.order], float),
        "remainder_frame": home.frame.rows,
    }


def homes_at(anchor: Anchor) -> list[Home]:
    """With the tangents there, and then with any chords on wider boxes that differ from those."""
    model, homes = anchor.model, list[Home]()
    frame = Frame(model, np.eye(model.n), _highest_affordable_order(model, _MOST_WORK))
    for share in _FIRST_WIDTHS:
        with contextlib.suppress(CertificateError):
            home = Home(anchor, frame, share * model.limits.half_width)
            homes += [home] if not (homes and home.has_tangents) else []
    return homes


def narrowest_tube(anchor: Anchor) -> SteadyTube:
    """At the anchor. Its margins are infinite if no gains keep its remainders in check."""
    half, homes = anchor.model.limits.half_width, homes_at(anchor)
    if not homes:
        raise CertificateError("the model may be undefined near its equilibrium")
    home, weights = min(((h, coarse_weights(h)) for h in homes), key=lambda pair: cost_of(*pair))
    # The frame that matters is that for good gains, so it is chosen twice.
    for _ in range(2):
        with contextlib.suppress(CertificateError):
            plain = home.with_frame(np.eye(anchor.model.n), home.frame.order)
            turned = plain.with_frame(
                SteadyTube(plain, weights).principal_frame(), home.frame.order
            )
            home = turned if cost_of(turned, weights) < cost_of(plain, weights) - 0.02 else plain
        weights = refined_weights(home, weights)
        tube = SteadyTube(home, weights)
        if (tube.margins() < 1.3 * tube.linear).all():
            break
    if np.isfinite(margins := tube.margins()).all():
        own = Home(anchor, home.frame, SPARE * margins[: half.size])
        home = own if cost_of(own, weights) < cost_of(home, weights) + 0.01 else home
    return SteadyTube(home, weights)


def _order_along_plans(tube: SteadyTube) -> int:
    """Each step pays for it, so take the lowest that loses little on twice the steady tube."""
    home, box = tube.home, 2 * tube.margins()
    highest = min(_highest_affordable_order(home.anchor.model, _MOST_WORK_A_STEP), home.frame.order)
    least = tube.with_remainders(box, home=home.with_frame(home.frame.rows, highest))
    for order in range(1 + (not home.has_tangents), highest):
        with contextlib.suppress(CertificateError):
            needed = tube.with_remainders(box, home=home.with_frame(home.frame.rows, order))
            if (needed < _WORTH_AN_ORDER * least).all():
                return order
    return highest


def _highest_affordable_order(model: Model, most_work: float) -> int:
    function = model.dynamics.expandable
    variables, nonlinear = len(function.curved), np.count_nonzero(function.kinds)

    def work(order: int) -> float:
        products = count_terms(2 * variables, order) * (order - 1) / 4
        return float(nonlinear * (products + 4 * order * count_terms(variables, order)))

    return max(k for k in range(2, HIGHEST_ORDER + 1) if k == 2 or work(k) <= most_work)


def _sized(tube: SteadyTube, axes: Indices) -> CourseDesign:
    """With the largest miss, and the furthest goals, that leave the margins about as they are."""
    anchor, model, usual = tube.home.anchor, tube.home.anchor.model, tube.margins()
    room, half, size = tube.home.room, model.limits.half_width, anchor.point.size
    if not (usual < room).all():
        raise NoRoomError("no region holds the tube")
    allowed = np.minimum(_DEARER * usual + _NEGLIGIBLE * room, (usual + room) / 2)
    gain, metric = _braking_law(tube)
    reach = reach_of_miss(AllTimeBound(tube.errors), metric)

    def serves(radius: float, goal: Array | None = None) -> bool:
        return bool((tube.margins(radius * reach, goal) <= allowed).all())

    radius, core = _largest(serves, ((room - usual) / reach).min()), np.array(model.limits.box)
    for axis, side in itertools.product(axes, (0, 1)):
        step = (2 * side - 1) * np.eye(size)[axis]
        furthest = min(abs(core[side, axis] - anchor.point[axis]), 2 * half[axis])
        extent = _largest(lambda far: serves(radius / 2, anchor.point + far * step), furthest)  # noqa: B023
        if extent < furthest:
            core[side, axis] = anchor.point[axis] + step[axis] * (extent + radius * reach[axis])
    core = core.clip(*model.limits.box)
    return CourseDesign(anchor.point, gain, metric, core, np.array(radius), tube.home.widths)


def _largest(serves: Callable[[float], bool], most: float) -> float:
    """By bisection on a logarithmic scale, down to a thousandth of `most`."""
    if serves(most):
        return most
    low, high = 1e-3 * most, most
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if serves(middle) else (low, middle)
    return low


def _braking_law(tube: SteadyTube) -> tuple[Array, Array]:
    """A gain for the planner, and a metric that shrinks under the tube's own."""
    anchor, n, errors = tube.home.linearised, tube.home.anchor.model.n, tube.errors
    half, a, b = anchor.model.limits.half_width, anchor.a, anchor.b
    weights = (half / braking_room(anchor)) ** 2
    own = errors.feedback * anchor.state_scale / anchor.input_scale[:, None]
    closed, onto_points = a + b @ own, np.vstack([np.eye(n), own])
    # A miss counts by how far it takes each state and input, in the tube's own widths.
    sizes = np.maximum(tube.linear[: half.size] / half, 0.02 / np.sqrt(weights))
    sizes[np.setdiff1d(np.arange(half.size), anchor.model.dynamics.curved_axes)] *= 3
    cost = onto_points.T @ (onto_points / sizes[:, None] ** 2)
    square = scipy.linalg.solve_discrete_lyapunov(
        closed.T / max(spectral_radius(closed), 0.5) * 0.9, cost
    )
    metric = matrix_power(square, 0.5)
    reach = np.linalg.norm(onto_points @ np.linalg.inv(metric), axis=1).max()
    gain = lqr(a, b, weights[:n], weights[n:])[0]
    return anchor.feedback_in_units(gain), reach * metric / anchor.state_scale
