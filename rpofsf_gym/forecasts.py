"""Makers of the usual forecasts.

A forecast is `(low, high)`, each of shape `(steps, signals)`. Row `j` bounds the signals `j` steps
from now, and the last row holds for ever. An infinite end stands for the `System`'s own bound.
Pass `bounds=system.signals` to keep a forecast inside those.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._support import validation as check
from ._support.errors import InvalidInputError
from ._support.validation import Array, Box

__all__ = ["bounded_braking", "bounded_speed", "joined", "narrowed", "series"]

# Each step ahead adds this share of a position, for the rounding of whatever moves it.
_ROUNDING = 2.0**-46
_MOST_STEPS = 100_000


def bounded_speed(
    position: ArrayLike,
    speed: ArrayLike,
    dt: float,
    *,
    error: ArrayLike = 0.0,
    steps: int = 50,
    bounds: Any = None,
) -> Box:
    """For what may move any way, as people do. Past `steps` it may be anywhere.

    Args:
        position: The signals now. An array of any shape is read row by row.
        speed: The most by which each changes in a unit of time; one number, or one for each.
        dt: The sample time.
        error: How far `position` may be off.
        steps: How far to look ahead. A plan that takes longer to stop gains from more.
        bounds: `(low, high)` that the signals never leave.
    """
    now = check.as_array("position", position)
    speeds, errors = (_per_entry(k, v, now.shape) for k, v in [("speed", speed), ("error", error)])
    now = check.as_vector("position", now.ravel())
    ahead = np.arange(check.as_count("steps", steps, 1, _MOST_STEPS) + 1)[:, None]
    reach = errors + ahead * (check.as_magnitude("dt", dt) * speeds + _ROUNDING * (1 + abs(now)))
    return _within(*_open_ended(now - reach, now + reach), bounds)


def bounded_braking(
    position: ArrayLike,
    speed: ArrayLike,
    braking: ArrayLike,
    dt: float,
    *,
    error: ArrayLike = 0.0,
    speed_error: ArrayLike = 0.0,
    bounds: Any = None,
) -> Box:
    """For the position of a vehicle ahead, which may brake at any time, but never reverses.

    The lower end is where braking at once takes it, in continuous time. The upper end is open.

    Args:
        position: Along the road, now; one number, or one for each vehicle.
        speed: Along the road, now.
        braking: The hardest deceleration, as a positive number.
        dt: The sample time.
        error: How far `position` may be off.
        speed_error: How far `speed` may be off.
        bounds: `(low, high)` that the signals never leave.
    """
    now, dt = check.as_vector("position", position), check.as_magnitude("dt", dt)
    given = {"braking": braking, "error": error, "speed_error": speed_error}
    hardest, errors, speed_errors = (_per_entry(k, v, now.shape) for k, v in given.items())
    speeds = _per_entry("speed", speed, now.shape, least=-speed_errors)
    slowest = np.maximum(speeds - speed_errors, 0.0)
    if not (slowest < _MOST_STEPS * dt * hardest).all():
        raise InvalidInputError(
            f"braking: expected enough to stop within {_MOST_STEPS} steps, got {braking!r}"
        )
    ahead = np.arange(np.ceil((slowest / hardest).max() / dt) + 1)[:, None]
    times = np.minimum(ahead * dt, slowest / hardest)
    low = now - errors + times * (slowest - hardest * times / 2)
    low -= ahead * _ROUNDING * (1 + abs(low))
    high = np.where(ahead == 0, now + errors, np.inf)
    if len(ahead) == 1:
        low, high = np.vstack([low, low]), np.vstack([high, high + np.inf])
    return _within(low, high, bounds)


def series(
    values: ArrayLike, error: ArrayLike = 0.0, *, open_ended: bool = False, bounds: Any = None
) -> Box:
    """For a known course, such as tomorrow's weather, with an error band.

    Args:
        values: A row for each step from now; for one signal, a number for each step.
        error: How far the signals may be off; one number, one for each signal, or one for each of
            the `values`.
        open_ended: Whether the signals may be anywhere after the last row. If not, that holds for
            ever, so give the values up to the episode's end.
        bounds: `(low, high)` that the signals never leave.
    """
    rows = check.as_array("values", values)
    if rows.ndim > 2 or rows.size == 0 or not np.isfinite(rows).all():
        raise InvalidInputError(
            f"values: expected a row of finite numbers for each step from now, got {values!r}"
        )
    band = _per_entry("error", error, rows.shape).reshape(max(rows.shape[:1], default=1), -1)
    low, high = rows.reshape(band.shape) - band, rows.reshape(band.shape) + band
    return _within(*(_open_ended(low, high) if open_ended else (low, high)), bounds)


def joined(*forecasts: Any) -> Box:
    """One forecast for the signals of all these, in this order."""
    if not forecasts:
        raise InvalidInputError("forecasts: expected at least one, got none")
    parts = [check.as_forecast(f"forecasts[{k}]", each) for k, each in enumerate(forecasts)]
    steps = np.arange(max(map(len, parts)))
    rows = np.dstack([part.take(steps, axis=0, mode="clip") for part in parts])
    return rows[:, 0], rows[:, 1]


def narrowed(forecast: Any, last: Any) -> Box:
    """What both a forecast and the one of the step before it allow. `last` may be None.

    Forecasts made from noisy readings jitter, and each may allow what the last ruled out. Narrowed,
    they cost no certified step. A signal for which the two contradict each other keeps the new one.
    """
    new = check.as_forecast("forecast", forecast)
    if last is not None:
        old = check.as_forecast("last", last, new.shape[2])
        steps = np.arange(max(len(new), len(old) - 1))
        new, old = new.take(steps, axis=0, mode="clip"), old.take(steps + 1, axis=0, mode="clip")
        both = np.stack([np.maximum(new, old)[:, 0], np.minimum(new, old)[:, 1]], axis=1)
        new = np.where((both[:, 0] <= both[:, 1]).all(axis=0), both, new)
    return new[:, 0], new[:, 1]


def _per_entry(name: str, value: ArrayLike, shape: tuple[int, ...], least: Any = 0.0) -> Array:
    """Flat. For a matrix, a vector may have a number for each row or for each column. If it could
    be either, the larger of the two serves."""
    given = check.as_array(name, value)
    if given.size == np.prod(shape):
        given = given.reshape(shape)
    elif len(shape) == 2 and given.shape == shape[:1] and (given >= 0).all():
        given = np.maximum(given[:, None], given if shape[0] == shape[1] else 0.0)
    try:
        entries = np.broadcast_to(given, shape).ravel()
    except ValueError:
        raise InvalidInputError(
            f"{name}: expected one number, or some that fit the shape {shape}, got {given.shape}"
        ) from None
    if not ((entries >= least) & (entries < np.inf)).all():
        raise InvalidInputError(f"{name}: expected finite numbers >= 0, got {value!r}")
    return entries


def _open_ended(low: Array, high: Array) -> Box:
    anywhere = np.full(low.shape[1], np.inf)
    return np.vstack([low, -anywhere]), np.vstack([high, anywhere])


def _within(low: Array, high: Array, bounds: Any) -> Box:
    if bounds is None:
        return low, high
    least, most = check.as_box("bounds", bounds, low.shape[1], flat_ok=True, finite=False)
    for row, i in np.argwhere((low > most) | (high < least)):
        raise InvalidInputError(
            f"bounds: expected them to hold s[{i}], which is from {low[row, i]:g} to "
            f"{high[row, i]:g} in row {row}, got {least[i]:g} to {most[i]:g}"
        )
    return low.clip(least, most), high.clip(least, most)
