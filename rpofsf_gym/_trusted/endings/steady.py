"""Ending on a steady course: at a goal `(x, u)`, which rests or moves by `motion` in each step.

The plan's course jumps to the goal. What it misses that by starts the tube as one more error, so
the goal need not be an equilibrium and no law need contract: see `tubes/budget`. A goal moves only
along states in which the whole model is affine, so that it looks the same wherever the goal goes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._native import Stack, entry, machine_code, native, run
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..limits import UNPROVED, limits_hold
from ..model import SLACK, Model
from ..plan import Plan
from .ending import HEADROOM, Ending, Workspace, may_move, moved_goal


class CourseDesign(NamedTuple):
    """What the search proposes for the goals around one home. Only `metric` enters the proof.

    Attributes:
        equilibrium: That home.
        gain: With which a planner brakes toward a goal.
        metric: In which a plan's miss of its goal is measured.
        core: Rows `low` and `high` of the box in which goals are likely to pass.
        radius: The largest miss that is likely to pass.
        widths: Around the home, on which the model's slopes are taken.
    """

    equilibrium: Array
    gain: Array
    metric: Array
    core: Array
    radius: Array
    widths: Array


class SteadyCourses(Ending):
    """Args:
    reaches: For each home, what a miss of unit radius adds to each row, ever after.
    moving: The states along which a goal may move.
    """

    gains: Stack

    def __init__(
        self, model: Model, designs: Sequence[CourseDesign], reaches: Array, moving: Sequence[int]
    ) -> None:
        homes, self.gains, self.metrics, self.cores, radii, _ = map(
            np.array, zip(*designs, strict=True)
        )
        super().__init__(model, homes)
        self.reaches, self.radii = reaches, radii
        self.boxes = np.tile(model.limits.box, (self.regions, 1, 1))
        self.is_moving = np.isin(np.arange(model.n), moving)
        self.headroom = HEADROOM if len(moving) else 0.0
        for state in moving:
            if not may_move(model, state) or state in model.output.curved_axes:
                raise CertificateError(f"no goal can move along {model.limits.names[state]}")
        self.holds = machine_code(_holds)

    @property
    def description(self) -> str:
        if self.is_moving.any():
            return "in a steady motion"
        return f"near any equilibrium of {self.regions} region{'s' * (self.regions > 1)}"

    def next_point(self, plan: Plan, point: Array, later: int) -> tuple[Array, float]:
        return moved_goal(self.model, plan, later)


@native
def set_course(ending: SteadyCourses, plan: Plan) -> bool:
    """Give the goal the plan's assumed states, and find its `motion` and the miss's `radius`."""
    model, goal, last = ending.model, plan.goal, plan.points[plan.steps]
    for i in range(model.n):
        goal[i] = last[i] if model.is_assumed[i] else goal[i]
    run(model.dynamics.value, goal, plan.motion)
    squares = 0.0
    for i in range(model.n):
        plan.motion[i] = plan.motion[i] - goal[i] if ending.is_moving[i] else 0.0
        miss = 0.0
        for j in range(model.n):
            miss += ending.metrics[plan.region, i, j] * (last[j] - goal[j])
        squares += miss * miss
    plan.radius = SLACK * math.sqrt(squares)
    return math.isfinite(plan.radius)


@entry
def _holds(ending: SteadyCourses, workspace: Workspace, plan: Plan) -> bool:
    limits, margins = ending.model.limits, workspace.margins
    if not set_course(ending, plan):
        return False
    for i in range(ending.model.n):
        # Nothing may ever stand in a moving goal's way.
        ahead = limits.high[i] if plan.motion[i] > 0 else limits.low[i]
        if plan.motion[i] != 0 and math.isfinite(ahead):
            return False
    for row in range(len(margins)):
        margins[row] = plan.radius * ending.reaches[plan.region, row] + plan.lasting[row]
    return limits_hold(limits, workspace.curved, plan.goal, margins, UNPROVED)
