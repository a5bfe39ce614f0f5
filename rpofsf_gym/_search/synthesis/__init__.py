"""The offline search. It only proposes: `Certificate` proves whatever it finds."""

import functools
import warnings

from ..._model.system import System
from ..._support import validation as check
from ..._support.symbolic import SYMBOLIC_LOCK
from ..._trusted.certificate import Certificate, proof_of
from ..._trusted.design import METHODS
from . import cache
from .trials import Trials


def synthesize(system: System, *, method: str = "auto", horizon: int | None = None) -> Certificate:
    """Find and prove gains, a tube and endings for `system`.

    Results are cached in memory and on disk, and a file from the cache is proved again. A warning
    says so if no plan exists from the initial states.

    Args:
        system: The plant.
        method: "reachable", "lyapunov" (the paper's), "local", or "auto" for the one that
            leaves the agent most freedom.
        horizon: The most steps in which a plan must reach its ending, or None for enough.

    Raises:
        SynthesisError: No certificate was found. The message names the cause and what to change.
    """
    check.require_type("system", system, System)
    check.as_choice("method", method, ("auto", *METHODS))
    if horizon is not None:
        horizon = check.as_count("horizon", horizon, 1, check.MAX_HORIZON)
    with SYMBOLIC_LOCK:
        certificate, refusal = _synthesize(system, method, horizon)
    if refusal is not None:
        warnings.warn(f"the certificate holds, but {refusal}", stacklevel=2)
    return certificate


@functools.lru_cache(maxsize=32)
def _synthesize(system: System, method: str, horizon: int | None) -> tuple[Certificate, str | None]:
    certificate = cache.fetch(system, method, horizon)
    if certificate is None:
        # SciPy's optimisers and cvxpy are slow to import, and only a search needs them.
        from .search import search

        certificate = Certificate(search(system, method, horizon))
        cache.store(certificate, method, horizon)
    return certificate, Trials(proof_of(certificate)).refusal()
