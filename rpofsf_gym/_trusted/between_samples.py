"""Constraints on `(x, u)` at a sample that keep the ODE's solution in the limits until the next.

Take a limit `g <= 0`, and let `g_j` be its `j`-th derivative along the flow at the sample. While
the state is in its bounds, `g_(r+1) <= M`. So for `t = s dt` with `s` in `[0, 1]`, by Taylor,

    g(t) <= sum over j <= r of g_j t^j / j!  +  s^r max(M, 0) dt^(r+1) / (r+1)!

This needs `g_0` to `g_r` continuous. The polynomial is a weighted mean of its Bernstein
coefficients `b_0 = g` to `b_r`. These become constraints. They hold strictly, so the state can
never leave the bounds on which `M` was taken.

Fewer and simpler rows do where they cost little room. The polynomial is its chord plus
`s (1 - s) R(s)`, and `R` is at most its largest Bernstein coefficient `R_max`. So

- `(b_0 + b_r + R_max) / 2 <= 0` may replace all inner rows;
- a bound on a state, tightened at the samples by `max (b_r - g(dynamics))`, may replace `b_r`;
- tightened by `R_max / 4` more, it may replace them all.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._choices.normals import mean_normal
from .._model.graph import Graph
from .._model.integrators import NEEDS_THE_ODE
from .._model.lifting import Lifted
from .._model.structure import dependence
from .._model.system import NO_LIMIT
from .._support.errors import CertificateError
from .._support.symbolic import dense_function
from .._support.validation import Array
from .intervals.cells import value_bounds
from .intervals.continuity import first_jump
from .intervals.expansion import Expandable
from .intervals.tape import Tape
from .limits import Rows

# These only trade room for speed. As shares of a limit's usual size: a remainder that needs no
# higher degree; what fewer rows may cost; and what a linear row may cost in its worst corner.
_SMALL, _FEWER, _LINEAR = 0.01, 0.015, 0.1
_LARGEST_GRAPH, _HIGHEST_DEGREE, _HOPELESS, _STRICT = 3000, 6, 0.5, 1e-9


class _Limit(NamedTuple):
    """`value <= 0`. For a state's bound, `following` is the value after a step of `dynamics`."""

    name: str
    value: ca.SX
    size: float
    following: ca.SX | None = None


def with_rows_between_samples(system: Lifted, rows: Rows, half_width: Array) -> Rows:
    """Raises `CertificateError` if there is no ODE, or some remainder has no useful bound."""
    if system.flow is None:
        raise CertificateError(f"between_samples: {NEEDS_THE_ODE}")
    flow = _Flow(system, rows, half_width)
    values, names = [rows.function(flow.point)], list(rows.names)
    bounds = np.array(rows.state_bounds)

    def add(limit: _Limit) -> float:
        found, tightening = flow.rows_for(limit)
        values.extend(flow.simplified(row, limit.size) + _STRICT * limit.size for row in found)
        names.extend([f"{limit.name} between samples"] * len(found))
        return tightening

    for state, (side, sign) in itertools.product(range(system.origin.n_states), enumerate((-1, 1))):
        if abs(bounds[side, state]) < NO_LIMIT:
            bounds[side, state] -= sign * add(flow.bound(state, sign, bounds[side, state]))
    for limit in flow.constraints():
        add(limit)
    function = dense_function("constraints", [flow.point], [ca.cse(ca.vertcat(*values))])
    return rows._replace(function=function, names=names, state_bounds=(bounds[0], bounds[1]))


