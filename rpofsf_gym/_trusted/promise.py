"""Where a plant will be under its stored plan, and whether that plan holds for a new forecast.

The tube does not depend on a signal that only constraints read. So the plan still holds if

1. each signal that the plant reads stays in the range that the tube was proved for; and
2. the rows that read signals hold on the plan's boxes, at each step, for the new forecast's row.

With 1 alone, the plan still keeps every limit that reads no signal.

A new plan may skip what no action can move yet, since the last plan proved it; see `limits_hold`.
Such a state is in the boxes of both plans, so its box is their intersection.
"""

import numpy as np

from .._native import Matrix, Record, Stack, entry, native
from .._support.validation import Array
from .ending import Ending, half_width_of
from .forecast import Forecast, holds_from, plant_range, row_at, set_signals, signal_rows_hold
from .intervals.expansion import around_within
from .limits import UNPROVED, Curved, excess_of, tighten
from .plan import Plan, copy_rows, fill


class Promise(Record):
    """Attributes:
    boxes: `[k, side, entry of (x, u)]` for each step of a plan, and last for its whole ending.
        For a state that stands for a signal, it has the range that the tube allows for.
    is_foreseen: Whether that range follows the forecast.
    covered_steps: The number of steps from now on which condition 1 keeps the state in its box.
    known_steps: On how many of these condition 2 holds too. Both are `UNPROVED` if on all.
    excesses: By how much each curved row may be broken along the plan, and then in its ending.
    """

    ending: Ending
    forecast: Forecast
    is_foreseen: bool
    boxes: Stack
    steps: int
    earlier: Matrix
    covered_steps: int
    known_steps: int
    excesses: Matrix

    def __init__(self, ending: Ending, forecast: Forecast, horizon: int, is_foreseen: bool) -> None:
        self.ending, self.forecast, self.is_foreseen = ending, forecast, is_foreseen
        self.boxes = np.zeros((horizon + 1, 2, ending.model.n + ending.model.m))
        self.earlier = self.boxes[0].copy()
        self.excesses = np.zeros((2, len(ending.limits.curved_names)))
        self.covered_steps = self.known_steps = UNPROVED


@entry
def make_promise(promise: Promise, plan: Plan, age: int) -> None:
    """For a plan just accepted. `age` is that of the last one, or -1 if it says nothing of now."""
    limits, last = promise.ending.limits, promise.steps
    copy_rows(promise.boxes[last], promise.earlier, 2)
    for k in range(plan.steps + 1):
        old = promise.boxes[k + age] if 0 <= age < last - k else promise.earlier
        is_known = age >= 0 and k < min(plan.steps, promise.known_steps)
        for i in range(len(plan.course.centre)):
            low, high = _planned_range(promise, plan, k, i)
            is_same = is_known and k < limits.delays[i]
            if i < promise.ending.model.n and promise.ending.model.is_assumed[i]:
                # What was skipped at a later step rests on the earlier plan's range at this one.
                is_same = is_known and k + 1 < promise.known_steps
            if is_same and _is_comparable(promise, i) and old[0, i] <= high and low <= old[1, i]:
                low, high = max(low, old[0, i]), min(high, old[1, i])
            promise.boxes[k, 0, i], promise.boxes[k, 1, i] = low, high
    promise.steps = plan.steps
    clear_faults(promise)


@native
def clear_faults(promise: Promise) -> None:
    promise.covered_steps = promise.known_steps = UNPROVED
    fill(promise.excesses[0], 0.0)
    fill(promise.excesses[1], 0.0)


@native
def _planned_range(promise: Promise, plan: Plan, k: int, i: int) -> tuple[float, float]:
    forecast, physical = promise.forecast, promise.ending.limits.physical
    for place in range(len(forecast.states)):
        if forecast.states[place] == i:
            # The estimate, from which any tube starts, has taken in the present row.
            if not (promise.is_foreseen or k == 0):
                return -np.inf, np.inf
            return plant_range(forecast, row_at(forecast, k, k == plan.steps), place)
    if k < plan.steps or plan.course.steps < 0:
        return around_within(physical, i, plan.points[k, i], plan.margins[k, i])
    ending, motion = promise.ending, 0.0 if promise.ending.is_finite else plan.course.motion[i]
    margin = half_width_of(ending, plan.course, plan.lasting, i)
    low, high = around_within(physical, i, plan.course.centre[i], margin)
    is_adrift = i < ending.model.n and ending.is_adrift[i] == 1
    return -np.inf if motion < 0 or is_adrift else low, np.inf if motion > 0 or is_adrift else high


@native
def _is_comparable(promise: Promise, i: int) -> bool:
    """Two plans may count an angle's turns differently."""
    return not (i < promise.ending.model.n and promise.ending.model.is_angle[i])


@native
def review(promise: Promise, curved: Curved, exact: Curved, age: int, time: int) -> bool:
    """Whether the plan, `age` steps old at this `time`, holds for the forecast as it now is."""
    ending, forecast, left = promise.ending, promise.forecast, max(promise.steps - age, 0)
    clear_faults(promise)
    tighten(curved)
    tighten(exact)
    for step in range(int(min(left, ending.model.episode_steps - time)) + 1):
        k, is_ending = min(age + step, promise.steps), step == left
        if not _is_covered(forecast, row_at(forecast, step, is_ending), promise.boxes[k]):
            # The estimate that a plan starts from has taken in its first row.
            promise.covered_steps = min(promise.covered_steps, step + 1 if k > 0 else 0)
        rows = exact if k == 0 or (is_ending and ending.is_exact) else curved
        if not _rows_hold(promise, rows, promise.boxes[k], step, is_ending):
            promise.known_steps = min(promise.known_steps, step)
    promise.known_steps = min(promise.known_steps, promise.covered_steps)
    return promise.known_steps == UNPROVED


@native
def _is_covered(forecast: Forecast, row: Matrix, box: Matrix) -> bool:
    for place in range(len(forecast.states)):
        i, signal = forecast.states[place], forecast.entries[place]
        if not (box[0, i] <= row[0, signal] and row[1, signal] <= box[1, i]):
            return False
    return True


@native
def _rows_hold(promise: Promise, curved: Curved, box: Matrix, step: int, is_ending: bool) -> bool:
    limits, forecast = promise.ending.limits, promise.forecast
    for i in range(box.shape[1]):
        curved.nodes.low[i], curved.nodes.high[i] = box[0, i], box[1, i]
    # A clock's course is proved for the whole range of the signals.
    if is_ending and (promise.ending.clock >= 0 or holds_from(forecast, limits, curved, step)):
        return True
    set_signals(forecast, curved, step, is_ending)
    if signal_rows_hold(limits, curved):
        return True
    excesses = promise.excesses[1 if is_ending else 0]
    for k in range(len(excesses)):
        if limits.reads_signals[k]:
            excesses[k] = max(excesses[k], excess_of(curved, k))
    return False


def promised_states(promise: Promise, age: int) -> Array:
    """`[step from now, side, state]`, of which the last row holds for ever."""
    model = promise.ending.model
    boxes = promise.boxes[min(age, promise.steps) : promise.steps + 1].copy()
    if model.ignored:
        boxes[:, :, list(model.ignored)] = [[-np.inf], [np.inf]]
    return boxes[:, :, : model.system.origin.n_states]
