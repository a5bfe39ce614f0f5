"""Cutting the parameters' enclosure into pieces, for each of which a local tube is proved.

On the whole enclosure, what a parameter does to the errors would count as a remainder that may
change on every step, and the tube could diverge.
"""

import math

import numpy as np

from ..._native import Indices, Record, Vector, native
from ..._support.validation import Array
from ..model import SLACK, Model
from ..plan import Estimate
from .errors import Errors, add_generators


class Pieces(Record):
    """Attributes:
    widths: The widest piece of each state; infinite for one that is not cut.
    counts: Into how many each is cut for the present plan.
    """

    widths: Vector
    counts: Indices

    def __init__(self, model: Model, cell_counts: Array) -> None:
        widths = 1.001 * np.ptp(model.domain, axis=0)[: model.n] / cell_counts
        self.widths = np.where((cell_counts >= 2) & (model.is_fixed == 1), widths, np.inf)
        self.counts = np.ones(model.n, int)


@native
def count_pieces(pieces: Pieces, estimate: Estimate) -> int:
    total = 1
    for i in range(len(pieces.counts)):
        share = 2 * estimate.radius[i] / pieces.widths[i]
        pieces.counts[i] = math.ceil(share) if 1 < share < 1e4 else 1
        total *= pieces.counts[i]
    return total


@native
def start_piece(pieces: Pieces, estimate: Estimate, piece: int, errors: Errors) -> None:
    """The state is in one piece of the estimate's box, and the observer starts on the plan."""
    errors.count = 0
    add_generators(errors, 1 + len(pieces.counts))
    for i in range(len(pieces.counts)):
        count, radius = pieces.counts[i], estimate.radius[i]
        errors.state[i, 0] = radius * ((2 * (piece % count) + 1) / count - 1)
        errors.state[i, 1 + i] = SLACK * radius / count if count > 1 else radius
        piece //= count
