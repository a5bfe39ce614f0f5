"""From what a search found to a proved tube.

A design is a few named arrays, as in the certificate file. One of version 1 has a single
equilibrium, at which all plans end. One of version 2 has regions, in which they stop anywhere.
One of version 3 may have a standstill or orbits instead. It may also promise the limits
`between_samples`, and cut the parameters into `cell_counts`, and have `expanded` regions.
One of version 4 has steady courses, and the `orders` of the expansions along plans and in endings.
"""

from collections.abc import Mapping

import numpy as np

from .._model.lifting import Lifted, lift
from .._model.system import System
from .._support.errors import CertificateError
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array
from .endings.equilibria import Equilibria, RegionDesign, unit_set
from .endings.orbits import Cycles
from .endings.standstill import Standstill
from .endings.steady import CourseDesign
from .estimation.observer import Observer, ObserverDesign
from .intervals.series import HIGHEST_ORDER
from .limits import NO_LIMIT
from .model import Model, is_squarable, model_of
from .tubes.frames import Frame
from .tubes.lyapunov import LyapunovTube
from .tubes.periodic import OrbitTube
from .tubes.reachable import ReachableTube
from .tubes.regional import RegionalTube
from .tubes.steady import SteadyTube
from .tubes.still import StillTube
from .tubes.tube import Tube

METHODS = ("reachable", "lyapunov", "local")
MAX_REGIONS, MAX_PARTS, MAX_STATIONS = 512, 4096, 4096
_PER_REGION = "equilibrium", "terminal_gain", "terminal_metric", "terminal_core", "terminal_region"
_PER_COURSE = *_PER_REGION[:4], "terminal_radius", "terminal_widths"
_GAINS = "feedback_gain", "observer_gain"


def version_of(design: Mapping[str, Array]) -> int:
    if "orders" in design:
        return 4
    if {"between_samples", "cell_counts", "expanded", "standstill", "orbit_stations"} & set(design):
        return 3
    return 2 if "terminal_core" in design else 1


def is_pinned(design: Mapping[str, Array]) -> bool:
    """Whether all plans end at one equilibrium."""
    return bool(design.get("pinned", "equilibrium" in design))


def _shapes(system: Lifted, method: str, design: Mapping[str, Array]) -> dict[str, tuple[int, ...]]:
    n, m, p = system.n_states, system.n_inputs, system.n_outputs
    if method == "local" and "standstill" in design:
        return {"standstill": (n + m,)}
    if method == "local" and "orbit_stations" in design:
        cycles, period = (*design["orbit_stations"].shape, 0, 0)[:2]
        if not (cycles >= 1 and period >= 2 and cycles * period <= MAX_STATIONS):
            raise CertificateError(f"expected 2 to {MAX_STATIONS} stations, got {cycles * period}")
        return {
            "orbit_stations": (cycles, period, n + m),
            "orbit_widths": (n + m,),
            "orbit_stride": (),
            "orbit_tolerance": (n,),
            "feedback_gain": (cycles, period, m, n),
            "observer_gain": (cycles, period, n, p),
            "gain_weights": (2 * n + m + p,),
        }
    regions = len(np.atleast_1d(design["terminal_core"])) if "terminal_core" in design else None
    if regions is not None and not 1 <= regions <= MAX_REGIONS:
        raise CertificateError(f"expected 1 to {MAX_REGIONS} regions, got {regions}")
    shapes: dict[str, tuple[int, ...]] = {
        "equilibrium": (n + m,),
        "feedback_gain": (m, n),
        "observer_gain": (n, p),
        "terminal_gain": (m, n),
        "terminal_metric": (n, n),
        "terminal_region": (2, n + m),
    }
    if method == "lyapunov":
        return shapes | {"feedback_metric": (n, n), "observer_metric": (n, n), "ioss_gain": (n, p)}
    if regions is None:
        return shapes
    shapes = {name: (regions, *shape) for name, shape in shapes.items()}
    flags = {"ignored": (n,), "moving": (n,), "pinned": (), "gain_weights": (2 * n + m + p,)}
    if method == "local" and "orders" in design:
        del shapes["terminal_region"]
        shapes |= {"terminal_radius": (regions,), "terminal_widths": (regions, n + m)}
        shapes |= {"orders": (2,), "remainder_frame": (n, n)}
    return shapes | {"terminal_core": (regions, 2, n + m)} | flags


