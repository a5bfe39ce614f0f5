"""The local tube of plans that end at equilibria: `joint` takes over, with a region's slopes."""

from typing import NamedTuple

import numpy as np

from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..endings.equilibria import Equilibria
from ..model import SLACK, Enclosed, Model
from ..plan import Plan, Transition
from .joint import END_EFFORT, AllTimeBound, JointErrors
from .lasting import sampled
from .local import LocalProver, LocalTube
from .pushes import Pushes, push_at


class Core(NamedTuple):
    """Where a plan stays once it has ended, and a point to expand the model around."""

    home: Array
    box: Array


class RegionalTube(LocalTube):
    """With `is_expanded`, a region's remainders are constants; see `_expanded`."""

    ending: Equilibria

    def __init__(
        self,
        ending: Equilibria,
        feedback_gains: Array,
        observer_gains: Array,
        cell_counts: Array,
        is_expanded: bool,
    ) -> None:
        super().__init__(ending, feedback_gains, observer_gains)
        model, cells = self.model, self.model.cells(cell_counts)
        self.errors, usual = list[JointErrors](), []
        for home, box, core, feedback, gain in zip(
            ending.homes, ending.boxes, ending.cores, feedback_gains, observer_gains, strict=True
        ):
            whole, parts = enclose_cells(
                model, box, cells, END_EFFORT, Core(home, core) if is_expanded else None
            )
            self.errors += [JointErrors(model, part, feedback, gain, whole) for part in parts]
            usual += [push_at(model, home)] * len(cells)
        self.bounds = [AllTimeBound(errors) for errors in self.errors]
        self.carries = np.array([errors.carry for errors in self.errors[:: len(cells)]])
        self.lasting = sampled(self.bounds, usual, cells)
        steady = [
            bound.steady_margins + bound.pushed(push)[: -model.n]
            for bound, push in zip(self.bounds, usual, strict=True)
        ]
        self.steady_margins = np.reshape(steady, (ending.regions, len(cells), -1)).max(axis=1)
        self.course_margins, self.constants = self.steady_margins[0], self.bounds[0].constants

    def prover(self, horizon: int) -> LocalProver:
        prover = super().prover(horizon)
        prover.has_pushes = self.model.has_assumed
        prover.hands_over_early = not self.errors[0].is_linear
        if prover.has_pushes:
            slopes = np.array([errors.enclosed.sensitivity for errors in self.errors])
            by_region = slopes.reshape(self.ending.regions, -1, *slopes.shape[1:])
            prover.pushes = Pushes(self.ending, by_region.max(axis=1))
        return prover

    def observe_later(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        errors = self.errors[plan.region * len(self.lasting.cells)]
        return errors.observe(points, deviation, transition, plan.shift)


def enclose_cells(
    model: Model, box: Array, cells: Array, effort: float, core: Core | None
) -> tuple[Enclosed | None, list[Enclosed]]:
    """A region's slopes as its observer has them, if that is linear; and those for each cell."""

    def enclose(cell: Array, effort: float) -> Enclosed:
        if core is None:
            return model.enclose((box[0], box[1]), effort, True, cell)
        return _expanded(model, model.enclose((box[0], box[1]), 0.0, True, cell), box, core, cell)

    parts = [enclose(cell, effort / len(cells)) for cell in cells]
    # Each plan bounds the assumed states' push around its own goal.
    parts = [part._replace(push=part.push * (core is not None)) for part in parts]
    if not model.has_assumed:
        return core and parts[0], parts
    middle = np.mean(model.domain, axis=0)[: model.n]
    return enclose(np.array([middle, middle]), 0.0), parts


def _expanded(model: Model, hull: Enclosed, box: Array, core: Core, cell: Array) -> Enclosed:
    """The slopes at the home. The state in the box and the plan in the core each leave a remainder.

    Where the nonlinearity is of higher order, that is far less than what the slopes' range allows.
    """
    n, point = model.n, core.home.copy()
    point[:n] = np.where(model.is_assumed, cell.mean(axis=0), point[:n])
    missed = np.zeros(n + model.p)
    is_curved = np.isin(
        np.arange(len(point)), [*model.dynamics.curved_axes, *model.output.curved_axes]
    )
    for ends in (box.copy(), core.box.copy()):
        ends[:, :n] = np.where(model.is_assumed, cell, ends[:, :n])
        if model.is_discrete:
            ends[:, n:] = model.system.input_bounds
        reach = SLACK * np.where(is_curved, abs(ends - point).max(axis=0), 0.0)
        step = model.dynamics.expanded_at(point, reach)
        reading = model.output.expanded_at(point[:n], reach[:n])
        missed += np.append(step.remainder, reading.remainder)
    if not np.isfinite(missed).all():
        raise CertificateError("the model cannot be expanded over a whole region")
    return model.with_slopes(hull, step.slope, reading.slope, missed)
