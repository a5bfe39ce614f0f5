"""Ending near any equilibrium, or in any steady motion.

On a *core*, a box of `(x, u)`, the law `u = goal_u + K (x - goal_x)` contracts in the metric `M`:

    |M (f(x, u) - f(goal))| <= rate |M (x - goal_x)|

That holds for every goal, so the planner picks one. It need not be exact. With
`leak = |M (f(goal) - goal_x - motion)|`, the set `|M (x - goal_x)| <= radius` is invariant if
`radius >= leak / (1 - rate)` and the set lies in the core. The goal moves by `motion` in each step,
along states that nothing depends on; elsewhere `motion` is zero. The goal's assumed states are the
plan's, so these take no part.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._native import Matrix, Stack, Vector, entry, machine_code, native, run
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..intervals.expansion import around
from ..limits import UNPROVED, limits_hold
from ..model import SLACK, Model, is_squarable
from ..plan import Plan
from .ending import HEADROOM, Ending, Workspace, may_move, moved_goal

# The shares of the usual number of cells that are spent on a core, until its rate is low enough.
_CORE_EFFORTS, ENOUGH = (0.0, 1 / 32, 0.125, 1.0), 0.9995


class RegionDesign(NamedTuple):
    """What the search proposes for one region.

    Attributes:
        equilibrium: A goal `(x, u)` in it.
        gain: `K`, and `metric` `M`.
        core: Rows `low` and `high` of the box on which the law contracts.
        region: Likewise, the box that holds the tube from the handover on.
    """

    equilibrium: Array
    gain: Array
    metric: Array
    core: Array
    region: Array


class Contraction(NamedTuple):
    """The proved rate, each row's extent on the unit set, and the model's rounding there."""

    rate: float
    reach: Array
    rounding: Array


def inverse_metric(name: str, metric: Array, scale: Array) -> Array:
    """Invert a metric, refusing one for which rounding could exceed the slack."""
    sizes = abs(metric).max(axis=0)
    if not is_squarable(np.append(sizes, sizes * scale)):
        raise CertificateError(f"the {name} is singular, or so far out of scale that it underflows")
    if not np.linalg.cond(metric * scale) < 1e6:
        raise CertificateError(f"the {name} is singular, or too close to it")
    return np.asarray(scale[:, None] * np.linalg.inv(metric * scale))


def unit_set(model: Model, gain: Array, metric: Array) -> tuple[Array, Array]:
    """The matrix from the unit ball onto `(x, u) - goal`, and each row's extent on it."""
    inverse = inverse_metric("terminal metric", metric, model.limits.half_width[: model.n])
    onto_points = np.vstack([inverse * (1 - model.is_assumed[:, None]), gain @ inverse])
    reach = np.linalg.norm(model.limits.rows @ onto_points, axis=1)
    return onto_points, SLACK * reach + 1e-12 * model.limits.scale


def prove_contraction(model: Model, design: RegionDesign) -> Contraction:
    (low, high), (least, most) = design.region, model.limits.box
    if not ((least <= low) & (low < high) & (high <= most)).all():
        raise CertificateError("the terminal region is not a box inside the bounds")
    if not (design.core[0] < design.core[1]).all():
        raise CertificateError("the terminal core is not a box")
    onto_points, reach = unit_set(model, design.gain, design.metric)
    for effort in _CORE_EFFORTS:
        slopes = model.enclose((design.core[0], design.core[1]), effort).dynamics
        rate = SLACK * slopes.norm(design.metric, onto_points)
        if rate < ENOUGH:
            break
    if not rate < 1:
        raise CertificateError(f"the terminal set is not invariant: its rate is {rate:.4f}")
    return Contraction(rate, reach, slopes.rounding)


