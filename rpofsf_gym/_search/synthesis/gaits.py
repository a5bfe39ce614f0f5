"""Closed courses on which a vehicle can be held: circles, and shuttles back and forth."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..._model.graph import Graph
from ..._model.scales import start_of
from ..._model.structure import dependence
from ..._support.validation import Array
from ..._trusted.model import Model
from ..._trusted.tubes.orbits import free_states

# The shares of their ranges that inputs and speeds may take; the rest is left to the feedback.
_EFFORT, _SHUTTLE_EFFORT = 0.7, 0.55
_WIDENINGS = 1.0, 1.5, 2.2, 3.3
_PERIODS, _LONGEST_PERIOD = (20, 40, 60), 1000
# Entries in one turn. A shuttle needs a cycle for each, which a circle does not.
_HEADINGS, _ON_A_CIRCLE = 64, 200


class Gait(NamedTuple):
    """Each of `cycles` gives the stations of an orbit from its first heading. Two turn both ways.

    Attributes:
        headings: Those to prove.
        stride: The stations from one entry to the next.
        axis: The state that is the heading, and `spacing` how far apart the entries lie in it.
    """

    cycles: list[Callable[[float], Array]]
    headings: Array
    stride: int
    axis: int
    spacing: float


def gaits(model: Model, rest: Array | None) -> Iterator[Gait]:
    """`rest` is an equilibrium, if there is one."""
    is_free, n = free_states(model), model.n
    axes = [k for k in model.planned_axes(model.dynamics.curved_axes) if k < n and not is_free[k]]
    if not (is_free.any() and axes):
        return
    # The heading steers the free states, and as few others as can be.
    axis = min(axes, key=lambda k: (not model.is_angle[k], model.dynamics.reads[~is_free, k].sum()))
    if model.is_angle[axis]:
        yield from _Turns(model, axis).gaits()
    for period in _PERIODS if rest is not None else ():
        for channel in range(model.m):
            assert rest is not None
            yield from _shuttle(model, axis, rest, channel, period)


def _own_excess(model: Model, axis: int) -> Callable[[Array, float], Array]:
    """The excess of the limits that no place or heading changes, with a share of room kept."""
    limits, is_moved = model.limits, np.append(free_states(model), [False] * model.m)
    is_moved[[axis, *np.flatnonzero(model.is_assumed)]] = True
    curved = dependence(Graph(limits.curved_function))[0][:, : len(is_moved)]
    is_own = ~np.vstack([limits.rows != 0, curved])[:, is_moved].any(axis=1)
    scale = np.append(limits.scale, np.ones(len(curved)))

    def excess(point: Array, kept: float) -> Array:
        spare = kept * limits.half_width * ~is_moved
        return np.maximum(limits.excess(point - spare, point + spare) / scale, -10)[is_own]

    return excess


class _Turns:
    """Steady turns. A point is given by the shares of their half-widths that the other states and
    the inputs take."""

    def __init__(self, model: Model, axis: int) -> None:
        self._model, self._axis, self._is_free, n = model, axis, free_states(model), model.n
        self._is_steady = ~self._is_free & (model.is_assumed == 0) & (np.arange(n) != axis)
        self._varied = np.append(self._is_steady, [True] * model.m)
        self._excess = _own_excess(model, axis)
        self._centre = np.mean(model.domain, axis=0)
        is_centred = self._is_steady & ~model.slides[:n]
        self._centre[:n] = np.where(is_centred, self._centre[:n], start_of(model.system))
        self._guesses = np.random.default_rng(0).uniform(-0.6, 0.6, (8, self._varied.sum()))
        self._stride = max(
            np.linalg.norm(self._step(guess)[self._is_free]) for guess in self._guesses
        )

    def _point(self, shares: Array) -> Array:
        point = self._centre.copy()
        point[self._varied] += self._model.limits.half_width[self._varied] * shares
        return point

    def _step(self, shares: Array) -> Array:
        model, point = self._model, self._point(shares)
        return (model.dynamics.value.at(point) - point[: model.n]) / model.limits.half_width[
            : model.n
        ]

    def _turn(self, shares: Array) -> float:
        return float(self._step(shares)[self._axis] * self._model.limits.half_width[self._axis])

    def _radius(self, shares: Array, floor: float = 1e-6) -> float:
        moved = np.linalg.norm(self._step(shares)[self._is_free])
        return float(np.hypot(moved, floor * self._stride) / (abs(self._turn(shares)) + 1e-12))

    def _best(self, side: int, least_radius: float) -> Array | None:
        """The tightest turn to one side, but no tighter than this; and of those the quickest."""
        rows = [
            {"type": "ineq", "fun": lambda shares: -self._excess(self._point(shares), 1 - _EFFORT)},
            {
                "type": "ineq",
                "fun": lambda shares: (
                    self._radius(shares) / (least_radius + 1e-9) - (least_radius > 0)
                ),
            },
        ][: 1 + (least_radius > 0)]
        rows += [{"type": "eq", "fun": lambda s: self._step(s)[self._is_steady]}] * int(
            self._is_steady.any()
        )
        results = [
            scipy.optimize.minimize(
                lambda s: np.log(self._radius(s, 0.25)), guess, method="SLSQP", constraints=rows
            )
            for guess in [*self._guesses, *-self._guesses]
            if side * self._turn(guess) >= 0
        ]
        found = [
            r for r in results if r.success and side * self._turn(r.x) > 2 * np.pi / _LONGEST_PERIOD
        ]
        # Of two that are as good, the one that drives forward.
        return (
            min(found, key=lambda r: (round(r.fun, 1), -r.x.max() - r.x[0] * 1e-3)).x
            if found
            else None
        )

    def _cycle(self, shares: Array, period: int) -> Callable[[float], Array]:
        model, n = self._model, self._model.n
        is_kept = self._is_steady | (np.arange(n) == self._axis)
        turn = np.copysign(2 * np.pi / period, self._turn(shares))
        wanted = np.eye(n)[self._axis] * turn / model.limits.half_width[self._axis]
        for _ in range(20):
            slope = np.atleast_2d(
                scipy.optimize.approx_fprime(shares, lambda s: self._step(s)[is_kept], 1e-7)
            )
            shares = shares - np.linalg.pinv(slope, 1e-6) @ (self._step(shares) - wanted)[is_kept]

        def cycle(heading: float) -> Array:
            start = self._point(shares)
            start[self._axis] = heading
            return _rolled_out(model, start[:n], np.tile(start[n:], (period, 1)))[:-1]

        return cycle

    def gaits(self) -> Iterator[Gait]:
        """Wider circles leave the steering more room. On the spot, one side is enough."""
        tightest = 0.0
        for widening in _WIDENINGS:
            sides = [
                s for side in (1, -1) if (s := self._best(side, widening * tightest)) is not None
            ]
            if not sides:
                return
            turns = [abs(self._turn(shares)) for shares in sides]
            is_on_the_spot = self._radius(sides[0]) * turns[0] < 0.01 * self._stride
            tightest = tightest or self._radius(sides[0])
            period = max(int(np.ceil(2 * np.pi / max(turns))), 8)
            sides = [s for s, turn in zip(sides, turns, strict=True) if turn > 0.98 * max(turns)]
            copies, stride = -(-_ON_A_CIRCLE // period), max(period // _ON_A_CIRCLE, 1)
            spacing, cycles = 2 * np.pi / period / copies, [self._cycle(s, period) for s in sides]
            yield Gait(
                cycles[: 1 if is_on_the_spot else 2],
                np.arange(copies, dtype=float) * spacing,
                stride,
                self._axis,
                spacing * stride,
            )
            if is_on_the_spot:
                return


def _shuttle(model: Model, axis: int, rest: Array, channel: int, period: int) -> Iterator[Gait]:
    """One input swings about its rest, as far as the limits allow."""
    n, half, excess = model.n, model.limits.half_width, _own_excess(model, axis)
    wave = np.outer(
        np.cos(2 * np.pi * (np.arange(period) + 0.5) / period), np.eye(model.m)[channel] * half[n:]
    )
    rest = np.where(
        np.append(free_states(model), [False] * model.m),
        np.append(start_of(model.system), rest[n:]),
        rest,
    )

    def shuttle(amplitude: float, heading: float) -> Array:
        start = np.where(np.arange(n) == axis, heading, rest[:n])
        return _closed(model, start, rest[n:] + amplitude * wave)

    for amplitude in _SHUTTLE_EFFORT * 0.75 ** np.arange(12):
        cycle = functools.partial(shuttle, amplitude)
        stations = cycle(rest[axis])
        swing = np.ptp(stations[:, axis]) / 2
        if swing < 0.3 * half[axis] and all(excess(point, 0.4).max() < 0 for point in stations):
            break
    else:
        return
    low, high = (end[axis] for end in model.domain)
    spacing, pad = min(2 * np.pi, high - low) / _HEADINGS, 0.0 if model.is_angle[axis] else swing
    headings = np.arange(low + pad + spacing / 2, high - pad, spacing)[: 2 * _HEADINGS]
    yield Gait(
        [cycle],
        headings[np.argsort(abs(headings - rest[axis]), kind="stable")],
        period,
        axis,
        spacing,
    )


def _rolled_out(model: Model, state: Array, inputs: Array) -> Array:
    points = [np.append(state, inputs[0])]
    for following in np.roll(inputs, -1, axis=0):
        points.append(np.append(model.dynamics.value.at(points[-1]), following))
    return np.array(points)


def _closed(model: Model, start: Array, inputs: Array) -> Array:
    """Change the inputs as little as it takes to come back to the start."""
    n, half = model.n, model.limits.half_width
    for _ in range(8):
        points = _rolled_out(model, start, inputs)
        gap = (points[-1, :n] - start) / half[:n]
        if not 1e-9 < abs(gap).max() < np.inf:
            break
        passed, effects = np.diag(1 / half[:n]), list[Array]()
        for point in points[-2::-1]:
            a, b, _ = model.slopes_at(point)
            effects.insert(0, passed @ b * half[n:])
            passed = passed @ a
        inputs = (
            inputs
            - (np.linalg.pinv(np.hstack(effects), 1e-4) @ gap).reshape(inputs.shape) * half[n:]
        )
    return points[:-1]
