"""Replacing a filter's forecast between two measurements, and reading its promise."""

import numpy as np

from .._native import machine_code
from .._support.validation import Array
from .._trusted.promise import clear_faults, make_promise, promised_states
from .foresight import plan_relaxed, read_forecast
from .loop import FilterLoop


def revise(loop: FilterLoop, forecast: object, may_replan: bool = True) -> None:
    """Replace the forecast for the present step."""
    own, rows = loop.checker.forecast, read_forecast(loop.checker, forecast, loop.time)
    is_covered = own.covers(rows, 0)
    own.replace(rows, 0)
    if not (is_covered and loop.certified):
        loop.judge_by_forecast(is_followed=loop.is_held)
    _take_in(loop)
    if may_replan and not loop.certified and loop.estimator.fault is None:
        loop.certified = loop.plan_any(loop.caps)


def revise_if_kept(loop: FilterLoop, forecast: object) -> bool:
    """The same for a certified filter, but only if its stored plan holds for the new forecast."""
    own, rows = loop.checker.forecast, read_forecast(loop.checker, forecast, loop.time)
    before, is_covered = (own.rows, own.now), own.covers(rows, 0)
    own.replace(rows, 0)
    if not (is_covered or loop.holds_for_forecast()):
        own.replace(*before)
        clear_faults(loop.checker.promise)
        return False
    _take_in(loop)
    return loop.certified


def _take_in(loop: FilterLoop) -> None:
    loop.news_seen += 1
    if loop.rereader is not None:
        loop.rereader.reread()
        if loop.estimator.fault is not None:
            loop.certified = loop.is_breached = False


def plan_alone(loop: FilterLoop) -> None:
    """After `start_estimator`: seek a plan that leaves the constraints on signals aside."""
    is_found = loop.estimator.fault is None and plan_relaxed(loop.planner, (np.inf, np.inf))
    loop.judge_by_forecast(is_followed=is_found)


def promise_of(loop: FilterLoop) -> Array:
    """`[step from now, side, state]`. It is infinite where no plan is proved."""
    loop.require_running("promise")
    checker = loop.checker
    if not loop.is_held:
        return np.tile([[-np.inf], [np.inf]], (1, 1, loop.proof.system.n_states))
    if not loop.has_signals:
        machine_code(make_promise)(checker.promise, checker.accepted, -1)
    return promised_states(checker.promise, checker.age)
