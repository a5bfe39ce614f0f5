"""The paper's Algorithm 1 around an estimator, a planner and the checker.

The usual step, on which a new plan passes, runs as machine code. Python takes over from there
when there is no plan, a measurement is missing, or the guarantee is lost.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._native import Matrix, Record, Vector, entry, machine_code, native
from .._search.planning.nlp import SafetyNlp
from .._search.planning.planner import NO_PLAN, ROLLOUT, USUAL_SOLVES, Planner, search
from .._search.planning.refusal import explain_refusal
from .._support import validation as check
from .._support.errors import CallOrderError, InvalidInputError, UncertifiableStartError
from .._support.signals import signals_deferred
from .._support.validation import Array, Box
from .._trusted.backup import (
    Backup,
    advance_backup,
    receivable_bounds,
    start_backup,
    steer_by,
    wrapped,
)
from .._trusted.certificate import Certificate, proof_of
from .._trusted.checker import Checker, review_plan
from .._trusted.estimation.bank import BankEstimator
from .._trusted.estimation.set_membership import SetEstimator, advance
from .._trusted.limits import UNPROVED
from .._trusted.plan import copy
from .._trusted.tubes.lyapunov import LyapunovTube
from .actions import Choices, flat_action
from .estimators import make_estimator
from .foresight import Rereader, describe_breach, lessen_violation, read_forecast
from .knowledge import context_change, parameter_box, prior_of, read_context
from .recovery import Recovery
from .sensor import as_measurement

# Arrays of these kinds need no closer look, which would take as long as a small plant's step.
_ARRAY, _FLOATS = np.ndarray, (np.dtype(np.float32), np.dtype(np.float64))
_NO_PLAN = "a measurement is missing, and no plan passes the check without it"
_OUTGROWN = "the stored plan has moved beyond where its rounding is proved, and no new one passes"
_NOT_FINITE = "the stored plan's action is not finite"
_OVER = "the episode is past the System's episode_steps, where the guarantee ends. Reset"
# The share of its proved distance after which a stored plan is replaced by any new one.
_RENEWED_AT = 0.5


class FilterLoop(Record):
    """One plant's filter. The arguments are those of `SafetyFilter`, and the env's action space.

    Attributes:
        request: The agent's action, and `applied` the plant's.
        correction: In its one entry, the distance between these.
        corners: The input bounds as the action's dtype holds them, which may be a hair wider.
        certified: Whether the guarantee holds, in the light of the latest measurement.
        is_breached: Whether it is lost only because the stored plan may break a constraint on the
            signals. That plan then still keeps every other limit.
        has_news: Whether the forecast for the next measurement allows what the last ruled out.
        backup_steps: The steps since the last plan that had the whole horizon to end in.
        news_seen: Counts the measurements after a step, and the forecasts given between them.
        followed_count: The checker's `count` at the last plan whose backup has been started.
        may_plan: False while an audit keeps the planner from finding anything.
        slow_tier: What gave the action, if Python had to.
    """

    planner: Planner
    checker: Checker
    sets: SetEstimator
    request: Vector
    applied: Vector
    correction: Vector
    corners: Matrix
    is_running: bool
    certified: bool
    is_breached: bool
    has_news: bool
    awaits_measurement: bool
    backup_steps: int
    news_seen: int
    solves: int
    decides_slowly: bool
    may_plan: bool
    has_sets: bool
    has_signals: bool
    has_searched: bool
    enforces = True

    def __init__(
        self,
        certificate: Certificate,
        estimator: str = "auto",
        smoothing: int = 1,
        action_dtype: DTypeLike = np.float64,
        max_solves: int | None = None,
        time_limit: float | None = None,
        space: Any = None,
    ) -> None:
        check.require_type("certificate", certificate, Certificate)
        self.proof, self.dtype = proof_of(certificate), np.dtype(action_dtype)
        if self.dtype not in (np.float32, np.float64):
            raise InvalidInputError(f"action dtype: expected float32 or float64, got {self.dtype}")
        self.actions = proof_of(certificate).tube.model.actions
        self.is_discrete, self._index = len(self.actions) > 0, 0
        self.dtype = np.dtype(float) if self.is_discrete else self.dtype
        self.caps = (
            None if max_solves is None else check.as_count("max_solves", max_solves, 0),
            None if time_limit is None else check.as_magnitude("time_limit", time_limit),
        )
        smoothing, is_capped = check.as_count("smoothing", smoothing, 1), self.caps != (None, None)
        self.solves = USUAL_SOLVES if self.caps[0] is None else min(self.caps[0], 2**31)
        self.decides_slowly, self.may_plan = time_limit is not None, True
        with signals_deferred():
            self.estimator = make_estimator(estimator, self.proof, use_solver=not is_capped)
            estimate = self.estimator.estimate
            self.planner = Planner(self.proof, estimate, self.dtype == np.float32, smoothing)
            self._decide, self._observe = (machine_code(f).bound(self) for f in (decide, observe))
            self._start_backup, self._review = machine_code(start_backup), machine_code(review_plan)
            self._advance_backup, self._steer_by = (
                machine_code(advance_backup),
                machine_code(steer_by),
            )
            self.backup = self.proof.tube.backup(self.planner.checker.accepted)
        self.followed_count = -1
        self.checker, self.applied = self.planner.checker, self.estimator.action
        self.input_bounds = receivable_bounds(self.checker.model, self.dtype == np.float32)
        self.corners = np.array(certificate.system.input_bounds, self.dtype).astype(float)
        self.request, self.correction = np.zeros_like(self.applied), np.zeros(1)
        if self.is_discrete:
            self.choices = Choices(
                gym.spaces.Discrete(len(self.actions)) if space is None else space
            )
        self.action_shape = self.request.shape if space is None else space.shape
        is_flat = not self.is_discrete and self.action_shape == self.request.shape
        self._flat_shape = self.request.shape if is_flat else None
        self._reading_shape = self.estimator.measurement.shape
        self.has_signals, self.rereader = self.checker.forecast.count > 0, None
        is_set = isinstance(self.estimator, SetEstimator | BankEstimator)
        if is_set and len(self.checker.forecast.states):
            spare = make_estimator("set", self.proof)
            self.rereader = Rereader(self.estimator, spare, self.checker.forecast)
        elif isinstance(self.estimator, SetEstimator):
            self.sets, self.has_sets = self.estimator, True
        tube, self.nlp = self.proof.tube, None
        if isinstance(tube, LyapunovTube) and not (is_capped or tube.model.limits.outer[0].size):
            self.nlp = SafetyNlp(self.planner, tube)
        self.slow_tier: str | None = None
        self.recovery: Recovery | None = None
        self._loss, self.context = _NO_PLAN, np.zeros(0)
        self._context_fault: str | None = None
        self._unchanged_context = b""
        self.forget()

    def forget(self) -> None:
        self.is_running = self.awaits_measurement = self.certified = False
        self.is_breached = self.has_news = False
        self.checker.age, self.backup_steps = -1, 0
        if self.recovery is not None:
            self.recovery.forget()

    @property
    def fault(self) -> str | None:
        if self.certified:
            return None
        return (
            self._context_fault or self.estimator.fault or (_OVER if self.is_over else self._loss)
        )

    @property
    def is_held(self) -> bool:
        """Whether the stored plan's tube holds the state, even if it may break a signal's limit."""
        return self.certified or self.is_breached

    @property
    def time(self) -> int:
        """The steps since the reset."""
        return self.checker.estimate.time

    @property
    def is_over(self) -> bool:
        """Whether the System's `episode_steps` have all been taken."""
        return self.time >= self.checker.model.episode_steps

    @property
    def tier(self) -> str:
        return self.slow_tier or ("rollout" if self.planner.tier == ROLLOUT else "sqp")

    def require_running(self, name: str) -> None:
        if not self.is_running:
            raise CallOrderError(
                f"{name}: expected a successful reset first, got none since the last error, if any"
            )

    def reset(
        self, y: Any, initial_state: Any = None, context: Any = None, forecast: Any = None
    ) -> None:
        self.start_estimator(y, initial_state, context, forecast)
        if self.estimator.contradicted:
            return
        if self.estimator.fault is None:
            self.certified = self.plan_any((None, None))
        if not self.certified:
            self.forget()
            raise UncertifiableStartError(explain_refusal(self.planner, self.context))

    def start_estimator(self, y: Any, initial_state: Any, context: Any, forecast: Any) -> None:
        model = self.checker.model
        context = read_context(model.system, context)
        prior = prior_of(model.system, initial_state, context)
        has_forecast = self.has_signals or forecast is not None
        rows = read_forecast(self.checker, forecast, 0) if has_forecast else None
        self.read_measurement(y)
        self.forget()
        if rows is not None:
            self.checker.forecast.replace(rows, 0)
        self.context, self._context_fault = context, None
        self._unchanged_context = context.tobytes()
        self.checker.set_context(context)
        (self.rereader or self.estimator).reset(prior)
        self.estimator.estimate.time = 0
        self.is_running = True

    def review_context(self, context: Any) -> None:
        """Before `observe`: end the guarantee if the step reports another context."""
        # The bytes of the last array that passed spare the usual step a comparison of numbers.
        content = (
            context.tobytes() if type(context) is _ARRAY and context.dtype in _FLOATS else None
        )
        if context is None or content == self._unchanged_context or self._context_fault:
            return
        self._context_fault = context_change(self.context, context)
        if self._context_fault:
            self.lose_track()
        elif content:
            self._unchanged_context = content

    def lose_track(self) -> None:
        """An assumption has failed, so the estimate proves nothing any more."""
        self.certified = self.is_breached = False
        self.estimator.leave_domain()
        if self.recovery is not None:
            self.recovery.forget()

    def receive(self, forecast: Any) -> None:
        """Before `observe`: take the forecast that comes with the next measurement."""
        rows = read_forecast(self.checker, forecast, self.time + 1)
        if self.awaits_measurement:
            self.has_news = self.has_news or not self.checker.forecast.covers(rows, -1)
            self.checker.forecast.replace(rows, -1)

    def holds_for_forecast(self) -> bool:
        return bool(self._review(self.checker))

    def judge_by_forecast(self, is_followed: bool) -> None:
        """Judge the stored plan by the forecast. If it `is_followed`, its tube holds the state now
        and its backup has had every measurement."""
        holds = self.checker.age >= 0 and self.holds_for_forecast()
        is_covered = self.checker.promise.covered_steps == UNPROVED
        self.certified = is_followed and holds
        self.is_breached = is_followed and is_covered and not holds
        if is_followed and not holds:
            self._loss = describe_breach(self.checker, self.proof.horizon)

    def state_enclosure(self) -> Box:
        self.require_running("state_enclosure")
        (low, high), n = self.estimator.enclosure(), self.proof.system.n_states
        return low[:n], high[:n]

    def planned_tube(self) -> Array:
        """Boxes `(low, high)` along the plan of the last step; none unless it was a fresh one."""
        plan, n = self.checker.accepted, self.proof.system.n_states
        count = plan.steps + 1 if self.certified and self.checker.age == 1 else 0
        centres, reach = plan.points[:count, :n], plan.margins[:count, :n]
        return np.stack([centres - reach, centres + reach], axis=1)

    def parameter_enclosure(self) -> Box:
        self.require_running("parameter_enclosure")
        return parameter_box(self.checker.model.system, self.estimator)

    def certify(self, u: Any, caller: str) -> tuple[NDArray[Any], bool, float, int]:
        """The action, whether it is certified, the correction and the backup steps."""
        is_plain = type(u) is _ARRAY and u.shape == self._flat_shape and u.dtype in _FLOATS
        self.request[...] = u if is_plain else self.input_for(u)
        if self._decide():
            self.slow_tier = None
            applied = self.applied.astype(self.dtype) if is_plain else self.action_for(self.applied)
            return applied, True, self.correction.item(), 0
        applied = self.decide_slowly(caller)
        return applied, self.certified, self.correction.item(), self.backup_steps

    def input_for(self, action: Any) -> Array:
        if not self.is_discrete:
            return flat_action(action, self.action_shape)
        self._index = self.choices.row_of(action)
        return self.actions[self._index]

    def index_of(self, inputs: Array) -> int:
        """The row of the nearest action."""
        return int(np.linalg.norm(self.actions - inputs, axis=1).argmin())

    def action_for(self, inputs: Array) -> Any:
        """As the env takes it."""
        if not self.is_discrete:
            return inputs.astype(self.dtype).reshape(self.action_shape)
        is_request = np.array_equal(inputs, self.actions[self._index])
        return self.choices.actions[self._index if is_request else self.index_of(inputs)].copy()

    def action_masks(self) -> NDArray[np.bool_]:
        if not self.is_discrete:
            raise InvalidInputError(
                "action_masks: expected a System with `actions`, got one without"
            )
        return self.choices.masks(self.passing_rows())

    def passing_rows(self) -> NDArray[np.bool_]:
        """Which of the System's `actions` would now pass unchanged."""
        return np.ones(len(self.actions), bool)

    def observe(self, y: Any, forecast: Any = None) -> bool:
        """Take the next measurement, and return whether the guarantee still holds."""
        self.read_measurement(y)
        if forecast is not None:
            self.receive(forecast)
        return self._observe() or self.observe_slowly()

    def read_measurement(self, y: Any) -> None:
        if not (type(y) is _ARRAY and y.shape == self._reading_shape and y.dtype in _FLOATS):
            y = as_measurement(y, self.estimator.measurement.size)
        self.estimator.measurement[...] = y

    def require_action(self, caller: str) -> None:
        self.require_running(caller)
        if not np.isfinite(self.request).all():
            raise InvalidInputError(f"action: expected finite numbers, got {self.request.tolist()}")

    def decide_slowly(self, caller: str) -> NDArray[Any]:
        """Go on where `decide` gave up, and return the action."""
        self.require_action(caller)
        count, self.certified = self.checker.count, self.certified and not self.is_over
        self.is_breached = self.is_breached and not self.is_over
        self.slow_tier = self.replan(self.request if self.certified else self._steering())
        if self.checker.count == count and self.certified:
            self.slow_tier = self._shrink() or self._renew()
        # The planner only names the tier. Whether there is a new plan is the checker's word.
        if self.checker.count == count:
            self._lessen_violation()
            self.applied[:], self.slow_tier = self.backup_input()
        else:
            self.applied[:] = self.checker.accepted.action
            self.certified, self.is_breached = self.estimator.fault is None, False
        self.awaits_measurement, self.correction[0] = True, _correction(self)
        return self.action_for(self.applied)

    def observe_slowly(self) -> bool:
        """Go on where `observe` gave up."""
        estimator = self.estimator
        if not self.awaits_measurement:
            self.require_running("observe")
            raise CallOrderError("observe: expected a call of certify first, got none")
        was_held, needs_review = self.is_held, self.has_news or not self.certified
        self.certified = self.is_breached = self.has_news = False
        if self.has_sets:
            self.sets.review()
        else:
            (self.rereader or estimator).update(was_held)
        _count_step(self)
        if self.recovery is not None and not self._context_fault:
            if was_held:
                self.recovery.forget()
            self.recovery.follow(prior_of(self.checker.model.system, None, self.context))
        if estimator.fault is None:
            # The stored plan counted on every measurement, so after a gap only a new one certifies.
            self.certified = was_held and estimator.estimate.is_measured
            if needs_review and self.has_signals:
                self.judge_by_forecast(self.certified)
            if not self.certified:
                self._loss = self._loss if estimator.estimate.is_measured else _NO_PLAN
                self.certified = self.plan_any(self.caps)
        return self.certified

    def replan(self, target: Array) -> str | None:
        tier = None
        if self.may_plan and not self.has_searched:
            found = self.planner.plan(target, self.solves, self.caps[1])
            tier = None if found == NO_PLAN else "rollout" if found == ROLLOUT else "sqp"
        if tier is None and self.certified and self._solve_nlp(target, self.proof.horizon):
            tier = "nlp"
        if tier is not None:
            self.backup_steps = 0
        return tier

    def plan_any(self, caps: tuple[int | None, float | None]) -> bool:
        count = self.checker.count
        if not (self.may_plan and self.planner.plan_any(*caps)):
            self._solve_nlp(self._steering(), self.proof.horizon)
        if self.checker.count > count:
            self.backup_steps, self.is_breached = 0, False
        return self.checker.count > count

    def _lessen_violation(self) -> None:
        if self.certified or not (self.has_signals and self.may_plan and self.checker.age >= 0):
            return
        limits = self.is_breached, self.solves, self.caps[1]
        if self.estimator.fault is None and lessen_violation(self.planner, *limits):
            self.backup_steps = 0
            self.judge_by_forecast(is_followed=True)

    def _renew(self) -> str | None:
        """A plan that moves on is proved over a finite distance, so it is replaced in good time."""
        if not (self.may_plan and self._followed_backup().covered > _RENEWED_AT):
            return None
        if self.planner.plan(self.backup_input()[0], 0) == NO_PLAN:
            self.planner.plan_any(self.solves, self.caps[1])
        if self.checker.age == 0:
            self.backup_steps = 0
        return "rollout" if self.planner.tier == ROLLOUT else "sqp"

    def _shrink(self) -> str | None:
        steps = self.proof.horizon - self.backup_steps
        is_found = 0 < steps < self.proof.horizon and self._solve_nlp(self.request, steps)
        return "shrunk" if is_found else None

    def _solve_nlp(self, target: Array, steps: int) -> bool:
        return self.may_plan and self.nlp is not None and self.nlp.solve(target, steps)

    def backup_input(self) -> tuple[Array, str]:
        """What the plant receives now if no new plan is found, and the name of that tier."""
        checker, action, tier = self.checker, self._steering(), "terminal"
        if checker.age >= 0:
            backup = self._followed_backup()
            if not backup.covered <= 1:
                self._lose(_OUTGROWN)
            if not self.is_held:
                self._steer_by(backup, checker.estimate)
            action = backup.action
            if not np.isfinite(action).all():
                self._lose(_NOT_FINITE)
            tier = "terminal" if backup.step >= checker.accepted.steps else "stored"
        # The margins keep a certified action inside the bounds; only an uncertified one is clipped.
        inside = np.clip(np.nan_to_num(action), *self.input_bounds)
        if self.is_discrete:
            return self.actions[self.index_of(inside)], tier
        return inside.astype(self.dtype), tier

    def _lose(self, reason: str) -> None:
        if self.is_held:
            self.certified, self.is_breached, self._loss = False, False, reason

    def _followed_backup(self) -> Backup:
        backup = self.backup
        if self.followed_count != self.checker.count:
            self.followed_count = self.checker.count
            self._start_backup(backup)
        # Every step without a new plan comes here, so the backup is at most one step behind.
        if backup.step < self.checker.age:
            backup.earlier[:], backup.applied[:], backup.newest[:] = self.estimator.transition
            self._advance_backup(backup)
        return backup

    def _steering(self) -> Array:
        """Toward the certificate's equilibrium; only to a stop in a state with far bounds."""
        goals, state = self.planner.proposer.goals, self.checker.estimate.centre
        model, goal = self.checker.model, goals.homes[0]
        offset = wrapped(state - goal[: model.n], model.is_angle)
        offset[model.slides[: model.n] & (model.is_angle == 0)] = 0.0
        return goals.law(0, goal, goal[: model.n] + offset)


