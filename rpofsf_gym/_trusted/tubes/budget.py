"""The margins that last around a goal, by a budget for all that the ending's slopes leave out.

With `S` those slopes, `z` the goal and `s` the true point less the goal, each step is

    f(z + s) - (z + motion) = S s + push,        h(z + s) - h(z) = S s + push

1. Guess a box `B` for `s`, and expand the model on it, with the slopes `J` and the remainder `r`.
   For `s` in `B` the push is

       steady:   f(z) - (z + motion) + J s       for the assumed states that never change
       varying:  within |J - S| B + r            for all others

2. Under such pushes the errors obey the linear recursion of `joint`, and so stay within the
   margins of `lasting`, plus what the plan's miss of its goal adds.
3. If that lies in `B`, induction over the steps closes the argument. Otherwise guess again.

The rows of `f` are those of a `Frame`.
"""

import math

import numpy as np

from ..._native import Matrix, Record, Stack, Vector, WideMatrix, WideVector, native, run
from ..._support.validation import Array
from ..endings.steady import SteadyCourses, set_course
from ..intervals.expansion import DOUBLE, Expansion, expand
from ..model import SINGLE, SLACK
from ..plan import Plan, copy
from .frames import Frame
from .lasting import LastingBounds, widen_lasting
from .zonotope import larger

# The first guess is this much wider than the usual margins, and each later one than the last need.
_FIRST_GUESS, _NEXT_GUESS, _GUESSES = 1.1, 1.03, 12


class Budget(Record):
    """Attributes:
    slopes: `S` for each region, with the rows of `f` and then those of `h`.
    usual: For each region, the margins of a plan that has long been at rest.
    dynamics: Its `reach` is the guess `B`.
    reading: `h(z)`.
    box: For `widen_lasting`, as are the `peaks`. It ends with the varying pushes.
    """

    ending: SteadyCourses
    lasting: LastingBounds
    frame: Frame
    slopes: Stack
    usual: Matrix
    dynamics: Expansion
    output: Expansion
    reading: Vector
    box: Vector
    peaks: Vector

    def __init__(
        self,
        ending: SteadyCourses,
        lasting: LastingBounds,
        frame: Frame,
        slopes: Array,
        usual: Array,
    ) -> None:
        self.ending, self.lasting, self.frame, model = ending, lasting, frame, ending.model
        self.slopes, self.usual, self.reading = slopes, usual, np.zeros(model.p)
        self.dynamics, self.output = Expansion(frame.dynamics), Expansion(frame.output)
        self.box = np.zeros(lasting.deviations.shape[1])
        self.peaks = np.zeros(len(model.limits.rows) + model.n)


@native
def close_budget(
    budget: Budget, plan: Plan, radius: Vector, errors: WideMatrix, count: int, row: WideVector
) -> bool:
    """Set `plan.lasting`, for errors with `count` generators and states within `radius`.

    It is infinite if no guess holds. `errors` has room for one more generator; `row` is scratch.
    """
    model, guess = budget.ending.model, budget.dynamics.reach
    if not set_course(budget.ending, plan):
        return False
    for i in range(len(guess)):
        usual = max(budget.usual[plan.region, i], radius[i] if i < model.n else 0.0)
        is_assumed = i < model.n and model.is_assumed[i]
        guess[i] = radius[i] if is_assumed else _FIRST_GUESS * _extent(budget, plan, i, usual)
    for _ in range(_GUESSES):
        if not _set_pushes(budget, plan, errors, count):
            break
        _fill(plan.lasting, 0.0)
        widen_lasting(budget.lasting, 0, errors, count + 1, plan, row, budget.box, budget.peaks)
        if _holds_in_guess(budget, plan):
            return True
        if _is_past_the_limits(budget, plan):
            break
    _fill(plan.lasting, math.inf)
    return True


@native
def _fill(vector: Vector, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@native
def _extent(budget: Budget, plan: Plan, i: int, margin: float) -> float:
    """How far entry `i` of the true point may lie from the goal. A rounded input swings further."""
    ending, model = budget.ending, budget.ending.model
    swing = 2 * model.carried[i - model.n] if i >= model.n and len(model.carried) > 0 else 0.0
    # Allowing for the usual miss too gives all plans like margins, which a planner can foresee.
    miss = larger(plan.radius, ending.radii[plan.region]) * ending.reaches[plan.region, i]
    return SLACK * (margin + miss + swing)


@native
def _holds_in_guess(budget: Budget, plan: Plan) -> bool:
    """Whether the tube lies in the guessed box. Either way it gives the next guess."""
    model, guess, holds = budget.ending.model, budget.dynamics.reach, True
    for i in range(len(guess)):
        if not (i < model.n and model.is_assumed[i]):
            needed = _extent(budget, plan, i, plan.lasting[i])
            holds = holds and needed <= guess[i]
            guess[i] = max(guess[i], _NEXT_GUESS * needed)
    return holds


@native
def _is_past_the_limits(budget: Budget, plan: Plan) -> bool:
    limits, is_past = budget.ending.model.limits, False
    for i in range(len(plan.goal)):
        is_past = is_past or not 2 * plan.lasting[i] <= limits.high[i] - limits.low[i]
    return is_past


@native
def _set_pushes(budget: Budget, plan: Plan, errors: WideMatrix, count: int) -> bool:
    """The steady pushes become the last rows of `errors`, and the varying the end of `box`."""
    model, dynamics, output = budget.ending.model, budget.dynamics, budget.output
    copy(plan.goal, dynamics.point)
    copy(plan.goal, output.point)
    copy(dynamics.reach, output.reach)
    if not (expand(dynamics) and expand(output)):
        return False
    for i in range(model.n):
        nominal = terms = cast = 0.0
        for j in range(model.n):
            term = budget.frame.rows[i, j] * (plan.goal[j] + plan.motion[j])
            nominal, terms = nominal + term, terms + abs(term)
        for j in range(model.n, len(plan.goal)):
            cast += abs(dynamics.slope[i, j]) * model.cast_margins[j]
        _set_push(budget, plan, i, nominal, DOUBLE * terms + cast, errors, count)
    run(model.output.value, plan.goal, budget.reading)
    for j in range(model.p):
        largest = abs(output.value[j]) + output.remainder[j]
        for i in range(model.n):
            largest += abs(output.slope[j, i]) * output.reach[i]
        _set_push(budget, plan, model.n + j, budget.reading[j], SINGLE * largest, errors, count)
    return True


@native
def _set_push(
    budget: Budget,
    plan: Plan,
    push: int,
    nominal: float,
    rounding: float,
    errors: WideMatrix,
    count: int,
) -> None:
    """For one row of `[f; h]`, whose value on the course is `nominal`."""
    model, n, slopes = budget.ending.model, len(plan.start), budget.slopes[plan.region]
    expansion, row = (budget.dynamics, push) if push < n else (budget.output, push - n)
    steady, varying = errors[len(errors) - len(slopes) + push], 0.0
    for c in range(count + 1):
        steady[c] = 0.0
    # The assumed states themselves are not pushed.
    if not (push < n and model.is_assumed[push]):
        steady[count], varying = expansion.value[row] - nominal, expansion.remainder[row] + rounding
        for i in range(len(expansion.point)):
            slope = expansion.slope[row, i]
            if i < n and model.is_fixed[i]:
                for c in range(count):
                    steady[c] += slope * errors[i, c]
            else:
                varying += abs(slope - slopes[push, i]) * expansion.reach[i]
    budget.box[len(errors) + push] = SLACK * varying
