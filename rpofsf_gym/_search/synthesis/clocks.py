"""The search for a tube around the courses that repeat with a clock."""

import contextlib
import functools
import itertools
from collections.abc import Callable

import numpy as np

from ..._choices.motion import along_the_clock
from ..._model.scales import start_of
from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.intervals.series import HIGHEST_ORDER
from ..._trusted.limits import UNPROVED
from ..._trusted.model import Model, model_of
from ..._trusted.tubes.clocks import (
    MOST_RESPONSES,
    excess_along,
    jump_at_renewal,
    shiftable_states,
    up_to_a_renewal,
    with_renewals,
)
from ..._trusted.tubes.frames import Frame
from ..._trusted.tubes.orbits import HALF_TURNS, Cycle, PeriodicBound
from ..riccati import periodic_gains
from .accuracy import MOST_WORK_A_STEP, work_of
from .anchor import first_estimate, usual_radius
from .evolution import minimise
from .periodic import PeriodicCourses
from .regions import Design

_RENEWALS = 31, 63, 127, 255, 511, 1023
# The share of the half-widths by which a plan should be free to miss the course.
_USUAL_MISS, _SLOW = 0.02, 0.97
# The stations times steps that tuning may follow in all, and the most trials.
_EFFORT, _MOST_TRIALS = 2_000_000, 100
# A remainder of this share of a half-width is harmless; a finer expansion must save this logarithm.
_NEGLIGIBLE, _WORTH_IT = 1e-4, 0.25
# Where the cost, the logarithm of the share of the room, is still above this, tuning tries harder.
_TIGHT, _EFFORTS = -0.1, (1, 2)
_USUAL_LEVEL, _HOPELESS = 4 * HALF_TURNS, 1e3
# The widths are these multiples of what a usual plan needs: the most that the model's bends allow.
_WIDENINGS, _DEARER = (8.0, 5.0, 3.0, 2.0, 1.5, 1.2, 1.0, 0.8, 0.65), 1.4


