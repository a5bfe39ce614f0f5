"""The recursion of `errors` as matrices, for a cycle of stations, and its responses for all time.

With `z = (b, e, q)`, the step from station `j` is `z+ = T_j z + entry_j noise`. So what enters at
station `j` is seen `k` steps later through

    free[j, k] = watch_(j+k) T_(j+k-1) ... T_j

These are computed up to some `k`, by doubling. With `W` the largest magnitudes of the products over
that many steps, all later responses are bounded by the earlier ones times `W + W^2 + ...`.
Where only a finite number of steps matters, errors need not decay: the responses simply end there.
"""

from typing import NamedTuple

import numpy as np

from ..._native import Matrix, Record, Stack, Vector, WideMatrix, entry, machine_code, native
from ..._native.lanes import wide
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..model import SLACK, Model
from ..plan import Law, copy_rows
from ..rounding import NO_ROUNDING
from .errors import (
    Errors,
    add_generators,
    command,
    correct,
    measure,
    predict_estimate,
    predict_state,
    round_command,
    stack,
    unstack,
)

# The most steps to follow, and the most for all stations together.
_LONGEST, _LONGEST_IN_ALL = 2**14, 2**18
_NO_DECAY = "the feedback and the observer do not make errors decay"


class LinearErrors:
    """For a law and the plant's own slopes. Each array has a first axis over the stations.

    Attributes:
        watch: From `z` to each constraint row, and then to `e`.
        on_state: What a unit that is added to `d+` does to `z+`. `on_prediction` is the same for
            `p`, and `on_reading` for `y`.
        noise: The generators of the declared noise, and of the rounding to discrete actions.
        start: `z` for a unit error in the estimate, and `miss` for a unit miss of the goal.
    """

    def __init__(self, model: Model, law: Law, slopes: Array, seen: Array) -> None:
        if model.is_discrete and model.rounding is None:
            raise CertificateError(NO_ROUNDING)
        self.model, self.law, n, half = model, law, model.n, model.limits.half_width
        moves = abs(law.feedback) @ model.allowance, abs(law.observer) @ model.reading_rounding
        if not ((moves[0] <= half[n:]).all() and (moves[1] <= half[:n]).all()):
            raise CertificateError("the gains are so large that rounding alone drives the law")
        self.scale = np.concatenate([half[:n], half[: n + len(model.carried)]])
        size, units = len(self.scale), _Units(model, law, slopes, seen)
        machine_code(_step_units)(units)
        parts = np.split(units.steps, np.cumsum([size, len(model.carried), n, n]), axis=2)
        self.transition, rounding, self.on_state, self.on_prediction, self.on_reading = parts
        self.start, self.miss = np.eye(size, n, -n), np.eye(size, n)
        states, rows = (self.start + self.miss).T, model.limits.rows
        watched = rows[:, :n] @ states + rows[:, n:] @ units.commands
        self.watch = np.concatenate([watched, np.tile(self.start.T, (len(slopes), 1, 1))], axis=1)
        declared = self.on_state @ model.process_noise, self.on_reading @ model.measurement_noise
        self.noise = np.dstack([*declared, rounding])

    @property
    def rates(self) -> dict[str, float]:
        """Those at which `b` and `e` decay at the first station."""
        n, step = self.model.n, self.transition[0]
        parts = {"feedback_rate": step[:n, :n], "observer_rate": step[n : 2 * n, n : 2 * n]}
        return {name: spectral_radius(part) for name, part in parts.items()}


class _Units(Record):
    """`steps` has a column for a unit of each entry of `z`, `q+`, `d+`, `p` and `y`."""

    law: Law
    slopes: Stack
    seen: Stack
    carried: Vector
    errors: Errors
    following: Errors
    stacked: WideMatrix
    steps: Stack
    commands: Stack

    def __init__(self, model: Model, law: Law, slopes: Array, seen: Array) -> None:
        self.law, self.slopes, self.seen, self.carried = law, slopes, seen, model.carried
        size = 2 * model.n + len(model.carried)
        columns = 2 * size + model.p
        self.errors, self.following = Errors(model, columns), Errors(model, columns)
        self.stacked, self.steps = wide(size, columns), np.zeros((len(slopes), size, columns))
        self.commands = np.zeros((len(slopes), model.m, size))


@entry
def _step_units(units: _Units) -> None:
    errors, following, law, size = units.errors, units.following, units.law, len(units.stacked)
    for j in range(len(units.steps)):
        errors.count = size
        for row in range(size):
            for c in range(size):
                units.stacked[row, c] = 1.0 if row == c else 0.0
        unstack(units.stacked, errors)
        command(errors, law.feedback[j], law.slopes[j])
        copy_rows(errors.input, units.commands[j], len(errors.input))
        round_command(errors, following, units.carried, 1.0)
        predict_state(errors, following, units.slopes[j])
        predict_estimate(errors, following, law.slopes[j])
        _add_units(following, following.state)
        _add_units(following, following.estimate)
        measure(following, units.seen[j])
        _add_units(following, following.innovation)
        correct(following, law.seen[j], law.observer[j])
        stack(following, units.stacked)
        copy_rows(units.stacked, units.steps[j], size)


