"""Turning the user's Python functions into graphs, and checking that these mean the same."""

import contextlib
import math
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._support.errors import CertificateError, InvalidInputError
from ..._support.symbolic import dense_function
from ..._support.validation import Array, Box
from ..assumptions import assumptions_noted, require_assumptions
from ..graph import Graph
from ..signatures import Signature, signature_of
from .calls import Vectors, as_column, call, casadi_code_noted, entries_of, passing
from .comparisons import as_excesses, is_plainly_truth
from .conversions import USE_RK4, ConversionError, advice_on_library, users_line
from .operations import UntraceableError
from .probes import beside_kinks, spread_points
from .symbols import is_truth
from .traced import Origin, Traced, origin_of
from .written import Written, as_floats

__all__ = ["Range", "trace"]

# A function is compared at this many points, or at fewer if that would take more operations.
_MOST_POINTS, _FEWEST_POINTS, _OPERATIONS = 360, 18, 40_000


class Range(NamedTuple):
    """Of an argument: its `bounds`, a finite `usual` part of them, and where an episode starts."""

    usual: Box
    bounds: Box
    start: Box

    @classmethod
    def of(cls, box: Box) -> "Range":
        return cls(box, box, box)


def trace(
    name: str,
    function: Any,
    leading: Sequence[Range],
    declared: Mapping[str, Box],
    require_rows: Callable[[int], Any],
) -> Traced:
    """Call `function` on symbols, and return the graph that it builds.

    Args:
        name: The field of the `System`. Of "constraints", a row may be a truth value.
        leading: For `x`, or for `x` and `u`.
        declared: It also gets those of these that it takes, and the graph has them by name.
        require_rows: Raises for a wrong number of values.
    """
    sizes = {"xu"[k]: each.usual[0].size for k, each in enumerate(leading)}
    if isinstance(function, ca.Function):
        _require_no_integrator(name, function)
    signature = signature_of(name, function, sizes, declared)
    ranges = [*leading, *(Range.of(declared[letter]) for letter in signature.extras)]
    usual, bounds, start = (tuple(np.hstack(boxes)) for boxes in zip(*ranges, strict=True))
    letters = [*sizes, *signature.extras]
    symbols = [ca.SX.sym(k, each.usual[0].size) for k, each in zip(letters, ranges, strict=True)]
    middle = [np.mean(each.usual, axis=0) for each in ranges]
    rows = None if isinstance(function, ca.Function) else _count_rows(signature, middle)
    if rows is not None:
        require_rows(rows)

    with assumptions_noted() as noted, casadi_code_noted() as casadi_code:
        result, truths = _on_symbols(name, signature, symbols, middle)
    require_rows(result.numel())
    if rows not in (None, result.numel()):
        raise _disagreement(
            name, f"it gives {rows} values on numbers and {result.numel()} on symbols"
        )
    if name == "constraints":
        result = as_excesses(result, truths)
    truths = [name == "constraints" and truth for truth in truths]
    # Only its name tells an output's `u` from a `w`, `p` or `c` in that place.
    is_named = signature.extras or (name == "output" and "u" in letters)
    graph = dense_function(name, symbols, [ca.cse(result)], letters if is_named else None)
    _require_no_nan(name, graph)
    _require_no_integrator(name, graph)
    require_assumptions(noted, ca.vertcat(*symbols), np.array(bounds), np.array(usual))
    assumed = [a._replace(value=ca.Function("assumed", symbols, [a.value])) for a in noted]

    count = min(max(_OPERATIONS // (graph.n_instructions() + 1), _FEWEST_POINTS), _MOST_POINTS)
    points, written = spread_points(usual, bounds, start, _MOST_POINTS), origin_of(function).written
    if written or not isinstance(function, ca.Function):
        points = np.vstack([points[:count], beside_kinks(graph, points, count)])
    if not isinstance(function, ca.Function):
        written = _agreeing(name, signature, graph, truths, points, bool(casadi_code))
    elif written and (difference := written.difference(points)) and written.is_unchanged():
        # A variant of a `System` may have wider bounds than those that were compared.
        raise _disagreement(name, difference)
    return Traced(graph, Origin(written, assumed))


def _count_rows(signature: Signature, point: Sequence[Array]) -> int | None:
    """A call on numbers is quick, so that far too many rows are refused at once."""
    with contextlib.suppress(Exception), passing(Vectors.NUMPY), np.errstate(all="ignore"):
        result = signature(*map(np.array, point))
        if not any(isinstance(entry, ca.DM) for entry in entries_of(result)):
            return as_floats(result).size
    return None


def _on_symbols(
    name: str, signature: Signature, symbols: Sequence[ca.SX], point: Sequence[Array]
) -> tuple[ca.SX, list[bool]]:
    """The result, and which of its rows are truth values."""
    try:
        if isinstance(signature.function, ca.Function):
            entries = entries_of(signature(*symbols))
        else:
            entries = entries_of(call(signature, *symbols))
        for entry in (e for e in entries if not isinstance(e, Real | np.bool_ | ca.SX | ca.DM)):
            raise InvalidInputError(
                f"{name}: expected it to return a list or an array of numbers, and nothing else; "
                f"got a {type(entry).__name__}"
            )
        result = ca.SX(as_column(entries))
    except InvalidInputError:
        raise
    except Exception as error:
        raise InvalidInputError(f"{name}: {_explain(error, signature, point)}") from error
    if result.shape[1] > 1:
        raise InvalidInputError(f"{name}: expected a vector, got shape {result.shape}")
    truths = list[bool]()
    for entry in entries:
        # CasADi does not mark its truth values, so their form tells.
        is_casadis = isinstance(entry, ca.SX | ca.DM)
        rows = ca.vertsplit(ca.SX(entry)) if is_casadis else [entry]
        truths += map(is_plainly_truth if is_casadis else is_truth, rows)
    return result, truths


def _explain(error: Exception, signature: Signature, point: Sequence[Array]) -> str:
    if isinstance(error, ConversionError):
        return f"expected an expression in its symbols, but {error}"
    line = users_line(frames := traceback.extract_tb(error.__traceback__))
    if isinstance(error, UntraceableError):
        return f"expected operations that can be traced, but {error}{line}"
    sizes = ", ".join(
        f"{k} of size {v.size}" for k, v in zip(signature.letters, point, strict=True)
    )
    failure = f"{type(error).__name__}: {error}{line}"
    if _count_rows(signature, point) is None:
        return f"expected a function that gives numbers for {sizes}, but it raised {failure}"
    advice = advice_on_library(frames) or (
        "Write that line with arithmetic, np.where and the elementary functions of NumPy or "
        "CasADi. A function under numba.njit has its plain form in .py_func."
    )
    return f"expected a function that runs on symbols too, but it raised {failure}\n{advice}"


def _agreeing(
    name: str,
    signature: Signature,
    graph: ca.Function,
    truths: Sequence[bool],
    points: Array,
    has_casadi_code: bool,
) -> Written | None:
    """The function on numbers. None if it needs real symbols, as it does to differentiate."""
    ways = (Written(signature, graph, truths, points, vectors) for vectors in Vectors)
    written = next((way for way in ways if way.runs()), None)
    difference = written and written.difference(points)
    if not difference:
        return written
    if has_casadi_code:
        by_casadi = Written(signature, graph, truths, points, Vectors.CASADI)
        if by_casadi.runs() and not by_casadi.difference(points):
            warnings.warn(
                f"{name} means one thing on NumPy's arrays and another on CasADi's columns: "
                f"{difference}. It is read as CasADi code, so a simulator must not call it on "
                "NumPy's arrays. To give it one meaning, make each matrix in it a casadi.DM.",
                stacklevel=5,
            )
            return by_casadi
    raise _disagreement(name, difference)


def _disagreement(name: str, difference: str) -> InvalidInputError:
    return InvalidInputError(
        f"{name}: expected the same result from symbols and from numbers, but {difference}. It "
        "must be defined on all its bounds, and depend on its arguments alone: no random draws, "
        "no state kept between calls, and no test of their type. If it does, write it in NumPy "
        "alone, or in CasADi alone."
    )


def _require_no_nan(name: str, graph: ca.Function) -> None:
    for index in range(graph.n_instructions()):
        is_constant = graph.instruction_id(index) == ca.OP_CONST
        if is_constant and math.isnan(graph.instruction_constant(index)):
            raise InvalidInputError(f"{name}: expected numbers, but it holds the constant NaN")


def _require_no_integrator(name: str, function: ca.Function) -> None:
    """One that expands into plain operations is as good as any other function."""
    is_integrator = _is_integrator(function)
    if not is_integrator and any(map(_is_integrator, function.find_functions())):
        try:
            Graph(function)
        except CertificateError:
            is_integrator = True
    if is_integrator:
        raise InvalidInputError(
            f"{name}: expected plain operations, got a casadi.integrator, whose steps cannot be "
            f"enclosed. {USE_RK4}"
        )


def _is_integrator(function: ca.Function) -> bool:
    return function.name_out() == ca.integrator_out()
