"""Ruling out values of the parameters, with a set estimator for each piece of their box.

The pieces cover every value that is still possible, so the hull of the sets holds the state. A
piece whose set contradicts a measurement is dropped, and its place goes to half of another.
"""

import numpy as np

from ..._choices.unknowns import PIECES, influence, piece_to_halve
from ..._support.symbolic import built_once
from ..._support.validation import Array, Box
from ..model import Model
from .base import Estimator
from .set_membership import SetEstimator


class BankEstimator(Estimator):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._members = [SetEstimator(model) for _ in range(PIECES)]
        self._alive, self._influence = self._members[:1], _influence(model)

    def reset(self, prior: Box) -> None:
        boxes = [np.array(prior)]
        while len(boxes) < PIECES and (widest := piece_to_halve(np.array(boxes), self._influence)):
            boxes += _halves(boxes.pop(widest[0]), widest[1])
        self._alive = self._members[: len(boxes)]
        for member, (low, high) in zip(self._alive, boxes, strict=True):
            member.measurement[:] = self.measurement
            member.reset((low, high))
        self._gather()

    def update(self, known_safe: bool) -> None:
        for member in self._alive:
            member.action[:], member.measurement[:] = self.action, self.measurement
            member.update(known_safe)
        self._gather()
        while len(self._alive) < PIECES and self.fault is None:
            boxes = np.array([(each.states.low, each.states.high) for each in self._alive])
            if not (widest := piece_to_halve(boxes, self._influence)):
                break
            source = self._alive[widest[0]]
            spare = next(m for m in self._members if m not in self._alive)
            spare.become(source)
            for member, box in zip(
                (source, spare), _halves(boxes[widest[0]], widest[1]), strict=True
            ):
                member.states.low[:], member.states.high[:] = box
            self._alive.append(spare)

    def pieces(self) -> list[SetEstimator]:
        return self._alive

    def foresee(self, signals: Array) -> None:
        for member in self._members:
            member.foresee(signals)

    def become(self, other: "BankEstimator") -> None:
        self._alive, self.fault, self.contradicted = (
            self._members[: len(other.pieces())],
            None,
            False,
        )
        for member, source in zip(self._alive, other.pieces(), strict=True):
            member.become(source)

    def leave_domain(self) -> None:
        self._alive = [self._alive[len(self._alive) // 2]]
        self._alive[0].leave_domain()
        self.fault = self._alive[0].fault

    def _gather(self) -> None:
        """One member that proves nothing leaves the hull unproved; only a refuted one may go."""
        alive = [member for member in self._alive if not member.contradicted] or self._alive[:1]
        self._alive = alive = [member for member in alive if member.fault][:1] or alive
        first, estimate = alive[0], self.estimate
        self.fault, self.contradicted = first.fault, first.contradicted
        self.earlier[:], self.newest[:] = first.earlier, first.newest
        estimate.known_safe = first.estimate.known_safe
        estimate.is_measured = first.estimate.is_measured
        estimate.turns = first.estimate.turns
        centres, radii = np.array([(m.estimate.centre, m.estimate.radius) for m in alive]).swapaxes(
            0, 1
        )
        if self.model.system.angles:
            centres -= (
                2 * np.pi * self.model.is_angle * np.rint((centres - centres[0]) / (2 * np.pi))
            )
        low, high = (centres - radii).min(axis=0), (centres + radii).max(axis=0)
        estimate.centre[:] = low / 2 + high / 2
        estimate.radius[:] = (
            high / 2 - low / 2 + 2.0**-48 * (abs(low) + abs(high) + 7 * self.model.is_angle)
        )


def _halves(box: Array, state: int) -> list[Array]:
    lower, upper = box.copy(), box.copy()
    lower[1, state] = upper[0, state] = box[:, state].mean()
    return [lower, upper]


@built_once
def _influence(model: Model) -> Array:
    half_width = model.limits.half_width[: model.n]
    return influence(model.system, model.effects_at, half_width, model.measurement_box)
