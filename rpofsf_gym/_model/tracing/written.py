"""A user's function on plain floats. What it computes there is what it means."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..._support.errors import CertificateError
from ..._support.symbolic import SYMBOLIC_LOCK, dense_function
from ..._support.validation import Array
from ..graph import Graph, rebuild
from .calls import Vectors, as_column, entries_of, passing

# A graph may differ from its function by this share of a value's size, or by what this share of
# its arguments' size changes. Either is a few roundings to float32.
_TOLERANCE = 1e-6


class Written:
    """Compares a function with its graph, at points that stack all its arguments.

    Args:
        function: Takes the arguments in the graph's order.
        graph: For constraints, its rows are excesses.
        truths: Which rows the function gives as truth values.
        points: A sample of its box, which shows the usual size of each value.

    Attributes:
        vectors: How the function is called.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        graph: ca.Function,
        truths: Sequence[bool],
        points: Array,
        vectors: Vectors,
    ) -> None:
        self.function, self.vectors = function, vectors
        self._graph, self._truths = ca.Function(graph), np.array(truths, bool)
        self._splits = np.cumsum([graph.nnz_in(k) for k in range(graph.n_in())])[:-1]
        sizes = np.nan_to_num(abs(self._traced(points)), posinf=0.0)
        self._usual = np.quantile(sizes, 0.7, axis=0)
        self._first = points[:8], self.values(points[:8])

    def runs(self) -> bool:
        return bool(np.isfinite(self._first[1]).any())

    def is_unchanged(self) -> bool:
        """False if it now gives other values, as a closure over a loop's variable does."""
        points, values = self._first
        return np.array_equal(self.values(points), values, equal_nan=True)

    def values(self, points: Array) -> Array:
        """A row for each point. It is NaN where the function fails, or gives too few or many."""
        rows = np.full((len(points), len(self._truths)), np.nan)
        convert = ca.DM if self.vectors is Vectors.CASADI else np.array
        with SYMBOLIC_LOCK, passing(self.vectors), np.errstate(all="ignore"):
            for row, point in zip(rows, points, strict=True):
                with contextlib.suppress(Exception):
                    result = self.function(*map(convert, np.split(point, self._splits)))
                    row[:] = as_floats(result).reshape(row.shape)
        return rows

    def difference(self, points: Array) -> str | None:
        """Say where the graph is not the function, if that is so at one of the points."""
        written, traced = self.values(points), self._traced(points)
        is_wrong = self._differ(written, traced, 0.0)
        if is_wrong.any():
            nudges = np.random.default_rng(0).choice([-_TOLERANCE, _TOLERANCE], (4, *points.shape))
            nearby = [self._traced(points * (1 + nudge)) for nudge in (*nudges, *-nudges)]
            with np.errstate(invalid="ignore"):
                is_wrong = self._differ(written, traced, abs(nearby - traced).max(axis=0))
        # CasADi simplifies `sqrt(a)**2` to `a`. The proofs would then not see what is undefined.
        is_hidden = np.isnan(written) & np.isfinite(traced)
        if is_hidden.any():
            is_wrong |= is_hidden & self._is_defined(points)[:, None]
        for place, row in np.argwhere(is_wrong)[:1]:
            arguments = zip(self._letters(), np.split(points[place], self._splits), strict=True)
            given, found = written[place, row], traced[place, row]
            if self._truths[row] and not np.isnan(given):
                given, found = bool(given), bool(found <= 0)
            return (
                f"at {', '.join(f'{letter} = {value}' for letter, value in arguments)}, its value "
                f"{row} is {given} on numbers and {found} on symbols"
            )
        return None

    def _differ(self, written: Array, traced: Array, blur: Array | float) -> Any:
        """Only where both are finite."""
        with np.errstate(invalid="ignore"):
            allowed = _TOLERANCE * (abs(traced) + self._usual) + blur + 1e-14
            is_other_truth = np.where(written == 1, traced > allowed, traced < -allowed)
            is_other_truth |= (written != 0) & (written != 1)
            is_other = np.where(self._truths, is_other_truth, abs(written - traced) > allowed)
            return is_other & np.isfinite(written + traced)

    def _is_defined(self, points: Array) -> Any:
        """Whether every operation of the graph is, at each point."""
        with SYMBOLIC_LOCK, contextlib.suppress(CertificateError):
            graph, values = Graph(self._graph), list[ca.SX]()
            point = ca.SX.sym("point", graph.n_inputs)
            for node in graph.nodes:
                values.append(rebuild(node, values, point))
            nodes = dense_function("nodes", [point], [ca.vertcat(*values)])
            return np.isfinite(nodes(points.T).full()).all(axis=0)
        return np.zeros(len(points), bool)

    def _traced(self, points: Array) -> Array:
        with SYMBOLIC_LOCK:
            return np.asarray(self._graph(*np.split(points.T, self._splits)).full().T)

    def _letters(self) -> list[str]:
        return [name if len(name) == 1 else "xu"[k] for k, name in enumerate(self._graph.name_in())]


def as_floats(result: Any) -> Array:
    entries = entries_of(result)
    if all(isinstance(entry, numbers.Real | np.bool_) for entry in entries):
        return np.array(entries, float)
    return np.asarray(ca.evalf(as_column(entries)).full().ravel())
