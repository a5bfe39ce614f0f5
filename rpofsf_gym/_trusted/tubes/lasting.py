"""A bound on the constraint rows for all later steps, from a zonotope of errors."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._choices.samples import sampled_steps
from ..._native import Indices, Matrix, Record, Vector, WideMatrix, WideVector, native
from ..._native.lanes import wide
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..model import SLACK
from .zonotope import combine, half_width, larger


class Samples(NamedTuple):
    """Bounds of which the largest for a row holds at every step. Each is

        floor + sum over the generators g of |response @ g| + deviation @ box + push @ pushes

    with `box` the zonotope's half-widths, and `pushes` bounds on what may be added in each step.
    A sample is not needed for the steps before its entry of `firsts`.
    """

    rows: Indices
    firsts: Array
    floors: Array
    responses: Array
    deviations: Array
    pushes: Array


class LastingBounds(Record, Shared):
    """The `Samples` of several parts. `starts` has the first of each, and one past the last."""

    starts: Indices
    rows: Indices
    firsts: Vector
    floors: Vector
    responses: Matrix
    deviations: Matrix
    pushes: Matrix

    def __init__(self, parts: Sequence[Samples]) -> None:
        for name, arrays in zip(Samples._fields, zip(*parts, strict=True), strict=True):
            setattr(self, name, np.concatenate(arrays))
        self.starts = np.cumsum([0, *(len(part.rows) for part in parts)])


class Lasting(Record):
    """One filter's use of such bounds.

    Attributes:
        pushes: The caller sets these, and `find_margins` the `margins`.
        spreads: What the zonotope adds to each sample of the part; -1 until that is needed.
    """

    bounds: LastingBounds
    part: int
    pushes: Vector
    margins: Vector
    box: Vector
    spreads: Vector
    row: WideVector
    transient = ("row",)

    def __init__(self, bounds: LastingBounds, rows: int, columns: int) -> None:
        self.bounds, self.margins, self.row = bounds, np.zeros(rows), wide(columns)
        self.box, self.pushes = (np.zeros(a.shape[1]) for a in (bounds.responses, bounds.pushes))
        self.spreads = np.zeros(np.diff(bounds.starts).max())


@native
def take_errors(lasting: Lasting, part: int, errors: WideMatrix, count: int) -> None:
    lasting.part = part
    for i in range(len(errors)):
        lasting.box[i] = half_width(errors[i], count)
    for sample in range(len(lasting.spreads)):
        lasting.spreads[sample] = -1.0


@native
def find_margins(lasting: Lasting, errors: WideMatrix, count: int, steps: float) -> None:
    """For the errors last taken and the present `pushes`, up to this many steps on."""
    bounds, margins, first = lasting.bounds, lasting.margins, lasting.bounds.starts[lasting.part]
    for row in range(len(margins)):
        margins[row] = 0.0
    for sample in range(first, bounds.starts[lasting.part + 1]):
        if bounds.firsts[sample] > steps:
            continue
        peak, ceiling, row = bounds.floors[sample], 0.0, bounds.rows[sample]
        for i in range(len(lasting.pushes)):
            peak += bounds.pushes[sample, i] * lasting.pushes[i]
        for i in range(len(errors)):
            peak += bounds.deviations[sample, i] * lasting.box[i]
            ceiling += abs(bounds.responses[sample, i]) * lasting.box[i]
        # Most samples cannot raise the margin even when the zonotope is taken for its box.
        if not SLACK * (peak + ceiling) <= margins[row]:
            if lasting.spreads[sample - first] < 0:
                combine(lasting.row, False, 1.0, bounds.responses[sample], 0, errors, count)
                lasting.spreads[sample - first] = half_width(lasting.row, count)
            margins[row] = larger(margins[row], SLACK * (peak + lasting.spreads[sample - first]))


def sampled(
    courses: Array, tails: Array, signed: int, sizes: Array, tolerances: Array, parts: int = 1
) -> Samples:
    """Follow each row at a few steps, and interpolate between them.

    `courses[k, row]` holds the response after `k` steps in its first `signed` columns, then what a
    unit of each push has added, and last the floor. `tails[row]` bounds how far later steps differ
    from the last. The bound is convex in these numbers. Between two samples they are a convex
    combination of the samples' plus a deviation, so any choice of samples is sound. The usual
    `sizes` of the columns, and the `tolerances` of the rows, only guide that choice. Time is cut
    into at least so many `parts`, so that a short remainder of an episode pays for no more.
    """
    found = [
        (row, first, courses[step, row], np.maximum(before, after) + tails[row])
        for row in range(courses.shape[1])
        for first, step, before, after in _samples(courses[:, row], sizes, tolerances[row], parts)
    ]
    rows, firsts, samples, deviations = map(np.array, zip(*found, strict=True))
    added = (samples + deviations)[:, signed:]
    responses, deviations = samples[:, :signed], deviations[:, :signed]
    return Samples(rows, firsts, added[:, -1], responses, deviations, added[:, :-1])


def _samples(
    course: Array, scale: Array, tolerance: float, parts: int
) -> list[tuple[int, int, Array, Array]]:
    """For each sample: the first step that needs it, its own, and the deviations of the stretches
    before and after it."""
    last, none = len(course) - 1, 0 * scale

    def deviation(start: int, end: int) -> Array:
        return _deviation(course[start : end + 1], scale) if end > start + 1 else none

    chosen = sampled_steps(last, lambda *ends: float(deviation(*ends) @ scale), tolerance)
    chosen += [last * part // parts for part in range(parts)]
    steps = sorted({0, last, *(step for step in chosen if 0 < step < last)})
    between = list(itertools.starmap(deviation, itertools.pairwise(steps)))
    firsts = [0, *(step + 1 for step in steps[:-1])]
    return list(zip(firsts, steps, [none, *between], [*between, none], strict=True))


def _deviation(stretch: Array, scale: Array) -> Array:
    """How far each entry strays from the line segment between the first row and the last."""
    offsets = stretch - stretch[0]
    chord = offsets[-1] * scale**2
    shares = np.clip(offsets @ chord / (offsets[-1] @ chord + 1e-300), 0, 1)
    return abs(offsets - np.outer(shares, offsets[-1])).max(axis=0)
