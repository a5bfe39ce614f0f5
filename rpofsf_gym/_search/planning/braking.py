"""Braking into a standstill. Which input slows a plant may depend on its state, as on a heading,
so each step takes the slopes where it is."""

import numpy as np

from ..._native import Indices, Matrix, Record, Routine, Vector, entry, native, run
from ..._trusted.model import Model
from ..._trusted.plan import Course, copy
from ..._trusted.tubes.standstill import COASTING, FADING, StillTube
from ..._trusted.tubes.tube import Tube
from .qp import dot

# The steps for which an input is thought of as held, so that a turn has time to tell.
_HELD = 3
# The weight of an input, as a share of the strongest one's effect. It only breaks ties.
_EFFORT = 1e-3
_SWEEPS = 3


class Brake(Record):
    """Attributes:
    is_used: Whether plans end in a standstill in which some states fade.
    is_clamped: Whether the standstill's own input holds those at zero. It then also brakes.
    weights: One over the half-width of each fading state, and zero for the others.
    effects: A row for each input, and a last one for the state's own motion: the change of the
        state after some steps.
    """

    model: Model
    is_used: bool
    is_clamped: bool
    jacobian: Routine
    kinds: Indices
    weights: Vector
    rest: Vector
    point: Vector
    slopes: Matrix
    effects: Matrix
    value: Vector
    left: Vector

    def __init__(self, tube: Tube, jacobian: Routine) -> None:
        self.model, self.jacobian, n, m = tube.model, jacobian, tube.model.n, tube.model.m
        self.is_used = isinstance(tube, StillTube) and FADING in tube.kinds
        if isinstance(tube, StillTube):
            self.kinds, self.rest = tube.kinds, tube.ending.homes[0, n:].copy()
            home = tube.ending.homes[0] * np.append(tube.kinds != FADING, np.ones(m))
            self.is_clamped = not tube.model.dynamics.slope_at(home)[tube.kinds == FADING].any()
            self.weights = (tube.kinds == FADING) / tube.model.limits.half_width[:n]
            self.slopes, self.effects = np.zeros((n, n + m)), np.zeros((m + 1, n))
            self.value, self.left, self.point = np.zeros(n), np.zeros(n), np.zeros(n + m)


@entry
def slow_down(brake: Brake) -> None:
    """Move the input of `point` to where the fading states are least, by a Gauss-Newton step."""
    model, effects, left, point = brake.model, brake.effects, brake.left, brake.point
    n, m = model.n, model.m
    if brake.is_clamped:
        for j in range(m):
            point[n + j] = brake.rest[j]
        return
    _foresee(brake, point)
    strongest = 0.0
    for i in range(n):
        left[i] = brake.weights[i] * (point[i] + effects[m, i])
        for j in range(m):
            effects[j, i] *= brake.weights[i]
            strongest = max(strongest, abs(effects[j, i]) * model.limits.half_width[n + j])
    for _ in range(_SWEEPS if 0 < strongest < np.inf else 0):
        for j in range(m):
            effort, old = _EFFORT * (strongest / model.limits.half_width[n + j]) ** 2, point[n + j]
            slope = dot(effects[j], left, n) + effort * (old - brake.rest[j])
            new = old - slope / (dot(effects[j], effects[j], n) + effort)
            point[n + j] = min(max(new, model.sought[0, n + j]), model.sought[1, n + j])
            for i in range(n):
                left[i] += effects[j, i] * (point[n + j] - old)


@native
def _foresee(brake: Brake, point: Vector) -> None:
    slopes, effects, n, m = brake.slopes, brake.effects, brake.model.n, brake.model.m
    run(brake.jacobian, point, slopes)
    run(brake.model.dynamics.value, point, brake.value)
    for j in range(m + 1):
        for step in range(_HELD):
            for i in range(n):
                brake.left[i] = slopes[i, n + j] if j < m else brake.value[i] - point[i]
                brake.left[i] += dot(slopes[i], effects[j], n) if step > 0 else 0.0
            copy(brake.left, effects[j])


@native
def widen_by_coasting(brake: Brake, point: Vector, margins: Vector, course: Course) -> None:
    """Give a course about the set that the proof will find for a standstill from here."""
    slopes, rows, n = brake.slopes, brake.model.limits.rows, brake.model.n
    run(brake.jacobian, course.goal, slopes)
    for i in range(n):
        ahead = behind = 0.0
        for j in range(n if brake.kinds[i] == COASTING else 0):
            if brake.kinds[j] == FADING and abs(slopes[j, j]) < 1:
                per_unit = slopes[i, j] / (1 - slopes[j, j])
                ahead += max(per_unit * point[j] + abs(per_unit) * margins[j], 0.0)
                behind += max(abs(per_unit) * margins[j] - per_unit * point[j], 0.0)
        course.centre[i] += (ahead - behind) / 2
        for row in range(len(rows)):
            course.extents[row] += abs(rows[row, i]) * (margins[i] + (ahead + behind) / 2)
