"""The search for a local tube: its gains, and the goals around each home at which it closes."""

import contextlib
import itertools

import casadi as ca
import numpy as np

from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._trusted.design import NoRoomError
from ..._trusted.tubes.frames import Frame
from ..planning.misses import largest, tolerated
from .accuracy import final_frames, refinements
from .anchor import Anchor
from .atlas import cover, sampled_equilibria
from .regions import Design, Region, braking_room, design_of, region_at
from .steady_tubes import SPARE, Home, TrialTube, coarse_weights, cost_of, refined_weights

# Shares of the half-widths on which slopes are tried. A dead zone shows only on wide ones.
_FIRST_WIDTHS = 1e-6, 0.05, 0.25, 1.0
_KINKS = ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_IF_ELSE_ZERO
_PARTS_AT_A_KINK, _PASSES, _OTHER_HOMES = 8, 4, 16


def design_courses(tube: TrialTube, ladder: list[Frame], progress: Progress) -> Design:
    frames = final_frames(tube, ladder)
    tube = TrialTube(home := tube.home.changed(frames[1]), tube.weights)

    def build(near: Anchor) -> Region:
        return _region(TrialTube(home.changed(anchor=near), tube.weights))

    regions = cover(home.anchor, tube.margins(), build, progress)
    return design_of(home.anchor, regions) | {
        # A plan's own gains follow the tangents, which are the wrong slopes near a kink.
        "gain_weights": tube.weights * home.has_tangents,
        "orders": np.array([frame.order for frame in frames], float),
        "splits": np.array([frame.splits for frame in frames], float),
        "remainder_frame": home.frame.rows,
        "cell_counts": home.counts,
        "terminal_widths": np.tile(home.widths, (len(regions), 1)),
    }


def homes_at(anchor: Anchor) -> list[Home]:
    """With the tangents there, and then with any chords on wider boxes that differ from those."""
    model, homes, size = anchor.model, list[Home](), anchor.point.size
    frames, is_input = [Frame(model, np.eye(model.n), 2)], np.arange(size) >= model.n
    inputs, widened = [k for k in model.dynamics.curved_axes if k >= model.n][:2], [np.ones(size)]
    if inputs and any(node.operation in _KINKS for node in model.dynamics.graph.nodes):
        # Only the parts' mean slope shows what an input does past a dead zone of several kinks.
        splits = np.where(np.isin(np.arange(size), inputs), _PARTS_AT_A_KINK // len(inputs), 1.0)
        frames.append(Frame(model, np.eye(model.n), 2, splits))
        widened.append(np.where(is_input, 1.0, 0.02))
    for share, axes, frame in itertools.product(_FIRST_WIDTHS, widened, frames):
        with contextlib.suppress(CertificateError):
            home = Home(anchor, frame, share * axes * model.limits.half_width, np.ones(model.n))
            homes += [home] if not (homes and home.has_tangents) else []
    return homes


def narrowest_tube(anchor: Anchor) -> tuple[TrialTube, list[Frame]]:
    """At the anchor, with the frames that led to its own, the cheapest first.

    Its margins are infinite if no gains keep its remainders in check.
    """
    model, homes = anchor.model, homes_at(anchor)
    if not homes:
        raise CertificateError("the model may be undefined near its equilibrium")
    home, weights = min(
        ((home, coarse_weights(home)) for home in homes),
        key=lambda pair: cost_of(*pair) + 0.1 * np.log(pair[0].frame.splits.prod()),
    )
    tube, settings = TrialTube(home, weights), [(1, np.ones(anchor.point.size))] * home.has_tangents
    # The frame and the accuracy that matter are those for good gains, so all are chosen in turn.
    for _ in range(_PASSES):
        ladder = refinements(_turned(tube))
        settings += [(each.home.frame.order, each.home.frame.splits) for each in ladder]
        before, home = tube.cost(), ladder[-1].home
        tube = _on_its_own_widths(TrialTube(home, refined_weights(home, tube.weights)))
        if (tube.margins() < 1.3 * tube.linear).all():
            break
        tube = tube if np.isfinite(tube.margins()).all() else _at_a_calmer_home(tube)
        if tube.cost() > before - 0.05:
            break
    distinct = {(order, splits.tobytes()): (order, splits) for order, splits in settings}
    return tube, [Frame(model, home.frame.rows, *each) for each in distinct.values()]


def _at_a_calmer_home(tube: TrialTube) -> TrialTube:
    """The equilibrium furthest from the limits need not be where the model bends least."""
    anchor, options = tube.home.anchor, [tube]
    points = sampled_equilibria(anchor, tube.linear)
    for point in itertools.islice(points, 0 if anchor.is_pinned else _OTHER_HOMES):
        with contextlib.suppress(CertificateError):
            options.append(TrialTube(tube.home.changed(anchor=anchor.at(point)), tube.weights))
    best = min(options, key=TrialTube.cost)
    return best if best.cost() < tube.cost() - 0.1 else tube


def _turned(tube: TrialTube) -> TrialTube:
    """In the frame of its remainders, if that is better than the states' own."""
    home, model = tube.home, tube.home.anchor.model

    def framed(rows: np.ndarray) -> TrialTube:
        frame = Frame(model, rows, home.frame.order, home.frame.splits)
        return TrialTube(home.changed(frame), tube.weights)

    with contextlib.suppress(CertificateError):
        plain = framed(np.eye(model.n))
        turned = framed(plain.principal_frame())
        return turned if turned.cost() < plain.cost() - 0.02 else plain
    return tube


def _on_its_own_widths(tube: TrialTube) -> TrialTube:
    margins, home = tube.margins(), tube.home
    widths = SPARE * margins if np.isfinite(margins).all() else 1.5 * tube.linear
    with contextlib.suppress(CertificateError):
        own = TrialTube(home.changed(widths=home.reach(widths)), tube.weights)
        return own if own.cost() < tube.cost() + 0.01 else tube
    return tube


def _region(tube: TrialTube) -> Region:
    """With the furthest goals that leave the margins about as they are."""
    anchor, model, usual = tube.home.anchor, tube.home.anchor.model, tube.margins()
    room, half, size = tube.home.room, model.limits.half_width, anchor.point.size
    if not (usual < room).all():
        raise NoRoomError("no region holds the tube")
    allowed, core = tolerated(usual, room), np.array(model.limits.box)
    miss = (allowed - usual) / 2
    for axis, side in itertools.product(anchor.curved_axes, (0, 1)):
        step = (2 * side - 1) * np.eye(size)[axis]

        def serves(far: float, step: np.ndarray = step) -> bool:
            # Halfway too, as the model may repeat.
            return all(
                (tube.margins(miss, share * far * step) <= allowed).all() for share in (1, 0.4)
            )

        furthest = min(abs(core[side, axis] - anchor.point[axis]), 2 * half[axis])
        if (extent := largest(serves, furthest)) < furthest:
            core[side, axis] = anchor.point[axis] + step[axis] * extent
    # A miss counts by how far it takes each state and input, in the tube's own widths.
    sizes = np.maximum(tube.linear[:size], 0.02 * braking_room(tube.home.linearised))
    sizes[np.setdiff1d(np.arange(size), model.dynamics.curved_axes)] *= 3
    return region_at(tube.home.linearised, tube.gains, core, sizes)
