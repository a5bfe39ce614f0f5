"""Why no method can work: modes that cannot be seen or steered at the equilibrium."""

from typing import NamedTuple

import numpy as np

from ..._support.errors import NoRestError, UnseenError
from ..._support.validation import Array
from ..._trusted.limits import UNPROVED
from .anchor import Anchor


def require_detectable_and_stabilisable(anchor: Anchor) -> None:
    names = anchor.model.system.state_names
    hidden = _stuck_mode(anchor.a, anchor.c, names)
    if hidden is not None:
        raise UnseenError(
            f"the system is not detectable: {hidden} does not decay and never shows in the "
            "output. Measure one of these states."
        )
    stuck = _stuck_mode(anchor.a.T, anchor.b.T, names)
    if stuck is None:
        return
    limits, n = anchor.model.limits, anchor.model.n
    if all(limits.delays[k] >= UNPROVED for k in stuck.states):
        raise NoRestError(
            f"the system cannot be stabilised: {stuck} does not decay and no input reaches it. "
            "Add an input that acts on one of these states, or pass another equilibrium."
        )
    is_on_limit = limits.room(anchor.point)[n : anchor.point.size] < 1e-3 * anchor.input_scale
    if is_on_limit.any():
        raise NoRestError(
            f"the system cannot be held at rest: {stuck} does not decay, and it rests only with "
            f"{limits.names[n + int(is_on_limit.argmax())]} on its limit, from where that input "
            "can push one way alone. Widen input_bounds so that it can push both ways."
        )
    raise NoRestError(
        f"the system cannot be stabilised at rest: {stuck} does not decay. Inputs do move these "
        "states, but at the equilibrium no small change of them acts on that mode. Add an input "
        "that does, or pass another equilibrium."
    )


def undamped_states(anchor: Anchor) -> list[int]:
    """Those in a mode that does not decay, and that cannot be steered or seen."""
    names = anchor.model.system.state_names
    mode = _stuck_mode(anchor.a.T, anchor.b.T, names) or _stuck_mode(anchor.a, anchor.c, names)
    return [] if mode is None else mode.states


class _Mode(NamedTuple):
    states: list[int]
    description: str

    def __str__(self) -> str:
        return self.description


def _stuck_mode(a: Array, c: Array, names: tuple[str, ...]) -> _Mode | None:
    """The Hautus test, on the modes that do not decay."""
    rows = c / np.maximum(np.linalg.norm(c, axis=1, keepdims=True), 1e-12)
    eigenvalues = np.linalg.eigvals(a)
    # An integrator chain's eigenvalue 1 is computed poorly, so it is tested exactly too.
    for eigenvalue in [1.0, *eigenvalues[abs(eigenvalues) >= 1 - 1e-9]]:
        _, singular, right = np.linalg.svd(np.vstack([a - eigenvalue * np.eye(len(a)), rows]))
        if singular[-1] < 1e-9:
            weights = np.linalg.norm(right[singular < 1e-9], axis=0)
            states = np.flatnonzero(weights > 0.2 * weights.max()).tolist()
            listed, size = ", ".join(names[k] for k in states), np.real_if_close(eigenvalue)
            return _Mode(states, f"the mode in {listed} (eigenvalue {size:.4g})")
    return None
