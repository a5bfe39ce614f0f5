"""What unknown parameters and disturbances add to each step, around the goal where a plan ends.

The region's slopes hold for every value `q` of the assumed states, and cover all that depends on
the errors. What is left is the *push* `g(z, q) - g(z, q')`, for `g` the dynamics or the output, `z`
a nominal point in the ending's ball, and `q'` the plan's value. Expand `g` at the goal twice: with
a piece's middle `c`, giving the slopes `J` and `G`; and with `q'`, giving `J'`. The push is

    steady:   g(goal, c) - g(goal, q') + G (q - c)       for the states that never change
    varying:  within |J - J'| |z - goal| + |G| |q - c| + both remainders, for the others

So it costs little where it does little, and shrinks with the parameters' enclosure. The steady
part is linear in the tube's own generators, and joins them as further rows.

That needs a `g` which looks the same wherever the goal goes. A sensor that reads a turning angle
nonlinearly does not, so its push is all varying, and bounded by its largest slopes on the region:

    varying:  within sensitivity |q - q'|
"""

import casadi as ca
import numpy as np

from ..._choices.unknowns import UsualPush, usual_push
from ..._model.graph import Graph
from ..._native import Indices, Matrix, Record, Stack, Vector, native
from ..._support.symbolic import built_once, dense_function
from ..._support.validation import Array
from ..endings.equilibria import Equilibria, find_radius
from ..intervals.expansion import Expandable, Expansion, expand
from ..model import SLACK, Model
from ..plan import Plan


class Pushes(Record):
    """Attributes:
    is_swept: 1 for a row of `[f; h]` that is nonlinear in a state along which the goal moves.
    sensitivities: For each region, the largest slopes of `[f; h]` in the assumed states.
    """

    ending: Equilibria
    is_swept: Indices
    sensitivities: Stack
    at_piece: Expansion
    at_plan: Expansion

    def __init__(self, ending: Equilibria, sensitivities: Array) -> None:
        model, self.ending, self.sensitivities = ending.model, ending, sensitivities
        bends = np.vstack([model.dynamics.bends[:, : model.n], model.output.bends])
        self.is_swept = np.asarray(bends[:, ending.is_moving == 1].any(axis=1))
        self.at_piece, self.at_plan = (Expansion(_pushed(ending.model)) for _ in range(2))


@built_once
def _pushed(model: Model) -> Expandable:
    """`z -> [f; h]`. The assumed states themselves are not pushed."""
    point = ca.SX.sym("point", model.n + model.m)
    following = model.dynamics.graph.expression(point)
    following[np.flatnonzero(model.is_assumed).tolist()] = 0
    both = ca.vertcat(following, model.output.graph.expression(point))
    return Expandable(Graph(dense_function("pushed", [point], [both])))


@native
def add_pushes(
    pushes: Pushes,
    plan: Plan,
    middle: Vector,
    radius: Vector,
    errors: Matrix,
    count: int,
    box: Vector,
) -> bool:
    """Fill the last rows of `errors` with the steady push, and the end of `box` with the varying.

    The assumed states lie within `radius` of `middle`, whose own generator is at `count`.
    """
    model, piece, planned = pushes.ending.model, pushes.at_piece, pushes.at_plan
    if not find_radius(pushes.ending, plan):
        return False
    for i in range(len(plan.goal)):
        piece.point[i] = planned.point[i] = plan.goal[i]
        piece.reach[i] = planned.reach[i] = plan.radius * pushes.ending.reaches[plan.region, i]
        if i < model.n and model.is_assumed[i]:
            piece.point[i], piece.reach[i], planned.reach[i] = middle[i], radius[i], 0.0
    if not (expand(piece) and expand(planned)):
        return False
    for row in range(len(piece.value)):
        steady = errors[len(errors) - len(piece.value) + row]
        varying = piece.remainder[row] + planned.remainder[row]
        for c in range(count):
            steady[c] = 0.0
        steady[count] = piece.value[row] - planned.value[row]
        for i in range(len(plan.goal)):
            slope = piece.slope[row, i]
            if i < model.n and model.is_fixed[i]:
                for c in range(count):
                    steady[c] += slope * errors[i, c]
            elif i < model.n and model.is_assumed[i]:
                varying += abs(slope) * radius[i]
            else:
                varying += abs(slope - planned.slope[row, i]) * piece.reach[i]
        if pushes.is_swept[row]:
            varying = 0.0
            for c in range(count + 1):
                steady[c] = 0.0
            for i in range(model.n):
                offset = abs(middle[i] - plan.goal[i]) + radius[i] if model.is_assumed[i] else 0.0
                varying += pushes.sensitivities[plan.region, row, i] * offset
        box[len(errors) + row] = SLACK * varying
    return True


def push_at(model: Model, point: Array) -> UsualPush:
    """No proof rests on this."""
    if not model.has_assumed:
        return UsualPush(np.zeros((0, 0)), np.zeros(0))
    offset = (point - np.mean(model.domain, axis=0))[: model.n]
    return usual_push(model.effects_at(point), model.unknown, offset, model.is_fixed)
