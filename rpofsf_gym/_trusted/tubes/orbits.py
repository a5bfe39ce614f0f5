"""The local tube of plans that end on an orbit: a cycle of stations, with periodic gains.

A vehicle at rest drifts sideways, and no linear law can stop it; one that turns or shuttles can be
steered over a period. The orbit may lie anywhere along the *free* states, which only add to
themselves. So it looks the same to every plan, and one budget serves them all: the remainders
within `widths` of the stations count as noise, and the tube must stay within those widths.
"""

from typing import NamedTuple

import numpy as np

from ..._model.structure import shift_response
from ..._native import Indices, entry, machine_code
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..ending import Ending
from ..model import SLACK, Model
from ..plan import Law, Plan
from .frames import Frame
from .lasting import Lasting, LastingBounds, Samples, find_margins, take_errors
from .local import Closure, LocalTube
from .responses import LinearErrors, Responses
from .zonotope import larger

# The half turns for which the rounding of a growing angle is proved.
HALF_TURNS, _HULL_EFFORT, _DECAYED = 512.0, 1 / 64, 0.005

# More than float64 loses of an angle, at any level that a plan may have.
_ROUNDED_TURNS = 1e-7


def free_states(model: Model) -> Indices:
    moved = [shift_response(model.dynamics.graph, i, by_whole_turns=False) for i in range(model.n)]
    is_own = (np.array(moved) == np.eye(model.n)).all(axis=1)
    return np.asarray(is_own & (model.is_angle == 0) & (model.is_assumed == 0))


class Cycle:
    """The model along one cycle of stations `(x, u)`, with the assumed states at their middle.

    It is expanded in the states' own coordinates, with each axis cut into its `splits`.

    Attributes:
        widths: Infinite where they do not matter. `reach` is zero there, or an assumed state's.
        steps: `[A, B]` at each station, and `seen` `C` at the next.
        turned: How far each angle has turned after each step, however the stations write it.
        pushes: What each step adds to `[f; h]`: the remainders, the assumed states, any gap to the
            next station, and rounding. Each level adds `growth`.
    """

    def __init__(
        self,
        model: Model,
        stations: Array,
        widths: Array,
        free: Indices | None = None,
        splits: Array | None = None,
    ) -> None:
        self.model, self.is_free, n = model, free_states(model) if free is None else free, model.n
        if model.output.bends[:, self.is_free].any():
            raise CertificateError("an orbit needs an output that is linear in the position")
        is_assumed, is_free = np.pad([model.is_assumed == 1, self.is_free], [(0, 0), (0, model.m)])
        self.stations = np.where(is_assumed, np.mean(model.domain, axis=0), stations)
        self.widths = np.where(is_free | is_assumed, np.inf, widths)
        self.reach = np.where(is_assumed, SLACK * model.limits.half_width, widths * ~is_free)
        # A rounded input swings further than the commanded one.
        reach = self.reach + np.pad(2 * model.carried, (len(widths) - len(model.carried), 0))
        is_own, unknown, found = 1 - model.is_assumed, reach[:n] * model.is_assumed, []
        turns = []
        dynamics, output = Frame(model, np.eye(n), model.order, splits).subdivisions()
        for point, following in zip(self.stations, np.roll(self.stations, -1, axis=0), strict=True):
            # The backup reads the station whole turns on, where rounding may put it across a jump.
            expected = model.output.value.at(following[:n])
            reread = output.at(following[:n], _ROUNDED_TURNS * model.is_angle)
            misexpected = reread.remainder + abs(reread.value - expected)
            step, reading = dynamics.at(point, reach), output.at(following[:n], reach[:n])
            gap = step.value - following[:n]
            gap -= 2 * np.pi * np.rint(gap / (2 * np.pi)) * model.is_angle
            missed = step.remainder + abs(gap) + is_own * (abs(step.slope[:, :n]) @ unknown)
            missed += abs(step.slope) @ model.cast_margins[: len(point)]
            turns.append((step.value - point[:n] - gap) * model.is_angle)
            misread = reading.remainder + abs(reading.slope) @ unknown
            misread += abs(reading.value - expected) + misexpected
            own = step.slope * np.outer(is_own, ~is_assumed)
            found.append((own, reading.slope * is_own, np.append(missed, misread)))
        self.steps, self.seen, pushes = map(np.array, zip(*found, strict=True))
        self.turned = np.cumsum(turns, axis=0)
        if not np.isfinite(pushes).all():
            raise CertificateError("the model may be undefined near the orbit")
        ends = [self.stations.min(axis=0) - self.widths, self.stations.max(axis=0) + self.widths]
        low, high = np.clip(ends, *model.limits.box)
        # Only its allowances for rounding are used. They hold wherever the orbit lies.
        hull = model.enclose((low, high), _HULL_EFFORT, hull_only=True, may_jump=True)
        self.pushes = pushes + np.append(hull.process_rounding, hull.measurement_rounding)
        self.growth = np.append(hull.process_growth, hull.measurement_growth)


