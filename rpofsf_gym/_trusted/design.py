"""From what a search found to a proved tube.

A design is a few named arrays, as in the certificate file. It ends in a standstill, on orbits, or
at the equilibria of some regions. That of an older file is first completed by `upgraded`.
"""

from collections.abc import Mapping

import numpy as np

from .._model.lifting import lift
from .._model.system import NO_LIMIT, System
from .._support.errors import CertificateError
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array
from .estimation.observer import Observer, ObserverDesign
from .formats import shapes_of, upgraded
from .intervals.series import HIGHEST_ORDER
from .model import Model, is_squarable, model_of
from .tubes.clocks import ClockTube
from .tubes.frames import Frame
from .tubes.lyapunov import LyapunovTube
from .tubes.orbits import Orbits, OrbitTube
from .tubes.reachable import ReachableTube
from .tubes.standstill import StillTube
from .tubes.steady import SteadyDesign, SteadyTube
from .tubes.tube import Tube

METHODS = ("reachable", "lyapunov", "local")
MAX_PARTS = 4096


def prove(system: System, method: str, design: Mapping[str, Array]) -> Tube:
    """Check `design` against `system` from scratch.

    Raises:
        CertificateError: The design does not fit the system, or a claim does not hold.
    """
    shapes = shapes_of(lift(system), method, design)
    if set(design) != set(shapes):
        raise CertificateError(f"expected the arrays {sorted(shapes)}, got {sorted(design)}")
    for name, shape in shapes.items():
        if design[name].shape != shape:
            raise CertificateError(
                f"{name}: expected shape {shape} for this system, got {design[name].shape}"
            )
        if not (abs(design[name]) < 1e100).all():
            raise CertificateError(f"{name}: expected finite numbers, got {design[name]}")
    try:
        with SYMBOLIC_LOCK, np.errstate(all="ignore"):
            return _tube(system, method, upgraded(method, design))
    except np.linalg.LinAlgError as error:
        raise CertificateError(f"the gains are degenerate: {error}") from error


def _tube(system: System, method: str, design: Mapping[str, Array]) -> Tube:
    ignored, moving = (np.flatnonzero(design.get(k, ())).tolist() for k in ("ignored", "moving"))
    orders = design.get("orders", np.ones(2)).tolist()
    if not set(orders) <= set(range(1, HIGHEST_ORDER + 1)):
        raise CertificateError(f"orders: expected 1 to {HIGHEST_ORDER}, got {orders}")
    share = float(design.get("signal_share", 1.0))
    if not (share == 1 or (0 < share < 1 and method == "local")):
        raise CertificateError(
            f'signal_share: expected 0 to 1, with the method "local", got {share}'
        )
    model = model_of(system, tuple(ignored), "between_samples" in design, int(orders[0]), share)
    if "standstill" in design:
        return StillTube(model, design["standstill"], _splits(design))
    gains = design["feedback_gain"], design["observer_gain"]
    if "orbit_stations" in design:
        return _orbit_tube(model, design, gains)
    homes, metrics = design["equilibrium"], design["terminal_metric"]
    if method == "lyapunov":
        proposed = ObserverDesign(design["observer_metric"], gains[1][0], design["ioss_gain"])
        observer = Observer(model, proposed)
        tube: Tube = LyapunovTube(homes[0], gains[0][0], observer, design["feedback_metric"])
    elif method == "reachable":
        tube = ReachableTube(model, homes, metrics, _regions(model, design), moving, gains)
    else:
        tube = _steady_tube(model, design, moving)
    require_room(tube)
    return tube


