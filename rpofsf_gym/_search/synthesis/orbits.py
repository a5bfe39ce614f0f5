"""The search for an orbit: of all gaits, the one whose course and tube take the least room."""

import contextlib
import itertools

import numpy as np

from ..._native import machine_code
from ..._support.errors import CertificateError
from ..._support.progress import Progress
from ..._support.signals import deliver_signals
from ..._support.validation import Array
from ..._trusted.intervals.expansion import Expansion, expand
from ..._trusted.model import Model
from ..._trusted.plan import Law
from ..._trusted.tubes.orbits import Cycle, PeriodicBound, free_states
from ..._trusted.tubes.responses import LinearErrors, spectral_radius
from ..riccati import periodic_gains
from .anchor import usual_radius
from .gaits import Gait, gaits

# The widths are this many times what a usual plan's tube needs.
_SPARE = 1.12
# Neither along nor across the axes, where boxes are tightest.
_SLANTED = 0.7
_ROUNDS, _SAMPLED, _REFINED = 8, 5, 4
# A trial watches this many stations, until errors have shrunk to this share, within these steps.
_WATCHED, _DECAYED, _LONGEST = 8, 0.005, 4096
_STEPS, _PATIENCE = 240, 40
# How far remainders may widen a tube; the cost beyond that; and that of a course with no extent.
_DIVERGED, _UNBOUNDED, _ON_THE_SPOT = 3.0, 10.0, -8.0
# The steps for which a usual plan drifts unchecked; and what roomier widths may cost in margins.
_DRIFT, _ROOMIER, _DEARER = 8, 1.12, 1.2
# One width alone grows by this factor, at most this often, if the margins grow by less than this.
_STRETCH, _STRETCHES, _CHEAP = 1.25, 3, 1.015


