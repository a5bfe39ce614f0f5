"""Ending on an orbit: a closed course of *stations*, which periodic gains track for ever.

A vehicle at rest drifts sideways, and no linear law can stop it; one that turns or shuttles can be
steered over a period. The orbit may lie anywhere along the *free* states, which only add to
themselves. A plan joins it at an entry, and whatever it misses that by starts the tube as an error.
The tube must stay within `widths` of the stations, on which the model is expanded.
"""

import math

import numpy as np

from ..._model.structure import shift_response
from ..._native import Indices, Vector, entry, machine_code
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..intervals.expansion import Expansion, expand
from ..limits import UNPROVED, Limits, limits_hold
from ..model import SLACK, Enclosed, Model
from ..plan import Plan
from .ending import Ending, Workspace

# The half turns for which the rounding of a growing angle is proved.
_HALF_TURNS, _HULL_EFFORT = 512.0, 1 / 64


def free_states(model: Model) -> Indices:
    moved = [shift_response(model.dynamics.graph, i, by_whole_turns=False) for i in range(model.n)]
    is_own = (np.array(moved) == np.eye(model.n)).all(axis=1)
    return np.asarray(is_own & (model.is_angle == 0) & (model.is_assumed == 0))


class Cycles:
    """Stations `(x, u)`, with an axis over the cycles and one over the steps of each.

    Attributes:
        widths: Infinite where they do not matter.
    """

    def __init__(self, model: Model, stations: Array, widths: Array) -> None:
        self.model, self.is_free, inputs = model, free_states(model), [False] * model.m
        if model.output.bends[:, self.is_free].any():
            raise CertificateError("an orbit needs an output that is linear in the position")
        is_assumed, is_free = (
            np.append(mask == 1, inputs) for mask in (model.is_assumed, self.is_free)
        )
        self.stations = np.where(is_assumed, np.mean(model.domain, axis=0), stations)
        self.widths = np.where(is_free | is_assumed, np.inf, widths)
        self._reach = np.where(is_assumed, SLACK * model.limits.half_width, widths * ~is_free)
        low = self.stations.min(axis=(0, 1)) - self.widths
        high = self.stations.max(axis=(0, 1)) + self.widths
        low, high = np.clip([low, high], *model.limits.box)
        # Only its allowances for rounding are used. They hold wherever the orbit lies.
        self._hull = model.enclose((low, high), _HULL_EFFORT, hull_only=True)

    def enclose(self, cycle: int) -> list[Enclosed]:
        """For the step from each station: its own slopes, and those of the next one's output.

        The remainders within `widths`, the assumed states and any gap to the next station all
        count as noise.
        """
        model, n, hull, stations = self.model, self.model.n, self._hull, self.stations[cycle]
        step, reading = Expansion(model.dynamics.expandable), Expansion(model.output.expandable)
        step.reach[:], reading.reach[:], parts = self._reach, self._reach[:n], []
        is_own, unknown = 1 - model.is_assumed, self._reach[:n] * model.is_assumed
        for step.point[:], reading.point[:] in zip(
            stations, np.roll(stations[:, :n], -1, axis=0), strict=True
        ):
            if not (machine_code(expand)(step) and machine_code(expand)(reading)):
                raise CertificateError("the model may be undefined near the orbit")
            gap = step.value - reading.point
            gap -= 2 * np.pi * np.rint(gap / (2 * np.pi)) * model.is_angle
            missed = step.remainder + abs(gap) + is_own * (abs(step.slope[:, :n]) @ unknown)
            misread = reading.remainder + abs(reading.slope) @ unknown
            parts.append(
                model.with_slopes(hull, step.slope, reading.slope, np.append(missed, misread))
            )
        return parts


