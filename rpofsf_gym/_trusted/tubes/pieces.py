"""Cutting the parameters' enclosure into pieces, for each of which a local tube is proved.

On the whole enclosure, what a parameter does to the errors would count as a remainder that may
change on every step, and the tube could diverge. So each piece gets a *middle course*: the plant
with the piece's middle value, without noise, under the backup law. Its tube lies around that.
"""

import math

import numpy as np

from ..._native import Indices, Matrix, Record, Vector, native
from ..._support.validation import Array
from ..intervals.expansion import Expansion, expand
from ..model import SLACK, Model
from ..plan import Estimate, Plan, copy, copy_rows


class Pieces(Record):
    """Attributes:
    widths: The widest piece of each state that never changes.
    counts: Into how many each is cut for the present plan, and `total` their product.
    point: The middle course's `(x, u)`, and `deviation` its observer's state.
    radius: The start's, around that course.
    readings: The plan's, for each step.
    gap: The plant's slopes less the observer's.
    """

    is_fixed: Indices
    widths: Vector
    counts: Indices
    total: int
    point: Vector
    deviation: Vector
    prediction: Vector
    radius: Vector
    readings: Matrix
    gap: Vector

    def __init__(self, model: Model, cells: Array, horizon: int) -> None:
        n, size, steps = model.n, model.n + model.m, horizon * (len(cells) > 1)
        self.widths = 1.001 * (cells[0, 1] - cells[0, 0])
        self.is_fixed, self.counts = np.ptp(cells[:, 0], axis=0) > 0, np.ones(n, int)
        self.point, self.deviation, self.gap = (np.zeros(size) for _ in range(3))
        self.prediction, self.radius = np.zeros(n), np.zeros(n)
        self.readings = np.zeros((steps, model.p))


@native
def cut_up(
    pieces: Pieces, estimate: Estimate, plan: Plan, dynamics: Expansion, output: Expansion
) -> None:
    """Count the pieces. With several, the observer gets the slopes along the plan itself."""
    pieces.total = 1
    for i in range(len(pieces.counts)):
        share = 2 * estimate.radius[i] / pieces.widths[i] if pieces.is_fixed[i] else 0.0
        pieces.counts[i] = math.ceil(share) if 1 < share < 1e4 else 1
        pieces.total *= pieces.counts[i]
    for k in range(plan.handover if pieces.total > 1 else 0):
        for i in range(len(dynamics.point)):
            dynamics.point[i], dynamics.reach[i] = plan.points[k, i], 0.0
        for i in range(len(output.point)):
            output.point[i], output.reach[i] = plan.points[k + 1, i], 0.0
        expand(dynamics)
        expand(output)
        copy_rows(dynamics.slope, plan.slopes[k], len(dynamics.slope))
        copy_rows(output.slope, plan.seen[k], len(output.slope))
        copy(output.value, pieces.readings[k])


@native
def start_piece(pieces: Pieces, estimate: Estimate, plan: Plan, piece: int) -> None:
    copy(plan.points[0], pieces.point)
    for i in range(len(pieces.deviation)):
        pieces.deviation[i] = 0.0
    for i in range(len(pieces.counts)):
        count, radius = pieces.counts[i], estimate.radius[i]
        if count > 1:
            pieces.point[i] += radius * ((2 * (piece % count) + 1) / count - 1)
            radius = SLACK * radius / count + 2.0**-48 * abs(pieces.point[i])
        pieces.radius[i], piece = radius, piece // count


@native
def steer(pieces: Pieces, plan: Plan, k: int) -> None:
    """Set the middle course's input."""
    n = len(pieces.radius)
    for j in range(n, len(pieces.point)):
        pieces.deviation[j] = 0.0
        for i in range(n if pieces.total > 1 else 0):
            pieces.deviation[j] += plan.feedback[k, j - n, i] * pieces.deviation[i]
        pieces.point[j] = plan.points[k, j] + pieces.deviation[j]


@native
def observe_middle(pieces: Pieces, plan: Plan, k: int, reading: Vector) -> None:
    """One step of the backup's observer on the middle course."""
    n = len(pieces.radius)
    for i in range(n):
        pieces.prediction[i] = 0.0
        for j in range(len(pieces.deviation)):
            pieces.prediction[i] += plan.slopes[k, i, j] * pieces.deviation[j]
    for i in range(n):
        pieces.deviation[i] = pieces.prediction[i]
    for j in range(len(reading)):
        innovation = reading[j] - pieces.readings[k, j]
        for i in range(n):
            innovation -= plan.seen[k, j, i] * pieces.prediction[i]
        for i in range(n):
            pieces.deviation[i] += plan.observer[k, i, j] * innovation


@native
def gap_between(pieces: Pieces, actual: Vector, believed: Vector) -> Vector:
    for i in range(len(actual)):
        pieces.gap[i] = actual[i] - believed[i]
    return pieces.gap
