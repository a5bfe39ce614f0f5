"""A bound on the watched rows for all later time, from a zonotope of errors."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._choices.samples import column_sizes, row_tolerances, sampled_steps
from ..._choices.unknowns import UsualPush
from ..._native import Indices, Matrix, Record, Stack, Vector, WideMatrix, WideVector, native
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..intervals.expansion import around
from ..model import SLACK, Model
from ..plan import Plan
from .joint import AllTimeBound
from .zonotope import add_rows, half_width, larger


class Samples(NamedTuple):
    """One part of `LastingBounds`, with no columns for `u`."""

    rows: Indices
    responses: Array
    deviations: Array
    floors: Array


class LastingBounds(Record, Shared):
    """Follows each row's response at a few sampled steps, and interpolates between them.

    A row's bound `j` steps on is `sum |response[j] @ g| + noise[j]` over the generators `g`, which
    is convex in `(response[j], noise[j])`. Between two samples that pair is a convex combination
    of theirs plus a deviation, so the bound is at most the larger of the two plus the deviation
    times the zonotope's box. Any choice of samples is sound.

    Attributes:
        cells: Boxes that cover the parameters. A *part* is a region with one of them, and the
            margins are the largest of all cells that the parameters' enclosure meets.
        starts: The first sample of each part, and one past the last.
        rows: The watched row of each sample.
        responses: Each sample's, on the rows `d`, `u`, `e` and any steady pushes; and `deviations`
            likewise. Further deviations give what a unit of each varying push has added by then.
        floors: Each sample's noise, with its deviation.
        offsets: What each part's margins need beyond the errors, as for the action's cast.
        is_split: Whether the samples take `d - e` in the place of `d`.
    """

    cells: Stack
    is_fixed: Indices
    starts: Indices
    rows: Indices
    responses: Matrix
    deviations: Matrix
    floors: Vector
    amplifiers: Stack
    growths: Matrix
    offsets: Matrix
    is_split: bool

    def __init__(
        self,
        model: Model,
        regions: Sequence[Samples],
        amplifiers: Array,
        growths: Array,
        offsets: Array,
    ) -> None:
        rows, responses, deviations, self.floors = map(np.concatenate, zip(*regions, strict=True))
        self.starts, self.rows = np.cumsum([0, *(len(region.rows) for region in regions)]), rows
        inputs = [model.n] * model.m
        self.responses = np.insert(responses, inputs, 0.0, axis=1)
        self.deviations = np.insert(deviations, inputs, 0.0, axis=1)
        self.amplifiers, self.growths, self.offsets = amplifiers, growths, offsets
        self.cells, self.is_fixed = model.cells(np.ones(model.n)), model.is_fixed


def sampled(
    bounds: Sequence[AllTimeBound], usual_pushes: Sequence[UsualPush], cells: Array
) -> LastingBounds:
    """For parts with constant slopes. The pushes only guide the choice of samples."""
    samples = [_sample_rows(bound, push) for bound, push in zip(bounds, usual_pushes, strict=True)]
    amplifiers, growths, offsets = (
        np.array([getattr(b, name) for b in bounds]) for name in ("amplifier", "growth", "offsets")
    )
    lasting = LastingBounds(bounds[0].model, samples, amplifiers, growths, offsets)
    lasting.cells = cells
    return lasting


@native
def meets(bounds: LastingBounds, cell: int, centre: Vector, radius: Vector) -> bool:
    """Whether a box of states meets the cell's values of the parameters."""
    for i in range(len(radius) if len(bounds.cells) > 1 else 0):
        low, high = around(centre[i], radius[i])
        if bounds.is_fixed[i] and (
            high < bounds.cells[cell, 0, i] or bounds.cells[cell, 1, i] < low
        ):
            return False
    return True


