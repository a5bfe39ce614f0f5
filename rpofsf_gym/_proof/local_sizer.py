"""Guessing plan-local margins before there is a plan. A wrong guess can only reject plans."""

from typing import TYPE_CHECKING

import numpy as np

from .._kernel import Kernel, built_once
from .._validation import Array
from .checker import compare_function
from .local_margins import PlanMargins
from .tube import Sizer, blank_estimate

if TYPE_CHECKING:
    from .local import LocalTube


class LocalSizer(Sizer):
    """Expects a little more than the last accepted plan needed, adjusted for the new estimate."""

    def __init__(self, tube: "LocalTube", horizon: int, estimate: Array, plan: Array) -> None:
        self._estimate, self._n = estimate, tube.model.n
        self._margins = PlanMargins(tube, horizon, estimate, plan)
        self.proved = self._margins.proved
        self.expected, self._least = np.zeros_like(self.proved), np.zeros_like(self.proved)
        self._at_rest, self._per_radius = _resting_margins(tube, horizon)
        self._usual = self._likely = self._at_rest
        self._from_start = np.zeros_like(self.proved)
        growth = np.minimum(0.005 * np.arange(horizon + 1), 0.04)
        self._inflation = np.append(np.repeat(1 + growth, len(tube.model.limits.rows)), 0.9)
        self._verdict = np.zeros(1)
        self._screen, self._confirm = (
            Kernel(compare_function(tube, horizon), [plan, margins, estimate], [self._verdict])
            for margins in (self._least, self.proved)
        )

    def reset(self) -> None:
        self._usual = self._at_rest

    def expect(self) -> None:
        self._from_start = self._per_radius.dot(self._estimate[self._n : 2 * self._n])
        self._likely = self._usual + self._from_start
        self.forget_rejections()
        self._least[:] = 0.95 * self._likely
        self._least[-1] = 1.0
        # Unless a plan passes in this step, the next one starts afresh.
        self._usual = self._at_rest

    def forget_rejections(self) -> None:
        self.expected[:] = self._likely * self._inflation

    def prove(self) -> None:
        # A proof is costly, so a plan that cannot pass is turned away first.
        self._screen.run()
        if self._verdict.item() != 1.0:
            self.proved.fill(np.nan)
            return
        self._margins.prove()
        self._confirm.run()
        if self._verdict.item() == 1.0:
            self._usual = np.maximum(self.proved - self._from_start, 0.0)
        elif self.proved[-1] > 0:
            wanted = self.proved * self._inflation
            self.expected[:-1] = np.maximum(self.expected[:-1], wanted[:-1])
            self.expected[-1] = min(self.expected[-1], wanted[-1])
        else:
            # The tube was too wide at the end, so later plans should calm down sooner.
            self.expected[-1] *= 0.5


@built_once
def _resting_margins(tube: "LocalTube", horizon: int) -> tuple[Array, Array]:
    """The margins of a plan at rest in the equilibrium, and their slope in the estimate's box."""
    n = tube.model.n
    plan = np.tile(tube.terminal.design.equilibrium, (horizon + 1, 1))
    margins = PlanMargins(tube, horizon, blank_estimate(n), plan)
    margins.prove()
    responses = tube.errors.responses(least=horizon + 1)[0][: horizon + 1, :-n]
    per_radius = abs(responses[:, :, :n] + responses[:, :, n:]).reshape(-1, n)
    return margins.proved, np.vstack([per_radius, np.zeros(n)])
