"""The margins that last around a goal, by a budget for all that the ending's slopes leave out.

With `S` those slopes, `z` the goal and `s` the true point less the goal, each step is

    f(z + s) - f(z) = S s + push,        h(z + s) - h(z) = S s + push

1. Guess a box `B` for `s`, and expand the model on it, with the slopes `J` and the remainder `r`.
   The box is centred on the middle `c` of the assumed states `q`. For `s` in `B` the push is

       steady:   f(z, c) - f(z) + J (q - c)       for the assumed states that never change
       varying:  within |J - S| B + r             for all others

2. Under such pushes the errors obey the linear recursion, and so stay within the margins of
   `lasting`, plus what the plan's miss of its goal adds.
3. If that lies in `B`, induction over the steps closes the argument. Otherwise guess again.

For a goal that moves, the expansion covers its whole way. Where `h` is nonlinear along that, `h(z)`
is known only through the expansion too, so the remainder counts twice. A finite course is expanded
around its middle. With `m` its motion and `t` the steps from there, the model's own step then
misses the course by a further `t (J m - m)`, which is one more varying push.

The rows of `f` are those of a `Frame`.
"""

import math

import numpy as np

from ..._native import Indices, Matrix, Stack, Vector, WideMatrix, entry, machine_code, native, run
from ..._native.lanes import wide
from ..._support.validation import Array
from ..ending import HEADROOM, Ending
from ..intervals.expansion import DOUBLE, Expansion
from ..intervals.subdivision import Subdivision, expand_in_parts
from ..model import SLACK
from ..plan import Plan, copy, copy_rows, fill
from .frames import Frame
from .lasting import Lasting, LastingBounds, find_margins, take_errors
from .local import Closure, reading_rounding
from .zonotope import larger

# The first guess is this much wider than the usual margins, and each later one than the last need.
# A wider guess needs more again, so it also leads by a share of what the last one lacked.
_FIRST_GUESS, _NEXT_GUESS, _LEAD, _GUESSES = 1.1, 1.03, 0.3, 10


class Budget(Closure):
    """A *part* is a region with one of the cells of the parameters. Any part of the plan's region
    would do, since the budget pays for what its slopes miss.

    Attributes:
        cells: The middle of each.
        part_slopes: `S` for each part, with the rows of `f` and then those of `h`.
        usual: For each part, about the margins of a plan that has long been at rest.
        is_swept: 1 for a row of `[f; h]` that is nonlinear in a state along which goals move.
        guess: `B`.
        middle: `z`, halfway along a finite course.
        nominal: The course's next state from there, with the leak; and `h(z)`.
        slopes: Those of the present part, and `values` the constants, that the steady pushes take.
        pushed: `errors`, and under it the steady pushes if there are parameters.
    """

    ending: Ending
    lasting: Lasting
    frame: Frame
    cells: Matrix
    part_slopes: Stack
    usual: Matrix
    is_swept: Indices
    dynamics: Subdivision
    output: Subdivision
    guess: Vector
    middle: Vector
    nominal: Vector
    slopes: Matrix
    values: Vector
    pushed: WideMatrix
    transient = "errors", "pushed"

    def __init__(
        self,
        ending: Ending,
        bounds: LastingBounds,
        frame: Frame,
        cells: Array,
        slopes: Array,
        usual: Array,
        columns: int,
    ) -> None:
        super().__init__(model := ending.model, columns, machine_code(_close))
        self.ending, self.frame, self.cells = ending, frame, cells
        self.part_slopes, self.usual, self.slopes = slopes, usual, slopes[0].copy()
        self.lasting = Lasting(bounds, len(model.limits.rows), columns)
        is_swept = model.output.bends[:, ending.is_moving == 1].any(axis=1)
        self.is_swept = np.append(np.zeros(model.n), is_swept)
        self.dynamics, self.output = frame.subdivisions()
        self.guess, self.pushed = np.zeros(model.n + model.m), wide(len(self.lasting.box), columns)
        self.middle = np.zeros(model.n + model.m)
        self.nominal, self.values = np.zeros(len(self.slopes)), np.zeros(len(self.slopes))


@entry
def _close(budget: Budget, plan: Plan) -> bool:
    """The margins become infinite if no guess holds."""
    model, lasting, guess = budget.ending.model, budget.lasting, budget.guess
    part = plan.course.region * len(budget.cells) + _nearest_cell(budget)
    _set_nominal(budget, plan)
    for i in range(len(guess)):
        usual = max(budget.usual[part, i], budget.radius[i] if i < model.n else 0.0)
        guess[i] = _FIRST_GUESS * _extent(budget, plan, i, usual)
    for attempt in range(_GUESSES):
        if not _expand_on_guess(budget, plan):
            break
        if attempt == 0:
            _set_steady_pushes(budget, part)
            take_errors(lasting, part, budget.pushed, budget.count)
        _set_varying_pushes(budget, plan)
        find_margins(lasting, budget.pushed, budget.count, plan.course.steps)
        if _holds_in_guess(budget, plan):
            for row in range(len(plan.lasting)):
                plan.lasting[row] = larger(plan.lasting[row], lasting.margins[row])
            return True
        if _is_past_the_limits(budget):
            break
    fill(plan.lasting, math.inf)
    return True


@native
def _nearest_cell(budget: Budget) -> int:
    half_width, nearest, least = budget.ending.model.limits.half_width, 0, math.inf
    for cell in range(len(budget.cells)):
        distance = 0.0
        for i in range(len(budget.centre)):
            if budget.ending.model.is_fixed[i]:
                distance += abs(budget.centre[i] - budget.cells[cell, i]) / half_width[i]
        if distance < least:
            nearest, least = cell, distance
    return nearest


