"""Why no method can work: modes that cannot be seen or steered at the equilibrium."""

import numpy as np

from ..._support.errors import NoRestError, SynthesisError
from ..._support.validation import Array
from .anchor import Anchor


def require_detectable_and_stabilisable(anchor: Anchor) -> None:
    names = anchor.model.system.state_names
    hidden = _stuck_mode(anchor.a, anchor.c, names)
    if hidden is not None:
        raise SynthesisError(
            f"the system is not detectable: {hidden} does not decay and never shows in the "
            "output. Measure one of these states."
        )
    stuck = _stuck_mode(anchor.a.T, anchor.b.T, names)
    if stuck is not None and _stuck_mode(anchor.a.T, _secants(anchor).T, names) is None:
        raise NoRestError(
            f"no feedback could be proved: at the equilibrium {stuck} feels no small input, but "
            "only a large one. If that is a dead zone, write it as u - np.clip(u, -width, width), "
            "whose effect can be bounded; or pass an equilibrium outside it."
        )
    if stuck is not None:
        raise NoRestError(
            f"the system cannot be stabilised: {stuck} does not decay and no input reaches it. "
            "Add an input that acts on one of these states, or pass another equilibrium."
        )


def _secants(anchor: Anchor) -> Array:
    """`B` in half-widths, from the ends of each input's range."""
    model, moved = anchor.model, []
    for end in model.system.input_bounds:
        inputs = np.where(np.eye(model.m, dtype=bool), end, anchor.point[model.n :])
        moved.append([model.dynamics.value.at(anchor.point[: model.n], u) for u in inputs])
    return np.nan_to_num(np.subtract(moved[0], moved[1]).T / anchor.state_scale[:, None] / 2)


def _stuck_mode(a: Array, c: Array, names: tuple[str, ...]) -> str | None:
    """The Hautus test, on the modes that do not decay."""
    rows = c / np.maximum(np.linalg.norm(c, axis=1, keepdims=True), 1e-12)
    eigenvalues = np.linalg.eigvals(a)
    # An integrator chain's eigenvalue 1 is computed poorly, so it is tested exactly too.
    for eigenvalue in [1.0, *eigenvalues[abs(eigenvalues) >= 1 - 1e-9]]:
        _, singular, right = np.linalg.svd(np.vstack([a - eigenvalue * np.eye(len(a)), rows]))
        if singular[-1] < 1e-9:
            weights = np.linalg.norm(right[singular < 1e-9], axis=0)
            states = ", ".join(
                n for n, w in zip(names, weights, strict=True) if w > 0.2 * weights.max()
            )
            return f"the mode in {states} (eigenvalue {np.real_if_close(eigenvalue):.4g})"
    return None
