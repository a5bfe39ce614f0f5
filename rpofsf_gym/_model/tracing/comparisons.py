"""Constraints that are written as what must be true, such as `x[0] <= 0.5`.

Each becomes its *excess*: a continuous number that is at most zero exactly where it is true.

    a <= b:  a - b        p and q:  max(p, q)        p or q:  min(p, q)
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from ..._support.errors import InvalidInputError

# Makes the excess of `a < b` positive where the two are equal, as they can be for an input.
_STRICT = 1e-300
_COMPARISONS = ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE
_BOTH, _EITHER = (ca.OP_AND, ca.OP_MUL, ca.OP_FMIN, ca.OP_IF_ELSE_ZERO), (ca.OP_OR, ca.OP_FMAX)


class _Choice(NamedTuple):
    condition: ca.SX
    chosen: ca.SX
    other: ca.SX


def _as_choice(value: ca.SX) -> _Choice | None:
    """CasADi writes `if_else(c, a, b)` as `(c ? a : 0) + (!c ? b : 0)`."""
    if not (value.is_op(ca.OP_ADD) and all(value.dep(k).is_op(ca.OP_IF_ELSE_ZERO) for k in (0, 1))):
        return None
    for first, second in (value.dep(0), value.dep(1)), (value.dep(1), value.dep(0)):
        negation = second.dep(0)
        if negation.is_op(ca.OP_NOT) and ca.is_equal(negation.dep(0), first.dep(0)):
            return _Choice(first.dep(0), first.dep(1), second.dep(1))
    return None


def is_plainly_truth(value: ca.SX) -> bool:
    """Whether it is comparisons joined by logic, and so cannot be meant as a number."""
    if choice := _as_choice(value):
        return _are_truths([choice.chosen, choice.other], is_plainly_truth)
    if value.is_op(ca.OP_IF_ELSE_ZERO):
        return is_plainly_truth(value.dep(1))
    if value.op() in (ca.OP_NOT, ca.OP_AND, ca.OP_OR):
        return _are_truths([value.dep(k) for k in range(value.n_dep())], is_plainly_truth)
    return value.op() in _COMPARISONS


def _is_zero_or_one(value: ca.SX) -> bool:
    """Whether it is built from comparisons so that it takes no other value."""
    if value.is_op(ca.OP_SUB) and value.dep(0).is_one():
        return _is_zero_or_one(value.dep(1))
    if value.op() in (ca.OP_NOT, *_BOTH, *_EITHER):
        return _are_truths([value.dep(k) for k in range(value.n_dep())], _is_zero_or_one)
    return is_plainly_truth(value)


def _are_truths(parts: Sequence[ca.SX], is_truth: Callable[[ca.SX], bool]) -> bool:
    varying = [part for part in parts if not (part.is_zero() or part.is_one())]
    return bool(varying) and all(map(is_truth, varying))


def _passes_truth_on(value: ca.SX) -> bool:
    """Whether a number is at times just a truth value, or a count of them."""
    if _is_zero_or_one(value):
        return True
    if choice := _as_choice(value):
        return _passes_truth_on(choice.chosen) or _passes_truth_on(choice.other)
    if value.is_op(ca.OP_IF_ELSE_ZERO):
        return _passes_truth_on(value.dep(1))
    return value.is_op(ca.OP_ADD) and all(_passes_truth_on(value.dep(k)) for k in (0, 1))


def as_excesses(rows: ca.SX, truths: Sequence[bool]) -> ca.SX:
    """The rows as numbers that are kept at most zero. `truths` marks those that are kept true."""
    excesses = []
    for index, (row, is_truth) in enumerate(zip(ca.vertsplit(rows), truths, strict=True)):
        if not is_truth and _passes_truth_on(row):
            raise InvalidInputError(
                f"constraints: row {index} is ambiguous. It is a number, which is kept <= 0, but "
                "it is made from a comparison, so that true would count as a violation. Return "
                "the comparison that must hold, joined by &, | and ~; or a distance, as x[0] - 0.5."
            )
        excess = _excess(row, must_hold=True) if is_truth else row
        excesses.append(ca.SX(-1 if excess else 1) if isinstance(excess, bool) else excess)
    return ca.vertcat(ca.SX(0, 1), *excesses)


def _excess(statement: ca.SX, must_hold: bool) -> Any:
    """Of the statement, or else of its opposite. A bool if that is always or never so."""
    if statement.is_constant():
        return must_hold != statement.is_zero()
    if statement.op() in (ca.OP_LE, ca.OP_LT):
        difference = (1 if must_hold else -1) * (statement.dep(0) - statement.dep(1))
        return difference + _STRICT if statement.is_op(ca.OP_LT) == must_hold else difference
    if statement.is_op(ca.OP_NOT):
        return _excess(statement.dep(0), not must_hold)
    if choice := _as_choice(statement):
        # In this form the excess is negative across the switch wherever both branches hold.
        where_true = _joined(False, _excess(choice[0], False), _excess(choice.chosen, must_hold))
        where_false = _joined(False, _excess(choice[0], True), _excess(choice.other, must_hold))
        return _joined(True, where_true, where_false)
    if statement.op() in _BOTH + _EITHER:
        parts = (_excess(statement.dep(k), must_hold) for k in (0, 1))
        return _joined((statement.op() in _BOTH) == must_hold, *parts)
    raise InvalidInputError(
        "constraints: expected inequalities, got == or !=, or a number in the place of a truth "
        "value. Noise leaves no equality true; write a band, as in abs(a - b) <= width."
    )


def _joined(needs_both: bool, first: Any, second: Any) -> Any:
    for constant, other in (first, second), (second, first):
        if isinstance(constant, bool):
            return other if constant == needs_both else constant
    return (ca.fmax if needs_both else ca.fmin)(first, second)