@native
def _add_units(errors: Errors, part: Matrix) -> None:
    first = add_generators(errors, len(part))
    for i in range(len(part)):
        part[i, first + i] = 1.0


class Effects(NamedTuple):
    """What reaches each watched row from `k` steps ago, and a bound on the sum of all earlier."""

    steps: Array
    later: Array

    @property
    def total(self) -> Array:
        return np.asarray(abs(self.steps).sum(axis=0) + self.later)

    @property
    def added(self) -> Array:
        """The most that all steps before the `k`-th have added."""
        return np.asarray(np.cumsum(abs(self.steps), axis=0) - abs(self.steps))

    def of(self, box: Array) -> "Effects":
        """Of all columns together, each within its entry of `box`."""
        return Effects(abs(self.steps) @ box, self.later @ box)


class Responses:
    """Attributes:
    free: As above, for at least `least` steps, and until errors have shrunk to `decayed`.
    is_cut: Whether they end instead at the step `last`, after which none matters.
    tail: For any `X`, `tail @ |X|` bounds both the sum and the peak of all later `|free @ X|`.

    Raises:
        CertificateError: The errors do not decay.
    """

    def __init__(
        self, errors: LinearErrors, least: int = 1, decayed: float = 1e-6, last: float = np.inf
    ) -> None:
        self.errors, scale = errors, errors.scale
        free, power = errors.watch[:, None], errors.transition
        while True:
            period, steps = free.shape[:2]
            largest = abs(power).max(axis=0) * scale / scale[:, None]
            size, self.is_cut = largest.sum(axis=1).max(), steps > last
            if self.is_cut:
                self.free, self.tail = free[:, : int(last) + 1], np.zeros(free.shape[2:])
                return
            if steps >= least and (size <= decayed or steps * period >= _LONGEST_IN_ALL):
                break
            if steps >= _LONGEST or not size < 1e12:
                break
            later = _times(np.roll(free, -steps, axis=0), power)
            free, power = np.hstack([free, later]), np.roll(power, -steps, axis=0) @ power
        series = geometric_sum(largest) if size < 1e12 else None
        if series is None:
            raise CertificateError(_NO_DECAY)
        self.free, later = free, largest @ series * scale[:, None] / scale
        self.tail = SLACK * _by_last_station(abs(free)).sum(axis=0).max(axis=0) @ later

    def to(self, entries: Array) -> Effects:
        """For noise through `entries`. The axes are steps, stations, rows and columns."""
        steps = _by_last_station(_times(self.free, np.roll(entries, 1, axis=0)))
        return Effects(steps, self.tail @ abs(entries).max(axis=0))

    def to_steady(self, entries: Array) -> Effects:
        """The same for a single station, without that axis."""
        effects = self.to(entries)
        return Effects(effects.steps[:, 0], effects.later)

    def of_miss(self, onto_states: Array) -> tuple[Array, Array]:
        """For a single station: the most that a miss in this ellipsoid ever adds to each row, and
        the most that a leak in it does."""
        errors, sizes = self.errors, np.linalg.norm(onto_states, axis=1)
        early = np.linalg.norm(self.free[0] @ errors.miss @ onto_states, axis=2).max(axis=0)
        leaks = self.to_steady(errors.on_state + errors.on_prediction)
        total = np.linalg.norm(leaks.steps @ onto_states, axis=2).sum(axis=0) + leaks.later @ sizes
        return SLACK * np.maximum(early, self.tail @ errors.miss @ sizes), SLACK * total


def geometric_sum(loop: Array) -> Array | None:
    """A matrix `M >= I + loop @ M` with no negative entry, which so bounds `I + loop + ...`."""
    identity = np.eye(len(loop))
    if not (loop.sum(axis=1).max() < 0.999 or spectral_radius(loop) < 0.999):
        return None
    total = abs(np.linalg.solve(identity - loop, identity + 1e-10)) * SLACK
    # This inequality is the proof; the eigenvalue and the solve only propose.
    return SLACK * total if (total >= identity + loop @ total).all() else None


def spectral_radius(matrix: Array) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def _times(free: Array, factors: Array) -> Array:
    """One large product for each station, which is much faster than many small ones."""
    product = free.reshape(len(free), -1, free.shape[3]) @ factors
    return np.asarray(product.reshape(*free.shape[:3], factors.shape[2]))


def _by_last_station(responses: Array) -> Array:
    """From the axes `(first station, k)` to `(k, last station)`."""
    period, steps = responses.shape[:2]
    if period == 1:
        return responses.swapaxes(0, 1)
    k = np.arange(steps)[:, None]
    return np.asarray(responses[(np.arange(period) - k) % period, k])