def _orbit_tube(model: Model, design: Mapping[str, Array], gains: tuple[Array, Array]) -> Tube:
    stations, widths, tolerance = (
        design[f"orbit_{k}"] for k in ("stations", "widths", "tolerance")
    )
    if not ((widths >= 0).all() and is_squarable(tolerance) and design["orbit_stride"] >= 1):
        raise CertificateError("expected the orbit's widths, tolerance and stride to be positive")
    stride = int(min(design["orbit_stride"].item(), stations.shape[1]))
    orbits = Orbits(stations, widths, stride, tolerance, *gains, _splits(design))
    if "clock" not in design:
        return OrbitTube(model, orbits)
    return ClockTube(model, orbits, int(design["clock"].argmax()), int(design["clock_renewal"]))


def opened(model: Model, boxes: Array) -> Array:
    """JSON has no infinity, so a box stores a number past any limit at an open end."""
    boxes = np.where(abs(boxes) >= NO_LIMIT, np.copysign(np.inf, boxes), boxes)
    boxes[:, :, np.flatnonzero(model.is_assumed)] = [[-np.inf], [np.inf]]
    return boxes


def _regions(model: Model, design: Mapping[str, Array]) -> Array:
    boxes = opened(model, design["terminal_region"]).clip(*model.limits.box)
    if not (boxes[:, 0] < boxes[:, 1]).all():
        raise CertificateError("the terminal region is not a box inside the bounds")
    return np.asarray(boxes)


def _splits(design: Mapping[str, Array]) -> Array | None:
    return _cuts("splits", design["splits"]) if "splits" in design else None


def _cuts(name: str, cuts: Array) -> Array:
    if not ((cuts >= 1).all() and (cuts.prod(axis=-1) <= MAX_PARTS).all()):
        raise CertificateError(f"{name}: expected 1 to {MAX_PARTS} parts in all")
    return np.floor(cuts)


def _steady_tube(model: Model, design: Mapping[str, Array], moving: list[int]) -> Tube:
    counts, splits, widths = design["cell_counts"], design["splits"], design["terminal_widths"]
    counts, splits = (
        _cuts("cell_counts", np.append(counts, len(widths)))[:-1],
        _cuts("splits", splits),
    )
    if not (widths >= 0).all():
        raise CertificateError("terminal_widths: expected numbers >= 0")
    along_plans, in_endings = (
        Frame(model, design["remainder_frame"], int(order), cuts)
        for order, cuts in zip(design["orders"], splits, strict=True)
    )
    names = "equilibrium", "feedback_gain", "observer_gain", "terminal_metric", "terminal_widths"
    arrays = SteadyDesign(*(design[name] for name in names))
    return SteadyTube(model, arrays, moving, (along_plans, in_endings), counts)


class NoRoomError(CertificateError):
    """The steady tube does not fit between the equilibrium and a limit."""


def require_room(tube: Tube) -> None:
    """Safety does not need this, since the checker tests each ending. It explains a refusal."""
    ending, limits = tube.ending, tube.model.limits
    point, needed, size = ending.homes[0], tube.steady_margins[0], len(limits.half_width)
    room = limits.room(point)
    in_region = np.minimum(point - ending.boxes[0, 0], ending.boxes[0, 1] - point)
    if not np.isfinite(needed).all():
        raise NoRoomError("the model is too nonlinear within the margins that its noise needs")
    if not (needed < room).all():
        row = int(np.argmax(np.where(room > 0, needed / room, np.inf)))
        raise NoRoomError(
            f"the tube overflows the limit on {limits.names[row]}: it needs {needed[row]:.4g} "
            f"where the equilibrium leaves {room[row]:.4g}, {needed[row] / room[row]:.3g} times as "
            "much"
        )
    if not (needed[:size] < in_region).all():
        row = int(np.argmax(needed[:size] / in_region))
        raise NoRoomError(
            f"the tube overflows the region in which the model is linear enough: in "
            f"{limits.names[row]} it needs {needed[row]:.4g}, and that region has "
            f"{in_region[row]:.4g}, so it is {needed[row] / in_region[row]:.3g} times as much"
        )
    if not (limits.excess(point, point) < 0).all():
        raise CertificateError("the constraints do not hold at the equilibrium")
