"""The terms that a model is chosen from: products of variables, their sines and their sizes.

The variables are the states, the inputs as the plant feels them, and the steps of a prior model.
All functions here take arrays of samples and symbols alike.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._support.validation import Array

_MOST_TERMS = 3000


class Factor(NamedTuple):
    """`kind` is "", "sin", "cos" or "abs". Only the first subtracts `centre`."""

    variable: int
    kind: str = ""
    centre: float = 0.0

    def value(self, variables: Sequence[Any]) -> Any:
        value = variables[self.variable]
        if self.kind:
            return getattr(functions_for(value), self.kind.replace("abs", "fabs"))(value)
        return value - self.centre if self.centre else value

    def written(self, names: Sequence[str]) -> str:
        name = names[self.variable]
        if self.kind:
            return f"{self.kind}({name})"
        return f"({name} {signed(-self.centre)})" if self.centre else name


Term = tuple[Factor, ...]


class Actuator(NamedTuple):
    """What a plant feels of an input: nothing beyond `ends`, and nothing within `dead`."""

    ends: tuple[float, float] | None = None
    dead: tuple[float, float] | None = None

    def felt(self, value: Any) -> Any:
        fmin, fmax = functions_for(value).fmin, functions_for(value).fmax
        if self.ends:
            value = fmin(fmax(value, self.ends[0]), self.ends[1])
        if self.dead:
            value = fmin(value - self.dead[0], 0) + fmax(value - self.dead[1], 0)
        return value


def functions_for(value: Any) -> Any:
    return ca if isinstance(value, ca.SX) else np


def signed(number: float) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number):.4g}"


def value_of(term: Term, variables: Sequence[Any]) -> Any:
    factors = (factor.value(variables) for factor in term)
    return functools.reduce(operator.mul, factors, 1.0)


def columns_of(terms: Sequence[Term], variables: Sequence[Array]) -> Array:
    values = {factor: factor.value(variables) for factor in set(itertools.chain(*terms))}
    columns = np.ones((len(terms), len(variables[0])))
    for column, term in zip(columns, terms, strict=True):
        for factor in term:
            column *= values[factor]
    return columns.T


def costs_of(terms: Sequence[Term], variables: Sequence[Array]) -> Array:
    """Bends widen a tube. Kinks do so more, and sines that swing to and fro by chance."""
    swings = [np.ptp(values) > np.pi for values in variables]

    def cost(factor: Factor) -> float:
        is_odd = factor.kind == "abs" or (factor.kind and swings[factor.variable])
        return 1.0 if is_odd else 0.07 if factor.kind else 0.05

    return np.array([1 + sum(map(cost, term)) for term in terms])


def plain_factors(variables: Sequence[Array], turns: Sequence[int]) -> list[Factor]:
    """A variable that keeps far from zero is centred, or its powers would all look alike."""
    factors = []
    for k, values in enumerate(variables):
        middle, half = values.min() / 2 + values.max() / 2, np.ptp(values) / 2
        if k not in turns and half > 0:
            factors.append(Factor(k, "", float(f"{middle:.3g}") if abs(middle) > 2 * half else 0.0))
    return factors


def products(factors: Sequence[Factor], degree: int) -> list[Term]:
    """Of up to so many factors."""
    choose = itertools.combinations_with_replacement
    return [term for count in range(degree + 1) for term in choose(factors, count)]


def times(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    return [tuple(sorted(a + b)) for a in left for b in right]


def dictionary(variables: Sequence[Array], n: int, m: int, turns: Sequence[int]) -> list[Term]:
    """The simplest families first, and as many as can be afforded."""
    plain = plain_factors(variables[: n + m], turns)
    linear, quadratic = products(plain, 1), products(plain, 2)
    guessed: list[Term] = [(Factor(k),) for k in range(n + m, len(variables))]
    sizes: list[Term] = [
        (Factor(k, "abs"),)
        for k, *_ in plain
        if variables[k].min() < 0 < variables[k].max() and len(np.unique(variables[k])) > 4
    ]
    # Over many turns a sine could fit anything, unless the state is an angle.
    swings = [k for k in range(n) if 0 < np.median(abs(np.diff(variables[k]))) < 1]
    trigonometric = [Factor(k, kind) for k in {*swings, *turns} for kind in ("sin", "cos")]
    waves, beats = products(trigonometric, 1), products(trigonometric, 2)
    families: list[tuple[list[Term], list[Term]]] = [
        (linear, [()]),
        (guessed, linear),
        (quadratic, [()]),
        (waves, linear),
        (sizes, linear),
        (quadratic, linear),
        (waves, quadratic),
        (guessed, waves),
        (beats, linear),
    ]
    terms = dict[Term, None]()
    for left, right in families:
        if len(left) * len(right) < 4 * _MOST_TERMS:
            grown = terms | dict.fromkeys(times(left, right))
            terms = grown if len(grown) <= _MOST_TERMS else terms
    return list(terms)