class PeriodicBound:
    """Bounds on the constraint rows that hold for ever, from every `stride`-th station of a cycle;
    or, if an `end` is given, up to its step. It also has rows to watch there, for each station.

    Time is cut into stretches, each twice as long as the last, and the final one has no end.

    Attributes:
        peaks: The most that a unit of each entry of `(b, e)` adds to each row within each stretch.
        noises: What the noise has added by the end of each, and `growth` what a level ever adds.
        per_push: What a unit of each push adds, at each station.
        final: With `final_noise` and `final_growth`, the same for those rows at that step.
    """

    def __init__(
        self,
        cycle: Cycle,
        feedback: Array,
        observer: Array,
        stride: int,
        end: tuple[int, Array] | None = None,
    ) -> None:
        model, rows = cycle.model, len(cycle.model.limits.rows)
        law = Law(feedback, observer, cycle.steps, cycle.seen)
        errors = LinearErrors(model, law, cycle.steps, cycle.seen)
        errors.watch = errors.watch[:, :rows]
        if end is None:
            responses = Responses(errors, decayed=_DECAYED)
        else:
            last, errors.watch = end[0], np.hstack([errors.watch, end[1]])
            responses = Responses(errors, least=last + 1, last=last)
            if not responses.is_cut:
                raise CertificateError(f"the errors cannot be followed for {last} steps")
        units = np.dstack([errors.on_state, errors.on_reading])
        noise = responses.to(np.dstack([errors.noise, units * cycle.pushes[:, None]]))
        summed = noise.of(np.ones(noise.later.shape[1]))
        added = summed.added.max(axis=1)
        firsts = np.append(0, 2 ** np.arange(int(np.log2(len(added)))))
        peaks = np.maximum.reduceat(abs(responses.free[::stride]).max(axis=0), firsts)
        self.peaks = SLACK * np.array([*peaks, responses.tail])[:, :rows]
        noises = [*added[np.append(firsts[1:], len(added)) - 1], summed.total.max(axis=0)]
        self.noises = SLACK * np.array(noises)[:, :rows] + model.cast_margins
        per_push = noise.total[:, :, -units.shape[2] :] / cycle.pushes.mean(axis=0)
        per_level = (cycle.growth / cycle.pushes.min(axis=0)) * cycle.pushes.mean(axis=0)
        self.per_push = per_push[:, :rows]
        self.growth, self.final_growth = np.split(
            SLACK * (per_push @ per_level).max(axis=0), [rows]
        )
        self.final = SLACK * abs(responses.free[::stride, -1, rows:]).max(axis=0)
        self.final_noise = SLACK * added[-1, rows:]

    def reach(self, tolerance: Array) -> Array:
        """What missing the goal by a unit distance adds to each row."""
        return np.linalg.norm(self.peaks[:, :, : len(tolerance)] * tolerance, axis=2).max(axis=0)

    def samples(self) -> Samples:
        """Their one push is the plan's level."""
        stretches, rows, columns = self.peaks.shape
        peaks, growths = self.peaks.reshape(-1, columns), np.tile(self.growth, stretches)[:, None]
        indices = np.tile(np.arange(rows), stretches)
        return Samples(
            indices, np.zeros(len(indices)), self.noises.ravel(), 0 * peaks, peaks, growths
        )


class Orbits(NamedTuple):
    """What the search proposes.

    Attributes:
        stations: With an axis over the cycles, as have the gains, and one over the steps of each.
        stride: Every so many stations start a region.
        tolerance: The unit of each state in the distance by which a plan misses its goal.
    """

    stations: Array
    widths: Array
    stride: int
    tolerance: Array
    feedback: Array
    observer: Array
    splits: Array | None = None


