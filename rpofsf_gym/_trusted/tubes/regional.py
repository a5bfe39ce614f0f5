"""The local tube of plans that end at equilibria: `joint` takes over, with a region's slopes."""

import numpy as np

from ..._support.validation import Array
from ..endings.equilibria import Equilibria
from ..model import Enclosed, Model
from ..plan import Plan, Transition
from .joint import END_EFFORT, AllTimeBound, JointErrors
from .lasting import sampled
from .local import LocalProver, LocalTube
from .pushes import Pushes, usual_push


class RegionalTube(LocalTube):
    ending: Equilibria

    def __init__(
        self, ending: Equilibria, feedback_gains: Array, observer_gains: Array, cell_counts: Array
    ) -> None:
        super().__init__(ending, feedback_gains, observer_gains)
        model, cells = self.model, self.model.cells(cell_counts)
        self.errors, usual = list[JointErrors](), []
        for home, box, *gains in zip(
            ending.homes, ending.boxes, feedback_gains, observer_gains, strict=True
        ):
            whole, parts = enclose_cells(model, box, cells, END_EFFORT)
            # Each plan bounds the push around its own goal.
            self.errors += [
                JointErrors(model, part._replace(push=0 * part.push), *gains, whole)
                for part in parts
            ]
            usual += [usual_push(model, home)] * len(cells)
        self.bounds = [AllTimeBound(errors) for errors in self.errors]
        self.lasting = sampled(self.bounds, usual, cells)
        steady = [
            bound.steady_margins + bound.pushed(push)[: -model.n]
            for bound, push in zip(self.bounds, usual, strict=True)
        ]
        self.steady_margins = np.reshape(steady, (ending.regions, len(cells), -1)).max(axis=1)
        self.course_margins, self.constants = self.steady_margins[0], self.bounds[0].constants

    def prover(self, horizon: int) -> LocalProver:
        prover = super().prover(horizon)
        prover.has_pushes, prover.hands_over_early = (
            self.model.has_assumed,
            not self.model.has_assumed,
        )
        if prover.has_pushes:
            prover.pushes = Pushes(self.ending)
        return prover

    def observe_later(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        errors = self.errors[plan.region * len(self.lasting.cells)]
        return errors.observe(points, deviation, transition, plan.shift)


def enclose_cells(
    model: Model, box: Array, cells: Array, effort: float
) -> tuple[Enclosed | None, list[Enclosed]]:
    """A region's slopes as its observer has them, if that is linear; and those for each cell."""
    region, effort = (box[0], box[1]), effort / len(cells)
    parts = [model.enclose(region, effort, True, cell) for cell in cells]
    if not model.has_assumed:
        return None, parts
    middle = np.mean(model.domain, axis=0)[: model.n]
    return model.enclose(region, 0.0, True, np.array([middle, middle])), parts
