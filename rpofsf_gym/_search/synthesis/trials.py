"""Trying a proof out: whether plans exist from the start, and how much freedom they leave."""

import numpy as np

from ..._model.scales import start_of, usual_box
from ..._trusted.certificate import Proof
from ..._trusted.plan import Estimate
from ..planning.planner import Planner
from ..planning.refusal import explain_refusal
from .anchor import first_estimate, usual_radius

_STARTS, _STATES, _SOLVES, _CONTEXTS = 16, 120, 12, 24


class Trials:
    def __init__(self, proof: Proof) -> None:
        self._proof, self._model = proof, proof.tube.model
        self._estimate = Estimate(self._model.n)
        self._planner = Planner(proof, self._estimate)
        low, high = (end[: self._model.system.context_size] for end in self._model.limits.outer)
        count = _CONTEXTS if low.size else 1
        self._contexts = np.random.default_rng(0).uniform(low, high, (count, low.size))
        self._context = self._contexts[0]

    def _choose_context(self, state: np.ndarray) -> None:
        """The most lenient of a few, since an env keeps its obstacles off the start."""
        limits = self._model.limits
        point = np.append(state, self._proof.tube.ending.homes[0, len(state) :])
        if limits.reads_context.any():
            worst = [
                limits.curved_excess(point, point, c)[limits.reads_context].max()
                for c in self._contexts
            ]
            self._context = self._contexts[np.argmin(worst)]
            self._planner.checker.set_context(self._context)

    def has_plan(self, centre: np.ndarray, radius: np.ndarray, solves: int | None = None) -> bool:
        self._estimate.centre[:], self._estimate.radius[:] = centre, radius
        self._estimate.is_measured, self._planner.checker.age = True, -1
        self._choose_context(centre)
        return self._planner.plan_any(solves)

    def has_plan_at_rest(self) -> bool:
        state = self._proof.tube.ending.homes[0, : self._model.n]
        return bool(self._model.limits.reads_context.any()) or self.has_plan(state, 0 * state)

    def starts(self, stops_at_one: bool = False) -> float:
        """The share of the initial states from which a plan exists."""
        system, found = self._model.system, 0
        low, high = system.initial_state
        drawn = np.random.default_rng(0).uniform(low, high, (_STARTS - 1, system.n_states))
        states = [start_of(system), *drawn.clip(*system.state_bounds)]
        for state in states:
            estimate = first_estimate(self._model, state)
            found += self.has_plan(estimate.centre, estimate.radius)
            if found and stops_at_one:
                break
        return found / _STARTS

    def refusal(self) -> str | None:
        """Why no plan exists from the initial states; None if one does."""
        if self.starts(stops_at_one=True):
            return None
        estimate = first_estimate(self._model, start_of(self._model.system))
        self.has_plan(estimate.centre, estimate.radius, solves=0)
        return explain_refusal(self._planner, self._context)

    def freedom(self) -> float:
        """The share of all states that have a plan, less a little for the room that it takes."""
        model, plan = self._model, self._planner.checker.accepted
        radius = usual_radius(model)
        is_limited, shares = np.isfinite(model.limits.high) | np.isfinite(model.limits.low), []
        for state in np.random.default_rng(0).uniform(*usual_box(model.system), (_STATES, model.n)):
            state = np.where(model.unknown > 0, start_of(model.system), state)
            if self.has_plan(state, radius, _SOLVES):
                widest = (plan.margins[: plan.steps + 1] / model.limits.scale)[:, is_limited].max()
                shares.append(1 - 0.3 * min(widest, 1.0))
        return sum(shares) / _STATES
