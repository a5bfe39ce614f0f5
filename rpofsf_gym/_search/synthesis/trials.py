"""Trying a proof out: whether plans exist from the start, and how much freedom they leave."""

import contextlib

import numpy as np

from ..._model.scales import start_of, usual_box
from ..._support.errors import CertificateError
from ..._trusted.certificate import Proof
from ..._trusted.certificate_file import StoredDesign
from ..._trusted.plan import Estimate
from ..._trusted.tubes.frames import Frame
from ..._trusted.tubes.local import LocalTube
from ..._trusted.tubes.steady import SteadyTube
from ..planning.planner import Planner
from ..planning.refusal import explain_refusal
from .accuracy import work_of
from .anchor import first_estimate, usual_radius, usual_signals
from .horizon import LADDER
from .rehearsal import Rehearsal, rehearse

_STARTS, _STATES, _SOLVES, _CONTEXTS = 16, 120, 12, 24
# Where a step of a proof takes more work than this, fewer are tried.
_USUAL_WORK, _LEAST_SHARE = 20_000, 0.2
# A certificate is cramped beyond this share of some room, or of a rehearsal's steps with no plan.
_CRAMPED, _REHEARSED = 0.9, 100
# A lower order must divide the work of an expansion by this, and gets this many times the horizon.
_LESS_WORK, _LONGER = 4.0, 1.5


def affordable(proof: Proof, count: int) -> int:
    tube = proof.tube
    work = work_of(tube.frame) * tube.cell_counts.prod() if isinstance(tube, LocalTube) else 1.0
    return int(count * np.clip(_USUAL_WORK / work, _LEAST_SHARE, 1))


class Trials:
    """Nothing is known yet of where the signals will be, so their constraints are left aside."""

    def __init__(self, proof: Proof) -> None:
        self._proof, self._model = proof, proof.tube.model
        self._estimate = Estimate(self._model.n)
        self._planner = Planner(proof, self._estimate)
        self._planner.checker.relax(np.inf, np.inf)
        if self._model.signal_share < 1:
            usual = usual_signals(self._model.system, self._model.signal_share)
            self._planner.checker.forecast.replace(np.array([usual]), 0)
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

    def must_hide_from(self, rows: np.ndarray, signals: np.ndarray) -> None:
        """From now on, endings must keep these rows for all signals in a box."""
        checker, box = self._planner.checker, signals.copy()
        checker.relax(np.inf, np.where(rows, 0.0, np.inf))
        box[:, checker.forecast.entries] = checker.forecast.rows[0][:, checker.forecast.entries]
        checker.forecast.replace(box[None], 0)

    def has_plan(self, centre: np.ndarray, radius: np.ndarray, solves: int | None = None) -> bool:
        self._estimate.centre[:], self._estimate.radius[:] = centre, radius
        signals = self._model.signal_states
        self._estimate.radius[signals] = np.minimum(radius, self._model.unknown)[signals]
        self._estimate.is_measured, self._planner.checker.age = True, -1
        self._choose_context(centre)
        return self._planner.plan_any(solves)

    def has_plan_at_rest(self) -> bool:
        state = self._proof.tube.ending.homes[0, : self._model.n]
        return bool(self._model.limits.reads_context.any()) or self.has_plan(state, 0 * state)

    def starts(self, stops_at_one: bool = False, count: int = _STARTS) -> float:
        """The share of the initial states from which a plan exists."""
        system, found = self._model.system, 0
        low, high = system.initial_state
        drawn = np.random.default_rng(0).uniform(low, high, (count - 1, system.n_states))
        states = [start_of(system), *drawn.clip(*system.state_bounds)]
        for state in states:
            if self._model.signal_share < 1:
                state = np.where(system.stands_for("s"), states[0], state)
            estimate = first_estimate(self._model, state)
            found += self.has_plan(estimate.centre, estimate.radius)
            if found and stops_at_one:
                break
        return found / count

    def refusal(self) -> str | None:
        """Why no plan exists from the initial states; None if one does."""
        if self.starts(stops_at_one=True):
            return None
        estimate = first_estimate(self._model, start_of(self._model.system))
        self.has_plan(estimate.centre, estimate.radius, solves=0)
        return explain_refusal(self._planner, self._context, has_forecast=False)

    def cramping(self) -> str | None:
        """Why the agent has almost no freedom; None if it has some."""
        tube, limits = self._proof.tube, self._model.limits
        room = limits.room(tube.ending.homes[0])
        is_steady = not tube.ending.is_exact and self._proof.horizon <= self._model.episode_steps
        shares = tube.steady_margins[0] / np.where(room > 0, room, np.inf) * is_steady
        if shares.max() > _CRAMPED:
            name = limits.names[int(shares.argmax())]
            return (
                f"it leaves the agent almost no freedom: the margin for noise takes "
                f"{shares.max():.0%} of the room on {name}. Widen that limit, or lessen the noise."
            )
        if (
            tube.is_local
            and rehearse(self._proof, affordable(self._proof, _REHEARSED)).missed > _CRAMPED
        ):
            return (
                "it leaves the agent almost no freedom: in a short trial, almost no step had a new "
                "plan. Lessen the noise, or narrow initial_state or the parameters."
            )
        return None

    def freedom(self) -> float:
        """The share of all states that have a plan, less a little for the room that it takes."""
        model, plan = self._model, self._planner.checker.accepted
        radius = usual_radius(model)
        is_limited, shares = np.isfinite(model.limits.high) | np.isfinite(model.limits.low), []
        count = affordable(self._proof, _STATES)
        for state in np.random.default_rng(0).uniform(*usual_box(model.system), (count, model.n)):
            state = np.where(model.unknown > 0, start_of(model.system), state)
            if self.has_plan(state, radius, _SOLVES):
                widest = (plan.margins[: plan.steps + 1] / model.limits.scale)[:, is_limited].max()
                shares.append(1 - 0.3 * min(widest, 1.0))
        return sum(shares) / count


def quicker(proof: Proof, found: Rehearsal, steps: int) -> Proof:
    """The order along plans was chosen on the steady tube. A lower one, with a longer horizon to
    make up for it, may be as free as was `found` in so many steps, for far less work."""
    tube, orders = proof.tube, proof.design["orders"] - [1, 0]
    horizon = next((k for k in LADDER if k >= _LONGER * proof.horizon), None)
    if not (isinstance(tube, SteadyTube) and orders[0] > 0 and horizon and found.proofs):
        return proof
    with contextlib.suppress(CertificateError):
        frame = Frame(tube.model, tube.frame.rows, int(orders[0]), tube.frame.splits)
        if work_of(frame) * _LESS_WORK > work_of(tube.frame):
            return proof
        stored = StoredDesign("local", horizon, proof.design | {"orders": orders})
        other = rehearse(cheaper := Proof(proof.system, stored), steps)
        if (
            0 < other.proofs < 1.2 * found.proofs
            and other.missed <= found.missed + 0.01
            and other.reached > 0.99 * found.reached
            and other.corrected < 1.01 * found.corrected
            and Trials(cheaper).starts() >= Trials(proof).starts()
        ):
            return cheaper
    return proof
