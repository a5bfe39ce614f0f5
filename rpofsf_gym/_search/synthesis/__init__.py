"""The offline search. It only proposes: `Certificate` proves whatever it finds."""

import functools
import warnings

from ..._model.integrators import NEEDS_THE_ODE, flow_of
from ..._model.system import System
from ..._support import validation as check
from ..._support.errors import InvalidInputError
from ..._support.symbolic import SYMBOLIC_LOCK
from ..._trusted.certificate import Certificate, proof_of
from ..._trusted.design import METHODS
from . import cache
from .trials import Trials


def synthesize(
    system: System,
    *,
    method: str = "auto",
    horizon: int | None = None,
    between_samples: bool = False,
) -> Certificate:
    """Find and prove gains, a tube and endings for `system`.

    Results are cached in memory and on disk, and a file from the cache is proved again. A warning
    says so if no plan exists from the initial states, or if the agent has almost no freedom.

    Args:
        system: The plant.
        method: "reachable", "lyapunov" (the paper's), "local", or "auto" for the one that
            leaves the agent most freedom.
        horizon: The most steps in which a plan must reach its ending, or None for enough.
        between_samples: Also keep the limits on the ODE's exact solution from each sampled state to
            the next sample time. It needs `dynamics` made by `rk4`.

    Raises:
        SynthesisError: No certificate was found. The message names the cause and what to change.
    """
    check.require_type("system", system, System)
    check.as_choice("method", method, ("auto", *METHODS))
    check.require_type("between_samples", between_samples, bool)
    if between_samples and flow_of(system.dynamics) is None:
        raise InvalidInputError(f"between_samples: {NEEDS_THE_ODE}")
    if horizon is not None:
        horizon = check.as_count("horizon", horizon, 1, check.MAX_HORIZON)
    with SYMBOLIC_LOCK:
        certificate, refusal = _synthesize(system, cache.Request(method, horizon, between_samples))
    if refusal is not None:
        warnings.warn(f"the certificate holds, but {refusal}", stacklevel=2)
    return certificate


def certificate_and_doubt(system: System) -> tuple[Certificate, str | None]:
    """What `synthesize` returns by default, and what it would warn of."""
    with SYMBOLIC_LOCK:
        return _synthesize(system, cache.Request("auto", None, False))


@functools.lru_cache(maxsize=32)
def _synthesize(system: System, request: cache.Request) -> tuple[Certificate, str | None]:
    certificate = cache.fetch(system, request)
    if certificate is None:
        # SciPy's optimisers and cvxpy are slow to import, and only a search needs them.
        from .search import search

        certificate = Certificate(search(system, *request))
        cache.store(certificate, request)
    trials = Trials(proof_of(certificate))
    return certificate, trials.refusal() or trials.cramping()
