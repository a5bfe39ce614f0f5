"""Guessing a plan's margins before there is a plan. A wrong guess can only reject plans."""

import math

import numpy as np

from ..._native import Matrix, Record, Stack, Vector, native, run
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..._trusted.checker import Checker
from ..._trusted.forecast import plant_range, row_at
from ..._trusted.plan import Estimate, Plan, copy_rows
from ..._trusted.tubes.local import LocalTube
from ..._trusted.tubes.steady import SteadyTube
from ..._trusted.tubes.tube import Tube

# The share of the usual room for a wrong guess that a plan close to a proved one needs.
NEARBY = 0.15
# The least that a plan's margins are likely to be, as a share of the last plan's.
_LEAST = 0.95
# The room left for a wrong guess, as a share of a margin: per step, and at the most. Room on a
# later input costs the action far less than room on a state.
_GROWTH, _MOST_GROWTH, _ON_INPUTS, _ON_LASTING = 0.005, 0.04, 0.06, 0.1


class Guesses(Record):
    """A tube that does not depend on the plan's course is simply proved beforehand. For a local
    one, expect a little more than the last accepted plan needed, adjusted for the new estimate.

    Attributes:
        expected: Its `margins` and `lasting` are what a plan should leave room for.
        least: Margins without room for which a plan is not worth proving.
        usual: The last plan's margins less `from_start`, the part that the estimate's box and the
            forecast's width caused. Its last row is for the margins that last.
    """

    is_local: bool
    expected: Plan
    least: Matrix
    usual: Matrix
    at_rest: Matrix
    from_start: Matrix
    per_radius: Stack
    room: Matrix
    widest: Vector

    def __init__(self, tube: Tube, horizon: int) -> None:
        self.is_local, self.expected = tube.is_local, Plan(tube.model, horizon, False)
        self.expected.steps, self.least = horizon, self.expected.margins
        # The region in which the margins last widest stands for all.
        self.expected.course.region = (
            (tube.steady_margins / tube.model.limits.scale).sum(axis=1).argmax()
        )
        if isinstance(tube, LocalTube):
            self.at_rest, self.per_radius = _resting_margins(tube, horizon)
            self.usual, self.least = self.at_rest.copy(), np.zeros_like(self.at_rest)
            self.from_start, self.room = np.zeros_like(self.usual), np.zeros_like(self.usual)
            self.room[:] = np.minimum(_GROWTH * np.arange(horizon + 1), _MOST_GROWTH)[:, None]
            self.room[1:, tube.model.limits.delays[: self.room.shape[1]] == 0] += _ON_INPUTS
            self.room[-1], self.widest = _ON_LASTING, tube.ending.widest


@native
def expect(guesses: Guesses, checker: Checker, is_fresh: bool) -> None:
    """Guess for the present estimate. `is_fresh` forgets what earlier plans taught."""
    estimate, expected, model = checker.estimate, guesses.expected, checker.model
    last, peak = len(guesses.least) - 1, 0.0
    for i in range(model.n):
        peak = max(peak, model.per_level[i] * abs(estimate.centre[i]))
    expected.level = estimate.turns + 2 * (peak + checker.ending.headroom + 2)
    if not guesses.is_local:
        run(checker.prover.prove, checker.prover, estimate, expected)
        for row in range(len(expected.lasting)):
            room = _ON_LASTING if len(checker.ending.homes) > 1 else 0.0
            expected.margins[last, row] = (1 + room) * expected.lasting[row]
        return
    if is_fresh:
        copy_rows(guesses.at_rest, guesses.usual, last + 1)
    for k in range(last + 1):
        for row in range(len(expected.lasting)):
            from_start = 0.0
            for i in range(model.n):
                from_start += guesses.per_radius[k, row, i] * estimate.radius[i]
            for place in range(len(model.signal_states)):
                spread = _spread_before(checker, k, last, place)
                from_start += guesses.per_radius[k, row, model.n + place] * spread
            guesses.from_start[k, row] = from_start
            _expect_near(guesses, k, row, guesses.usual[k, row] + from_start, 1.0)