@native
def _set_nominal(budget: Budget, plan: Plan) -> None:
    model, course, nominal = budget.ending.model, plan.course, budget.nominal
    for i in range(len(budget.middle)):
        budget.middle[i] = course.goal[i] + course.span * course.motion[i]
    run(model.output.value, budget.middle, budget.values)
    for j in range(model.p):
        nominal[model.n + j] = budget.values[j]
    for i in range(model.n):
        nominal[i] = 0.0
        for j in range(model.n):
            nominal[i] += budget.frame.rows[i, j] * (
                budget.middle[j] + course.motion[j] + course.leak[j]
            )


@native
def _extent(budget: Budget, plan: Plan, i: int, margin: float) -> float:
    """How far entry `i` of the true point may lie from the goal. A rounded input swings further."""
    ending, model = budget.ending, budget.ending.model
    swing = 2 * model.carried[i - model.n] if i >= model.n and len(model.carried) > 0 else 0.0
    return SLACK * (margin + plan.course.budgeted * ending.reaches[plan.course.region, i] + swing)


@native
def _holds_in_guess(budget: Budget, plan: Plan) -> bool:
    """Whether the tube lies in the guessed box. Either way it gives the next guess."""
    model, guess, holds = budget.ending.model, budget.guess, True
    for i in range(len(guess)):
        if not (i < model.n and model.is_assumed[i]):
            needed = _extent(budget, plan, i, budget.lasting.margins[i])
            holds = holds and needed <= guess[i]
            guess[i] = max(guess[i], _NEXT_GUESS * needed + _LEAD * max(needed - guess[i], 0.0))
    return holds


@native
def _is_past_the_limits(budget: Budget) -> bool:
    limits, is_past = budget.ending.model.limits, False
    for i in range(len(budget.guess)):
        is_past = is_past or not 2 * budget.lasting.margins[i] <= limits.high[i] - limits.low[i]
    return is_past


@native
def _expand_on_guess(budget: Budget, plan: Plan) -> bool:
    model, dynamics, output = budget.ending.model, budget.dynamics.whole, budget.output.whole
    copy(budget.middle, dynamics.point)
    for i in range(len(budget.guess)):
        dynamics.reach[i] = budget.guess[i] + SLACK * plan.course.span * abs(plan.course.motion[i])
    for i in range(model.n):
        if model.is_assumed[i]:
            dynamics.point[i], budget.guess[i] = budget.centre[i], budget.radius[i]
            # A swept row's own value lies in the expansion too.
            offset = abs(budget.centre[i] - plan.course.goal[i]) if budget.ending.headroom else 0.0
            dynamics.reach[i] = larger(budget.radius[i], SLACK * offset)
        elif plan.course.motion[i] != 0 and not budget.ending.is_finite:
            dynamics.reach[i] += HEADROOM / model.per_level[i] + abs(plan.course.motion[i])
    copy(dynamics.point, output.point)
    copy(dynamics.reach, output.reach)
    return expand_in_parts(budget.dynamics) and expand_in_parts(budget.output)


@native
def _row_of(budget: Budget, push: int) -> tuple[Expansion, int]:
    n = len(budget.centre)
    return (budget.dynamics.whole, push) if push < n else (budget.output.whole, push - n)


@native
def _set_steady_pushes(budget: Budget, part: int) -> None:
    """They are linear in the parameters, whose generators are those of `d = b + e`."""
    model, errors, first, n = (
        budget.ending.model,
        budget.errors,
        len(budget.errors),
        len(budget.centre),
    )
    copy_rows(budget.part_slopes[part], budget.slopes, len(budget.slopes))
    copy(budget.nominal, budget.values)
    for row in range(len(budget.pushed)):
        for c in range(budget.count):
            budget.pushed[row, c] = errors[row, c] if row < first else 0.0
    for push in range(len(budget.pushed) - first):
        (expansion, row), steady = _row_of(budget, push), budget.pushed[first + push]
        if not (budget.is_swept[push] or (push < n and model.is_assumed[push])):
            budget.values[push] = expansion.value[row]
            steady[0] = budget.values[push] - budget.nominal[push]
            for i in range(n):
                if model.is_fixed[i]:
                    budget.slopes[push, i] = expansion.slope[row, i]
                    for c in range(1, budget.count):
                        steady[c] += budget.slopes[push, i] * (errors[i, c] + errors[n + i, c])


@native
def _set_varying_pushes(budget: Budget, plan: Plan) -> None:
    model, n, course = budget.ending.model, len(budget.centre), plan.course
    for push in range(len(budget.slopes)):
        expansion, row = _row_of(budget, push)
        varying = expansion.remainder[row] + DOUBLE * abs(budget.nominal[push])
        if budget.is_swept[push]:
            varying += expansion.remainder[row]
        else:
            varying += abs(expansion.value[row] - budget.values[push])
        gap = 0.0
        for i in range(len(expansion.point)):
            slope, reach = expansion.slope[row, i], budget.guess[i]
            reach += abs(expansion.point[i] - budget.middle[i]) if budget.is_swept[push] else 0.0
            if push < n:
                gap += (slope - (budget.frame.rows[push, i] if i < n else 0.0)) * course.motion[i]
            varying += abs(slope - budget.slopes[push, i]) * reach
            varying += abs(slope) * model.cast_margins[i]
        varying += course.span * abs(gap)
        if push >= n:
            varying += reading_rounding(model, expansion, row, plan.level)
        # The assumed states themselves are not pushed.
        budget.lasting.pushes[push] = (
            0.0 if push < n and model.is_assumed[push] else SLACK * varying
        )