@entry
def decide(loop: FilterLoop) -> bool:
    """Certify `request` by a new plan. False if Python must go on."""
    loop.has_searched = False
    if not (loop.is_running and loop.certified and loop.may_plan) or loop.decides_slowly:
        return False
    for j in range(len(loop.request)):
        if not math.isfinite(loop.request[j]):
            return False
    copy(loop.request, loop.planner.target)
    count = loop.checker.count
    search(loop.planner, False, loop.solves, loop.solves)
    loop.has_searched = True
    if loop.checker.count == count:
        return False
    copy(loop.checker.accepted.action, loop.applied)
    loop.awaits_measurement, loop.backup_steps, loop.correction[0] = True, 0, _correction(loop)
    return True


@entry
def observe(loop: FilterLoop) -> bool:
    """Advance the set estimator, if there is one. False if Python must go on."""
    if not (loop.awaits_measurement and loop.has_sets):
        return False
    is_usual = advance(loop.sets, loop.certified or loop.is_breached)
    if not (is_usual and loop.certified) or loop.has_news:
        return False
    _count_step(loop)
    return True


@native
def _count_step(loop: FilterLoop) -> None:
    loop.awaits_measurement = False
    loop.checker.estimate.time += 1
    if loop.has_signals:
        loop.checker.forecast.now += 1
    loop.checker.age += 1 if loop.checker.age >= 0 else 0
    loop.backup_steps, loop.news_seen = loop.backup_steps + 1, loop.news_seen + 1


@native
def _correction(loop: FilterLoop) -> float:
    """Rounding the request to the action's dtype does not count, even inward at a bound."""
    correction = size = 0.0
    for j in range(len(loop.request)):
        correction = math.hypot(correction, loop.applied[j] - loop.request[j])
        size = max(size, abs(loop.applied[j]))
    if loop.checker.rounds_action and (correction < 1e-6 * size or correction < 1e-37):
        correction = 0.0
        for j in range(len(loop.request)):
            rounded, proposer = np.float64(np.float32(loop.request[j])), loop.planner.proposer
            if loop.corners[0, j] <= rounded <= loop.corners[1, j]:
                rounded = min(max(rounded, proposer.lowest[j]), proposer.highest[j])
            correction = math.hypot(correction, loop.applied[j] - rounded)
    return correction
