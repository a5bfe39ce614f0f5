"""A bound on the norm of `exact + left @ D @ right`, for all `|D| <= radii`.

Adding the norm of that second term would waste the room in the directions that decay fast. Instead,
take unit vectors `y` and `z`, a column `l` of `left` and a row `r` of `right`. For any `t > 0`,

    D_ij (y' l) (r' z)  <=  radii_ij (t (y' l)^2 + (r' z)^2 / t) / 2

Sum those squares into `y' P y` and `z' Q z`. The norm is then at most the largest eigenvalue of
`[[P, exact], [exact', Q]]`. Each entry has its own `t`, and any choice of them is sound.
"""

import numpy as np
from numpy.typing import NDArray

from ..._support.validation import Array

_ROUNDS, _CELLS_TRIED, _SHARPNESS = 12, 4, 60.0


def norm_by_direction(exact: Array, radii: Array, left: Array, right: Array) -> float:
    """The largest over all cells, for which `exact` and `radii` have a first axis."""

    def joined(balances: Array, cells: NDArray[np.intp] | slice) -> Array:
        p = (left * (radii[cells] * balances).sum(axis=2)[:, None]) @ left.T
        q = (right.T * (radii[cells] / balances).sum(axis=1)[:, None]) @ right
        return np.block([[p, exact[cells]], [exact[cells].swapaxes(1, 2), q]])

    def balanced(ys: Array, zs: Array) -> Array:
        """The `t` that suit vectors with these second moments."""
        seen, moved = ((left.T @ ys) * left.T).sum(axis=1), ((right @ zs) * right).sum(axis=1)
        return np.sqrt((abs(moved) + 1e-100) / (abs(seen) + 1e-100)[:, None])

    rows, every = len(left), slice(None)
    moments = np.eye(rows + right.shape[1]) / (rows + right.shape[1])
    best = balances = balanced(moments[:rows, :rows], moments[rows:, rows:])
    peaks = np.linalg.eigvalsh(joined(best, every))[:, -1]
    worst, least = np.argsort(peaks)[-_CELLS_TRIED:], peaks.max()
    for _ in range(_ROUNDS):
        values, vectors = np.linalg.eigh(joined(balances, worst))
        best, least = (balances, values.max()) if values.max() < least else (best, least)
        weights = np.exp(_SHARPNESS * (values / (values.max() + 1e-300) - 1))
        leading = np.einsum("cik,ck,cjk->ij", vectors, weights / weights.sum(), vectors)
        moments = 0.6 * moments + 0.4 * leading
        balances = balanced(moments[:rows, :rows], moments[rows:, rows:])
    return float(min(peaks.max(), np.linalg.eigvalsh(joined(best, every))[:, -1].max()))
