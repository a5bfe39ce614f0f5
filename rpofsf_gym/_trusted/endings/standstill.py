"""Ending in a standstill: one input, held for ever, with no feedback. It may lie on its limit.

Under that input each state is one of three kinds:

- *still*: the graph gives it back unchanged, and it has no noise. An allowance for rounding would
  add up for ever, so this is read off the operations;
- *free*: it has no limit, and no other kind of state depends on it;
- *settling*: a box around it is invariant, which is checked for each plan by expanding the model.
"""

import math

import numpy as np

from ..._model.structure import held_input
from ..._native import Indices, Vector, entry, machine_code, native
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..intervals.expansion import Expansion, around, expand
from ..intervals.tape import Enclosure
from ..limits import UNPROVED, Limits, limits_hold
from ..model import SLACK, Model
from ..plan import Plan
from .ending import Ending, Workspace

_ROUNDS = 40


class Standstill(Ending):
    """`home` is any state, with the input to hold."""

    is_settling: Indices
    is_free: Indices
    noise: Vector
    limits: Limits

    def __init__(self, model: Model, home: Array) -> None:
        super().__init__(model, home[None])
        n, half, inputs = model.n, model.limits.half_width, home[model.n :]
        exact = model.actions if model.is_discrete else inputs.astype(np.float32)[None]
        if not (exact == inputs).all(axis=1).any():
            raise CertificateError(
                "the input of a standstill must be an action, or exact in float32"
            )
        is_unchanged, reads = held_input(model.dynamics.graph, inputs)
        is_still = is_unchanged & ~model.process_noise.any(axis=1)
        is_free = np.isinf(model.limits.box)[:, :n].all(axis=0) & ~model.limits.reads[:n]
        is_free &= (model.slides[:n] & ~is_still) & (model.is_assumed == 0)
        for _ in range(n):
            is_free &= ~reads[~is_free].any(axis=0)
        self.is_free = is_free
        self.is_settling = ~(is_still | is_free)
        self.noise = model.process_box
        self.limits = model.exact_limits.for_any_margin()
        self.metrics = np.diag(1 / half[:n])[None]
        self.reaches = np.linalg.norm(model.limits.rows[:, :n] * half[:n], axis=1)[None] + 1e-300
        self.cores = self.boxes = np.array([model.limits.box])
        self.boxes[:, :, n:] = [[-np.inf], [np.inf]]
        self.holds = machine_code(_holds)

    @property
    def description(self) -> str:
        return "in a standstill"

    def workspace(self, curved: Enclosure, exact: Enclosure) -> Workspace:
        workspace = super().workspace(exact, exact)
        workspace.dynamics = Expansion(self.model.dynamics.expandable)
        return workspace

    def next_point(self, plan: Plan, point: Array, later: int) -> tuple[Array, float]:
        return np.append(point[: self.model.n], self.homes[0, self.model.n :]), 0.0


@entry
def _holds(ending: Standstill, workspace: Workspace, plan: Plan) -> bool:
    step, limits, n = workspace.dynamics, ending.limits, ending.model.n
    for i in range(len(step.point)):
        step.point[i] = plan.points[plan.steps, i] if i < n else ending.homes[0, i]
        step.reach[i] = plan.lasting[i] if i < n else 0.0
        if i < n and ending.is_free[i]:
            # The model must be defined wherever it drifts. It is affine in all but an angle.
            step.reach[i] = 3.1416 if ending.model.is_angle[i] else 0.0
    if not _find_invariant_box(ending, step):
        return False
    for row in range(len(workspace.margins)):
        workspace.margins[row] = 0.0
        for i in range(n):
            workspace.margins[row] += SLACK * abs(limits.rows[row, i]) * step.reach[i]
    return limits_hold(limits, workspace.curved, step.point, workspace.margins, UNPROVED)


@native
def _find_invariant_box(ending: Standstill, step: Expansion) -> bool:
    """Widen the box `point +- reach` until the settling states stay inside."""
    for _ in range(_ROUNDS):
        if not expand(step):
            return False
        is_invariant = True
        for i in range(len(ending.noise)):
            spread = step.remainder[i] + ending.noise[i]
            for j in range(len(ending.noise)):
                spread += abs(step.slope[i, j]) * step.reach[j]
            lowest, highest = around(step.value[i] - step.point[i], SLACK * spread)
            below, above = max(-step.reach[i] - lowest, 0.0), max(highest - step.reach[i], 0.0)
            if ending.is_settling[i] and below + above > 0:
                # A side that moves out takes this share of its image along.
                stride = 1.05 / max(1 - abs(step.slope[i, i]), 1e-6)
                step.point[i] += stride * (above - below) / 2
                step.reach[i] += stride * (above + below) / 2
                step.reach[i] += 1e-6 * step.reach[i] + 2.0**-50 * abs(step.point[i])
                is_invariant = False
            if not math.isfinite(spread):
                return False
        if is_invariant:
            return True
    return False