@native
def _spread_before(checker: Checker, k: int, last: int, place: int) -> float:
    """That of a signal which the plant reads, on the way to step `k`, or in the ending."""
    row = row_at(checker.forecast, k if k == last else max(k - 1, 0), k == last)
    low, high = plant_range(checker.forecast, row, place)
    return high / 2 - low / 2


@native
def _expect_near(guesses: Guesses, k: int, row: int, margin: float, caution: float) -> None:
    guesses.least[k, row] = (1 - caution * (1 - _LEAST)) * margin
    spare = margin * caution * guesses.room[k, row]
    if k == len(guesses.least) - 1:
        # The ending's own limit on these is no reason to find no plan at all.
        spare = min(spare, (guesses.widest[row] - margin) / 2, 0.98 * guesses.widest[row] - margin)
    guesses.expected.margins[k, row] = margin + spare


@native
def learn(guesses: Guesses, plan: Plan, lasting: Vector, is_accepted: bool, caution: float) -> None:
    """Expect the margins just proved."""
    last = len(guesses.least) - 1
    # Where a plan may still settle for longer, its margins that last are not final either.
    is_final = len(plan.points) == last + 1 or plan.steps > last
    is_final = is_final and lasting[0] < math.inf and plan.course.steps >= 0
    for k in range(last + is_final if guesses.is_local else 0):
        for row in range(len(plan.lasting)):
            proved = lasting[row] if k == last else plan.margins[k, row]
            if k < plan.steps or k == last:
                if is_accepted:
                    guesses.usual[k, row] = max(proved - guesses.from_start[k, row], 0.0)
                # A tube that diverged says more about that plan than about the next.
                proved = min(proved, 3 * guesses.expected.margins[k, row] + 1e-300)
                _expect_near(guesses, k, row, proved, 1.0 if k == last >= plan.steps else caution)


@built_once
def _resting_margins(tube: LocalTube, horizon: int) -> tuple[Array, Array]:
    """The margins of a plan at rest in the first region, and their slope in the estimate's box
    and then in the spread of each signal."""
    model, plan, prover = tube.model, Plan(tube.model, horizon, True), tube.prover(horizon)
    plan.steps = horizon
    ending = tube.ending
    # It takes the ending's own inputs and gains, and arrives where the first region starts.
    stations = (np.arange(horizon + 1) - horizon) % ending.period
    plan.points[:], plan.course.goal[:] = ending.stations[stations], ending.homes[0]
    plan.law.feedback[:] = ending.law.feedback[stations[:-1]]
    plan.law.observer[:] = ending.law.observer[stations[:-1]]
    for k in range(horizon):
        moved = model.dynamics.value.at(plan.points[k])
        is_own = (ending.is_moving == 1) | (model.is_angle * (ending.period > 1) == 1)
        plan.points[k + 1, : model.n] = np.where(
            is_own | ending.is_exact, moved, plan.points[k + 1, : model.n]
        )
    if isinstance(tube, SteadyTube) and ending.is_finite:
        plan = tube.resting_plan(0, horizon)[1]
    estimate, margins = Estimate(model.n), []
    radii = np.maximum(1e-5 * model.limits.half_width[: model.n], 0.5 * model.unknown)
    radii = np.append(radii, radii[model.signal_states])
    for sizes in [0 * radii, *np.diag(radii)]:
        estimate.radius[:], plan.spreads[:] = np.split(sizes, [model.n])
        prover.prove(prover, estimate, plan)
        margins.append(np.vstack([plan.margins[:-1], plan.lasting]))
    found = np.dstack(margins)
    # Where a budget did not close, the steady margins are the best guess.
    found = np.where(np.isfinite(found), found, tube.steady_margins[0][:, None])
    slopes = np.maximum((found[:, :, 1:] - found[:, :, :1]) / radii, 0.0)
    # The spreads' slopes count the present signal again, from the second step on.
    slopes[1:, :, model.signal_states] = 0.0
    return found[:, :, 0].copy(), slopes
