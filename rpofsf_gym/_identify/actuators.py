"""Searching each input for a saturation, and for a dead zone."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.optimize

from .._support.validation import Array
from .form import Form
from .regression import fitted, past_of, share_left, some_of, weighted
from .samples import Samples
from .terms import Factor, Term

# What may be left of the error, for a shape to be worth it. An input with fewer values has none.
_WORTH_A_SHAPE, _FEWEST_VALUES = 0.85, 20


def with_actuators(form: Form, samples: Samples, most: int) -> Form:
    errors, shaped = form.errors(samples), form
    for j, values in enumerate(samples.inputs.T):
        for kind in ("ends", "dead") if len(np.unique(values)) > _FEWEST_VALUES else ():
            shaped = _with_shape(shaped, samples, errors, j, kind)
    if shaped is form:
        return form
    shaped = fitted(shaped, samples, most, errors)
    return shaped if share_left(shaped, form, samples) < 1.02 else form


def _with_shape(form: Form, samples: Samples, errors: Array, j: int, kind: str) -> Form:
    rows, floor = some_of(samples.stays & form.is_settled(samples)), (samples.tolerances / 50) ** 2
    terms = [_straightened(each, len(form.terms) + j) for each in form.terms]

    def shaped(ends: Any) -> Form:
        actuators, shape = list(form.actuators), {kind: (float(min(ends)), float(max(ends)))}
        actuators[j] = actuators[j]._replace(**shape)
        return dataclasses.replace(form, actuators=tuple(actuators))

    def misfit(other: Form) -> float:
        past = past_of(other, samples, errors, len(other.memory))
        squares = weighted(dataclasses.replace(other, terms=terms), samples, past, rows)[1]
        return float(np.log(squares + floor + 1e-300).sum() / 2)

    whole = np.array([samples.inputs[:, j].min(), samples.inputs[:, j].max()])
    rest = 0.0 if whole[0] <= 0 <= whole[1] else whole[0]
    ranges = [rest + share * (whole - rest) for share in 0.7 ** np.arange(0.3, 12)]
    start = min(ranges, key=lambda ends: misfit(shaped(ends)))
    simplex = start + 0.1 * np.ptp(start) * np.array([[0, 0], [1, 0], [0, -1]])
    options = {"initial_simplex": simplex, "xatol": 1e-5 * np.ptp(start), "maxfev": 90}
    best = scipy.optimize.minimize(
        lambda ends: misfit(shaped(ends)), start, method="Nelder-Mead", options=options
    )
    found = shaped(best.x.clip(*whole))
    return found if misfit(found) < misfit(form) + np.log(_WORTH_A_SHAPE) else form


def _straightened(terms: Sequence[Term], variable: int) -> list[Term]:
    """Linear in this variable, since terms that bend in it would hide its shape."""
    found: set[Term] = {()}
    for term in terms:
        others = tuple(factor for factor in term if factor.variable != variable)
        found |= {others, (*others, Factor(variable))} if others != term else {term}
    return sorted(found)