@native
def widen_lasting(
    bounds: LastingBounds,
    cell: int,
    errors: WideMatrix,
    count: int,
    plan: Plan,
    carried: WideVector,
    box: Vector,
    peaks: Vector,
) -> None:
    """Make `plan.lasting` cover the zonotope `errors`. The last three are room to work in.

    But `box` holds the varying pushes, if there are any, after an entry for each row of `errors`.
    """
    part, n = plan.region * len(bounds.cells) + cell, len(plan.start)
    for i in range(len(errors)):
        box[i] = 0.0 if n <= i < len(plan.goal) else half_width(errors[i], count)
    _find_peaks(bounds, part, errors, count, carried, box, peaks)
    for row in range(len(plan.lasting)):
        margin = plan.level * bounds.growths[part, row]
        for i in range(len(peaks)):
            margin += bounds.amplifiers[part, row, i] * peaks[i]
        plan.lasting[row] = larger(plan.lasting[row], SLACK * margin + bounds.offsets[part, row])


@native
def _find_peaks(
    bounds: LastingBounds,
    part: int,
    errors: WideMatrix,
    count: int,
    carried: WideVector,
    box: Vector,
    peaks: Vector,
) -> None:
    for row in range(len(peaks)):
        peaks[row] = 0.0
    for sample in range(bounds.starts[part], bounds.starts[part + 1]):
        peak, ceiling, row = bounds.floors[sample], 0.0, bounds.rows[sample]
        for i in range(len(box)):
            peak += bounds.deviations[sample, i] * box[i]
        for i in range(len(errors)):
            ceiling += abs(bounds.responses[sample, i]) * box[i]
        # Most samples cannot raise the peak even when the zonotope is taken for its box.
        if not peak + ceiling <= peaks[row]:
            add_rows(carried, 0.0, 1.0, bounds.responses[sample], errors, 0, len(errors), count)
            peaks[row] = larger(peaks[row], peak + half_width(carried, count))


def _sample_rows(bound: AllTimeBound, push: UsualPush) -> Samples:
    """Each row's course over the steps has the columns `(response, steady, varying, noise)`."""
    noise, n = np.cumsum(bound.noise_steps, axis=0) - bound.noise_steps, bound.model.n
    pushes, signed = bound.pushes, 2 * n + bound.pushes.steady.shape[2]
    courses = np.dstack([bound.responses, pushes.steady, pushes.varying, noise])
    # This last sample, with the tails, covers every step after the responses.
    for_ever = np.column_stack([0 * bound.tail, courses[-1, :, 2 * n : -1], bound.noise_total])
    tails = np.column_stack([bound.tail, pushes.later, pushes.later, 0 * bound.noise_total])
    courses, steady = np.concatenate([courses, for_ever[None]]), bound.steady + bound.pushed(push)
    least = np.append(bound.model.process_box, bound.model.measurement_box)
    scale, found = column_sizes(steady, n, push, least), []
    tolerances = np.resize(row_tolerances(steady, n, bound.amplifier), len(steady))
    for row in range(len(steady)):
        for step, before, after in _samples(courses[:, row], scale, tolerances[row]):
            found.append((row, courses[step, row], np.maximum(before, after) + tails[row]))
    rows, samples, deviations = map(np.array, zip(*found, strict=True))
    deviations[:, signed:] += samples[:, signed:]
    deviations[:, 2 * n : signed] += deviations[:, signed:-1] @ pushes.crossing
    return Samples(rows, samples[:, :signed], deviations[:, :-1], deviations[:, -1])


def _samples(course: Array, scale: Array, tolerance: float) -> list[tuple[int, Array, Array]]:
    """Steps to sample, each with the deviations of the stretches before and after it."""
    last, none = len(course) - 1, 0 * scale

    def deviation(start: int, end: int) -> Array:
        return _deviation(course[start : end + 1], scale) if end > start + 1 else none

    chosen = sampled_steps(last, lambda *ends: float(deviation(*ends) @ scale), tolerance)
    steps = sorted({0, last, *(step for step in chosen if 0 < step < last)})
    between = list(itertools.starmap(deviation, itertools.pairwise(steps)))
    return list(zip(steps, [none, *between], [*between, none], strict=True))


def _deviation(stretch: Array, scale: Array) -> Array:
    """How far each entry strays from the line segment between the first row and the last."""
    offsets = stretch - stretch[0]
    chord = offsets[-1] * scale**2
    shares = np.clip(offsets @ chord / (offsets[-1] @ chord + 1e-300), 0, 1)
    return abs(offsets - np.outer(shares, offsets[-1])).max(axis=0)