class OrbitTube(LocalTube):
    """`free` may hold back some of the free states."""

    def __init__(self, model: Model, orbits: Orbits, free: Indices | None = None) -> None:
        cycles = [Cycle(model, k, orbits.widths, free, orbits.splits) for k in orbits.stations]
        n = model.n
        self.stations = stations = np.array([cycle.stations for cycle in cycles])
        steps, seen = np.array([c.steps for c in cycles]), np.array([c.seen for c in cycles])
        parts = orbits.feedback, orbits.observer, steps, seen
        law = Law(*(part.reshape(-1, *part.shape[2:]) for part in parts))
        period = stations.shape[1]
        cycle, phase = np.mgrid[: len(cycles), : period : orbits.stride].reshape(2, -1)
        self.cycle_of_region = cycle
        homes = np.hstack([stations[cycle, phase, :n], stations.mean(axis=1)[cycle, n:]])
        metrics = np.tile(np.diag(1 / orbits.tolerance), (len(homes), 1, 1))
        ending = Ending(model, homes, law, metrics)
        ending.stations, ending.period = np.concatenate(stations), period
        ending.entries = cycle * period + phase
        ending.is_free = np.pad(cycles[0].is_free, (0, model.m))
        further = np.full(len(ending.widest) - len(orbits.widths), np.inf)
        ending.widest = np.minimum(ending.widest, np.append(cycles[0].widths, further))
        turned = abs(np.array([each.turned for each in cycles]))
        turn = turned[:, -1].max() / period
        is_turning = turn * period > np.pi
        ending.pace = is_turning * turn / (np.pi * HALF_TURNS)
        ending.headroom = HALF_TURNS * is_turning
        super().__init__(ending, Frame(model, np.eye(n), model.order, orbits.splits))

        self.bounds = self._bound_errors(cycles, orbits)
        # A clock's renewal may enter any cycle, so its box holds them all.
        visited = np.array([ending.stations] * len(cycles)) if ending.clock >= 0 else stations
        middles = visited.min(axis=1) / 2 + visited.max(axis=1) / 2
        extents = abs((visited - middles[:, None]) @ model.limits.rows.T).max(axis=1)
        ending.centres, ending.extents = middles[cycle] - ending.homes, SLACK * extents[cycle]
        ending.headroom += max(2 * (extents[:, :n] * model.per_level).max(), turned.max() / np.pi)
        tolerance = orbits.tolerance * (1 - model.is_assumed)
        reaches = np.array([bound.reach(tolerance) for bound in self.bounds])
        self._allow_for_misses(reaches[cycle], 0 * reaches[cycle])
        self._lasting = LastingBounds([bound.samples() for bound in self.bounds])
        self.steady_margins = np.array([bound.noises.max(axis=0) for bound in self.bounds])[cycle]
        self.course_margins, self.constants = self.steady_margins[0], {}

    def _bound_errors(self, cycles: list[Cycle], orbits: Orbits) -> list[PeriodicBound]:
        parts = zip(cycles, orbits.feedback, orbits.observer, strict=True)
        return [PeriodicBound(*each, orbits.stride) for each in parts]

    def closure(self, columns: int) -> Closure:
        return _FixedBudget(self.ending, self._lasting, columns)


class _FixedBudget(Closure):
    ending: Ending
    lasting: Lasting

    def __init__(self, ending: Ending, bounds: LastingBounds, columns: int) -> None:
        super().__init__(ending.model, columns, machine_code(_close))
        self.ending, self.lasting = ending, Lasting(bounds, len(ending.widest), columns)


@entry
def _close(budget: _FixedBudget, plan: Plan) -> bool:
    lasting, cycle = (
        budget.lasting,
        budget.ending.entries[plan.course.region] // budget.ending.period,
    )
    lasting.pushes[0] = plan.level
    take_errors(lasting, cycle, budget.errors, budget.count)
    find_margins(lasting, budget.errors, budget.count, plan.course.steps)
    for row in range(len(plan.lasting)):
        plan.lasting[row] = larger(plan.lasting[row], lasting.margins[row])
    return True
