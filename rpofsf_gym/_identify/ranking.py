"""The forms that are worth a search for a certificate, the most promising first.

A smaller error in one step need not leave more room: a memory may also make the model harder to
steer. So forms are compared by the margin that linear feedback would need.
"""

from collections.abc import Callable

import numpy as np

from .._search.riccati import lqr
from .._support.validation import Array
from .actuators import with_actuators
from .bounds import constant_bounds
from .form import Form
from .realisation import linearised
from .regression import fitted, is_good, share_left, with_memory
from .samples import Samples
from .terms import Actuator

_MOST_ADDED, _LONGEST_MEMORY, _MOST_STATES, _ROWS_PER_VARIABLE = 14, 4, 12, 50
# A margin below this share of the limits is left alone, and a further state must take this off it.
_ROOMY, _PER_STATE = 0.02, 0.06
# What may be left of the error, for a memory to be more than chance.
_WORTH_A_MEMORY = 0.93
_DISCOUNT, _STEPS, _LEAST_WEIGHT = 0.995, 400, 1e-6


def ranked_forms(
    samples: Samples, progress: Callable[[str], None], bends: bool = True
) -> list[Form]:
    (n, m), most = (samples.states.shape[1], samples.inputs.shape[1]), _MOST_ADDED * bends
    empty = Form((Actuator(),) * m, [[]] * n, [np.zeros(0)] * n, np.zeros((0, n, 2 * n + m)))
    progress("choosing terms")
    plain = fitted(empty, samples, most)
    if bends and not is_good(plain, samples):
        progress("looking for saturations")
        plain = with_actuators(plain, samples, most)
    found = [(margin(plain, samples), plain)]
    for lags in range(1, _LONGEST_MEMORY + 1):
        cost, best = min(found, key=lambda each: each[0])
        has_rows = (samples.age[samples.stays] > lags).sum() >= _ROWS_PER_VARIABLE * (n + m)
        if cost < _ROOMY or is_good(best, samples) or not has_rows:
            break
        progress(f"trying a memory of {lags} steps")
        form = with_memory(plain, samples, lags, most)
        added = form.is_hidden.sum()
        if 0 < added <= _MOST_STATES - n and share_left(form, plain, samples) < _WORTH_A_MEMORY:
            found.append((margin(form, samples) / (1 - _PER_STATE) ** added, form))
    best, *others = (form for _, form in sorted(found, key=lambda each: each[0]))
    if bends and best is not plain and not is_good(best, samples):
        best = with_actuators(best, samples, most)
    return [best, *others]


def margin(form: Form, samples: Samples) -> float:
    """The largest share of a limit that the worst errors take, with the model linearised."""
    a, b, noise = linearised(form, constant_bounds(form, samples), samples)
    hidden, limits = len(a) - len(form.terms), samples.coordinates.bounds
    is_limited = np.append(np.isfinite(limits).any(axis=0), np.zeros(hidden, bool))
    seen = np.ptp(samples.states, axis=0) / 2 + 1e-100
    sizes: Array = np.append(seen, np.broadcast_to(seen, form.is_hidden.shape)[form.is_hidden])
    inputs = np.ptp(samples.inputs, axis=0) / 2
    weights = np.where(is_limited, 1.0, _LEAST_WEIGHT) / sizes**2
    with np.errstate(all="ignore"):
        try:
            gain = lqr(a, b, weights, inputs**-2, _DISCOUNT)[0]
        except np.linalg.LinAlgError:
            return np.inf
        rows, total = np.vstack([np.diag(1 / sizes)[is_limited], gain / inputs[:, None]]), 0.0
        for _ in range(_STEPS):
            total, noise = total + abs(rows @ noise).sum(axis=1), _DISCOUNT * (a + b @ gain) @ noise
    return float(np.nan_to_num(np.max(total), nan=np.inf))
