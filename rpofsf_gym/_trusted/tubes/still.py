"""The local tube of plans that end in a standstill. That ending takes the tube's last box."""

import numpy as np

from ..._support.validation import Array
from ..endings.standstill import Standstill
from ..plan import Plan, Transition
from .lasting import LastingBounds, Samples
from .local import LocalTube


class StillTube(LocalTube):
    def __init__(self, ending: Standstill) -> None:
        model, n, rows = ending.model, ending.model.n, ending.model.limits.rows
        super().__init__(ending, np.zeros((1, model.m, n)), np.zeros((1, n, model.p)))
        responses, watched = np.pad(rows[:, :n], [(0, 0), (0, n)]), len(rows) + n
        samples = Samples(np.arange(len(rows)), responses, 0 * responses, np.zeros(len(rows)))
        nothing = np.zeros((1, watched))
        self.lasting = LastingBounds(model, [samples], np.eye(watched)[None], nothing, nothing)
        self.steady_margins = (abs(rows[:, :n]) @ model.process_box)[None]
        self.course_margins, self.constants = self.steady_margins[0], {}

    def observe_later(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        return np.zeros_like(deviation)
