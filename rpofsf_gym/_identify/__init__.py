"""Models from data. Nothing here is trusted: it yields a `System`, whose bounds are assumed."""

import warnings
from collections.abc import Callable
from typing import Any

from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.progress import Progress
from .fit import Fit, report_in

__all__ = ["Fit", "identify"]


def identify(
    source: Any,
    *,
    state_bounds: Any,
    measurement: Callable[..., Any] | None = None,
    constraints: Callable[..., Any] | None = None,
    prior: Callable[..., Any] | None = None,
    steps: int = 20_000,
    seed: int = 0,
) -> Fit:
    """Fit a model to a simulator or to logs, and estimate bounds on its errors.

    The bounds come from samples, so a certificate assumes them. Exploring an env is not protected:
    it leaves the limits on purpose. A warning says so if the model has no useful certificate.

    Args:
        source: A Gymnasium env, or a list of episodes. An episode is `(observations, actions)` or a
            dict with those keys, in which action `k` follows observation `k`.
        state_bounds: `(low, high)`: the limits on what is measured. Either end may be infinite.
        measurement: `observation -> x` or `(observation, info) -> x`, where the state is not the
            observation itself. Give the wrapper the same one.
        constraints: `(x, u) -> [g1, ...]`, as for a `System`.
        prior: A rough `dynamics`, which the fit corrects.
        steps: The most transitions to take in an env. Logs are used whole.
        seed: For the env and the exploration.

    Raises:
        InvalidInputError: The logs have gaps, NaNs, too little excitation or too few rows.
    """
    # SciPy's optimisers are slow to import.
    from .search import Search

    limits = check.as_box("state_bounds", state_bounds, finite=False)
    steps, seed = check.as_count("steps", steps, 1), check.as_count("seed", seed, 0)
    if not (measurement is None or callable(measurement)):
        raise InvalidInputError(f"measurement: expected a function, got {measurement!r}")
    with Progress("identifying") as progress:
        fit = Search(limits, prior, constraints, progress).fit(source, measurement, steps, seed)
    if doubt := report_in(fit)["doubt"]:
        warnings.warn(doubt, stacklevel=2)
    return fit