class _SampledBound(PeriodicBound):
    """About the same from the rows at a few stations, and far quicker on a long cycle. No proof."""

    def __init__(self, cycle: Cycle, feedback: Array, observer: Array, stride: int) -> None:
        model, period = cycle.model, len(cycle.steps)
        law = Law(feedback, observer, cycle.steps, cycle.seen)
        errors = LinearErrors(model, law, cycle.steps, cycle.seen)
        lasts = np.arange(0, period, period // _WATCHED + 1)
        # What is there `k` steps before each of these reaches it through `products[k]`.
        firsts = (lasts - np.arange(period + 1)[:, None]) % period
        products = [np.tile(np.eye(len(errors.scale)), (len(lasts), 1, 1))]
        for stations in firsts[1:]:
            products.append(products[-1] @ errors.transition[stations])
        rate = spectral_radius(products[-1][0])
        if not rate < _DECAYED ** (period / _LONGEST):
            raise CertificateError("the errors do not decay")
        watched = [errors.watch[lasts, : len(model.limits.rows)]]
        while rate ** (len(watched) - 1) > _DECAYED:
            watched.append(watched[-1] @ products[-1])
        free = np.array(watched)[:, None] @ np.array(products[:-1])
        units = np.dstack([errors.on_state, errors.on_reading])
        effects = abs(free @ np.dstack([errors.noise, units * cycle.pushes[:, None]])[firsts[1:]])
        self.per_push = effects.sum(axis=(0, 1))[:, :, -units.shape[2] :] / cycle.pushes.mean(
            axis=0
        )
        added = np.concatenate(effects.sum(axis=4)).cumsum(axis=0).max(axis=1)
        peaks = np.concatenate(abs(free) * (firsts[:-1] % stride == 0)[:, :, None, None])
        starts = np.append(0, 2 ** np.arange(int(np.log2(len(added))) + 1))
        starts = starts[starts < len(added)]
        self.peaks = np.maximum.reduceat(peaks.max(axis=1), starts)
        self.noises = added[np.append(np.maximum(starts[1:] - 2, 0), -1)] + model.cast_margins


class _Trial:
    """Keeps the best weights of the gains for one cycle of a gait, and the widths they need."""

    def __init__(self, model: Model, gait: Gait) -> None:
        self.model, self.gait, n, half = model, gait, model.n, model.limits.half_width
        self._stations = gait.cycles[0](gait.headings[abs(gait.headings - _SLANTED).argmin()])
        self._is_free = free_states(model)
        self._is_bounded = np.append(~self._is_free & (model.is_assumed == 0), [True] * model.m)
        self._start = (usual_radius(model) + model.process_box) * (1 - model.is_assumed)
        room = np.min([model.limits.room(point)[: len(half)] for point in self._stations], axis=0)
        self._room = np.where(self._is_bounded, np.minimum(room, half), half)
        self._room[gait.axis] = half[gait.axis]
        self.tolerance = np.maximum(self._start, 0.002 * half[:n])
        self.tolerance[gait.axis] = 0.55 * gait.spacing
        self._cycle = Cycle(model, self._stations, 0 * half)
        self._step = Expansion(model.dynamics.expandable)
        process = model.process_box + self._cycle.pushes[0, :n] + 0.03 * self._start
        sizes = np.where(
            self._is_free, self._start[self._is_free].max(), self._start + self.tolerance
        )
        self._base = (
            np.concatenate([1 / (5 * sizes), 1 / self._room[n:], process, model.measurement_box])
            ** 2
        )
        self._extents = np.ptp(self._stations, axis=0)[:n] / 2
        self.least_cost = np.log((self._extents / half[:n])[self._is_free].max() + 1e-9)
        self.cost, self.widths, self.logs = np.inf, self._room, np.zeros(len(self._base))

    @property
    def weights(self) -> Array:
        return np.asarray(self._base * np.exp(self.logs))

    def _remainder(self, widths: Array) -> Array:
        """At a few stations, within these widths."""
        found, self._step.reach[:] = [], widths * self._is_bounded
        for station in self._stations[:: len(self._stations) // _SAMPLED + 1]:
            self._step.point[:] = station
            machine_code(expand)(self._step)
            found.append(self._step.remainder.copy())
        return np.asarray(0.6 * np.mean(found, axis=0) + 0.4 * np.max(found, axis=0))

    def _margins(self, bound: PeriodicBound) -> Array:
        start = np.append(self._start + _DRIFT * self.model.process_box, self._start)
        missed = np.where(np.arange(self.model.n) == self.gait.axis, self.tolerance, 0.0)
        usual = (bound.peaks @ start + bound.noises).max(axis=0)
        return np.asarray(usual + bound.reach(missed))[: len(self._room)]

    def _try(self, logs: Array) -> None:
        """Remainders widen the tube, and the tube the remainders. The cost is where that ends."""
        deliver_signals()
        n = self.model.n
        with contextlib.suppress(CertificateError, np.linalg.LinAlgError):
            gains = periodic_gains(self._cycle.steps, self._cycle.seen, self._base * np.exp(logs))
            bound = _SampledBound(self._cycle, *gains[:2], self.gait.stride)
            linear = widths = _SPARE * self._margins(bound)
            growths = []
            for _ in range(_ROUNDS):
                added = (bound.per_push[:, : len(widths), :n] @ self._remainder(widths)).max(axis=0)
                widths = linear + _SPARE * added
                growths.append((widths / linear).max())
                if not growths[-1] < _DIVERGED:
                    break
            cost = _UNBOUNDED + np.log(growths[0] - 1 + 1e-9)
            if growths[-1] < _DIVERGED:
                taken = ((widths[:n] + self._extents) / self._room[:n])[self._is_free].max()
                crowding = np.log(np.maximum(widths / self._room / 0.9, 1)).sum()
                cost = np.log(taken) + 3 * crowding + 0.7 * np.log(growths[-1])
            if cost < self.cost:
                self.cost, self.widths, self.logs = cost, widths, logs

    def sketch(self) -> None:
        """A firm hold on the heading keeps a car nearly linear, at the price of a looser place."""
        model, heading = self.model, self.gait.axis
        for effort, firmness in itertools.product((-2.0, 0.5, 3.0), (0.0, 3.0, 5.5)):
            logs = np.repeat([0, effort, 0, 0], [model.n, model.m, model.n, model.p])
            logs[[heading, model.n + model.m + heading]] = firmness
            self._try(logs)

    def refine(self, others: list["_Trial"]) -> None:
        """A random walk downhill. Cars have their best gains in narrow, slanted valleys."""
        rng, places = np.random.default_rng(0), np.flatnonzero(self._is_free)
        for other in others:
            self._try(other.logs)
        count, failures = min(_STEPS, 60 * _STEPS // len(self._stations)), 0
        for step in range(count):
            move = rng.normal(size=len(self.logs)) * (rng.random(len(self.logs)) < 0.35)
            for alike in (places, places + len(self.widths)):
                move[alike] = move[alike[0]]
            cost = self.cost
            self._try(self.logs + (2 - 1.4 * step / count) * move)
            failures = 0 if self.cost < cost - 0.01 else failures + 1
            if failures > _PATIENCE:
                break

    def settle(self) -> bool:
        """Fit the widths to the proof itself, and then widen them while that costs little.

        False if none hold their own tube.
        """
        gains = periodic_gains(self._cycle.steps, self._cycle.seen, self.weights)[:2]
        is_bounded = self._is_bounded

        def needed(widths: Array) -> Array:
            cycle = Cycle(self.model, self._stations, widths)
            return self._margins(PeriodicBound(cycle, *gains, self.gait.stride))

        # A long plan hands over more than a usual one. Where the model is all but linear in an
        # entry, room for that is cheap.
        margins = needed(self.widths)
        for axis in np.flatnonzero(is_bounded):
            for _ in range(_STRETCHES):
                wider = self.widths * np.where(np.arange(len(margins)) == axis, _STRETCH, 1.0)
                if not wider[axis] < self._room[axis] / _STRETCH:
                    break
                if not ((found := needed(wider)) < _CHEAP * margins).all():
                    break
                self.widths, margins = wider, found
        for _ in range(_ROUNDS):
            if not (self.widths < self._room).all():
                return False
            least = margins = needed(self.widths)
            if ((1 + _SPARE) / 2 * least <= self.widths)[is_bounded].all():
                break
            self.widths = np.maximum(self.widths, _SPARE * least)
        else:
            return False
        for _ in range(_ROUNDS):
            # Where the tube is next to nothing, room is free.
            wider = np.minimum(np.maximum(_ROOMIER * self.widths, 0.02 * self._room), self._room)
            found = needed(wider)
            is_roomier = (found / wider)[is_bounded].max() < 1.01 * (margins / self.widths)[
                is_bounded
            ].max()
            if not (is_roomier and (found < _DEARER * least)[: self.model.n][self._is_free].all()):
                break
            self.widths, margins = wider, found
        return True


def design_orbit(model: Model, rest: Array | None, progress: Progress) -> dict[str, Array] | None:
    """None if the plant has no gait at all."""
    if model.is_discrete:
        raise CertificateError("an orbit needs continuous actions")
    trials = []
    for count, gait in enumerate(gaits(model, rest), 1):
        progress(f"trying orbits: {count}")
        with contextlib.suppress(CertificateError):
            trials.append(_Trial(model, gait))
            trials[-1].sketch()
    if not trials:
        return None
    best, refined = None, list[_Trial]()
    for trial in sorted((t for t in trials if t.cost < np.inf), key=lambda trial: trial.cost):
        # A wide circle's gains may lead to a tighter one's. One on the spot has nothing to gain.
        is_hopeful = best is None or trial.least_cost < best.least_cost - 0.1 > _ON_THE_SPOT
        if is_hopeful and len(refined) < _REFINED:
            progress("tuning the orbit's gains")
            trial.refine(refined)
            refined.append(trial)
            with contextlib.suppress(CertificateError):
                if (best is None or trial.cost < best.cost) and trial.settle():
                    best = trial
    if best is not None:
        return _design(best)
    raise CertificateError(
        "no orbit holds its own tube. Less noise, a better sensor or wider input_bounds would help"
    )


def _design(trial: _Trial) -> dict[str, Array]:
    gait = trial.gait
    cycles = [Cycle(trial.model, at(h), trial.widths) for at in gait.cycles for h in gait.headings]
    gains = [periodic_gains(cycle.steps, cycle.seen, trial.weights) for cycle in cycles]
    return {
        "orbit_stations": np.array([cycle.stations for cycle in cycles]),
        "orbit_widths": trial.widths,
        "orbit_stride": np.array(float(gait.stride)),
        "orbit_tolerance": trial.tolerance,
        "feedback_gain": np.array([each[0] for each in gains]),
        "observer_gain": np.array([each[1] for each in gains]),
        "gain_weights": trial.weights,
    }