class Equilibria(Ending):
    """Proves a contraction for each region. The arrays have a first axis over the regions.

    Args:
        moving: The states along which a goal may move.
    """

    gains: Stack
    rates: Vector
    roundings: Matrix

    def __init__(
        self, model: Model, designs: Sequence[RegionDesign], moving: Sequence[int]
    ) -> None:
        homes, self.gains, self.metrics, self.cores, self.boxes = map(
            np.array, zip(*designs, strict=True)
        )
        super().__init__(model, homes)
        proved = [prove_contraction(model, design) for design in designs]
        self.rates, self.reaches, self.roundings = map(np.array, zip(*proved, strict=True))
        self.is_moving = np.isin(np.arange(model.n), moving)
        self.headroom = HEADROOM if len(moving) else 0.0
        for state in moving:
            if not may_move(model, state):
                raise CertificateError(f"no ending can move along {model.limits.names[state]}")
        self.holds = machine_code(_holds)

    @property
    def description(self) -> str:
        if self.is_moving.any():
            return "in a steady motion"
        return f"at any equilibrium of {self.regions} region{'s' * (self.regions > 1)}"

    def law(self, region: int, goal: Array, state: Array) -> Array:
        n = self.model.n
        return np.asarray(goal[n:] + self.gains[region] @ (state - goal[:n]))

    def next_point(self, plan: Plan, point: Array, later: int) -> tuple[Array, float]:
        state = self.model.dynamics.value.at(point)
        goal, covered = moved_goal(self.model, plan, later)
        return np.append(state, self.law(plan.region, goal, state)), covered


@native
def find_radius(ending: Equilibria, plan: Plan) -> bool:
    """Of the least invariant ball that holds the last state. `motion` is left at `f(goal)`."""
    model, region, goal, n = ending.model, plan.region, plan.goal, ending.model.n
    for i in range(n):
        goal[i] = plan.points[plan.steps, i] if model.is_assumed[i] else goal[i]
    run(model.dynamics.value, goal, plan.motion)
    leak = distance = 0.0
    for row in range(n):
        drift = offset = 0.0
        for i in range(n):
            moved = 0.0 if ending.is_moving[i] else abs(plan.motion[i] - goal[i])
            rounding = ending.roundings[region, i] * (1 + plan.level)
            drift += abs(ending.metrics[region, row, i]) * (moved + rounding)
            offset += ending.metrics[region, row, i] * (plan.points[plan.steps, i] - goal[i])
        leak, distance = leak + drift * drift, distance + offset * offset
    least = math.sqrt(leak) / (1 - ending.rates[region])
    plan.radius = SLACK * max(math.sqrt(distance), least)
    return math.isfinite(distance + least)


@entry
def _holds(ending: Equilibria, workspace: Workspace, plan: Plan) -> bool:
    model, region, goal = ending.model, plan.region, plan.goal
    n, size, reach = model.n, len(goal), ending.reaches[region]
    core, box = ending.cores[region], ending.boxes[region]
    if not find_radius(ending, plan):
        return False
    for i in range(n):
        plan.motion[i] = plan.motion[i] - goal[i] if ending.is_moving[i] else 0.0
        # Nothing may ever stand in a moving goal's way.
        if plan.motion[i] > 0 and min(core[1, i], box[1, i]) < math.inf:
            return False
        if plan.motion[i] < 0 and max(core[0, i], box[0, i]) > -math.inf:
            return False
        turns = (goal[i] - ending.homes[region, i]) / (2 * math.pi)
        plan.shift[i] = 2 * math.pi * np.rint(turns) if model.is_angle[i] else 0.0
    margins = workspace.margins
    for row in range(len(margins)):
        margins[row] = plan.radius * reach[row] + plan.lasting[row]
    for i in range(size):
        if not _is_within(goal[i] - plan.shift[i], plan.radius * reach[i], core[0, i], core[1, i]):
            return False
        if not _is_within(goal[i] - plan.shift[i], margins[i], box[0, i], box[1, i]):
            return False
        for k in range(plan.handover, plan.steps):
            planned = plan.points[k, i] - plan.shift[i]
            if not _is_within(planned, plan.lasting[i], box[0, i], box[1, i]):
                return False
    if not limits_hold(model.limits, workspace.curved, goal, margins, UNPROVED):
        return False
    last = plan.points[plan.steps]
    for j in range(n, size):
        last[j] = goal[j]
        for i in range(n):
            last[j] += ending.gains[region, j - n, i] * (last[i] - goal[i])
    for row in range(len(margins)):
        plan.margins[plan.steps, row] = plan.lasting[row]
    return True


@native
def _is_within(centre: float, radius: float, least: float, most: float) -> bool:
    low, high = around(centre, radius)
    return least <= low and high <= most