class Orbits(Ending):
    """Each entry is a region.

    Args:
        stride: Every so many stations there is an entry.
        tolerance: The unit of each state in the distance by which a plan misses its entry.
        reaches: For each cycle, what a unit of that distance adds to each row, ever after.
    """

    is_free: Indices
    widths: Vector
    limits: Limits

    def __init__(self, cycles: Cycles, stride: int, tolerance: Array, reaches: Array) -> None:
        model, stations, n = cycles.model, cycles.stations, cycles.model.n
        self.stations, self.is_free, size = stations, cycles.is_free, stations.shape[2]
        self.places = [
            (c, j) for c in range(len(stations)) for j in range(0, stations.shape[1], stride)
        ]
        cycle, phase = np.transpose(self.places)
        super().__init__(
            model, np.hstack([stations[cycle, phase, :n], stations.mean(axis=1)[cycle, n:]])
        )
        middles = stations.min(axis=1) / 2 + stations.max(axis=1) / 2
        extents = abs((stations - middles[:, None]) @ model.limits.rows.T).max(axis=1)
        self.centres, self.extents = middles[cycle] - self.homes, SLACK * extents[cycle]
        self.metrics = np.tile(np.diag(1 / tolerance), (self.regions, 1, 1))
        self.reaches = reaches[cycle] + 1e-12 * model.limits.scale
        self.widths = np.minimum(cycles.widths, model.limits.widest[:size])
        self.limits = model.limits.for_any_margin()
        low, high = (
            model.limits.box - self.centres[:, None] + [[1], [-1]] * self.extents[:, None, :size]
        ).swapaxes(0, 1)
        self.boxes = self.cores = np.stack(
            [
                np.maximum(low, self.homes - cycles.widths),
                np.minimum(high, self.homes + cycles.widths),
            ],
            axis=1,
        )
        self._turn = abs(np.diff(stations[:, :, :n], axis=1).mean(axis=1) * model.is_angle).max()
        self._turn *= abs(self._turn * stations.shape[1]) > np.pi
        self.headroom = 2 * (extents[:, :n] * model.per_level).max() + _HALF_TURNS * (
            self._turn > 0
        )
        self.holds = machine_code(_holds)

    @property
    def description(self) -> str:
        return f"on an orbit of {self.stations.shape[1]} steps"

    def place(self, plan: Plan, later: int) -> tuple[int, int]:
        """The cycle and the station, `later` steps past the plan."""
        cycle, phase = self.places[plan.region]
        return cycle, (phase + later) % self.stations.shape[1]

    def next_point(self, plan: Plan, point: Array, later: int) -> tuple[Array, float]:
        covered = (later + 1) * self._turn / (np.pi * _HALF_TURNS)
        return self.stations[self.place(plan, later)] + plan.shift, covered


@entry
def _holds(ending: Orbits, workspace: Workspace, plan: Plan) -> bool:
    model, region, last = ending.model, plan.region, plan.points[plan.steps]
    home, centre, margins, squares = ending.homes[region], workspace.point, workspace.margins, 0.0
    for i in range(len(centre)):
        plan.shift[i] = 0.0
        if i < model.n and ending.is_free[i]:
            plan.shift[i] = plan.goal[i] - home[i]
        elif i < model.n and model.is_angle[i]:
            plan.shift[i] = 2 * math.pi * np.rint((last[i] - home[i]) / (2 * math.pi))
        centre[i] = home[i] + ending.centres[region, i] + plan.shift[i]
        if i < model.n and model.is_assumed[i]:
            centre[i] = last[i]
        elif i < model.n:
            squares += (ending.metrics[region, i, i] * (last[i] - (home[i] + plan.shift[i]))) ** 2
    plan.radius = SLACK * math.sqrt(squares)
    for row in range(len(margins)):
        error = plan.radius * ending.reaches[region, row] + plan.lasting[row]
        if row < len(centre) and not error <= ending.widths[row]:
            return False
        margins[row] = ending.extents[region, row] + error
    return limits_hold(ending.limits, workspace.curved, centre, margins, UNPROVED)
