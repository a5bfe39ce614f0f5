"""A bound on the watched rows for all later time, from a zonotope of errors."""

from collections.abc import Sequence

import numpy as np

from ..._native import Indices, Matrix, Record, Stack, Vector, native
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..model import SLACK
from ..plan import Plan
from .joint import AllTimeBound
from .zonotope import add_rows, half_width

# What interpolating between sampled steps may add to a steady tube, as a share of it.
_LOSS = 0.04


class LastingBounds(Record, Shared):
    """Follows each row's response at a few sampled steps, and interpolates between them.

    A row's bound `j` steps on is `sum |response[j] @ g| + noise[j]` over the generators `g`, which
    is convex in `(response[j], noise[j])`. Between two samples that pair is a convex combination
    of theirs plus a deviation, so the bound is at most the larger of the two plus the deviation
    times the zonotope's box. Any choice of samples is sound.

    Attributes:
        starts: The first sample of each region, and one past the last.
        rows: The watched row of each sample.
        responses: Each sample's, on the rows `d`, `u` and `e`; and `deviations` likewise.
        floors: Each sample's noise, with its deviation.
    """

    starts: Indices
    rows: Indices
    responses: Matrix
    deviations: Matrix
    floors: Vector
    amplifiers: Stack
    growths: Matrix
    cast_margins: Vector

    def __init__(self, bounds: Sequence[AllTimeBound]) -> None:
        model, regions = bounds[0].model, [_sample_rows(bound) for bound in bounds]
        rows, samples, deviations = (np.concatenate(part) for part in zip(*regions, strict=True))
        self.starts, self.rows = np.cumsum([0, *(len(region[0]) for region in regions)]), rows
        inputs = [model.n] * model.m
        self.responses = np.insert(samples[:, :-1], inputs, 0.0, axis=1)
        self.deviations = np.insert(deviations[:, :-1], inputs, 0.0, axis=1)
        self.floors = samples[:, -1] + deviations[:, -1]
        self.amplifiers = np.array([bound.amplifier for bound in bounds])
        self.growths = np.array([bound.growth for bound in bounds])
        self.cast_margins = model.cast_margins


@native
def bound_lasting(
    bounds: LastingBounds,
    errors: Matrix,
    count: int,
    plan: Plan,
    carried: Vector,
    box: Vector,
    peaks: Vector,
) -> None:
    """Set `plan.lasting` from the zonotope `errors`. The last three are room to work in."""
    region, n = plan.region, len(plan.start)
    for i in range(len(box)):
        box[i] = 0.0 if n <= i < len(plan.goal) else half_width(errors[i], count)
    for row in range(len(peaks)):
        peaks[row] = 0.0
    for sample in range(bounds.starts[region], bounds.starts[region + 1]):
        peak, ceiling, row = bounds.floors[sample], 0.0, bounds.rows[sample]
        for i in range(len(box)):
            peak += bounds.deviations[sample, i] * box[i]
            ceiling += abs(bounds.responses[sample, i]) * box[i]
        # Most samples cannot raise the peak even when the zonotope is taken for its box.
        if not peak + ceiling <= peaks[row]:
            add_rows(carried, 0.0, 1.0, bounds.responses[sample], errors, 0, len(box), count)
            peak += half_width(carried, count)
            peaks[row] = peaks[row] if peak <= peaks[row] or np.isnan(peaks[row]) else peak
    for row in range(len(plan.lasting)):
        margin = plan.level * bounds.growths[region, row]
        for i in range(len(peaks)):
            margin += bounds.amplifiers[region, row, i] * peaks[i]
        plan.lasting[row] = SLACK * margin + bounds.cast_margins[row]


def _sample_rows(bound: AllTimeBound) -> tuple[Array, Array, Array]:
    """Each sample's row, its `(response, noise)`, and its deviation."""
    noise, n = np.cumsum(bound.noise_steps, axis=0) - bound.noise_steps, bound.model.n
    courses = np.concatenate([bound.responses, noise[:, :, None]], axis=2)
    # This last sample, with the tail, covers every step after the responses.
    for_ever = np.column_stack([np.zeros_like(bound.tail), bound.noise_total])
    courses = np.concatenate([courses, for_ever[None]])
    scale, found = np.concatenate([bound.steady[:n], bound.steady[-n:], [1.0]]), []
    # The rows of `e` reach the margins only through the remainders, and may be much coarser.
    reach = (bound.amplifier[:-n] * bound.steady / bound.steady[:-n, None]).max(axis=0)
    for row, tolerance in enumerate(_LOSS * bound.steady / np.clip(n * reach, 0.05, 1)):
        course, tail = courses[:, row], np.append(bound.tail[row], 0.0)
        for step, before, after in _samples(course, scale, tolerance):
            found.append((row, course[step], np.maximum(before, after) + tail))
    rows, samples, deviations = map(np.array, zip(*found, strict=True))
    return rows, samples, deviations


def _samples(course: Array, scale: Array, tolerance: float) -> list[tuple[int, Array, Array]]:
    """Steps to sample, each with the deviations of the stretches before and after it."""
    steps, deviations, last = [0], [0 * scale], len(course) - 1
    while steps[-1] < last:
        start = steps[-1]
        end, deviation = start + 1, 0 * scale
        while end < last:
            further = min(end + 1 + (end - start) // 4, last)
            wider = _deviation(course[start : further + 1], scale)
            if not wider @ scale <= tolerance:
                break
            end, deviation = further, wider
        steps.append(end)
        deviations.append(deviation)
    return list(zip(steps, deviations, [*deviations[1:], 0 * scale], strict=True))


def _deviation(stretch: Array, scale: Array) -> Array:
    """How far each entry strays from the line segment between the first row and the last."""
    offsets = stretch - stretch[0]
    chord = offsets[-1] * scale**2
    shares = np.clip(offsets @ chord / (offsets[-1] @ chord + 1e-300), 0, 1)
    return abs(offsets - np.outer(shares, offsets[-1])).max(axis=0)
