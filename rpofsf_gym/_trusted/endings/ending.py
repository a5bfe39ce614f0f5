"""The interface that every kind of ending gives to the checker and the backup."""

import abc

import numpy as np

from ..._model.structure import shift_response
from ..._native import Indices, MachineCode, Matrix, Record, Stack, Vector
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..intervals.expansion import Expansion
from ..intervals.tape import Enclosure
from ..model import Model
from ..plan import Plan

# How many domains a moving goal is proved for.
HEADROOM = 8.0


class Workspace(Record):
    """One filter's room for the checks of an ending."""

    curved: Enclosure
    dynamics: Expansion
    point: Vector
    margins: Vector


class Ending(Record, Shared, abc.ABC):
    """A family of nominal courses, each of which can be followed for ever.

    The arrays have a first axis over the regions, and tell a planner where to end.

    Attributes:
        holds: `(ending, workspace, plan) -> bool`. Whether the course from the plan's last
            state keeps every limit with the margins `plan.lasting`; and whether it, and the plan
            from its handover on, keep that tube inside the region `plan.region`.
        regions: The number of regions. A tube proves lasting margins for each.
        headroom: How many domains a course may move from its goal before it must be renewed.
        homes: A goal `(x, u)` in each region.
        metrics: A plan ends some radius from its goal, in this metric.
        reaches: What a unit of that radius adds to each row.
        radii: The largest radius that is worth trying.
        cores: The box that must hold the goal with those reaches, and `boxes` the one that must
            hold it with the lasting margins too.
        centres: The middle of the course less the goal, and `extents` its half-width in each row.
        is_moving: The states along which a goal moves steadily.
    """

    holds: MachineCode
    model: Model
    regions: int
    headroom: float
    homes: Matrix
    metrics: Stack
    reaches: Matrix
    radii: Vector
    cores: Stack
    boxes: Stack
    centres: Matrix
    extents: Matrix
    is_moving: Indices

    def __init__(self, model: Model, homes: Array) -> None:
        self.model, self.homes, self.regions = model, homes, len(homes)
        self.centres, self.is_moving = np.zeros_like(homes), np.zeros(model.n, int)
        self.radii = np.full(len(homes), np.inf)
        self.extents = np.zeros((len(homes), len(model.limits.rows)))

    def workspace(self, curved: Enclosure, exact: Enclosure) -> Workspace:
        """From the checker's enclosures, for commanded inputs and for exact ones."""
        workspace = Workspace()
        workspace.curved, workspace.point = curved, np.zeros(self.homes.shape[1])
        workspace.margins = np.zeros(self.extents.shape[1])
        return workspace

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """Completes "plans end"."""

    @abc.abstractmethod
    def next_point(self, plan: Plan, point: Array, later: int) -> tuple[Array, float]:
        """The point after `point`, `later` steps past the plan; and the headroom's share used."""


def may_move(model: Model, state: int) -> bool:
    """Whether the state only adds to itself, and no constraint reads it."""
    moved = shift_response(model.dynamics.graph, state, by_whole_turns=False)
    is_own = np.array_equal(moved, np.arange(model.n) == state)
    return bool(is_own and model.per_level[state] > 0 and not model.limits.reads[state])


def moved_goal(model: Model, plan: Plan, later: int) -> tuple[Array, float]:
    """The goal `later` steps past the plan, and the share of the headroom that it has used."""
    goal = plan.goal + np.append(later * plan.motion, np.zeros(model.m))
    moved = (later + 1) * abs(plan.motion) * model.per_level
    return goal, moved.max() / HEADROOM
