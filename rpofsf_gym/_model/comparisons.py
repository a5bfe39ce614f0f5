"""Constraints that are written as what must be true, such as `x[0] <= 0.5`."""

from typing import Any

import casadi as ca

from .._support.errors import InvalidInputError
from .._support.symbolic import dense_function


def without_comparisons(constraints: ca.Function) -> ca.Function:
    """With each such row as a number that is at most zero where it is true."""
    arguments = constraints.sx_in()
    rows = ca.vertsplit(ca.SX(constraints.call(arguments, True, False)[0]))
    excesses = [_excess(row, 1) for row in rows]
    if all(excess is None for excess in excesses):
        return constraints
    values = ca.vertcat(*(row if e is None else e for row, e in zip(rows, excesses, strict=True)))
    names = constraints.name_in() if constraints.n_in() > 2 else None
    return dense_function("constraints", arguments, [values], names)


def _excess(truth: ca.SX, sign: int) -> Any:
    """Of the statement, or with a `sign` of -1 of its opposite. None if it is no statement."""
    if truth.is_op(ca.OP_LE) or truth.is_op(ca.OP_LT):
        return sign * (truth.dep(0) - truth.dep(1))
    if truth.is_op(ca.OP_EQ) or truth.is_op(ca.OP_NE):
        raise InvalidInputError(
            "constraints: expected inequalities, got == or !=. Noise leaves no equality true; "
            "write a band, as in fabs(a - b) <= width."
        )
    if truth.is_op(ca.OP_NOT):
        return _excess(truth.dep(0), -sign)
    if truth.is_op(ca.OP_AND) or truth.is_op(ca.OP_OR):
        parts = [_excess(truth.dep(k), sign) for k in (0, 1)]
        needs_both = truth.is_op(ca.OP_AND) == (sign > 0)
        if all(part is not None for part in parts):
            return (ca.fmax if needs_both else ca.fmin)(*parts)
    return None
