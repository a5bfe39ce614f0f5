"""A bound on the watched rows for all later time, from a zonotope of errors."""

import numpy as np
from numpy.typing import NDArray

from ..._support.validation import Array
from .joint import AllTimeBound

# What interpolating between sampled steps may add to a steady tube, as a share of it.
_LOSS = 0.04
# Products with more multiplications make BLAS start threads, which would only slow them.
_SERIAL_PRODUCT = 250_000


class LastingBound:
    """Follows each row's response at a few sampled steps, and interpolates between them.

    A row's bound `j` steps on is `sum |response[j] @ g| + noise[j]` over the generators `g`, which
    is convex in `(response[j], noise[j])`. Between two samples that pair is a convex combination
    of theirs plus a deviation, so the bound is at most the larger of the two plus the deviation
    times the zonotope's box. Any choice of samples is sound.
    """

    def __init__(self, bound: AllTimeBound, error_rows: NDArray[np.intp]) -> None:
        """`error_rows` are the watched rows that hold `(d, e)`."""
        noise = np.cumsum(bound.noise_steps, axis=0) - bound.noise_steps
        courses = np.concatenate([bound.responses, noise[:, :, None]], axis=2)
        # This last sample, with the tail, covers every step after the responses.
        for_ever = np.column_stack([np.zeros_like(bound.tail), bound.noise_total])
        courses = np.concatenate([courses, for_ever[None]])
        samples: list[Array] = []
        deviations, starts = [], []
        scale, n = np.append(bound.steady[error_rows], 1.0), len(error_rows) // 2
        # The rows of `e` reach the margins only through the remainders, and may be much coarser.
        reach = (bound.amplifier[:-n] * bound.steady / bound.steady[:-n, None]).max(axis=0)
        for row, tolerance in enumerate(_LOSS * bound.steady / np.clip(n * reach, 0.05, 1)):
            starts.append(len(samples))
            course = courses[:, row]
            for step, before, after in _samples(course, scale, tolerance):
                samples.append(course[step])
                deviations.append(np.maximum(before, after) + np.append(bound.tail[row], 0.0))
        from_watched = np.eye(len(bound.steady))[error_rows]
        self._responses = np.array(samples)[:, :-1] @ from_watched
        self._deviations = np.array(deviations)[:, :-1] @ from_watched
        self._floor = np.array(samples)[:, -1] + np.array(deviations)[:, -1]
        self._starts, self._amplifier = np.array(starts), bound.amplifier

    def __call__(self, generators: Array, box: Array) -> Array:
        """`generators` are rows of watched quantities, and `box` the sum of their magnitudes."""
        ones = np.ones(len(generators))
        peaks = self._floor + self._deviations.dot(box)
        batch = max(_SERIAL_PRODUCT // generators.size, 16)
        for start in range(0, len(peaks), batch):
            carried = self._responses[start : start + batch].dot(generators.T)
            peaks[start : start + batch] += np.abs(carried, carried).dot(ones)
        return self._amplifier.dot(np.maximum.reduceat(peaks, self._starts))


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
