"""A cheap stand-in for the Jacobian. The planner's slopes need not be exact."""

import itertools
import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..._support.kernel import Evaluator, built_once, dense_function
from ..._support.validation import Array
from ..._trusted.model import Model

# The largest error allowed, in half-widths per half-width, and the most terms to try.
_ACCURACY = 1e-3
_MOST_TERMS = 130


class Expansion(NamedTuple):
    """A matrix as the sum of `terms(point)[k] * weights[k]`. One product expands a whole plan."""

    terms: ca.Function
    weights: Array


def varying_entries(matrix: ca.SX) -> tuple[ca.SX, Array]:
    """The number 1 and the entries that vary, and the weights that make `matrix` of them."""
    terms, weights = [ca.SX(1)], [np.zeros(matrix.shape)]
    for place in zip(*matrix.sparsity().get_triplet(), strict=True):
        if matrix[place].is_constant():
            weights[0][place] = float(matrix[place])
        else:
            terms.append(matrix[place])
            weights.append(np.zeros(matrix.shape))
            weights[-1][place] = 1.0
    return ca.vertcat(*terms), np.array(weights)


@built_once
def planning_slope(model: Model) -> Expansion:
    """The Jacobian in half-widths: a polynomial fit, if one is accurate and cheaper."""
    n, half, dynamics = model.n, model.limits.half_width, model.dynamics
    centre, axes = np.mean(model.limits.box, axis=0), dynamics.curved_axes
    point = ca.SX.sym("point", len(half))
    entries, places = varying_entries(ca.sparsify(dynamics.jacobian(point)))
    exact = Expansion(dense_function("slope", [point], [entries]), places * half / half[:n, None])
    scaled = [(point[int(axis)] - centre[axis]) / half[axis] for axis in axes]
    evaluate = Evaluator(exact.terms)
    for degree in range(1, 6):
        if dynamics.is_affine or math.comb(len(axes) + degree, degree) > _MOST_TERMS:
            break
        powers = [
            combination
            for order in range(degree + 1)
            for combination in itertools.combinations_with_replacement(range(len(axes)), order)
        ]
        # Points crowd toward the faces of the box, where plans spend their time.
        samples = np.cos(np.random.default_rng(0).uniform(0, np.pi, (8 * len(powers), len(half))))
        values = np.array([evaluate(centre + half * sample) for sample in samples])
        values = values @ exact.weights.reshape(len(places), -1)
        terms = np.array([samples[:, axes[list(power)]].prod(axis=1) for power in powers]).T
        kept = abs(np.linalg.lstsq(terms, values, rcond=None)[0]).max(axis=1) > _ACCURACY / 5
        weights = np.linalg.lstsq(terms[:, kept], values, rcond=None)[0]
        if abs(terms[:, kept] @ weights - values).max() < _ACCURACY:
            monomials = [
                math.prod((scaled[k] for k in power), start=ca.SX(1))
                for power in itertools.compress(powers, kept)
            ]
            function = dense_function("slope", [point], [ca.cse(ca.vertcat(*monomials))])
            fit = Expansion(function, weights.reshape(len(weights), n, -1))
            return min(fit, exact, key=lambda expansion: expansion.terms.n_instructions())
    return exact