class _ClockSearch:
    def __init__(self, model: Model, clock: int) -> None:
        self.model, self.clock, self.courses = model, clock, PeriodicCourses(model, clock)
        n, half = model.n, model.limits.half_width
        self.is_free, is_own = shiftable_states(model), 1 - model.is_assumed
        radius = (usual_radius(model) + model.process_box) * is_own
        first = first_estimate(model, start_of(model.system)).radius * is_own
        # What a first estimate cannot tell may be left over at a plan's end, if the plant is slow.
        is_slow = model.slopes_at(self.courses.stations[0, 0])[0].diagonal() > _SLOW
        unseen = np.maximum(1.5 * radius, first * is_slow)
        self._start = np.concatenate([1.5 * radius, unseen, model.carried])
        # A long plan hands over errors that have settled, except along the clock.
        self._is_settled = np.arange(len(self._start)) != clock
        self.miss = _USUAL_MISS * half[:n] * np.where(self.is_free, 0.2, 1)
        self.miss[clock] = self.courses.spacing
        self.widths = np.append(2 * self.miss + 3 * radius, 0.05 * half[n:])
        self.splits, self._jump = np.ones(len(half)), functools.lru_cache(1)(self._jump_for)
        self.follow(self.widths)
        self.choose_accuracy()
        pushes = self.cycle.pushes.mean(axis=0)
        process = model.process_box + pushes[:n] + 0.03 * radius
        self.weights = np.concatenate([1 / half, process, model.measurement_box + pushes[n:]]) ** 2
        self.weights[clock] *= 1e-9
        self.renewal = _RENEWALS[1]

    def follow(self, widths: Array) -> None:
        """Move the courses to where they leave most room for these widths."""
        self.widths, courses = widths, self.courses
        courses.solve(self._reach(widths))
        self.cycle = self.cycle_at(courses.stations[0], widths)
        self._slack = -excess_along(self.model, self.cycle.stations, self._reach(0 * widths))
        if not (self._slack > 0).all():
            raise CertificateError(
                f"no course that repeats with it was found inside the limit on "
                f"{self.name_of(-self._slack)}, even with no noise"
            )

    def cycle_at(self, stations: Array, widths: Array) -> Cycle:
        return Cycle(self.model, stations, widths, self.is_free, self.splits)

    def gains(self, cycle: Cycle, weights: Array) -> tuple[Array, Array]:
        """The law steers toward where the course would be at the clock's estimate."""
        feedback, observer = periodic_gains(cycle.steps, cycle.seen, weights)[:2]
        states, inputs = np.hsplit(along_the_clock(cycle.stations, self.clock), [self.model.n])
        if self.model.limits.delays[self.clock] >= UNPROVED:
            feedback[:, :, self.clock] = inputs - np.einsum("kji,ki->kj", feedback, states)
        return feedback, observer

    def _jump_for(self, cycle: Cycle) -> Array:
        stations, stride, width = (
            self.courses.stations,
            self.courses.stride,
            cycle.widths[self.clock],
        )
        return jump_at_renewal(self.model, stations, stride, self.clock, width)

    def choose_accuracy(self) -> None:
        """Raise the order, or cut an axis, for as long as that shrinks remainders that matter."""
        stations, first = self.cycle.stations, self.model
        noise = np.append(first.process_box, first.measurement_box)
        noise[: first.n] += _NEGLIGIBLE * first.limits.half_width[: first.n]
        axes = np.union1d(first.dynamics.curved_axes, first.output.curved_axes)

        def harm(cycle: Cycle) -> float:
            return float(np.log1p(cycle.pushes.max(axis=0) / noise).sum())

        while True:
            model, options = self.model, []
            finer = [(model, self.splits * 4 ** (np.arange(len(self.splits)) == k)) for k in axes]
            if model.order < HIGHEST_ORDER:
                higher = model_of(
                    model.system, model.ignored, model.between_samples, model.order + 1
                )
                finer.insert(0, (higher, self.splits))
            for each, splits in finer:
                if work_of(Frame(each, np.eye(each.n), each.order, splits)) <= MOST_WORK_A_STEP / 8:
                    with contextlib.suppress(CertificateError):
                        options.append(
                            (Cycle(each, stations, self.widths, self.is_free, splits), splits)
                        )
            best = min(options, key=lambda option: harm(option[0]), default=None)
            if best is None or harm(best[0]) > harm(self.cycle) - _WORTH_IT:
                return
            (self.cycle, self.splits), self.model = best, best[0].model

    def name_of(self, excess: Array) -> str:
        limits = self.model.limits
        return (limits.names + limits.curved_names)[int(np.argmax(excess.max(axis=0)))]

    def _reach(self, widths: Array) -> Array:
        model = self.model
        return np.where(np.pad(model.is_assumed, (0, model.m)), model.limits.half_width, widths)

    def shares(self, widths: Array) -> Array:
        """How much of each limit's room they take at each station."""
        excess = excess_along(self.model, self.cycle.stations, self._reach(widths))
        return np.where(np.isinf(self._slack), 0.0, 1 + excess / self._slack)

    def bound(self, cycle: Cycle, weights: Array, renewal: int) -> PeriodicBound:
        gains = self.gains(cycle, weights)
        one = up_to_a_renewal(cycle, gains, self.courses.stride, self.clock, renewal)
        turn = np.ptp(cycle.stations[:, self.clock]) / len(cycle.stations)
        steps = min(np.pi * HALF_TURNS / turn, self.model.episode_steps)
        return with_renewals([one], self._jump(cycle), self.clock, int(steps / renewal))

    def margins(self, bound: PeriodicBound) -> Array:
        """Of a usual plan that ends right on the course."""
        start = np.maximum(self._start, bound.final_noise * self._is_settled)
        usual = (bound.peaks @ start + bound.noises).max(axis=0) + _USUAL_LEVEL * bound.growth
        return np.asarray(usual[: len(self.widths)])

    def needs(self, bound: PeriodicBound, miss: Array) -> Array:
        missed = bound.reach(miss * (1 - self.model.is_assumed))[: len(self.widths)]
        return np.asarray(self.margins(bound) + missed + 1e-9 * self.model.limits.half_width)

    def cost(self, weights: Array, renewal: int) -> float:
        with contextlib.suppress(CertificateError, np.linalg.LinAlgError):
            needs = self.needs(self.bound(self.cycle, weights, renewal), self.miss)
            shares = np.append(self.shares(needs).max(axis=0), needs[self.clock])
            return float(np.nan_to_num(np.log(np.linalg.norm(shares, 4)), nan=_HOPELESS))
        return _HOPELESS

    def sketch(self) -> None:
        model, first = self.model, self.weights
        sizes = [model.n, model.m, model.n, model.p]
        options = [
            first * np.exp(np.repeat([0, effort, 0, doubt], sizes))
            for effort, doubt in itertools.product((-4.0, -1.0, 2.0), (-2.0, 1.0))
        ]
        self.weights = min(options, key=lambda weights: self.cost(weights, self.renewal))
        self.choose_renewal()

    def choose_renewal(self) -> None:
        least, period = np.inf, len(self.cycle.stations)
        for renewal in (steps for steps in _RENEWALS if steps * period <= MOST_RESPONSES):
            cost = self.cost(self.weights, renewal)
            if cost > least - 0.1 and least < 0:
                break
            if cost < least - 0.1:
                least, self.renewal = cost, renewal

    def refine(self, factor: int = 1) -> None:
        first, work = self.weights, len(self.cycle.stations) * (self.renewal + 200)
        best = minimise(
            lambda logs: self.cost(first * np.exp(logs.clip(-9, 9)), self.renewal),
            np.zeros(len(first)),
            factor * min(_EFFORT // work, _MOST_TRIALS),
        )
        self.weights = min(
            (first, first * np.exp(best.clip(-9, 9))), key=lambda w: self.cost(w, self.renewal)
        )

    def own_needs(self) -> Array:
        return self.needs(self.bound(self.cycle, self.weights, self.renewal), self.miss)

    def follow_own_tube(self) -> None:
        self.follow(np.minimum(self.own_needs(), 0.5 * self.model.limits.half_width))

    def settle(self) -> Array:
        """Take the widest widths that hold their own tube. Returns the miss that these leave."""
        model, courses, needs = self.model, self.courses, self.own_needs()
        usual = self.margins(self.bound(self.cycle, self.weights, self.renewal))
        is_plain = ~np.isin(np.arange(len(needs)), model.dynamics.curved_axes)
        is_plain[[self.clock, *model.output.curved_axes]] = False
        is_kept = np.append(~self.is_free & (model.is_assumed == 0), [True] * model.m)
        least_miss = np.where(np.arange(model.n) == self.clock, 0.6, 0.05) * self.miss

        def keeps_limits(widths: Array) -> bool:
            reach = self._reach(widths * is_kept)
            excess = excess_along(model, np.concatenate(courses.stations), reach)
            return bool((excess < 0).all() and (widths < 2 * model.limits.half_width).all())

        for widening in _WIDENINGS:
            widths = widening * needs
            widths[self.clock] = np.clip(widening, 1.0, 1.5) * needs[self.clock]
            if not keeps_limits(widths):
                continue
            widths = _grown(widths, is_plain & is_kept, keeps_limits)
            cycle = self.cycle_at(courses.stations[0], widths)
            bound = self.bound(cycle, self.weights, self.renewal)
            room = np.where(is_kept, widths, max(widening, 1.5) * needs)
            room[np.flatnonzero(model.is_assumed)] = np.inf

            def fits(miss: Array, bound: PeriodicBound = bound, room: Array = room) -> bool:
                return bool((self.needs(bound, miss) < 0.95 * room).all())

            is_dear = (self.margins(bound) > _DEARER * usual + 0.2 * needs)[is_kept].any()
            if fits(least_miss) and not (is_dear and widening > 1.5):
                self.widths = widths
                return _grown(least_miss, model.is_assumed == 0, fits)
        raise CertificateError(
            f"the tube around its course does not fit inside the limit on "
            f"{self.name_of(self.shares(needs))}. Less noise, also on the clock, a better sensor "
            "or a wider limit would make room"
        )


def _grown(sizes: Array, is_grown: Array, holds: Callable[[Array], bool]) -> Array:
    """Each of some entries in turn, for as long as that holds."""
    growing = np.flatnonzero(is_grown).tolist()
    for _ in range(40):
        for entry in list(growing):
            trial = sizes * np.where(np.arange(len(sizes)) == entry, 1.25, 1.0)
            if holds(trial):
                sizes = trial
            else:
                growing.remove(entry)
    return sizes


def design_clock(model: Model, clock: int, progress: Progress) -> Design:
    progress("looking for a course that repeats")
    search = _ClockSearch(model, clock)
    progress("tuning the course's gains")
    search.sketch()
    # The gains, the tube's widths and the course with room for these all depend on each other.
    for effort in _EFFORTS:
        search.follow_own_tube()
        search.choose_accuracy()
        search.refine(effort)
        search.follow_own_tube()
        if search.cost(search.weights, search.renewal) < _TIGHT:
            break
        search.choose_renewal()
    tolerance, courses = search.settle(), search.courses
    cycles = [search.cycle_at(each, search.widths) for each in courses.stations]
    gains = [search.gains(cycle, search.weights) for cycle in cycles]
    return {
        "orbit_stations": courses.stations,
        "orbit_widths": search.widths,
        "orbit_stride": np.array(float(courses.stride)),
        "orbit_tolerance": tolerance,
        "feedback_gain": np.array([each[0] for each in gains]),
        "observer_gain": np.array([each[1] for each in gains]),
        "gain_weights": search.weights,
        "orders": np.array([float(search.model.order)]),
        "splits": search.splits,
        "clock": np.eye(model.n)[clock],
        "clock_renewal": np.array(float(search.renewal)),
        "ignored": 1.0 * np.isin(np.arange(model.n), model.ignored),
    }
