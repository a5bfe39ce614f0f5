"""Taking in forecasts, and the least harm where one can no longer be kept clear of."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.lifting import Lifted
from .._native import machine_code
from .._search.planning.planner import Planner
from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.validation import Array, Box
from .._trusted.checker import Checker, review_plan
from .._trusted.estimation.base import Estimator
from .._trusted.forecast import Forecast

# The searches for the least violation, in the ending and before it, halve their intervals this
# often, with so many QPs each time.
_HALVINGS, _SOLVES = (3, 8), 6
# A new plan starts from another estimate, and so may need a little more slack than the stored one.
_LEEWAY = 1.05
_HOW_TO_GIVE = (
    """An env returns it as info["forecast"], and SafetyFilter takes forecast=. """
    "rp.forecasts makes the usual ones."
)


def read_forecast(checker: Checker, forecast: Any, time: int) -> Array:
    """Its rows as the checker takes them, for a forecast that begins at this step."""
    model, system = checker.model, checker.model.system
    if not system.signal_size:
        raise InvalidInputError(
            "forecast: expected None, as the System declares no signals, got one"
        )
    if forecast is None:
        raise InvalidInputError(
            f"forecast: expected one at each reset, as the System declares signals, got none. "
            f"{_HOW_TO_GIVE}"
        )
    rows = _in_range(system, check.as_forecast("forecast", forecast, system.signal_size))
    if model.between_samples:
        # Between two samples a signal may be anywhere from one row to the next.
        rows[:-1, 0] = np.minimum(rows[:-1, 0], rows[1:, 0])
        rows[:-1, 1] = np.maximum(rows[:-1, 1], rows[1:, 1])
    return rows[: int(min(len(rows), max(model.episode_steps - time, 0) + 1))]


def _in_range(system: Lifted, rows: Array) -> Array:
    """An infinite end says no more than the declared one."""
    low, high = (end[system.signal_places] for end in system.outer_bounds)
    inside = rows.clip(low, high)
    if (inside != rows).any():
        least, most = system.origin.signals
        is_outside = ((rows < low) & (least > -np.inf)) | ((rows > high) & (most < np.inf))
        for row, side, i in np.argwhere(is_outside & np.isfinite(rows)):
            raise InvalidInputError(
                f"forecast: expected s[{i}] from {least[i]:g} to {most[i]:g}, as the System "
                f"declares, got {rows[row, side, i]:g} in row {row}. If the signal cannot leave "
                "that range, clip the forecast to it, as bounds=system.signals does in "
                "rp.forecasts. Otherwise widen the System's signals."
            )
        inside = np.where(np.isinf(rows), rows.clip(*system.origin.signals).clip(low, high), inside)
    return inside


class Rereader:
    """Updates an estimator whose plant reads signals. It keeps the estimator as it was before, to
    take the same measurement in anew if the forecast's present row is replaced."""

    def __init__(self, estimator: Estimator, spare: Estimator, forecast: Forecast) -> None:
        self._estimator, self._before, self._forecast = estimator, spare, forecast
        self._prior: Array | None = None
        self._range = np.zeros(0)
        self._step: tuple[Array, Array, bool] | None = None

    def reset(self, prior: Box) -> None:
        self._prior, self._step = np.array(prior), None
        self._range = self._prior[:, self._forecast.states] = self._forecast.read_by_plant(0)
        self._estimator.reset((self._prior[0], self._prior[1]))

    def update(self, known_safe: bool, ahead: int = 1) -> None:
        estimator, self._range = self._estimator, self._forecast.read_by_plant(ahead)
        self._prior = self._step = None
        if estimator.fault is None:
            self._before.become(estimator)
            self._step = estimator.action.copy(), estimator.measurement.copy(), known_safe
        estimator.foresee(self._range)
        estimator.update(known_safe)

    def reread(self) -> None:
        """A fault stays. An estimator that has recovered from one allows for the whole range."""
        estimator = self._estimator
        if estimator.fault or np.array_equal(self._range, self._forecast.read_by_plant(0)):
            return
        if self._prior is not None:
            estimator.measurement[:] = estimator.newest
            self.reset((self._prior[0], self._prior[1]))
        elif self._step is not None:
            decided = estimator.action.copy()
            estimator.become(self._before)
            estimator.action[:], estimator.measurement[:], known_safe = self._step
            self.update(known_safe, ahead=0)
            estimator.action[:] = decided


def plan_relaxed(
    planner: Planner,
    slack: tuple[Any, Any],
    solves: int | None = None,
    seconds: float | None = None,
) -> bool:
    """Search for a plan that breaks each row with signals by at most its slack, and no other limit.
    The first `slack` is for its steps, and the second for its ending."""
    checker, count = planner.checker, planner.checker.count
    checker.relax(*slack)
    checker.promise.known_steps = checker.promise.covered_steps
    try:
        planner.plan_any(solves, seconds)
    finally:
        checker.relax(0.0, 0.0)
        if checker.age >= 0:
            machine_code(review_plan)(checker)
    return checker.count > count


def lessen_violation(
    planner: Planner, is_followed: bool, solves: int, seconds: float | None
) -> bool:
    """Seek a plan that breaks only the rows that the stored one does: first by less in its ending,
    and then by less on its way there. True if there is a new plan.

    The stored plan is kept unless another is better, or each new one could put the escape off.
    """
    promise, count = planner.checker.promise, planner.checker.count
    worst, in_ending = promise.excesses.max(axis=0), promise.excesses[1].copy()
    caps = min(solves, _SOLVES), seconds and seconds / (sum(_HALVINGS) + 2)

    def has_plan(along: float, at_last: float) -> bool:
        slack = along * worst, np.minimum(along * worst, at_last * in_ending)
        return plan_relaxed(planner, slack, *caps)

    if not worst.any():
        return False
    share = 0.0
    if (in_ending.any() or not is_followed) and not has_plan(_LEEWAY, 0.0):
        share = _least_share(functools.partial(has_plan, _LEEWAY), _HALVINGS[0])
        if share == 1 and not is_followed:
            has_plan(_LEEWAY, _LEEWAY)
    _least_share(functools.partial(has_plan, at_last=share), _HALVINGS[1])
    return planner.checker.count > count


def _least_share(passes: Callable[[float], bool], halvings: int) -> float:
    failed, passed = 0.0, 1.0
    for _ in range(halvings):
        share = (failed + passed) / 2
        failed, passed = (failed, share) if passes(share) else (share, passed)
    return passed


def describe_breach(checker: Checker, horizon: int) -> str:
    excesses, names = checker.promise.excesses, checker.model.limits.curved_names
    what = f"break {names[excesses.max(axis=0).argmax()]}" if excesses.any() else "leave its tube"
    remedy = f". If it takes over {horizon} steps to get clear, synthesize with a longer horizon"
    is_late = excesses[1].any() and not excesses[0].any()
    return (
        f"the forecast allows what an earlier one ruled out, so that the stored plan may {what}, "
        f"and no new plan passes the check{remedy if is_late else ''}"
    )
