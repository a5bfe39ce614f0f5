"""The local tube of plans that end on an orbit: `joint`, with each station's slopes and gains.

With `T_j` the step from station `j`, what entered `k` steps before station `j` is seen through
`watch_j T_(j-1) ... T_(j-k)`. Each sum over `k` is taken for every `j`, and the largest serves for
all. The remainders are part of the noise, so no loop closes over them.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..endings.orbits import Cycles, Orbits
from ..model import SLACK, Enclosed, Model
from ..plan import Plan, Transition
from .joint import JointErrors
from .lasting import LastingBounds, Samples
from .local import LocalTube

_LONGEST_RESPONSE, _DECAYED = 2**11, 0.02


def station_errors(
    model: Model, parts: Sequence[Enclosed], feedback: Array, observer: Array
) -> list[JointErrors]:
    return [
        JointErrors(model, part, law, gain, part)
        for part, law, gain in zip(parts, feedback, observer, strict=True)
    ]


class PeriodicBound:
    """Bounds on one cycle's constraint rows that hold for ever, from any of its entries.

    Time is cut into stretches, each twice as long as the last, and the final one has no end.

    Attributes:
        peaks: The most that a unit of the observer's state `d - e`, and then of its error `e`, adds
            to each row within each stretch.
        noises: What the noise has added by the end of each, and `growth` what a level ever adds.
        per_floor: About what a unit of each remainder adds at each station. It guides the search.
    """

    def __init__(self, errors: Sequence[JointErrors], stride: int) -> None:
        def stacked(name: str) -> Array:
            return np.array([getattr(each, name) for each in errors])

        n, period, scale = errors[0].model.n, len(errors), errors[0].scale
        steps, watch = stacked("transition"), stacked("watch")[:, :-n]
        # Row `i` follows what arrives at station `i`: the noise and the floor, and then a level.
        entry, floors = stacked("entry"), stacked("floor")[:, None]
        noise = np.roll(np.dstack([stacked("noise"), entry * floors]), 1, axis=0)
        growth = np.roll(entry * stacked("growth")[:, None], 1, axis=0)
        passed, split = np.tile(np.eye(2 * n), (period, 1, 1)), np.eye(2 * n) + np.eye(2 * n, k=n)
        total = np.zeros((*watch.shape[:2], noise.shape[2]))
        summed = np.zeros_like(watch)
        peak = np.zeros(watch.shape[1:])
        peaks, noises = list[Array](), list[Array]()
        for k in itertools.count():
            if k % period == 0:
                power = abs(passed).max(axis=0) * scale / scale[:, None]
                size = abs(np.linalg.eigvals(power)).max() if power.max() < 1e12 else np.inf
                if size <= _DECAYED or (size < 0.9 and k >= _LONGEST_RESPONSE):
                    break
                if k >= _LONGEST_RESPONSE or (size > 1e3 and k > 2 * period + 100):
                    raise CertificateError("the feedback and the observer do not make errors decay")
            now = (np.arange(period) + k) % period
            seen = watch[now] @ passed
            peak = np.maximum(peak, abs(seen[::stride] @ split).max(axis=0))
            if k & (k + 1) == 0:
                peaks = [*peaks, peak]
                noises = [*noises, total.sum(axis=2).max(axis=0)]
                peak = 0 * peak
            total[now] += abs(seen @ noise)
            summed[now] += abs(seen)
            passed = steps[now] @ passed

        # After whole periods the same responses follow, times powers of what has been passed.
        later = SLACK * abs(np.linalg.solve(np.eye(2 * n) - power, power)) * scale[:, None] / scale
        total += summed @ later @ abs(noise).max(axis=0)
        highest = np.max([*peaks, peak], axis=0) @ split
        self.peaks = SLACK * np.array([*peaks, np.maximum(peak, highest @ later @ split)])
        self.noises = SLACK * np.array([*noises, total.sum(axis=2).max(axis=0)])
        self.per_floor = total[:, :, -floors.shape[2] :] / floors.mean(axis=0)
        self.growth = (summed + summed @ later).max(axis=0) @ abs(growth).sum(axis=2).max(axis=0)

    def reach(self, tolerance: Array) -> Array:
        """What missing the entry by a unit distance adds to each row."""
        return np.linalg.norm(self.peaks[:, :, : len(tolerance)] * tolerance, axis=2).max(axis=0)

    def samples(self) -> Samples:
        stretches, rows, columns = self.peaks.shape
        peaks = self.peaks.reshape(-1, columns)
        return Samples(np.tile(np.arange(rows), stretches), 0 * peaks, peaks, self.noises.ravel())


class OrbitTube(LocalTube):
    ending: Orbits

    def __init__(
        self, cycles: Cycles, stride: int, tolerance: Array, feedback: Array, observer: Array
    ) -> None:
        model, n = cycles.model, cycles.model.n
        if model.is_discrete:
            raise CertificateError("an orbit needs continuous actions")
        self.errors = [
            station_errors(model, cycles.enclose(cycle), *gains)
            for cycle, gains in enumerate(zip(feedback, observer, strict=True))
        ]
        self.bounds = [PeriodicBound(errors, stride) for errors in self.errors]
        reaches = np.array(
            [bound.reach(tolerance * (1 - model.is_assumed)) for bound in self.bounds]
        )
        ending = Orbits(cycles, stride, tolerance, reaches)
        cycle, phase = np.transpose(ending.places)
        super().__init__(ending, feedback[cycle, phase], observer[cycle, phase])
        bounds = [self.bounds[c] for c in cycle]
        rows, offsets = len(model.limits.rows), np.tile(model.cast_margins, (len(bounds), 1))
        unchanged = np.tile(np.eye(rows, rows + n), (len(bounds), 1, 1))
        growths = np.array([b.growth for b in bounds])
        self.lasting = LastingBounds(
            model, [b.samples() for b in bounds], unchanged, growths, offsets
        )
        self.lasting.is_split = True
        self.steady_margins = np.array([bound.noises[-1] for bound in bounds]) + offsets
        self.course_margins, self.constants = self.steady_margins[0], {}

    def _errors_at(self, plan: Plan, step: int) -> JointErrors:
        cycle, station = self.ending.place(plan, step - plan.steps)
        return self.errors[cycle][station]

    def feedback(self, plan: Plan, step: int) -> Array:
        return plan.feedback[step] if step < plan.steps else self._errors_at(plan, step).feedback

    def observe_later(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        return self._errors_at(plan, step).observe(points, deviation, transition, plan.shift)
