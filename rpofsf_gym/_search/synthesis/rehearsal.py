"""Driving a filter with bang-bang actions on its own model, to see how often it finds no plan."""

from typing import NamedTuple

import numpy as np

from ..._model.scales import start_of
from ..._native import machine_code
from ..._support.signals import deliver_signals
from ..._trusted.backup import advance_backup, start_backup
from ..._trusted.certificate import Proof
from ..._trusted.estimation.bank import BankEstimator
from ..._trusted.estimation.set_membership import SetEstimator
from ..._trusted.model import model_of
from ..planning.planner import NO_PLAN, USUAL_SOLVES, Planner

_LONGEST_HOLD = 40


class Rehearsal(NamedTuple):
    """The share of steps with no new plan, and the largest share of a state's bounds reached.

    Attributes:
        corrected: The mean change of the action, and `proofs` the mean number of checks in a step.
    """

    missed: float = 0.0
    reached: float = 1.0
    corrected: float = 0.0
    proofs: float = 0.0


def rehearse(proof: Proof, steps: int) -> Rehearsal:
    """Under corner noise. Where a rehearsal cannot tell, it finds no fault."""
    model, rng = model_of(proof.system, order=proof.tube.model.order), np.random.default_rng(0)
    if model.is_discrete or model.system.context_size or proof.tube.model.signal_share < 1:
        return Rehearsal()
    estimator = (BankEstimator if model.is_fixed.any() else SetEstimator)(model)
    planner, state = Planner(proof, estimator.estimate), start_of(model.system)
    checker, backup = planner.checker, proof.tube.backup(planner.checker.accepted)
    checker.relax(np.inf, np.inf)

    def corner(noise: np.ndarray) -> np.ndarray:
        return np.asarray(noise @ rng.choice([-1.0, 1.0], noise.shape[1]))

    estimator.measurement[:] = model.output.value.at(state) + corner(model.measurement_noise)
    estimator.reset(model.system.initial_state)
    if estimator.fault or not planner.plan_any():
        return Rehearsal()
    machine_code(start_backup)(backup)
    missed, until, states, costs = 0, 0, [], []
    steps = int(min(steps, model.episode_steps))
    for step in range(steps):
        deliver_signals()
        if step >= until:
            request = np.where(rng.random(model.m) < 0.5, *model.system.input_bounds)
            until = step + int(rng.integers(1, _LONGEST_HOLD))
        if planner.plan(request, USUAL_SOLVES) == NO_PLAN:
            missed += 1
        else:
            machine_code(start_backup)(backup)
        estimator.action[:] = backup.action
        costs.append([float(np.linalg.norm(backup.action - request)), planner.proposer.proofs])
        state = model.dynamics.value.at(state, backup.action) + corner(model.process_noise)
        state = state.clip(*model.system.physical_bounds)
        estimator.measurement[:] = model.output.value.at(state) + corner(model.measurement_noise)
        estimator.update(known_safe=True)
        backup.earlier[:], backup.applied[:], backup.newest[:] = estimator.transition
        machine_code(advance_backup)(backup)
        checker.age, checker.estimate.time = checker.age + 1, step + 1
        states.append(state)
    low, high = (end[: model.n] for end in model.limits.box)
    is_limited = np.isfinite(high - low)
    low, high, limited = low[is_limited], high[is_limited], np.array(states)[:, is_limited]
    shares = abs(2 * limited - low - high) / (high - low)
    return Rehearsal(missed / steps, shares.max() if shares.size else 1.0, *np.mean(costs, axis=0))
