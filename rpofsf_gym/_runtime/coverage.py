"""Whether a certificate's System covers the one that an env has.

Boxes are compared exactly. Functions are compared by a search for a point at which the env does,
or forbids, more than the certificate allows for. That can miss a difference; it proves nothing.
"""

import functools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from .._model.lifting import extra_bounds
from .._model.noise import noise_matrix
from .._model.scales import shown_box
from .._model.signatures import EXTRAS, applied
from .._model.system import System, physical_box
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array, Box

# Differences of this relative size come from writing a bound in float32, or a formula another way.
_CAST, _ROUNDING = 2.0**-22, 1e-9
_POINTS, _DRAWS, _ROUNDS, _NORMALS = 256, 16, 60, 64


class SystemWatch:
    """Warns when an env shows a `system` that the certificate's does not cover, once for each.

    `is_output_read` says that the env's observation is the measurement, with no function between.
    """

    def __init__(self, certified: System, is_output_read: bool) -> None:
        self._certified, self._is_output_read = certified, is_output_read
        self._reported: set[tuple[str, ...]] = set()

    def review(self, systems: Iterable[Any]) -> None:
        for own in systems:
            # A fit has other states than the env's own model, and assumes its bounds anyway.
            if not isinstance(own, System) or own is self._certified or self._certified.fitted_to:
                continue
            gaps = _gaps(own, self._certified, self._is_output_read)
            if gaps and gaps not in self._reported:
                self._reported.add(gaps)
                warnings.warn(
                    f"env.system is not covered by the certificate's system: {'; '.join(gaps)}. "
                    "A certified step may therefore violate its limits. Use a certificate from "
                    "synthesize(env.system), or correct env.system.",
                    stacklevel=3,
                )


@functools.lru_cache(maxsize=256)
def _gaps(own: System, certified: System, is_output_read: bool) -> tuple[str, ...]:
    if own == certified:
        return ()
    if (own.n_states, own.n_inputs) != (certified.n_states, certified.n_inputs):
        return ("its dynamics has another number of states or inputs",)
    with SYMBOLIC_LOCK, np.errstate(all="ignore"):
        pair = _Pair(own, certified)
        gaps = [*_wider_ranges(own, certified), *pair.tighter_limits()]
        gaps += pair.uncovered("dynamics", "process_noise")
        # A `measurement` may turn the env's output into any other.
        if is_output_read or pair.is_same("output"):
            gaps += pair.uncovered("output", "measurement_noise")
    return tuple(gaps)


def _wider_ranges(own: System, certified: System) -> Iterator[str]:
    for name in "initial_state", *EXTRAS.values():
        inner, outer = getattr(own, name), getattr(certified, name)
        if _is_comparable(inner, outer) and _sticks_out(inner, outer).any():
            yield f"its {name} range is wider"
    if _sticks_out(physical_box(own), physical_box(certified)).any():
        yield "its physical_bounds are wider"
    if own.actions is not None and certified.actions is not None:
        is_alike = own.actions.shape == certified.actions.shape
        if not (is_alike and np.allclose(own.actions, certified.actions, _CAST, 0)):
            yield "its actions differ"


def _is_comparable(first: Box | None, second: Box | None) -> bool:
    return first is not None and second is not None and first[0].size == second[0].size


def _sticks_out(inner: Any, outer: Any) -> Any:
    """For each upper end, and then each lower one."""
    excess = np.append(inner[1] - outer[1], outer[0] - inner[0])
    return excess > _CAST * abs(np.append(outer[1], outer[0]))


