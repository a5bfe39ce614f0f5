"""One smooth operation to a higher order than the first.

With `da` and `db` the changes of its arguments and `l` its linear part, an operation changes by

    l + lead (c_2 base + c_3 base^2 + ... + c_q base^(q-1)) + rest

| operation | lead | base | c_k               |
|-----------|------|------|-------------------|
| a * b     | da   | db   | 1, and then 0     |
| a / b     | l    | db   | (-1 / b)^(k-1)    |
| f(a)      | da   | da   | Taylor's, of f    |

Each change is a polynomial in the model's inputs, plus a *slip* of bounded size. The products go
into the operation's own polynomial up to the order `q`, where they can cancel with those of other
operations. All else is its residual.
"""

import math

import numpy as np

from ..._native import Matrix, Record, Vector, native
from .polynomials import Monomials, multiply, size_beyond_order, size_by_degree
from .rules import ATAN, CONSTPOW, COS, DIV, EXP, INV, LOG, MUL, POW, SIN, SQ, SQRT, TANH

HIGHEST_ORDER = 4
# Covers the rounding of the coefficients and of the sums of their products.
_BLUR = 2.0**-40
# A coefficient below this may have lost its digits to underflow.
_FAINTEST = 1e-250


class Series(Record):
    """Room to work in.

    Attributes:
        coefficients: `c_k`, from `k = 0` on.
        powers: `lead base^k`, for an even and an odd `k`.
        terms: The polynomial that the series adds.
        underflow: More than a polynomial loses if all its coefficients underflow.
    """

    monomials: Monomials
    coefficients: Vector
    powers: Matrix
    terms: Vector
    power_sizes: Vector
    base_sizes: Vector
    underflow: float

    def __init__(self, monomials: Monomials) -> None:
        self.monomials, self.coefficients = monomials, np.zeros(monomials.order + 2)
        self.powers, self.terms = np.zeros((2, len(monomials))), np.zeros(len(monomials))
        self.power_sizes, self.base_sizes = np.zeros((2, monomials.order + 1))


@native
def set_coefficients(
    series: Series, operation: int, a: float, b: float, value: float, slope: float, reach: float
) -> float:
    """Return `M` with `|rest| <= M |lead| |base|^q` for `|base| <= reach`; infinite if unknown."""
    c, last = series.coefficients, series.monomials.order + 1
    c[0], c[1] = value, slope
    if operation == MUL or operation == SQ:
        for k in range(2, last):
            c[k] = 1.0 if k == 2 else 0.0
        return 0.0
    if operation == DIV:
        for k in range(2, last + 1):
            c[k] = -(c[k - 1] if k > 2 else 1.0) / b
        return _last_size(c, 2) / (1 - reach / abs(b)) if reach < abs(b) else math.inf
    # For the others, Lagrange's form: `M` bounds the coefficient `c_(q+1)` at any point in reach.
    if operation == SIN or operation == COS:
        largest = 1.0
        for k in range(2, last + 1):
            c[k], largest = -c[k - 2] / (k * (k - 1)), largest / k
        return min(abs(c[last]) + reach * largest, largest)
    if operation == EXP:
        for k in range(2, last + 1):
            c[k] = c[k - 1] / k
        return _last_size(c, 1) * math.exp(reach)
    if operation == TANH:
        # From tanh' = 1 - tanh^2. The peaks of c_3, c_4 and c_5 are 1/3, 0.1703 and 2/15.
        for k in range(2, last):
            c[k] = 0.0
            for j in range(k):
                c[k] -= c[j] * c[k - 1 - j] / k
        return 0.334 if last == 3 else 0.171
    if operation == ATAN:
        # From (1 + a^2) atan' = 1. No c_k exceeds 1 / k.
        for k in range(2, last):
            c[k] = -(2 * a * (k - 1) * c[k - 1] + (k - 2) * c[k - 2]) / (k * (1 + a * a))
        return 1 / last
    exponent = _exponent(operation, b)
    if math.isnan(exponent) or not reach < abs(a):
        return math.inf
    for k in range(2, last + 1):
        c[k] = c[k - 1] * (exponent - k + 1) / (k * a)
    share, power = reach / abs(a), exponent - last
    return _last_size(c, 1) * max((1 - share) ** power, (1 + share) ** power)


@native
def _last_size(coefficients: Vector, first: int) -> float:
    """Each comes from the one before, so after an underflow the last says nothing."""
    for k in range(first, len(coefficients)):
        if not abs(coefficients[k]) > _FAINTEST:
            return math.inf
    return abs(coefficients[len(coefficients) - 1])


@native
def _exponent(operation: int, b: float) -> float:
    """Past its first derivative, a logarithm is a power with the exponent zero."""
    if operation == POW or operation == CONSTPOW:
        return b
    if operation == SQRT:
        return 0.5
    return -1.0 if operation == INV else 0.0 if operation == LOG else math.nan


@native
def sum_series(
    series: Series,
    rest_factor: float,
    lead: Vector,
    lead_slip: float,
    base: Vector,
    base_slip: float,
    peaks: Vector,
) -> float:
    """Set `terms`, and return the residual. `peaks` are the monomials' largest magnitudes."""
    monomials, powers, count = series.monomials, series.powers, len(series.terms)
    base_reach = size_by_degree(monomials, base, peaks, series.base_sizes) + base_slip
    for term in range(count):
        powers[1, term], series.terms[term] = lead[term], 0.0
    size = size_by_degree(monomials, lead, peaks, series.power_sizes)
    reach, slip, residual = size + lead_slip, lead_slip, 0.0
    for k in range(2, monomials.order + 1):
        coefficient, power = series.coefficients[k], powers[k % 2]
        left_out = size_beyond_order(monomials.order, series.power_sizes, series.base_sizes)
        slip = slip * base_reach + size * base_slip + left_out + series.underflow
        reach *= base_reach
        if rest_factor == 0 and coefficient == 0:
            break
        multiply(monomials, powers[1 - k % 2], base, power)
        size = size_by_degree(monomials, power, peaks, series.power_sizes)
        for term in range(count):
            series.terms[term] += coefficient * power[term]
        residual += abs(coefficient) * (slip + _BLUR * reach)
    return residual + (1 + _BLUR) * rest_factor * reach * base_reach