class _Flow:
    """Expressions in `point = [x; u; outer]`, of which only the plant's own states move."""

    def __init__(self, system: Lifted, rows: Rows, half_width: Array) -> None:
        assert system.flow is not None
        self._system, self._rows, self._dt = system, rows, system.flow.dt
        self.point = ca.SX.sym("point", rows.function.nnz_in())
        self._state = self.point[: system.origin.n_states]
        self._velocity = Graph(system.flow.ode).expression(self.point)
        self._box = np.hstack([system.state_bounds, system.input_bounds, rows.outer])
        # The model repeats in its angles, which is checked on these rows too.
        self._box[:, list(system.angles)] = [[-3.1416], [3.1416]]
        self._half = np.append(half_width, np.ptp(rows.outer, axis=0) / 2)
        self._middle = np.clip(self._box, -NO_LIMIT, NO_LIMIT).mean(axis=0)
        self._middle = np.where(np.ptp(self._box, axis=0) < NO_LIMIT, self._middle, 0.0)
        if jump := first_jump(self._graph(self._velocity)):
            raise CertificateError(
                f"between_samples needs an ODE without jumps, and it uses {jump}"
            )

    def bound(self, state: int, sign: int, end: float) -> _Limit:
        system, n = self._system, self._system.n_states
        following = Graph(system.dynamics).expression(self.point[: n + system.n_inputs])[state]
        value, name = sign * (self.point[state] - end), system.state_names[state]
        return _Limit(name, value, self._half[state], sign * (following - end))

    def constraints(self) -> Iterator[_Limit]:
        shares = np.random.default_rng(0).uniform(-1, 1, (32, len(self._half)))
        values = ca.vertsplit(self._rows.function(self.point))
        for name, value in zip(self._rows.names, map(self._squared, values), strict=True):
            if ca.depends_on(value, self._state):
                samples = ca.Function("limit", [self.point], [value])(
                    (self._middle + self._half * shares).T
                )
                yield _Limit(name, value, float(np.ptp(np.nan_to_num(samples.full()))) / 2 + 1e-300)

    def _squared(self, value: ca.SX) -> ca.SX:
        """A limit on a distance as the same limit on its square, which has no corner."""
        sign, norm, rest = _split_norm(value)
        if sign and self._range(sign * rest)[1] <= 0:
            return sign * (_square_of(norm) - rest**2)
        return value

    def rows_for(self, limit: _Limit) -> tuple[list[ca.SX], float]:
        """The rows, and by how much the limit must tighten at the samples."""
        (first, *inner, last), cheap = self._coefficients(limit), _FEWER * limit.size
        degree, tightening, rows = len(inner) + 1, 0.0, [last]
        bulges = [
            (point - first - (last - first) * k / degree)
            * degree
            * (degree - 1)
            / (k * (degree - k))
            for k, point in enumerate(inner, 1)
        ]
        if limit.following is not None:
            beyond = max(self._range(last - limit.following)[1], 0.0) + _STRICT * limit.size
            bulge = max([0.0, *(self._range(bulge)[1] / 4 for bulge in bulges)])
            if beyond + bulge <= cheap:
                return [], beyond + bulge
            if beyond <= cheap:
                tightening, rows = beyond, []
        if len(inner) > 1:
            mean = sum(bulges) / len(bulges)
            spread = max(self._range(bulge - mean)[1] for bulge in bulges)
            if spread / 2 <= cheap:
                inner = [(first + last + mean + spread) / 2]
        return inner + rows, tightening

    def _coefficients(self, limit: _Limit) -> list[ca.SX]:
        """`b_0` to `b_r`, for the lowest degree with a small remainder, or else the best one."""
        terms, options = [limit.value], list[tuple[float, int]]()
        for degree in range(_HIGHEST_DEGREE + 1):
            graph = self._graph(terms[-1])
            if first_jump(graph) or (degree > 1 and len(graph.nodes) > _LARGEST_GRAPH):
                break
            terms.append(
                ca.cse(ca.jtimes(terms[-1], self._state, self._velocity)) * self._dt / (degree + 1)
            )
            options.append((max(self._range(terms[-1])[1], 0.0), degree))
            if options[-1][0] <= _SMALL * limit.size and degree > 0:
                break
        remainder, degree = min(options, default=(math.inf, 0))
        if not remainder < _HOPELESS * limit.size:
            raise CertificateError(
                f"how far {limit.name} may stray between two samples has no bound below "
                f"{remainder:.3g}. Sample faster; or give every state that its rate depends on "
                "finite bounds, and narrow them."
            )
        points = [
            sum(math.comb(k, j) / math.comb(degree, j) * terms[j] for j in range(k + 1))
            for k in range(degree + 1)
        ]
        return [limit.value, *points[1:-1], points[-1] + remainder]

    def simplified(self, row: ca.SX, size: float) -> ca.SX:
        """A linear row that lies above this one in the bounds, if that costs little."""
        planned = self.point[: self._system.n_states + self._system.n_inputs]
        slope = ca.Function("slope", [self.point], [ca.jacobian(row, planned)])
        normal = mean_normal(slope, self._middle, self._half, self._system.n_states, size)
        normal[[*np.flatnonzero(self._system.stands_for("wpcs")), *self._system.angles]] = 0.0
        linear = ca.dot(ca.DM(normal), planned)
        least, most = self._range(row - linear)
        return linear + most if most - least <= _LINEAR * size else row

    def _graph(self, value: ca.SX) -> Graph:
        return Graph(dense_function("ode", [self.point], [value]))

    def _range(self, value: ca.SX) -> tuple[float, float]:
        graph = self._graph(value)
        box = np.where(dependence(graph)[0].any(axis=0), self._box, 0.0)
        if not (abs(box) < NO_LIMIT).all():
            return -math.inf, math.inf
        least, most = value_bounds(Expandable(graph), (box[0], box[1]))
        # Only a plain tape knows the derivatives of fmin and fmax.
        lowest, highest = Tape(graph).enclose(box[0], box[1])
        return max(least.item(), lowest.item()), min(most.item(), highest.item())


def _split_norm(value: ca.SX) -> tuple[int, ca.SX, ca.SX]:
    """`value = sign * norm + rest`. The sign is zero if no norm is a term of it."""
    if value.is_op(ca.OP_HYPOT):
        return 1, value, ca.SX(0)
    if value.is_op(ca.OP_ADD) or value.is_op(ca.OP_SUB):
        first, second, turn = value.dep(0), value.dep(1), 1 if value.is_op(ca.OP_ADD) else -1
        sign, norm, rest = _split_norm(first)
        if sign:
            return sign, norm, rest + turn * second
        sign, norm, rest = _split_norm(second)
        return turn * sign, norm, first + turn * rest
    return 0, ca.SX(0), value


def _square_of(norm: ca.SX) -> ca.SX:
    return _square_of(norm.dep(0)) + _square_of(norm.dep(1)) if norm.is_op(ca.OP_HYPOT) else norm**2
