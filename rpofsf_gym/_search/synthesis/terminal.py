"""The search for a large terminal ellipsoid around one equilibrium."""

import numpy as np

from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..._trusted.endings.equilibria import RegionDesign, prove_contraction, unit_set
from ..riccati import lqr
from .anchor import Anchor
from .linear import matrix_power, spectral_radius

# The share of the room along curved axes, and the share of the gain's decay that is asked for.
_ATTEMPTS = (
    *((share, 0.3) for share in (1.0, 0.6, 0.35, 0.2)),
    *((share, haste) for share in (0.6, 0.1, 0.02, 0.001) for haste in (0.6, 0.1)),
)


def steering_gain(anchor: Anchor) -> Array:
    """The LQR gain, in half-widths, that weighs each state and input by its room."""
    limits, n = anchor.model.limits, anchor.model.n
    size = anchor.point.size
    weights = (limits.half_width / anchor.whole_room[:size]) ** 2
    return lqr(anchor.a, anchor.b, weights[:n], weights[n:])[0]


def find_terminal(anchor: Anchor, margins: Array, tube_gain: Array) -> RegionDesign:
    """Shrink the ellipsoid along the model's curved axes until it is proved invariant."""
    model = anchor.model
    failure = CertificateError("no terminal set was found that the model keeps invariant")
    for gain in (
        steering_gain(anchor),
        tube_gain * anchor.state_scale / anchor.input_scale[:, None],
    ):
        for share, haste in _ATTEMPTS:
            room = np.maximum(anchor.room - margins, 0.05 * anchor.room)
            room[model.planned_axes(model.dynamics.curved_axes)] *= share
            metric = _largest_ellipsoid(anchor, gain, room, haste)
            if metric is None:
                continue
            for tightening in (1.0, 1.3):
                law, point = (anchor.feedback_in_units(gain), tightening * metric), anchor.point
                try:
                    reach = unit_set(model, *law)[1][: point.size]
                    design = RegionDesign(
                        point, *law, np.array([point - reach, point + reach]), anchor.region
                    )
                    prove_contraction(model, design)
                except CertificateError as error:
                    failure = error
                else:
                    return design
    raise failure


def _largest_ellipsoid(anchor: Anchor, gain: Array, room: Array, haste: float) -> Array | None:
    # cvxpy takes a second to import, and plans that stop anywhere do not need it.
    import cvxpy as cp

    from .lmis import extreme_slopes, solved

    model, n, size = anchor.model, anchor.model.n, anchor.point.size
    half = model.limits.half_width
    rate = 1 - haste * (1 - spectral_radius(anchor.a + anchor.b @ gain))
    try:
        slopes = model.enclose(
            (anchor.point - room[:size], anchor.point + room[:size]), 0.125
        ).dynamics
    except CertificateError:
        return None
    # States are measured in their room here, which keeps the answer near the identity.
    unit = room[:n]
    onto_points = np.vstack([np.eye(n), gain]) * half[:, None] * (unit / half[:n])
    rows = model.limits.rows @ onto_points / room[:, None]
    zoom = np.linalg.norm(rows, 2) ** -1
    shape = cp.Variable((n, n), symmetric=True)
    constraints = [cp.sum(cp.multiply(zoom * rows @ shape, zoom * rows), axis=1) <= 1]
    for slope in extreme_slopes(slopes, unit, half, most=12 if n <= 8 else 6):
        closed = slope / half @ onto_points
        decrease = (rate**2 * shape - closed @ shape @ closed.T) / (1 - rate**2)
        constraints.append((decrease + decrease.T) / 2 >> 0)
    if not solved(cp.Problem(cp.Maximize(cp.log_det(shape)), constraints)):
        return None
    found = np.asarray(shape.value)
    if np.linalg.eigvalsh(found)[0] < 1e-6:
        return None
    metric = matrix_power(found, -0.5)
    reach = np.linalg.norm(rows @ np.linalg.inv(metric), axis=1).max()
    return np.asarray(1.001 * reach * metric / unit)