def prove(system: System, method: str, design: Mapping[str, Array]) -> Tube:
    """Check `design` against `system` from scratch.

    Raises:
        CertificateError: The design does not fit the system, or a claim does not hold.
    """
    shapes = _shapes(lift(system), method, design)
    optional = {"between_samples": (), "expanded": (), "cell_counts": (lift(system).n_states,)}
    shapes |= {name: shape for name, shape in optional.items() if name in design}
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
            ignored = np.flatnonzero(design.get("ignored", ())).tolist()
            orders = design.get("orders", np.ones(2)).tolist()
            if not set(orders) <= set(range(1, HIGHEST_ORDER + 1)):
                raise CertificateError(f"orders: expected 1 to {HIGHEST_ORDER}, got {orders}")
            model = model_of(system, tuple(ignored), "between_samples" in design, int(orders[0]))
            if "standstill" in design:
                return StillTube(Standstill(model, design["standstill"]))
            if "orbit_stations" in design:
                return _orbit_tube(model, design)
            is_listed = "terminal_core" in design
            if "orders" in design:
                tube = _steady_tube(model, design)
            else:
                tube = _tube(model, method, design if is_listed else _as_one_region(model, design))
            require_room(tube)
            return tube
    except np.linalg.LinAlgError as error:
        raise CertificateError(f"the gains are degenerate: {error}") from error


def _orbit_tube(model: Model, design: Mapping[str, Array]) -> Tube:
    stations, widths, tolerance = (
        design[f"orbit_{k}"] for k in ("stations", "widths", "tolerance")
    )
    if not ((widths >= 0).all() and is_squarable(tolerance) and design["orbit_stride"] >= 1):
        raise CertificateError("expected the orbit's widths, tolerance and stride to be positive")
    stride = int(min(design["orbit_stride"].item(), MAX_STATIONS))
    gains = (design["feedback_gain"], design["observer_gain"])
    return OrbitTube(Cycles(model, stations, widths), stride, tolerance, *gains)


def _as_one_region(model: Model, design: Mapping[str, Array]) -> dict[str, Array]:
    """Version 1 proves the contraction on the box around the unit set."""
    point = design["equilibrium"]
    reach = unit_set(model, design["terminal_gain"], design["terminal_metric"])[1][: point.size]
    whole = {**design, "terminal_core": np.array([point - reach, point + reach])}
    listed = (*_PER_REGION, "feedback_gain", "observer_gain")
    return {name: array[None] if name in listed else array for name, array in whole.items()}


def _opened(model: Model, boxes: Array) -> Array:
    """JSON has no infinity, so a box stores a number past any limit at an open end."""
    boxes = np.where(abs(boxes) >= NO_LIMIT, np.copysign(np.inf, boxes), boxes)
    boxes[:, :, np.flatnonzero(model.is_assumed)] = [[-np.inf], [np.inf]]
    return boxes


def _steady_tube(model: Model, design: Mapping[str, Array]) -> Tube:
    arrays = {**design, "terminal_core": _opened(model, design["terminal_core"])}
    if not (design["terminal_widths"] >= 0).all():
        raise CertificateError("terminal_widths: expected numbers >= 0")
    designs = [
        CourseDesign(*each) for each in zip(*(arrays[name] for name in _PER_COURSE), strict=True)
    ]
    moving = np.flatnonzero(design["moving"]).tolist()
    frame = Frame(model, design["remainder_frame"], int(design["orders"][1]))
    return SteadyTube(model, frame, designs, moving, *(design[name] for name in _GAINS))


def _tube(model: Model, method: str, design: Mapping[str, Array]) -> Tube:
    opened = {name: _opened(model, design[name]) for name in ("terminal_core", "terminal_region")}
    if model.between_samples:
        # These bounds are computed, so their last digits may differ from when the file was made.
        opened["terminal_region"] = opened["terminal_region"].clip(*model.limits.box)
    parts = zip(*({**design, **opened}[name] for name in _PER_REGION), strict=True)
    moving = np.flatnonzero(design.get("moving", ())).tolist()
    ending = Equilibria(model, [RegionDesign(*part) for part in parts], moving)
    feedback, gain = design["feedback_gain"], design["observer_gain"]
    if method == "lyapunov":
        proposed = ObserverDesign(design["observer_metric"], gain[0], design["ioss_gain"])
        return LyapunovTube(
            ending, feedback[0], Observer(model, proposed), design["feedback_metric"]
        )
    if method == "reachable":
        return ReachableTube(ending, feedback, gain)
    counts = design.get("cell_counts", np.ones(model.n))
    if not ((counts >= 1).all() and counts.prod() * ending.regions <= MAX_PARTS):
        raise CertificateError(f"cell_counts: expected 1 to {MAX_PARTS} cells in all regions")
    return RegionalTube(ending, feedback, gain, counts, "expanded" in design)


class NoRoomError(CertificateError):
    """The steady tube does not fit between the equilibrium and a limit."""


def require_room(tube: Tube) -> None:
    """Safety does not need this, since the checker tests each ending. It explains a refusal."""
    ending, limits = tube.ending, tube.model.limits
    point, needed, size = ending.homes[0], tube.steady_margins[0], len(limits.half_width)
    room = limits.room(point)
    in_region = np.minimum(point - ending.boxes[0, 0], ending.boxes[0, 1] - point)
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
