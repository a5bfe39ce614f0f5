"""A cheap polynomial stand-in for the Jacobian. The planner's slopes need not be exact."""

import itertools
import math

import casadi as ca
import numpy as np

from .._kernel import Evaluator, built_once
from .._proof.model import Model

# The largest error allowed, in half-widths per half-width, and the most terms to try.
_ACCURACY = 1e-3
_MOST_TERMS = 130


@built_once
def planning_slope(model: Model) -> ca.Function:
    """`point -> ` the Jacobian in half-widths: a sparse fit, if one is accurate and cheaper."""
    n, half, dynamics = model.n, model.limits.half_width, model.dynamics
    centre, axes = np.mean(model.limits.box, axis=0), dynamics.curved_axes
    point = ca.SX.sym("point", len(half))
    slope = ca.sparsify(dynamics.jacobian(point)) * (half / half[:n, None])
    exact = ca.Function("slope", [point], [slope])
    scaled = [(point[int(axis)] - centre[axis]) / half[axis] for axis in axes]
    evaluate = Evaluator(exact)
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
        terms = np.array([samples[:, axes[list(power)]].prod(axis=1) for power in powers]).T
        weights = np.linalg.lstsq(terms, values, rcond=None)[0]
        for column, kept in enumerate((abs(weights) > _ACCURACY / 5).T):
            weights[:, column] = 0.0
            weights[kept, column] = np.linalg.lstsq(terms[:, kept], values[:, column], rcond=None)[
                0
            ]
        if abs(terms @ weights - values).max() < _ACCURACY:
            monomials = [math.prod((scaled[k] for k in power), start=ca.SX(1)) for power in powers]
            entries = ca.densify(ca.sparsify(ca.DM(weights.T)) @ ca.vertcat(*monomials))
            fit = ca.Function("slope", [point], [ca.cse(ca.SX(slope.sparsity(), entries))])
            return min(fit, exact, key=lambda function: function.n_instructions())
    return exact
