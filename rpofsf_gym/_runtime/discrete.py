"""The filter for a plant with a list of actions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._native import machine_code
from .._search.planning.planner import NO_PLAN, ROLLOUT, Planner
from .._support.validation import require_type
from .._trusted.certificate import Certificate
from .._trusted.checker import check
from .._trusted.plan import Plan, Proposal, copy_plan
from .loop import FilterLoop


class DiscreteLoop(FilterLoop):
    """An action is certified if a new plan starts with it, or if the stored plan takes it now.

    A scout looks for the plans, so that asking about an action leaves the stored plan alone.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.decides_slowly, self._scout = True, Planner(self.proof, self.estimator.estimate)
        self._scout.checker.share_forecast(self.checker)
        self._plans: dict[int, Plan] = {}
        self._tiers, self._news = dict[int, int](), 0

    def start_estimator(self, y: Any, initial_state: Any, context: Any, forecast: Any) -> None:
        super().start_estimator(y, initial_state, context, forecast)
        self._scout.checker.set_context(self.context)
        self._tiers.clear()

    def passing_rows(self) -> NDArray[np.bool_]:
        """Without the guarantee, only the stored plan's."""
        self.require_running("action_masks")
        is_stored = (self.actions == self.backup_input()[0]).all(axis=1)
        return np.array([stored or self._has_plan(k) for k, stored in enumerate(is_stored)])

    def _has_plan(self, index: int) -> bool:
        if not (self.certified and self.may_plan):
            return False
        if self._news != self.news_seen:
            self._news = self.news_seen
            self._tiers.clear()
        if index not in self._tiers:
            scout, stored = self._scout.checker, self.checker.accepted
            machine_code(copy_plan)(stored, scout.accepted)
            scout.age, scout.count = self.checker.age, scout.count + 1
            self._tiers[index] = self._scout.plan(self.actions[index], self.solves, self.caps[1])
            if self._tiers[index] != NO_PLAN:
                if index not in self._plans:
                    self._plans[index] = Plan(
                        scout.model, len(stored.points) - 1, self.proof.tube.is_local
                    )
                machine_code(copy_plan)(scout.accepted, self._plans[index])
        return self._tiers[index] != NO_PLAN

    def replan(self, target: NDArray[np.float64]) -> str | None:
        distances, stored = np.linalg.norm(self.actions - target, axis=1), None
        for index in np.argsort(distances, kind="stable").tolist() if self.certified else ():
            if self._has_plan(index):
                _propose_again(self._plans[index], self.checker.proposal)
                if machine_code(check)(self.checker):
                    self.backup_steps = 0
                    return "rollout" if self._tiers[index] == ROLLOUT else "sqp"
            stored = self.backup_input()[0] if stored is None else stored
            if np.array_equal(self.actions[index], stored):
                break
        if (
            not self.certified
            and self.may_plan
            and self.planner.plan_any(self.solves, self.caps[1])
        ):
            self.backup_steps = 0
            return "sqp"
        return None


def _propose_again(plan: Plan, proposal: Proposal) -> None:
    proposal.steps, proposal.region, proposal.radius = (
        plan.steps,
        plan.course.region,
        plan.course.budgeted,
    )
    proposal.action[:], proposal.points[:], proposal.goal[:] = (
        plan.action,
        plan.points,
        plan.course.goal,
    )
    proposal.feedback[:], proposal.observer[:] = plan.law.feedback, plan.law.observer


def loop_class(certificate: Certificate) -> type[FilterLoop]:
    require_type("certificate", certificate, Certificate)
    return FilterLoop if certificate.system.actions is None else DiscreteLoop
