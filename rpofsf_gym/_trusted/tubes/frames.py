"""The coordinates in which the remainders of the dynamics are bounded.

One nonlinear force moves several states together. A box in the states would let it move each on its
own. So `rows @ f` is expanded in the place of `f`, for any invertible `rows`, and a unit of each
remainder moves the states along one of the `directions`, the columns of the inverse.
"""

import casadi as ca
import numpy as np

from ..._model.graph import Graph
from ..._native import Indices, Matrix, Record, Vector, native
from ..._support.errors import CertificateError
from ..._support.symbolic import Shared, dense_function
from ..._support.validation import Array
from ..intervals.expansion import Expandable, Expansion
from ..intervals.subdivision import Subdivision
from ..model import SLACK, Model

# Within this, in half-widths, the inverse's rounding stays within an expansion's own allowance.
_WORST_STRETCH = 16.0


class Frame(Record, Shared):
    """Attributes:
    slanted: The directions that are not a state's own.
    dynamics: `rows @ f`, and `output` `h`, to the given order.
    splits: Into how many parts each entry of `(x, u)` is cut for an expansion.
    """

    rows: Matrix
    directions: Matrix
    slanted: Indices
    dynamics: Expandable
    output: Expandable

    def __init__(self, model: Model, rows: Array, order: int, splits: Array | None = None) -> None:
        self.splits = np.ones(model.n + model.m) if splits is None else splits
        half, is_mixed = model.limits.half_width[: model.n], rows != np.eye(model.n)
        scaled = rows * half / half[:, None]
        sizes = np.linalg.svd(scaled, compute_uv=False)
        if not 1 / _WORST_STRETCH < sizes.min() <= sizes.max() < _WORST_STRETCH:
            raise CertificateError("the frame of the remainders is singular, or too close to it")
        if (is_mixed | is_mixed.T)[model.is_assumed == 1].any():
            raise CertificateError("the frame of the remainders mixes in an assumed state")
        self.rows, self.order, self.slanted = rows, order, np.flatnonzero(is_mixed.any(axis=0))
        # Where `rows` has a column of the identity, so has its inverse.
        self.directions = np.eye(model.n)
        inverse = np.linalg.inv(scaled) * half[:, None] / half
        self.directions[:, self.slanted] = inverse[:, self.slanted]
        self.dynamics, self.output = model.dynamics.expandable, model.output.expandable
        if is_mixed.any() or order != model.order:
            point = ca.SX.sym("point", model.n + model.m)
            framed = ca.sparsify(ca.DM(rows)) @ model.dynamics.graph.expression(point)
            graph, domain = Graph(dense_function("dynamics", [point], [framed])), model.physical
            self.dynamics = Expandable(graph, order, domain)
            self.output = Expandable(model.output.graph, order, domain)

    def subdivisions(self) -> tuple[Subdivision, Subdivision]:
        """Room to expand both functions in. Neither is cut where it is affine."""

        def cut(function: Expandable) -> Subdivision:
            axes = np.arange(function.tape.n_inputs)
            return Subdivision(
                function, np.where(np.isin(axes, function.curved), self.splits[axes], 1)
            )

        return cut(self.dynamics), cut(self.output)


@native
def into_states(frame: Frame, expansion: Expansion, noise: Matrix, column: Vector) -> None:
    """Turn the value and slopes of `rows @ f` into those of `f`, and move each slanted remainder
    into one of the last columns of `noise`. `column` is room to work in."""
    slanted, slope, n = frame.slanted, expansion.slope, len(frame.rows)
    for j in range(slope.shape[1] if len(slanted) > 0 else 0):
        for i in range(n):
            column[i] = 0.0
            for k in range(n):
                column[i] += frame.directions[i, k] * slope[k, j]
        for i in range(n):
            slope[i, j] = column[i]
    for i in range(n if len(slanted) > 0 else 0):
        column[i] = 0.0
        for k in range(n):
            column[i] += frame.directions[i, k] * expansion.value[k]
    for i in range(n if len(slanted) > 0 else 0):
        expansion.value[i] = column[i]
    for place in range(len(slanted)):
        k, c = slanted[place], noise.shape[1] - len(slanted) + place
        for i in range(n):
            noise[i, c] = SLACK * frame.directions[i, k] * expansion.remainder[k]
        expansion.remainder[k] = 0.0
