"""Guessing plan-local margins before there is a plan. A wrong guess can only reject plans."""

from typing import TYPE_CHECKING

import numpy as np

from ..._support.kernel import built_once
from ..._support.validation import Array
from .local_margins import PlanMargins
from .tube import NEARBY_CAUTION, Sizer, blank_estimate

if TYPE_CHECKING:
    from .local import LocalTube

# The least that a plan's margins, and the most that its terminal radius, are likely to be, as
# shares of the last plan's.
_LEAST, _WIDEST = 0.95, 1.25
# The room left for a wrong guess, as a share of a margin: per step, and at the most.
_GROWTH, _MOST_GROWTH = 0.005, 0.04
# Further room: standard deviations between random plans, and the most in half-widths. Room on a
# later input costs the action far less than room on a state.
_SPREADS, _PROBES, _PROBED_STEPS = 2, 16, 6
_MOST_ALLOWED, _MOST_ALLOWED_ON_INPUTS = 3e-4, 1e-2


class LocalSizer(Sizer):
    """Expects a little more than the last accepted plan needed, adjusted for the new estimate."""

    def __init__(self, tube: "LocalTube", horizon: int, estimate: Array, plan: Array) -> None:
        self._estimate, self._n, self._rows = estimate, tube.model.n, len(tube.model.limits.rows)
        self._margins = PlanMargins(tube, horizon, estimate, plan)
        self.proved = self._margins.proved
        self.expected, self.least = np.zeros_like(self.proved), np.zeros_like(self.proved)
        self._at_rest, self._per_radius = _resting_margins(tube, horizon)
        self._usual = self._likely = self._at_rest
        self._from_start = np.zeros_like(self.proved)
        growth = np.minimum(_GROWTH * np.arange(horizon + 1), _MOST_GROWTH)
        self._inflation = np.append(np.repeat(growth, self._rows), -0.1)
        self._allowance, self._caution = _allowance(tube, horizon), 1.0

    def reset(self) -> None:
        self._usual = self._at_rest

    def expect(self) -> None:
        self._from_start = self._per_radius.dot(self._estimate[self._n : 2 * self._n])
        self._likely = self._usual + self._from_start
        self.forget_rejections()
        # Unless a plan passes in this step, the next one starts afresh.
        self._usual = self._at_rest

    def forget_rejections(self) -> None:
        self._caution = 1.0
        self.expected[:] = self._with_room(self._likely)
        np.multiply(_LEAST, self._likely, self.least)
        self.least[-1] = _WIDEST * self._likely[-1]

    def expect_as_proved(self, caution: float = NEARBY_CAUTION) -> None:
        if self.proved[-1] > 0:
            tight, self._caution = self._tight(), caution
            self.expected[:tight] = self._with_room(self.proved)[:tight]
            self.least[:tight] = _LEAST * self.proved[:tight]

    def prove(self) -> None:
        self._margins.prove()
        self.handover = self._margins.handover

    def learn(self, accepted: bool) -> None:
        tight = self._tight()
        reached_the_end = tight == len(self.proved) - 1
        if accepted:
            self._usual = np.maximum(self.proved - self._from_start, 0.0)
            if not reached_the_end:
                self._usual[tight:] = self._at_rest[tight:]
        elif self.proved[-1] > 0:
            if self._caution > NEARBY_CAUTION:
                self.expect_as_proved()
            wanted = self._with_room(self.proved)
            np.maximum(self.expected[:tight], wanted[:tight], out=self.expected[:tight])
            if reached_the_end:
                self.expected[-1] = min(self.expected[-1], wanted[-1])
        else:
            # The tube was too wide at the end, so later plans should calm down sooner.
            self.expected[-1] *= 0.5

    def _tight(self) -> int:
        """The number of margins up to the handover. Later ones are too coarse to learn from."""
        return (self._margins.handover + 1) * self._rows

    def _with_room(self, margins: Array) -> Array:
        return margins + self._caution * (margins * self._inflation + self._allowance)


@built_once
def _resting_margins(tube: "LocalTube", horizon: int) -> tuple[Array, Array]:
    """The margins of a plan at rest in the equilibrium, and their slope in the estimate's box."""
    n = tube.model.n
    plan = np.tile(tube.terminal.design.equilibrium, (horizon + 1, 1))
    margins = PlanMargins(tube, horizon, blank_estimate(n), plan)
    margins.prove(hand_over_early=False)
    responses = tube.errors.responses(least=horizon + 1)[0][: horizon + 1, :-n]
    per_radius = abs(responses[:, :, :n] + responses[:, :, n:]).reshape(-1, n)
    return margins.proved, np.vstack([per_radius, np.zeros(n)])


@built_once
def _allowance(tube: "LocalTube", horizon: int) -> Array:
    """Room for how much the margins differ between plans, judged by a few random ones."""
    model, steps, rng = tube.model, min(horizon, _PROBED_STEPS), np.random.default_rng(0)
    plan = np.zeros((steps + 1, model.n + model.m))
    usual = blank_estimate(model.n)
    usual[model.n : 2 * model.n] = tube.bound.steady[-model.n :]
    margins, samples = PlanMargins(tube, steps, usual, plan), []
    for _ in range(_PROBES):
        plan[:] = rng.uniform(*model.limits.box)
        margins.prove(hand_over_early=False)
        samples.append(margins.proved[:-1].reshape(steps + 1, -1).copy())
    most = np.full(len(model.limits.rows), _MOST_ALLOWED)
    most[model.n : plan.shape[1]] = _MOST_ALLOWED_ON_INPUTS
    with np.errstate(all="ignore"):
        spread = np.fmin(_SPREADS * np.std(samples, axis=0), most * model.limits.scale)
    return np.append(spread[np.minimum(np.arange(horizon + 1), steps)], 0.0)