class _Pair:
    """Evaluates both Systems at the same points, which are columns `(x, u, the env's w, p, c)`.

    The certificate's `w`, `p` or `c` is the env's if that has one of its size. Otherwise the
    certificate allows for every value, and several are drawn.
    """

    def __init__(self, own: System, certified: System) -> None:
        self._own, self._certified, self._rng = own, certified, np.random.default_rng(0)
        inputs, extras = certified.input_bounds, extra_bounds(own)
        if certified.actions is not None:
            inputs = certified.actions.min(axis=0), certified.actions.max(axis=0)
        self._draws: list[dict[str, Array]] = [{}]
        self._unshared = [EXTRAS[letter] for letter in extras]
        for letter, box in extra_bounds(certified).items():
            if _is_comparable(extras.get(letter), box):
                low, high = np.clip(extras[letter], *box)
                extras[letter] = low, high
                self._unshared.remove(EXTRAS[letter])
            else:
                values = self._sample(np.array(box), _DRAWS).T
                draws = self._draws * (_DRAWS // len(self._draws))
                self._draws = [d | {letter: v} for d, v in zip(draws, values, strict=True)]
        boxes = {"x": shown_box(certified), "u": inputs, **extras}
        self._names, self._box = list(boxes), np.hstack([np.array(b) for b in boxes.values()])
        self._ends = np.cumsum([low.size for low, _ in boxes.values()])
        self._points = self._sample(self._box, _POINTS)

    def _sample(self, box: Array, count: int) -> Array:
        """The box's two ends and its middle; and then points, often on its faces."""
        shares = self._rng.uniform(-0.3, 1.3, (box.shape[1], count)).clip(0, 1)
        shares[:, :3] = 0.0, 1.0, 0.5
        return box[0, :, None] * (1 - shares) + box[1, :, None] * shares

    def _values(self, system: System, name: str, points: Array) -> Array:
        """Of one of a System's functions, for each draw, row and point."""
        function: ca.Function | None = getattr(system, name)
        if function is None:
            return np.zeros((1, 0, points.shape[1]))
        parts = dict(zip(self._names, np.split(points, self._ends), strict=False))
        leading = [parts[letter] for letter in ("x" if name == "output" else "xu")]
        draws = [{}] if system is self._own else self._draws
        return np.array([applied(function, *leading, extras=parts | d).full() for d in draws])

    def _both(self, name: str) -> tuple[Array, Array]:
        points = self._points
        if name == "output":
            # An output that takes `u` gets zero at a reset, which may lie outside the input bounds.
            at_reset = points.copy()
            at_reset[self._ends[0] : self._ends[1]] = 0.0
            points = np.hstack([points, at_reset])
        own, certified = (self._values(s, name, points) for s in (self._own, self._certified))
        return own, certified

    def is_same(self, name: str) -> bool:
        own, certified = self._both(name)
        if own.shape[1] != certified.shape[1]:
            return False
        return bool(np.isclose(own, certified, 0, _rounding(certified), equal_nan=True).all())

    def uncovered(self, name: str, noise_name: str) -> list[str]:
        """Whether the env's function with its noise reaches further in some direction."""
        own, certified = self._both(name)
        if own.shape[1] != certified.shape[1]:
            return [f"its {name} has another size"]
        noises = [noise_matrix(getattr(s, noise_name)) for s in (self._own, self._certified)]
        normals = self._normals(noises[1])
        own_reach, reach = (abs(normals @ noise).sum(axis=1, keepdims=True) for noise in noises)
        # A slanted normal is itself rounded, which shows where the certificate's noise is flat.
        blur = _ROUNDING * (abs(normals) @ abs(noises[0])).sum(axis=1, keepdims=True)
        spare = (1 + _CAST) * reach + blur - own_reach
        larger = [f"its {noise_name} is larger"] if (spare < 0).any() else []
        if self.is_same(name):
            return larger
        offsets = (normals @ (own - certified)).min(axis=0)
        if (offsets > spare + abs(normals) @ _rounding(certified)).any():
            return [f"its {name} differs{self._blame()}", *larger]
        return []

    def _normals(self, noise: Array) -> Array:
        """Both ways along the axes, and along normals of some faces of a slanted noise set."""
        size, normals = len(noise), [np.eye(len(noise))]
        if (np.count_nonzero(noise, axis=0) > 1).any():
            across = np.linalg.svd(noise)[0][:, np.linalg.matrix_rank(noise) :]
            edges = np.hstack([noise, across])
            for _ in range(_NORMALS):
                face = edges[:, self._rng.permutation(edges.shape[1])[: size - 1]]
                normals.append(np.linalg.svd(face)[0][:, -1:].T)
            normals.append(across.T)
        return np.vstack([*normals, -np.vstack(normals)])

    def _blame(self) -> str:
        names = " and ".join(self._unshared)
        return f" (it has {names} that the certificate's lacks)" if names else ""

    def tighter_limits(self) -> Iterator[str]:
        own, certified, n = self._own, self._certified, self._own.n_states
        inputs = self._box[:, n : self._ends[1]]
        allowed = np.hstack([certified.state_bounds, inputs])
        limits = np.hstack([own.state_bounds, own.input_bounds])
        is_crossed = _sticks_out(allowed, limits)
        rows = np.flatnonzero(is_crossed).tolist()
        if own.constraints is not None and not self.is_same("constraints"):
            rows += range(limits.size, limits.size + own.constraints.numel_out(0))
        # The certificate's constraints may keep a bound that its box does not, and the reverse.
        certain = [] if certified.constraints else np.flatnonzero(is_crossed).tolist()
        doubtful = [row for row in rows if row not in certain]
        broken = np.array(certain + self._broken(doubtful, limits), int)
        entries = np.unique(broken[broken < limits.size] % limits.shape[1])
        if states := [own.state_names[k] for k in entries if k < n]:
            yield f"its state_bounds are narrower for {', '.join(states)}"
        if (entries >= n).any():
            yield "its input_bounds are narrower"
        if (broken >= limits.size).any():
            yield f"its constraints forbid more{self._blame()}"

    def _broken(self, rows: list[int], limits: Array) -> list[int]:
        """Those of the env's limits that a point breaks while it keeps all of the certificate's.

        The rows are the upper bounds, the lower ones, and the constraints. Each point climbs one
        of them by random steps, which shrink from round to round.
        """
        if not rows:
            return []
        box, size = self._search_box(), limits.shape[1]
        targets = np.resize(rows, max(_POINTS, 8 * len(rows)))
        points, best = self._sample(box, len(targets)), np.full(len(targets), -np.inf)
        trial, scale = points, None
        for length in np.geomspace(0.5, 1e-5, _ROUNDS):
            beyond = [trial[:size] - limits[1, :, None], limits[0, :, None] - trial[:size]]
            excesses = np.vstack([*beyond, self._values(self._own, "constraints", trial)[0]])
            excess = excesses[targets, np.arange(len(targets))]
            scale = np.nanmedian(abs(excesses), axis=1)[targets] if scale is None else scale
            is_allowed = (self._values(self._certified, "constraints", trial) <= 0).all(axis=(0, 1))
            is_better = is_allowed & (excess > best)
            points, best = np.where(is_better, trial, points), np.where(is_better, excess, best)
            steps = length * np.ptp(box, axis=0)[:, None] * self._rng.normal(size=points.shape)
            trial = (points + steps).clip(box[0, :, None], box[1, :, None])
            trial = np.where(best > -np.inf, trial, self._sample(box, len(targets)))
        return np.unique(targets[best > _CAST * np.asarray(scale)]).tolist()

    def _search_box(self) -> Array:
        """Where the certificate has no bound, it reaches well past the env's."""
        box, n, own = self._box.copy(), self._own.n_states, np.array(self._own.state_bounds)
        ends = np.vstack([box[:, :n], np.where(np.isfinite(own), own, box[:, :n])])
        far = ends.min(axis=0) - np.ptp(ends, axis=0), ends.max(axis=0) + np.ptp(ends, axis=0)
        box[:, :n] = np.where(
            np.isfinite(self._certified.state_bounds), self._certified.state_bounds, far
        )
        return box


def _rounding(values: Array) -> Array:
    """For each row of a function's values, as a column."""
    sizes = np.where(np.isfinite(values), abs(values), 0.0)
    return _ROUNDING * sizes.max(axis=(0, 2))[:, None]
