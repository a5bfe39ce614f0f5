"""The arrays of a design in each version of the certificate file, and completing an older one.

One of version 1 has a single equilibrium, at which all plans end. One of version 2 has regions, in
which they stop anywhere. One of version 3 may have a standstill or orbits instead, may promise the
limits `between_samples`, and may cut the parameters into `cell_counts`. From version 4 on, the
terminal gain and core only guide the planner, and a local design says how the model is expanded.
From version 5 on a standstill or orbits may say so too, and orbits may follow a `clock`. From
version 6 on, a local design may be made for forecasts that span only a `signal_share` of the range.
"""

from collections.abc import Mapping

import numpy as np

from .._model.lifting import Lifted
from .._support.errors import CertificateError
from .._support.validation import Array

MAX_REGIONS, MAX_STATIONS = 512, 4096
Shapes = dict[str, tuple[int, ...]]
_PER_REGION = (
    "equilibrium", "feedback_gain", "observer_gain",
    "terminal_gain", "terminal_metric", "terminal_core", "terminal_region",
)  # fmt: skip
# Up to these many states and inputs, plans and then endings can afford a further order.
_TINY, _SMALL = 3, 8
_SINCE_3 = {"between_samples", "cell_counts", "expanded", "standstill", "orbit_stations"}


def version_of(design: Mapping[str, Array]) -> int:
    if "signal_share" in design:
        return 6
    if "orders" in design and "equilibrium" not in design:
        return 5
    if "orders" in design:
        return 4
    return 3 if _SINCE_3 & set(design) else 2 if "terminal_core" in design else 1


def is_pinned(design: Mapping[str, Array]) -> bool:
    """Whether all plans end at one equilibrium."""
    return bool(design.get("pinned", "equilibrium" in design))


def shapes_of(system: Lifted, method: str, design: Mapping[str, Array]) -> Shapes:
    """The arrays that a design of this kind must have."""
    n, m, p = system.n_states, system.n_inputs, system.n_outputs
    optional: Shapes = {
        "between_samples": (),
        "expanded": (),
        "cell_counts": (n,),
        "signal_share": (),
    }
    shapes = {name: shape for name, shape in optional.items() if name in design}
    if "equilibrium" not in design and "orders" in design:
        shapes |= {"orders": (1,), "splits": (n + m,)}
    if method == "local" and "standstill" in design:
        return shapes | {"standstill": (n + m,)}
    if method == "local" and "orbit_stations" in design:
        cycles, period = (*design["orbit_stations"].shape, 0, 0)[:2]
        if not (cycles >= 1 and period >= 2 and cycles * period <= MAX_STATIONS):
            raise CertificateError(f"expected 2 to {MAX_STATIONS} stations, got {cycles * period}")
        if "clock" in design:
            shapes |= {"clock": (n,), "clock_renewal": (), "ignored": (n,)}
        return shapes | {
            "orbit_stations": (cycles, period, n + m),
            "orbit_widths": (n + m,),
            "orbit_stride": (),
            "orbit_tolerance": (n,),
            "feedback_gain": (cycles, period, m, n),
            "observer_gain": (cycles, period, n, p),
            "gain_weights": (2 * n + m + p,),
        }
    if method == "lyapunov":
        shapes |= {"feedback_metric": (n, n), "observer_metric": (n, n), "ioss_gain": (n, p)}
    sizes = (n + m,), (m, n), (n, p), (m, n), (n, n), (2, n + m), (2, n + m)
    each: Shapes = dict(zip(_PER_REGION, sizes, strict=True))
    if "terminal_core" not in design:
        return shapes | {name: shape for name, shape in each.items() if name != "terminal_core"}
    regions = len(np.atleast_1d(design["terminal_core"]))
    if not 1 <= regions <= (most := 1 if method == "lyapunov" else MAX_REGIONS):
        raise CertificateError(f"expected 1 to {most} regions, got {regions}")
    shapes |= {"ignored": (n,), "moving": (n,), "pinned": (), "gain_weights": (2 * n + m + p,)}
    shapes |= {"orders": (2,)} if "orders" in design else {}
    if method == "local" and "orders" in design:
        shapes |= {"cell_counts": (n,), "splits": (2, n + m), "remainder_frame": (n, n)}
        each = {k: v for k, v in each.items() if k != "terminal_region"}
        each["terminal_widths"] = (n + m,)
    return shapes | {name: (regions, *shape) for name, shape in each.items()}


def upgraded(method: str, design: Mapping[str, Array]) -> dict[str, Array]:
    """An older design keeps its equilibria, gains and metrics, and gets defaults for the rest."""
    design = dict(design)
    if "equilibrium" not in design or "orders" in design:
        return design
    if "terminal_core" not in design:
        design["terminal_core"] = design["terminal_region"]
        design = {k: array[None] if k in _PER_REGION else array for k, array in design.items()}
    if method != "local":
        return design
    (regions, size), n = design["equilibrium"].shape, design["terminal_metric"].shape[1]
    return (
        {"cell_counts": np.ones(n)}
        | design
        | {
            "orders": np.array([1.0 + (size <= _TINY), 2.0 + (size <= _SMALL)]),
            "splits": np.ones((2, size)),
            "remainder_frame": np.eye(n),
            "terminal_widths": np.zeros((regions, size)),
        }
    )
