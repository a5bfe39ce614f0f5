"""Narrower margins for the states on which a signal may close in.

Gains are tuned by the share of the room that each margin takes. The bounds say nothing of the room
beside a limit that moves: on an endless road, a margin of 30 m would count as nothing.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._model.graph import Graph
from ..._model.structure import dependence
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..planning.misses import largest
from .anchor import Anchor, usual_radius

Tuned = TypeVar("Tuned")
# The rooms that are tried for such a state, as multiples of what the noise makes unavoidable.
_MULTIPLES = 25.0, 100.0, 400.0, np.inf
# The share of any limit's room that this may cost; or else so many times as much as before.
_AFFORDABLE, _DEARER = 0.4, 1.2
# A plan's ending needs this many times the steady margins.
_WITH_A_MISS = 1.5


def tuned_for_signals(
    anchor: Anchor, tune: Callable[[Anchor], Tuned], margins_of: Callable[[Tuned], Array]
) -> Tuned:
    """The tuning with the narrowest aims that the other limits can afford."""
    best, limits, n = tune(anchor), anchor.model.limits, anchor.model.n
    if not (limits.reads_signals.any() and np.isfinite(margins_of(best)).all()):
        return best
    size, refuge = anchor.point.size, _Refuge(anchor)
    allowed = np.maximum(_AFFORDABLE * anchor.room, _DEARER * margins_of(best))
    unavoidable = usual_radius(anchor.model) + anchor.model.process_box
    is_read = _read_with_signals(anchor)[:n] & (anchor.model.is_assumed == 0)
    for multiple in _MULTIPLES:
        aims = np.full(len(allowed), np.inf)
        aims[:n] = np.where(is_read, multiple * unavoidable, np.inf)
        aims[:size] = np.minimum(aims[:size], refuge.room)
        if (aims >= anchor.room).all():
            break
        try:
            margins = margins_of(tuned := tune(dataclasses.replace(anchor, aims=aims)))
        except (CertificateError, np.linalg.LinAlgError):
            continue
        is_needed = not refuge.holds(_WITH_A_MISS * margins_of(best)[:size])
        if refuge.holds(_WITH_A_MISS * margins[:size]) and (margins <= allowed).all():
            return tuned
        if is_needed and refuge.holds(margins[:size]) and (margins < 0.8 * anchor.room).all():
            best = tuned
    return best


def room_to_stand(anchor: Anchor) -> Array:
    """How far each entry of `(x, u)` may be from the anchor's, if the signals may be anywhere."""
    if not anchor.model.limits.reads_signals.any():
        return np.full(anchor.point.size, np.inf)
    return _Refuge(anchor).room


def _read_with_signals(anchor: Anchor) -> Array:
    """Which entries of `(x, u)` the rows with signals read."""
    limits = anchor.model.limits
    reads = dependence(Graph(limits.curved_function))[0]
    return np.asarray(reads[limits.reads_signals == 1, : anchor.point.size].any(axis=0))


class _Refuge:
    """The rows that hold at the anchor wherever the signals are, as "far away or else slow" does.

    Attributes:
        room: How far each entry of `(x, u)` can move from there by itself before one fails.
    """

    def __init__(self, anchor: Anchor) -> None:
        self._anchor, limits = anchor, anchor.model.limits
        self._rows = (limits.reads_signals == 1) & (self._excess(0 * anchor.point) < 0)
        self.room = np.full(anchor.point.size, np.inf)
        for i, reach in enumerate(np.diag(limits.half_width)):
            if not self.holds(reach):
                self.room[i] = reach[i] * largest(functools.partial(self._holds_for, reach), 1.0)

    def _holds_for(self, reach: Array, share: float) -> bool:
        return self.holds(share * reach)

    def holds(self, reach: Array) -> bool:
        return bool((self._excess(reach)[self._rows] <= 0).all())

    def _excess(self, reach: Array) -> Array:
        limits, point = self._anchor.model.limits, self._anchor.point
        anywhere = np.array(limits.outer)[:, limits.signal_places]
        context = np.mean(limits.outer, axis=0)[: limits.signal_places.start]
        return limits.curved_excess(point - reach, point + reach, context, anywhere)
