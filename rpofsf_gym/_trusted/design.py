"""From what a search found to a proved tube."""

from collections.abc import Mapping

import numpy as np

from .._support.errors import CertificateError
from .._support.kernel import SYMBOLIC_LOCK
from .._support.validation import Array
from .estimation.observer import Observer, ObserverDesign
from .model import Model
from .terminal import TerminalDesign, TerminalSet
from .tubes.local import LocalTube
from .tubes.lyapunov import LyapunovTube
from .tubes.reachable import ReachableTube
from .tubes.tube import Tube

METHODS = ("reachable", "lyapunov", "local")


def design_shapes(model: Model, method: str) -> dict[str, tuple[int, ...]]:
    """The arrays that make up a design. The names are those of the certificate file."""
    n, m, p = model.n, model.m, model.p
    shapes = {
        "equilibrium": (n + m,),
        "feedback_gain": (m, n),
        "observer_gain": (n, p),
        "terminal_gain": (m, n),
        "terminal_metric": (n, n),
        "terminal_region": (2, n + m),
    }
    if method == "lyapunov":
        shapes |= {"feedback_metric": (n, n), "observer_metric": (n, n), "ioss_gain": (n, p)}
    return shapes


def prove(model: Model, method: str, design: Mapping[str, Array]) -> Tube:
    """Check `design` against `model` from scratch.

    Raises:
        CertificateError: The design does not fit the model, or a claim does not hold.
    """
    shapes = design_shapes(model, method)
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
            return _tube(model, method, design)
    except np.linalg.LinAlgError as error:
        raise CertificateError(f"the gains are degenerate: {error}") from error


def _tube(model: Model, method: str, design: Mapping[str, Array]) -> Tube:
    names = "equilibrium", "terminal_gain", "terminal_metric", "terminal_region"
    terminal = TerminalSet(model, TerminalDesign(*(design[name] for name in names)))
    feedback, gain = design["feedback_gain"], design["observer_gain"]
    if method == "lyapunov":
        observer = ObserverDesign(design["observer_metric"], gain, design["ioss_gain"])
        return LyapunovTube(
            model, terminal, feedback, Observer(model, observer), design["feedback_metric"]
        )
    return (ReachableTube if method == "reachable" else LocalTube)(model, terminal, feedback, gain)
