"""NumPy's functions that cannot run on arrays of objects as they stand."""

import itertools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .operations import UntraceableError
from .symbols import (
    FUNCTIONS,
    Symbol,
    as_matrix,
    as_numpy,
    as_objects,
    as_truth,
    each,
    expression,
    is_symbolic,
    is_truth,
    viewed,
)


def _replaces(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(replacement: Callable[..., Any]) -> Callable[..., Any]:
        FUNCTIONS.update(dict.fromkeys(functions, replacement))
        return replacement

    return register


@_replaces(np.where)
def _where(condition: Any, chosen: Any, other: Any) -> Any:
    def choose(condition: Any, chosen: Any, other: Any) -> Any:
        if not is_symbolic(condition):
            return chosen if condition else other
        value = ca.if_else(*map(expression, (as_truth(condition), chosen, other)))
        return Symbol(value, is_truth(chosen) and is_truth(other))

    return each(choose, condition, chosen, other)


@_replaces(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


@_replaces(np.interp)
def _interpolate(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """The first value, plus a ramp from each knot at which the slope changes."""
    if period is not None:
        raise UntraceableError(
            "np.interp with a period wraps its argument, which cannot be enclosed. Repeat the "
            "table over the argument's whole range, or write the function with sin and cos."
        )
    knots, values = np.asarray(xp, float), as_objects(fp).tolist()
    if not (np.diff(knots) > 0).all():
        raise UntraceableError(f"np.interp needs xp to increase, got {knots}.")
    rises = (after - before for before, after in itertools.pairwise(values))
    slopes = [0.0, *(rise / run for rise, run in zip(rises, np.diff(knots), strict=True)), 0.0]
    x = viewed(as_objects(x))
    result = 0 * x + values[0]
    for knot, (before, after) in zip(knots, itertools.pairwise(slopes), strict=True):
        result = result + (after - before) * np.maximum(x - knot, 0.0)
    for beyond, end, is_beyond in (left, 0, x < knots[0]), (right, -1, x > knots[-1]):
        if beyond is not None and (is_symbolic(beyond - values[end]) or beyond != values[end]):
            result = _where(is_beyond, beyond, result)
    return result


@_replaces(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_vector = np.ndim(axis) == 0 and (axis is not None or np.ndim(x) == 1)
    along = {"axis": axis, "keepdims": keepdims}
    if ord in (None, "fro") or (is_vector and ord == 2):
        return np.sqrt(np.sum(np.square(x), **along))
    if not (is_vector and ord >= 1):
        raise UntraceableError(f"np.linalg.norm of order {ord!r} cannot be traced for this shape.")
    if ord == np.inf:
        return np.max(np.abs(x), **along)
    return np.sum(np.abs(x) ** ord, **along) ** (1 / ord)


def _shaped(matrix: ca.SX, shape: tuple[int, ...]) -> Any:
    return as_numpy(matrix.T).reshape(shape)


def _square(a: Any) -> ca.SX:
    if np.ndim(a) != 2:
        raise UntraceableError("np.linalg cannot be traced on a stack of matrices; loop over it.")
    return ca.sparsify(as_matrix(a))


@_replaces(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    return _shaped(ca.solve(_square(a), as_matrix(b)), np.shape(b))


@_replaces(np.linalg.inv)
def _invert(a: Any) -> Any:
    return _shaped(ca.inv(_square(a)), np.shape(a))


@_replaces(np.linalg.det)
def _determinant(a: Any) -> Any:
    return Symbol(ca.det(ca.densify(_square(a))))


@_replaces(np.nan_to_num)
def _unchanged(x: Any, copy: bool = True, *values: Any, **named: Any) -> Any:
    """A model is defined wherever anything is proved."""
    return x.copy() if copy else x


@_replaces(np.count_nonzero)
def _count(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(viewed(as_objects(each(as_truth, a))), axis=axis, keepdims=keepdims)


@_replaces(np.isclose)
def _is_close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


@_replaces(np.allclose)
def _are_all_close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.all(_is_close(a, b, rtol, atol))
