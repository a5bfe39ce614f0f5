"""Courses that repeat with a clock, as deep inside the limits as they can be."""

import math

import casadi as ca
import numpy as np

from ..._model.scales import start_of
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..._trusted.formats import MAX_STATIONS
from ..._trusted.intervals.slopes import Map
from ..._trusted.limits import UNPROVED
from ..._trusted.model import Model
from ..._trusted.tubes.clocks import excess_along
from ..._trusted.tubes.orbits import free_states
from ..ipopt import Ipopt

_TURN = 2 * np.pi
# The entries in one turn, and the longest cycle that is worth it for a smaller slip.
_ENTRIES, _LONGEST_CYCLE = 200, 450
# In a step, a clock may slip against its stations by this share of their spacing at no real cost.
_HARMLESS_SLIP = 0.003
_NEARNESS = 0.4


def turn_of(model: Model, state: int) -> float:
    """How far a state moves in a step from the start, with the inputs at their middle."""
    point = np.append(start_of(model.system), model.felt.mean(axis=0))
    return float(model.dynamics.value.at(point)[state] - point[state])


def find_clock(model: Model) -> int | None:
    """An angle that turns by itself. If an input can steer it, a vehicle's heading is none."""
    turning = [k for k in np.flatnonzero(model.is_angle).tolist() if abs(turn_of(model, k)) > 1e-9]
    unsteered = [k for k in turning if model.limits.delays[k] >= UNPROVED]
    driven = [k for k in turning if abs(turn_of(model, k)) * MAX_STATIONS > _TURN]
    return next(iter(unsteered or ([] if free_states(model).any() else driven)), None)


def _period_and_turns(turn: float) -> tuple[int, int]:
    """The shortest cycle that makes about a whole number of turns; or else the closest."""
    steps = _TURN / abs(turn)
    counts = np.arange(1, max(int(_LONGEST_CYCLE / steps), 1) + 1)
    periods = np.maximum(np.rint(counts * steps), 2)
    slips = abs(abs(turn) - _TURN * counts / periods) / (_TURN / _ENTRIES)
    best = int(np.argmin(np.maximum(slips, _HARMLESS_SLIP)))
    return int(periods[best]), int(math.copysign(counts[best], turn))


class PeriodicCourses:
    """Cycles that start at evenly spaced phases, so that a plan always finds an entry nearby.

    Attributes:
        stations: With axes over the cycles and their steps; `solve` moves them.
    """

    def __init__(self, model: Model, clock: int) -> None:
        self._model, self._clock, n, half = model, clock, model.n, model.limits.half_width
        period, self._turns = _period_and_turns(turn_of(model, clock))
        if period > MAX_STATIONS:
            raise CertificateError(
                f"it takes {period} steps to turn once, and at most {MAX_STATIONS} can be proved. "
                "Use a longer sample time"
            )
        copies, self.stride = -(-_ENTRIES // period), max(period // _ENTRIES, 1)
        self.stride = self.stride if abs(self._turns) == 1 else 1
        self.spacing = _TURN / period / copies * self.stride
        self._centre = np.append(start_of(model.system), np.mean(model.limits.box[:, n:], axis=0))
        self.stations = np.tile(self._centre, (copies, period, 1))
        steps = np.arange(period) * self._turns + np.arange(copies)[:, None] / copies
        self.stations[:, :, clock] = _TURN * steps / period
        others = np.append((np.arange(n) != clock) & (model.is_assumed == 0), [True] * model.m)
        self._is_given = np.append(model.is_assumed == 1, [False] * model.m)
        self._is_given[clock] = not model.dynamics.reads[clock, others].any()
        self._ends = np.append(model.limits.high, -model.limits.low)
        self._values = self._rows(ca.SX.sym("point", len(half)))
        self._solver = Ipopt(self._problem(period))

    def _rows(self, point: ca.SX) -> ca.Function:
        """Each finite side of the linear rows, and then the curved rows; all stay below zero."""
        limits, is_finite = self._model.limits, np.isfinite(self._ends)
        normals = np.vstack([limits.rows, -limits.rows])[is_finite]
        linear = ca.sparsify(ca.DM(normals)) @ point - self._ends[is_finite]
        curved = ca.SX(0, 1)
        if limits.curved_names:
            outer = np.mean(limits.outer, axis=0)
            curved = Map(limits.curved_function).smooth(ca.vertcat(point, outer))
        return ca.Function("rows", [point], [ca.vertcat(linear, curved)])

    def _problem(self, period: int) -> dict[str, ca.MX]:
        """`rooms` count each row's distance from its limit in what the tube needs of it."""
        model, n, half = self._model, self._model.n, self._model.limits.half_width
        count = self._values.numel_out(0)
        scaled, rooms = ca.MX.sym("scaled", len(half), period), ca.MX.sym("rooms", count, period)
        needs, offsets = (ca.MX.sym(name, count, period) for name in ("needs", "offsets"))
        points = ca.DM(np.diag(half)) @ scaled + ca.repmat(self._centre, 1, period)
        first = points[:n, 0] + _TURN * self._turns * np.eye(n)[self._clock]
        gaps = model.dynamics.smooth.map(period)(points) - ca.horzcat(points[:n, 1:], first)
        gaps = ca.sparsify(ca.DM(np.diag(1 / half[:n])[~self._is_given[:n]])) @ gaps
        rows = (self._values.map(period)(points) + offsets) / needs + rooms
        # A slow state must reach the course from where it starts.
        nearness = np.append(np.where(model.is_angle, 0.0, _NEARNESS), np.full(model.m, 0.01))
        return {
            "x": ca.vertcat(ca.vec(scaled), ca.vec(rooms)),
            "p": ca.vertcat(ca.vec(needs), ca.vec(offsets)),
            "f": ca.sumsqr(1 / rooms) + ca.sumsqr(ca.DM(np.diag(nearness)) @ scaled),
            "g": ca.densify(ca.vertcat(ca.vec(gaps), ca.vec(rows))),
        }

    def solve(self, reach: Array) -> None:
        """Leave the most room for a tube with these half-widths."""
        model, half = self._model, self._model.limits.half_width
        for stations in self.stations:
            at_point, in_tube = (excess_along(model, stations, k * reach) for k in (0, 1))
            rows = len(model.limits.rows)
            linear = np.tile(abs(model.limits.rows) @ reach, 2)[np.isfinite(self._ends)]
            values = self._values.map(len(stations))(stations.T).full().T
            offsets, curved = np.zeros_like(values), (in_tube - at_point)[:, rows:]
            offsets[:, len(linear) :] = at_point[:, rows:] - values[:, len(linear) :]
            curved = np.maximum(curved, 0.1 * curved.mean(axis=0))
            needs = np.hstack([np.tile(linear, (len(stations), 1)), curved]) + 1e-9
            low, high = (np.where(self._is_given, stations, end) for end in model.physical)
            low[0, self._clock] = high[0, self._clock] = stations[0, self._clock]
            rooms = np.maximum(-(values + offsets) / needs, 1.0)
            solution = self._solver.solve(
                x0=np.append((stations - self._centre) / half, rooms),
                p=np.append(needs, offsets),
                lbx=np.append((low - self._centre) / half, np.full(rooms.size, 1e-3)),
                ubx=np.append((high - self._centre) / half, np.full(rooms.size, np.inf)),
                lbg=0,
                ubg=0,
            )
            if solution is None:
                raise CertificateError("no course that repeats with it was found")
            stations[:] = self._centre + half * solution[: stations.size].reshape(stations.shape)
