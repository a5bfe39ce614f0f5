"""What is foretold of the signals: row `j` bounds `s` at `j` steps from now, and the last for ever.

Step `k` of a plan is proved for row `k`, and its ending for every later row. Constraints take each
row as it is. Where the plant reads a signal, that is an assumed state; see `lifting`. A local tube
then takes row `k` for it at step `k`, and the hull of all later rows in the ending. Any other tube
allows for the whole declared range.
"""

import numpy as np

from .._model.lifting import Lifted
from .._native import Indices, Matrix, Record, Stack, native
from .._support.validation import Array
from .intervals.tape import propagate
from .limits import Curved, Limits, excess_of

# Twice what a cast to float32 can move a signal by, as a share of its size.
_CAST = 2.0**-23


class Forecast(Record):
    """It starts as the declared range, for ever.

    Attributes:
        count: The number of signals.
        rows: `[j, side, signal]`, and `hulls` likewise the hull of the rows from `j` on.
        now: The index of the row for the present step. The filter counts it up.
        states: The assumed states that stand for signals, and `entries` which signal each is.
    """

    count: int
    rows: Stack
    hulls: Stack
    now: int
    states: Indices
    entries: Indices

    def __init__(self, system: Lifted) -> None:
        self.count, self.states = system.signal_size, np.flatnonzero(system.stands_for("s"))
        self.entries = np.array([entry for letter, entry in system.sources if letter == "s"], int)
        self.replace(np.array(system.outer_bounds)[None, :, system.signal_places], 0)

    def replace(self, rows: Array, now: int) -> None:
        self.rows, self.now, hulls = rows, now, np.empty_like(rows)
        np.minimum.accumulate(rows[::-1, 0], out=hulls[::-1, 0])
        np.maximum.accumulate(rows[::-1, 1], out=hulls[::-1, 1])
        self.hulls = hulls

    def covers(self, rows: Array, now: int) -> bool:
        """Whether a forecast with these rows, and this one as the present, allows nothing more."""
        steps = np.arange(max(-now, 0), max(len(rows) - now, len(self.rows) - self.now) + 2)
        old, new = (
            self.rows.take(steps + self.now, 0, mode="clip"),
            rows.take(steps + now, 0, mode="clip"),
        )
        return bool((old[:, 0] <= new[:, 0]).all() and (new[:, 1] <= old[:, 1]).all())

    def read_by_plant(self, step: int) -> Array:
        """Rows `low` and `high` for the `states`, so many steps from now."""
        row = row_at(self, step, False)
        return (
            np.array([plant_range(self, row, k) for k in range(len(self.states))]).reshape(-1, 2).T
        )


@native
def row_at(forecast: Forecast, step: int, is_lasting: bool) -> Matrix:
    """The bounds so many steps from now; if `is_lasting`, those for all steps from there on."""
    index = min(forecast.now + step, len(forecast.rows) - 1)
    return forecast.hulls[index] if is_lasting else forecast.rows[index]


@native
def plant_range(forecast: Forecast, row: Matrix, k: int) -> tuple[float, float]:
    """That of the `k`-th of the `states`."""
    low, high = row[0, forecast.entries[k]], row[1, forecast.entries[k]]
    return low - _CAST * abs(low), high + _CAST * abs(high)


@native
def set_signals(forecast: Forecast, curved: Curved, step: int, is_lasting: bool) -> None:
    if forecast.count > 0:
        row = row_at(forecast, step, is_lasting)
        for i in range(forecast.count):
            curved.nodes.low[curved.first_signal + i] = row[0, i]
            curved.nodes.high[curved.first_signal + i] = row[1, i]


@native
def signal_rows_hold(limits: Limits, curved: Curved) -> bool:
    """Whether the rows that read signals hold, on the boxes that `curved` has been given."""
    propagate(curved.nodes)
    for k in range(len(limits.reads_signals)):
        if limits.reads_signals[k] and not excess_of(curved, k) <= 0:
            return False
    return True


@native
def holds_from(forecast: Forecast, limits: Limits, curved: Curved, first: int) -> bool:
    """The same for every step from `first` on. A hull settles all that are left at once, but it
    may fail where each of its rows holds."""
    last = max(len(forecast.rows) - 1 - forecast.now, first)
    for step in range(first, last + 1):
        set_signals(forecast, curved, step, True)
        if signal_rows_hold(limits, curved):
            return True
        set_signals(forecast, curved, step, False)
        if not signal_rows_hold(limits, curved):
            return False
    return False
