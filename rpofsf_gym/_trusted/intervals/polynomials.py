"""Polynomials with no constant term, cut off at an order, in variables that lie in a box.

One is a row of coefficients, sorted by degree. So its first entries are its slopes.
"""

import collections
import itertools
import math

import numpy as np

from ..._native import Indices, Record, Table, Vector, native
from ..._support.errors import CertificateError
from ..._support.symbolic import Shared
from .rules import TINY

_MOST_TERMS = 20_000


class Monomials(Record, Shared):
    """The terms of such a polynomial.

    Attributes:
        ends: For each degree from 0 on, the number of terms up to that degree.
        factors: For each term, an earlier term and a variable whose product it is; or -1 first.
        products: The term that is the product of two others, where that is within the order.
        by_sign: The terms past the linear ones, in groups that always have one sign in common.
            Those of a group differ only by squares. `group_ends` has one past the last of each.
    """

    order: int
    ends: Indices
    factors: Table
    products: Table
    by_sign: Indices
    group_ends: Indices

    def __init__(self, variables: int, order: int) -> None:
        if order > 2 and count_terms(variables, order) > _MOST_TERMS:
            raise CertificateError(f"order {order} is too high for {variables} nonlinear variables")
        self.order, degrees = order, range(1, order + 1)
        terms = [
            term
            for degree in degrees
            for term in itertools.combinations_with_replacement(range(variables), degree)
        ]
        place = {term: index for index, term in enumerate(terms)}
        self.ends = np.array([count_terms(variables, degree) for degree in (0, *degrees)])
        self.factors = np.reshape([(place.get(t[:-1], -1), t[-1]) for t in terms], (-1, 2))
        lower = terms[: self.ends[-2]]
        products = [place.get(tuple(sorted(a + b)), -1) for a in lower for b in lower]
        self.products = np.reshape(products, (len(lower), len(lower)))
        groups = collections.defaultdict[frozenset[int], list[int]](list)
        for term in terms[variables:]:
            groups[frozenset(k for k in term if term.count(k) % 2)].append(place[term])
        self.by_sign = np.array(list(itertools.chain(*groups.values())), int)
        self.group_ends = np.cumsum([0, *map(len, groups.values())])

    def __len__(self) -> int:
        return len(self.factors)


def count_terms(variables: int, order: int) -> int:
    return math.comb(variables + order, order) - 1


@native
def fill_peaks(monomials: Monomials, peaks: Vector) -> float:
    """From each variable's largest magnitude, set that of each later term. Returns their sum."""
    total = 0.0
    for term in range(monomials.ends[1], len(monomials.factors)):
        first, second = peaks[monomials.factors[term, 0]], peaks[monomials.factors[term, 1]]
        peaks[term] = first * second + (TINY if first > 0 and second > 0 else 0.0)
        total += peaks[term]
    return total


@native
def size_by_degree(monomials: Monomials, polynomial: Vector, peaks: Vector, sizes: Vector) -> float:
    """Bound the part of each degree, and return their sum."""
    total = 0.0
    for degree in range(1, monomials.order + 1):
        size = 0.0
        for term in range(monomials.ends[degree - 1], monomials.ends[degree]):
            size += abs(polynomial[term]) * peaks[term]
        sizes[degree], total = size, total + size
    return total


@native
def multiply(monomials: Monomials, first: Vector, second: Vector, product: Vector) -> None:
    """The terms of `first * second` that are within the order."""
    for term in range(len(monomials.factors)):
        product[term] = 0.0
    for degree in range(1, monomials.order):
        for i in range(monomials.ends[degree - 1], monomials.ends[degree]):
            for j in range(monomials.ends[monomials.order - degree] if first[i] != 0 else 0):
                product[monomials.products[i, j]] += first[i] * second[j]


@native
def size_beyond_order(order: int, first_sizes: Vector, second_sizes: Vector) -> float:
    """A bound on the terms that `multiply` leaves out."""
    size = 0.0
    for degree in range(1, order + 1):
        for other in range(order - degree + 1, order + 1):
            size += first_sizes[degree] * second_sizes[other]
    return size


@native
def nonlinear_size(monomials: Monomials, polynomial: Vector, peaks: Vector) -> float:
    """Bound the terms past the linear ones. In a group, opposite coefficients do not add up."""
    size = 0.0
    for group in range(len(monomials.group_ends) - 1):
        above = below = 0.0
        for place in range(monomials.group_ends[group], monomials.group_ends[group + 1]):
            peak = polynomial[monomials.by_sign[place]] * peaks[monomials.by_sign[place]]
            above, below = (above + peak, below) if peak > 0 else (above, below - peak)
        size += below if not below <= above else above
    return size
