"""The safety filter without Gymnasium."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._support import validation as check
from .._support.validation import Array, Box
from .._trusted.certificate import Certificate
from .discrete import loop_class
from .fixed import with_fixed_settings
from .revision import promise_of, revise


class Decision(NamedTuple):
    """What `SafetyFilter.certify` decided.

    Attributes:
        action: The action to apply, unchanged; an index if the system has `actions`.
        certified: The guarantee holds for this step and all later ones, given the declared model.
        intervened: `action` differs from the proposed one, after that is cast to the same dtype.
            Rounding inward at a bound that the dtype cannot hold does not count.
        correction: The 2-norm of that difference.
        backup_steps: 0 on a fresh plan, else the steps since the last one.
        tier: What gave the action: "rollout", "sqp", "nlp", "shrunk", "stored" or "terminal".
    """

    action: NDArray[Any]
    certified: bool
    intervened: bool
    correction: float
    backup_steps: int
    tier: str


@with_fixed_settings
class SafetyFilter:
    """Replaces actions by the closest certified ones, from measurements alone.

    Call `reset(y)`, then in turn `certify(u)`, apply the decision's action, and `observe(y)`.
    Use one filter per plant and thread; they may share a certificate.

    Args:
        certificate: From `synthesize` or `Certificate.load`.
        estimator: "set", "luenberger", "mhe", or "auto" for the one that suits the certificate.
        smoothing: The number of planned inputs that the objective covers when it must intervene.
        action_dtype: float64 or float32: the type in which the plant receives actions.
        max_solves: The most QPs to solve in a step, before the stored plan is used; 16 if None.
        time_limit: Seconds into a step after which no further QP is started. Either cap also
            rules out the paper's NLP. Only this one makes runs differ from each other.
        compiled: Has no effect, since every filter runs as machine code.

    Attributes:
        certificate: The certificate in use. Neither it nor a keyword can be assigned later.
    """

    certificate: Certificate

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
        self._loop = loop_class(certificate)(
            certificate, estimator, smoothing, action_dtype, max_solves, time_limit
        )
        vars(self)["certificate"] = certificate

    @property
    def estimate(self) -> Array:
        """The estimate of the present state."""
        self._loop.require_running("estimate")
        return self._loop.estimator.estimate.centre[: self.certificate.system.n_states].copy()

    @property
    def state_enclosure(self) -> Box:
        """`(low, high)`, a box that holds the true state. It is infinite when nothing is proved."""
        return self._loop.state_enclosure()

    @property
    def parameter_enclosure(self) -> Box:
        """`(low, high)`, a box that holds the true parameters; infinite when nothing is proved."""
        return self._loop.parameter_enclosure()

    @property
    def certified(self) -> bool:
        """Whether the guarantee holds, in the light of the latest measurement."""
        return self._loop.certified

    @property
    def fault(self) -> str | None:
        """Why the guarantee does not hold; None if it does."""
        self._loop.require_running("fault")
        return self._loop.fault

    def reset(
        self,
        y: ArrayLike | None,
        *,
        initial_state: Any = None,
        context: ArrayLike | None = None,
        forecast: Any = None,
    ) -> None:
        """Start an episode from its first measurement.

        Args:
            y: The measurement, with dropouts marked as for `observe`.
            initial_state: `(low, high)`, what is known of this start in place of the system's box.
            context: This episode's `c`, if the system declares one.
            forecast: `(low, high)`, if it declares signals. Row `j` of each bounds `s` at `j` steps
                from now, and the last row holds for ever.

        Raises:
            UncertifiableStartError: No plan exists from this start.
        """
        self._loop.reset(y, initial_state, context, forecast)

    def certify(self, u: ArrayLike, *, forecast: Any = None) -> Decision:
        """Return the certified action closest to `u`.

        Without the guarantee, `u` is ignored and the filter steers toward the equilibrium.
        A `forecast` replaces the last one; its row 0 is for this step.

        Raises:
            InvalidInputError: `u` or the forecast is malformed. The filter is unchanged.
        """
        if forecast is not None:
            self._loop.request[...] = self._loop.input_for(u)
            self._loop.require_action("certify")
            revise(self._loop, forecast)
        action, certified, correction, backup_steps = self._loop.certify(u, "certify")
        return Decision(
            action, certified, correction > 0, correction, backup_steps, self._loop.tier
        )

    def action_masks(self) -> NDArray[np.bool_]:
        """For a system with `actions`: which of them `certify` would now pass unchanged."""
        return self._loop.action_masks()

    def observe(self, y: ArrayLike | None, *, forecast: Any = None) -> None:
        """Take the measurement that follows the certified action.

        NaN, `None` or a mask marks a dropout, of single entries or of the whole. Row 0 of a
        `forecast` is for the time of `y`. With none, the last one moves on by a step.
        """
        self._loop.observe(y, forecast)

    def promise(self) -> Box:
        """Where the plant will be if it finds no further plan, to be read like a forecast.

        Each of `(low, high)` has a row for each step from now, and a column for each state. An
        angle is bounded modulo 2 pi. They are infinite where nothing is proved.
        """
        rows = promise_of(self._loop)
        return rows[:, 0], rows[:, 1]
