"""Choosing a form's terms and its memory, and their weights."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.validation import Array
from .form import Form
from .samples import Samples
from .selection import of_unit_length, select, solved
from .terms import columns_of, costs_of, dictionary, plain_factors, products, times

_ROWS, _LONG_LAGS, _REFINEMENTS = 4000, 12, 4


def is_good(form: Form, samples: Samples) -> bool:
    rows = samples.stays & form.is_settled(samples)
    return bool((abs(form.errors(samples)[rows]) <= 2 * samples.tolerances).all())


def share_left(form: Form, other: Form, samples: Samples) -> float:
    """Of the other's errors, in the mean over the states in which those matter."""
    rows = samples.stays & form.is_settled(samples) & other.is_settled(samples)
    floor = samples.tolerances / 5 + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        own, others = (np.sqrt((f.errors(samples)[rows] ** 2).mean(axis=0)) for f in (form, other))
    shares = (np.maximum(own, floor) / np.maximum(others, floor))[
        ~(np.maximum(own, others) < floor)
    ]
    return float(np.nan_to_num(np.exp(np.log(shares).mean()), nan=np.inf)) if shares.size else 1.0


def past_of(form: Form, samples: Samples, errors: Array, lags: int) -> Array:
    history = np.hstack([form.history(samples), errors])
    return np.hstack([history[:, :0], *(samples.earlier(history, j + 1) for j in range(lags))])


def some_of(rows: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Enough of these rows to choose terms by. The weights are then fitted to all."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(rows))[:_ROWS])


def fitted(form: Form, samples: Samples, most: int, errors: Array | None = None) -> Form:
    """Choose the terms and the entries of the memory anew. `errors` stand in for the form's own."""
    (lags, n, width), m = form.memory.shape, len(form.actuators)
    variables, turns = form.sampled(samples), samples.turns
    past = past_of(form, samples, np.zeros_like(samples.steps) if errors is None else errors, lags)
    rows, targets = (
        some_of(samples.stays & (samples.age > lags - 1)),
        samples.steps - samples.guessed,
    )
    some, plain = [each[rows] for each in variables], plain_factors(variables[: n + m], turns)
    linear = products(plain, 1)
    offered = dictionary(variables, n, m, turns) if most else linear
    # The linear terms lead the dictionary, and the past comes before them.
    columns, first = (
        of_unit_length(np.hstack([past[rows], columns_of(offered, some)])),
        past.shape[1],
    )
    costs = np.append(np.ones(first), costs_of(offered, some))
    terms, memory = [], np.zeros((n, lags * width))
    for i, tolerance in enumerate(samples.tolerances):
        start = [*range(first, first + len(linear)), *range(first)]
        start = start if abs(targets[rows, i]).max() > tolerance else []
        chosen = select(columns, costs, targets[rows, i], start, tolerance, most)
        # What was chosen may matter to a higher power too.
        kept = [offered[k - first] for k in chosen if k >= first]
        grown = sorted({*times(kept, products(plain, 2 if len(plain) < 4 else 1))} - {*kept})
        lagged = [k for k in chosen if k < first]
        further = of_unit_length(np.hstack([past[rows][:, lagged], columns_of(kept + grown, some)]))
        prices = np.append(np.ones(len(lagged)), costs_of(kept + grown, some))
        again = select(further, prices, targets[rows, i], range(len(chosen)), tolerance, most // 3)
        terms.append([(kept + grown)[k - len(lagged)] for k in again if k >= len(lagged)])
        memory[i, [lagged[k] for k in again if k < len(lagged)]] = 1.0
    marked = memory.reshape(n, lags, width).swapaxes(0, 1)
    return weighted(dataclasses.replace(form, terms=terms, memory=marked), samples, past)[0]


def weighted(form: Form, samples: Samples, past: Array, rows: Any = None) -> tuple[Form, Array]:
    """With the weights that are best for these rows, and each state's squared errors there."""
    (lags, n, width), variables = form.memory.shape, form.sampled(samples)
    rows = samples.stays & form.is_settled(samples) if rows is None else rows
    memory, weights = form.memory.swapaxes(0, 1).reshape(n, -1).copy(), []
    some, targets = [each[rows] for each in variables], (samples.steps - samples.guessed)[rows]
    squares = np.zeros(n)
    for i, terms in enumerate(form.terms):
        is_used = memory[i] != 0
        columns = np.hstack([columns_of(terms, some), past[:, is_used][rows]])
        found = solved(columns, targets[:, i])
        weights.append(found[: len(terms)])
        memory[i, is_used] = found[len(terms) :]
        squares[i] = ((targets[:, i] - columns @ found) ** 2).mean()
    shaped = memory.reshape(n, lags, width).swapaxes(0, 1)
    return dataclasses.replace(form, weights=weights, memory=shaped), squares


def with_memory(plain: Form, samples: Samples, lags: int, most: int) -> Form:
    """By Hannan and Rissanen's method: a long memory without errors tells what those are."""
    _, n, width = plain.memory.shape
    long = np.zeros((int(np.clip(np.median(samples.age) // 2, lags, _LONG_LAGS)), n, width))
    long[:, :, :-n] = 1.0
    variables = plain.sampled(samples)[: width - n]
    linear = products(plain_factors(variables, samples.turns), 1)
    form = dataclasses.replace(
        plain, memory=long, terms=[sorted({*t, *linear}) for t in plain.terms]
    )
    form = weighted(form, samples, past_of(form, samples, 0 * samples.steps, len(long)))[0]
    short = dataclasses.replace(plain, memory=np.zeros((lags, n, width)))
    best = fitted(short, samples, most, form.errors(samples))
    for _ in range(_REFINEMENTS):
        errors = best.errors(samples)
        if not (abs(errors) < 1e50).all():
            break
        form = weighted(best, samples, past_of(best, samples, errors, lags))[0]
        if not share_left(form, best, samples) < 0.999:
            break
        best = form
    return best
