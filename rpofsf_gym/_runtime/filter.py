"""The safety filter: the paper's Algorithm 1 around an estimator, a planner and the checker."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._search.planning.actions import ActionSet, Request
from .._search.planning.planner import Planner
from .._search.planning.sqp import Budget
from .._support import validation as check
from .._support.errors import CallOrderError, InvalidInputError, UncertifiableStartError
from .._support.kernel import compiling
from .._support.validation import Array, Box
from .._trusted.backup import Backup
from .._trusted.certificate import Certificate
from .._trusted.checker import AcceptedPlan
from .estimators import make_estimator

_NO_PLAN = "a measurement is missing, and no plan passes the check without it"


class Decision(NamedTuple):
    """What `SafetyFilter.certify` decided.

    Attributes:
        action: The action to apply, unchanged.
        certified: The guarantee holds for this step and all later ones, given the declared model.
        intervened: `action` differs from the proposed one, after that is cast to the same dtype.
        correction: The 2-norm of that difference.
        backup_steps: 0 on a fresh full-horizon plan, else the steps since the last one.
        tier: What gave the action: "rollout", "sqp", "nlp", "shrunk", "stored" or "terminal".
    """

    action: NDArray[Any]
    certified: bool
    intervened: bool
    correction: float
    backup_steps: int
    tier: str


class SafetyFilter:
    """Replaces actions by the closest certified ones, from measurements alone.

    Call `reset(y)`, then in turn `certify(u)`, apply the decision's action, and `observe(y)`.
    Use one filter per plant and thread; they may share a certificate.

    Args:
        certificate: From `synthesize` or `Certificate.load`.
        estimator: "set", "luenberger", "mhe", or "auto" for the one that suits the certificate.
        smoothing: The number of planned inputs that the objective covers when it must intervene.
        action_dtype: float64 or float32: the type in which the plant receives actions.
        max_solves: The most QPs to solve in a step, before the stored plan is used.
        time_limit: Seconds into a step after which no further QP is started. Either cap also
            rules out the NLP. Only this one makes runs differ from each other.
        compiled: Compile the kernels with a C compiler, which makes steps faster and no different.
    """

    def __init__(
        self,
        certificate: Certificate,
        *,
        estimator: str = "auto",
        smoothing: int = 1,
        action_dtype: DTypeLike = np.float64,
        max_solves: int | None = None,
        time_limit: float | None = None,
        compiled: bool = False,
    ) -> None:
        check.require_type("compiled", compiled, bool)
        check.require_type("certificate", certificate, Certificate)
        self.certificate = certificate
        self._caps = (
            None if max_solves is None else check.as_count("max_solves", max_solves, 0),
            None if time_limit is None else check.as_magnitude("time_limit", time_limit),
        )
        self._is_capped = self._caps != (None, None)
        smoothing = check.as_count("smoothing", smoothing, 1)
        self._tube, system = certificate._tube, certificate.system
        self._n = system.n_states
        self._action_shape, self._output_shape = (system.n_inputs,), (system.n_outputs,)
        self._actions = ActionSet(system.input_bounds, action_dtype)
        with compiling(compiled):
            self._estimator = make_estimator(estimator, certificate, use_solver=not self._is_capped)
            self._planner = Planner(
                self._tube, certificate.horizon, self._estimator.estimate, self._actions, smoothing
            )
        self._applied = [0.0] * system.n_inputs
        self._forget()

    def _forget(self) -> None:
        self._is_running = self._awaits_measurement = self._certified = False
        self._plan: AcceptedPlan | None = None
        self._backup: Backup | None = None
        self._plan_age = self._backup_steps = 0

    @property
    def estimate(self) -> Array:
        """The estimate of the present state."""
        self._require_running("estimate")
        return self._estimator.estimate[: self._n].copy()

    @property
    def state_enclosure(self) -> Box:
        """`(low, high)`, a box that holds the true state. It is infinite when nothing is proved."""
        self._require_running("state_enclosure")
        return self._estimator.enclosure()

    @property
    def certified(self) -> bool:
        """Whether the guarantee holds, in the light of the latest measurement."""
        return self._certified

    @property
    def fault(self) -> str | None:
        """Why the guarantee does not hold; None if it does."""
        self._require_running("fault")
        return None if self._certified else self._estimator.fault or _NO_PLAN

    def reset(self, y: ArrayLike, *, initial_state: Any = None) -> None:
        """Start an episode from its first measurement.

        Args:
            y: The measurement.
            initial_state: `(low, high)`, what is known of this start in place of the system's box.

        Raises:
            UncertifiableStartError: No plan exists from this start.
        """
        self._start_estimator(y, initial_state)
        self._planner.reset()
        if self._estimator.contradicted:
            return
        if self._estimator.fault is None:
            self._certified = self._replan(self._steering(), None) is not None
        if not self._certified:
            self._forget()
            centre, radius = self._estimator.estimate[: 2 * self._n].reshape(2, -1)
            raise UncertifiableStartError(
                f"no safe plan exists from the initial state {centre} +- {radius}. Start further "
                "from the limits, narrow initial_state, or synthesize with a longer horizon."
            )

    def certify(self, u: ArrayLike) -> Decision:
        """Return the certified action closest to `u`.

        Without the guarantee, `u` is ignored and the filter steers toward the equilibrium.

        Raises:
            InvalidInputError: `u` is misshapen or not finite. The filter is unchanged.
        """
        return Decision(*self._decide(u))

    def _decide(self, u: ArrayLike) -> tuple[NDArray[Any], bool, bool, float, int, str]:
        request = self._read_action(u)
        budget = Budget(*self._caps) if self._is_capped else None
        if self._certified:
            tier = self._replan(request, budget) or self._shrink(request, budget)
        else:
            tier = self._replan(self._steering(), budget or Budget(None, None))
        if tier is not None and self._plan is not None:
            action = self._plan.action.astype(self._actions.dtype)
            self._certified = self._estimator.fault is None
        else:
            action, tier = self._follow_backup()
        self._applied = action.tolist()
        self._awaits_measurement = True
        correction = 0.0 if self._applied == request.target else self._correction(request)
        return action, self._certified, correction > 0.0, correction, self._backup_steps, tier

    def observe(self, y: ArrayLike) -> None:
        """Take the measurement that follows the certified action. NaN marks a dropout."""
        if not self._awaits_measurement:
            self._require_running("observe")
            raise CallOrderError("observe: expected a call of certify first, got none")
        estimator = self._estimator
        estimator.update(self._applied, self._read_measurement(y), self._certified)
        self._awaits_measurement = False
        self._plan_age += 1
        self._backup_steps += 1
        if estimator.fault is not None:
            self._certified = False
        elif estimator.dropout or not self._certified:
            # The stored plan counted on every measurement, so only a new plan can certify.
            self._certified = False
            budget = Budget(*self._caps) if self._is_capped else None
            self._certified = self._replan(self._steering(), budget) is not None

    def _start_estimator(self, y: ArrayLike, initial_state: Any) -> None:
        measurement, prior = self._read_measurement(y), self.certificate.system.initial_state
        if initial_state is not None:
            prior = check.as_box("initial_state", initial_state, self._n, flat_ok=True)
        self._forget()
        self._estimator.reset(prior, measurement)
        self._is_running = True

    def _replan(self, request: Request, budget: Budget | None) -> str | None:
        found = self._planner.plan(request, self._plan, self._plan_age, budget)
        if found is None:
            return None
        self._plan, self._backup, self._plan_age, self._backup_steps = found[0], None, 0, 0
        return found[1]

    def _shrink(self, request: Request, budget: Budget | None) -> str | None:
        steps = self.certificate.horizon - self._backup_steps
        if budget is not None or self._plan is None or not 0 < steps < self.certificate.horizon:
            return None
        plan = self._planner.plan_shorter(request, self._plan, self._plan_age, steps)
        if plan is None:
            return None
        self._plan, self._backup, self._plan_age = plan, None, 0
        return "shrunk"

    def _follow_backup(self) -> tuple[NDArray[Any], str]:
        if self._plan is None:
            return self._steering().nearest, "terminal"
        backup = self._backup = self._backup or Backup(self._tube, self._plan)
        # Every step without a new plan comes here, so the backup is at most one step behind.
        if backup.step < self._plan_age:
            with np.errstate(all="ignore"):
                backup.advance(self._estimator.transition)
        estimate = backup.estimate if self._certified else self.estimate
        # The margins keep a certified action inside the bounds; only an uncertified one is clipped.
        action = self._actions.nearest(backup.action(estimate).tolist())
        return action, "terminal" if backup.has_ended else "stored"

    def _steering(self) -> Request:
        return self._actions.request(self._tube.terminal.law(self.estimate))

    def _correction(self, request: Request) -> float:
        """Rounding the proposal to the action's dtype does not count."""
        applied, proposed = self._applied, request.target
        correction = math.dist(applied, proposed)
        if correction < 1e-6 * math.hypot(*applied) or correction < 1e-37:
            return math.dist(applied, np.array(proposed, self._actions.dtype).tolist())
        return correction

    def _read_action(self, u: Any) -> Request:
        if not self._is_running:
            self._require_running("certify")
        if not (type(u) is np.ndarray and u.shape == self._action_shape and u.dtype.kind == "f"):
            u = check.as_vector("action", u, *self._action_shape, finite=False)
        request = self._actions.request(u)
        if request.nearest is not u and not all(map(math.isfinite, request.target)):
            raise InvalidInputError(f"action: expected finite numbers, got {request.target}")
        return request

    def _read_measurement(self, y: Any) -> Array:
        if type(y) is np.ndarray and y.shape == self._output_shape and y.dtype.kind == "f":
            return y
        return check.as_vector("measurement", y, *self._output_shape, finite=False)

    def _require_running(self, name: str) -> None:
        if not self._is_running:
            raise CallOrderError(f"{name}: expected a successful reset first, got none")
