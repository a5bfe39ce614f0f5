"""Points at which to compare a graph with its function: all over a box, and beside each kink."""

import casadi as ca
import numpy as np

from ..._support.errors import CertificateError
from ..._support.symbolic import dense_function
from ..._support.validation import Array, Box
from ..graph import Graph, rebuild

_ON_DIFFERENCE = ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX
_ON_LAST_ARGUMENT = ca.OP_FABS, ca.OP_SIGN, ca.OP_COPYSIGN
# A kink is bracketed to 2**-14 of the way between two points, which rounding cannot blur.
_BISECTIONS = 14
_FURTHEST = 1e4


def spread_points(usual: Box, bounds: Box, start: Box, count: int) -> Array:
    """Rows in turn inside `usual`, on its faces, at its corners, near `start`, and far out."""
    rng, shape = np.random.default_rng(0), (-(-count // 6), len(usual[0]))
    middle, half = usual[0] / 2 + usual[1] / 2, usual[1] / 2 - usual[0] / 2

    def offsets(reach: float | Array) -> Array:
        return np.asarray(reach * rng.uniform(-1, 1, shape))

    # The middle of a symmetric box is where most plants have their kinks, and their rest.
    small = half * 10 ** rng.uniform(-3, 0, shape)
    far = half * np.where(np.less(bounds, usual)[0] | np.greater(bounds, usual)[1], _FURTHEST, 1)
    kinds = [
        middle + offsets(half),
        middle + offsets(1.5 * half).clip(-half, half),
        middle + half * np.sign(offsets(1.0)),
        rng.uniform(*start, shape) + offsets(small),
        middle + offsets(small),
        middle + offsets(half * (far / (half + 1e-300) + 1e-300) ** rng.random(shape)),
    ]
    return np.stack(kinds, axis=1).reshape(-1, shape[1]).clip(*bounds)[:count]


def beside_kinks(function: ca.Function, points: Array, most: int) -> Array:
    """Pairs of points on either side of where an operation switches, for up to `most` switches."""
    try:
        switches = _switches(Graph(function), most)
    except CertificateError:
        return points[:0]  # It has no graph, and nothing will be proved on it.
    if switches.nnz_out() == 0:
        return points[:0]
    values, rng = switches(points.T).full(), np.random.default_rng(0)
    flipping = np.flatnonzero((values > 0).any(axis=1) & (values < 0).any(axis=1))
    if not flipping.size:
        return points[:0]
    above, below = (
        points[(sign * values[flipping] > 0).dot(np.diag(1 + rng.random(len(points)))).argmax(1)]
        for sign in (1, -1)
    )
    halfway = []
    for _ in range(_BISECTIONS):
        halfway.append(middles := above / 2 + below / 2)
        is_above = switches(middles.T).full()[flipping, np.arange(len(flipping))][:, None] > 0
        above, below = np.where(is_above, middles, above), np.where(is_above, below, middles)
    return np.vstack([above, below, halfway[2]])


def _switches(graph: Graph, most: int) -> ca.Function:
    """`point -> ` a number for each switch, whose sign is its position."""
    point, values, found = ca.SX.sym("point", graph.n_inputs), list[ca.SX](), list[ca.SX]()
    kinds = _ON_DIFFERENCE + _ON_LAST_ARGUMENT
    last = max((k for k, node in enumerate(graph.nodes) if node.operation in kinds), default=-1)
    for node in graph.nodes[: last + 1]:
        values.append(rebuild(node, values, point))
        if node.operation in _ON_DIFFERENCE:
            found.append(values[node.arguments[0]] - values[node.arguments[1]])
        elif node.operation in _ON_LAST_ARGUMENT:
            found.append(values[node.arguments[-1]])
    chosen = np.random.default_rng(0).permutation(len(found))[:most]
    return dense_function("switches", [point], [ca.vertcat(*(found[k] for k in chosen))])
