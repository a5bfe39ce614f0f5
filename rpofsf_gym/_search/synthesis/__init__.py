"""The offline search. It only proposes: `Certificate` proves whatever it finds."""

import functools

from ..._model.system import System
from ..._support import validation as check
from ..._support.kernel import SYMBOLIC_LOCK
from ..._trusted.certificate import Certificate
from ..._trusted.design import METHODS
from . import cache


def synthesize(system: System, *, method: str = "auto", horizon: int | None = None) -> Certificate:
    """Find and prove gains, a tube and a terminal set for `system`.

    Results are cached in memory and on disk, and a file from the cache is proved again.

    Args:
        system: The plant.
        method: "reachable", "lyapunov" (the paper's), "local", or "auto" for one that certifies.
        horizon: The number of steps in a plan, or None for one that is long enough.

    Raises:
        SynthesisError: No certificate was found. The message names the cause and what to change.
    """
    check.require_type("system", system, System)
    check.as_choice("method", method, ("auto", *METHODS))
    if horizon is not None:
        horizon = check.as_count("horizon", horizon, 1, check.MAX_HORIZON)
    with SYMBOLIC_LOCK:
        return _synthesize(system, method, horizon)


@functools.lru_cache(maxsize=32)
def _synthesize(system: System, method: str, horizon: int | None) -> Certificate:
    certificate = cache.fetch(system, method, horizon)
    if certificate is None:
        # cvxpy takes a second to import, and only a search needs it.
        from .search import search

        certificate = search(system, method, horizon)
        cache.store(certificate, method, horizon)
    return certificate
