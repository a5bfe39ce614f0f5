"""The margins of one plan under a plan-local tube."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from .._kernel import Kernel, built_once, dense_function, sparse
from .._validation import Array
from .model import SLACK
from .tube import margin_size

if TYPE_CHECKING:
    from .local import LocalTube

# When the zonotope holds this many steps' generators, the smaller half gives way to a box.
_STEPS_KEPT = 16
# A handover is first tried where the plan leaves room for this many steady margins, and after a
# failure no sooner than this many steps later.
_HOPEFUL, _PATIENCE = 1.25, 4


class _Views(NamedTuple):
    """The parts of the buffers that one step works on, since slicing costs as much as the work."""

    generators: Array
    magnitudes: Array
    ones: Array
    bound: Array
    around: Array
    kept: Array
    carried: Array
    added: Array


class PlanMargins:
    """Propagates a zonotope along the plan. Each generator is a row of watched quantities.

    Once the rest of the plan and its tube stay in the terminal region, that region's enclosure
    takes over, and one bound covers all later steps.

    Attributes:
        proved: The margins.
        handover: The step at which the terminal region's enclosure took over.
    """

    def __init__(self, tube: "LocalTube", horizon: int, estimate: Array, plan: Array) -> None:
        self._tube, self._horizon, self._estimate, self._plan = tube, horizon, estimate, plan
        model, watch = tube.model, tube.errors.watch
        step, matrices, self._varying = tube.step_function()
        self._matrices, self._entries = matrices.copy(), np.zeros(len(self._varying))
        self._around, self._bound = np.zeros(step.nnz_in(0)), np.zeros(len(watch))
        self._step = Kernel(step, [self._around, self._bound], [self._entries])
        self._arounds = np.zeros((horizon, len(self._around)))
        self._bounds = np.zeros((horizon + 1, len(watch)))
        self._rooms = np.zeros((horizon + 1, len(model.limits.rows)))
        self._find_rooms = Kernel(_rooms_function(tube, horizon), [plan], [self._rooms])
        self._most = _STEPS_KEPT * (len(matrices) - len(watch))
        self._per_room = 1 / np.append(model.limits.scale, model.limits.half_width[: model.n])
        self._from_box = (watch[:, : model.n] + watch[:, model.n :]).T.copy()
        self.proved, self.handover = np.zeros(margin_size(model, horizon)), horizon

    def __getstate__(self) -> dict[str, Any]:
        # A copy of a view would no longer share its memory.
        return {name: value for name, value in vars(self).items() if name != "_views"}

    @functools.cached_property
    def _views(self) -> list[_Views]:
        added, width = len(self._matrices) - len(self._bound), len(self._bound)
        current, following, magnitudes = np.empty((3, self._most + added, width))
        ones, count, views = np.ones(len(current)), self._tube.model.n, []
        for bound, around in zip(self._bounds, [*self._arounds, self._around], strict=True):
            kept = self._most // 2 if count > self._most else count
            present = current[:count], magnitudes[:count], ones[:count], bound, around
            views.append(
                _Views(*present, current[:kept], following[:kept], following[kept:][:added])
            )
            current, following, count = following, current, kept + added
        return views

    def prove(self, hand_over_early: bool = True) -> None:
        tube, plan, horizon = self._tube, self._plan, self._horizon
        n, size, terminal = tube.model.n, plan.shape[1], tube.terminal
        arounds, views = self._arounds, self._views
        arounds[:, :size], arounds[:, size : 2 * size] = plan[:-1], plan[1:]
        arounds[:, 2 * size :] = tube.curvatures(plan[:-1])
        np.multiply(self._estimate[n : 2 * n, None], self._from_box, views[0].generators)
        self._find_rooms.run()
        rooms = np.minimum.accumulate(self._rooms[::-1])[::-1]

        def first_with_room(margins: Array, earliest: int) -> int:
            return min(max(horizon + 1 - int((rooms >= margins).all(1).sum()), earliest), horizon)

        start = 0
        end = first_with_room(_HOPEFUL * tube.steady_margins, 1) if hand_over_early else horizon
        with np.errstate(all="ignore"):
            while True:
                self._propagate(views[start:end])
                generators = views[end].generators
                lasting = tube.lasting_margins(generators[:, tube.error_rows])
                if end == horizon or (lasting <= rooms[end]).all():
                    break
                start, end = end, first_with_room(lasting, end + _PATIENCE)
            stages = self.proved[:-1].reshape(horizon + 1, -1)
            views[end].ones.dot(abs(generators), views[end].bound)
            stages[: end + 1] = self._bounds[: end + 1, :-n]
            stages[1 : end + 1] *= SLACK
            stages[1 : end + 1] += tube.model.cast_margins
            stages[end + 1 :] = lasting
            self.proved[-1] = np.minimum(1.0, ((terminal.room - lasting) / terminal.reach).min())
        self.handover = end

    def _propagate(self, steps: list[_Views]) -> None:
        bound, around, entries, varying = self._bound, self._around, self._entries, self._varying
        transition, new = self._matrices[: len(bound)], self._matrices[len(bound) :]
        run, flat = self._step.run, self._matrices.ravel()
        for generators, magnitudes, ones, record, nearby, kept, carried, added in steps:
            record[...] = ones.dot(np.abs(generators, magnitudes), bound)
            if len(kept) < len(generators):
                self._reduce(generators, magnitudes)
            around[...] = nearby
            run()
            flat[varying] = entries
            kept.dot(transition, carried)
            added[...] = new

    def _reduce(self, generators: Array, magnitudes: Array) -> None:
        """Replace the smallest generators by a box around their sum, in place."""
        rows, watch = self._tube.error_rows, self._tube.errors.watch
        kept = self._most // 2 - len(rows)
        order = magnitudes.dot(self._per_room).argpartition(-kept)
        box = np.ones(len(order) - kept).dot(magnitudes.take(order[:-kept], 0))[rows]
        generators[:kept] = generators.take(order[-kept:], 0)
        generators[kept : kept + len(rows)] = box[:, None] * watch.T


@built_once
def _rooms_function(tube: "LocalTube", horizon: int) -> ca.Function:
    """`points ->` the largest margins with which each step stays in the terminal region.

    For the last step they are those that leave a terminal set large enough to hold it.
    """
    limits, terminal, n = tube.model.limits, tube.terminal, tube.model.n
    points = ca.MX.sym("points", len(limits.half_width), horizon + 1)
    low, high = (
        ca.repmat(np.append(inner, outer[len(inner) :]), 1, horizon)
        for inner, outer in zip(terminal.design.region, (limits.low, limits.high), strict=True)
    )
    values = sparse(limits.rows) @ points[:, :-1]
    distance = ca.norm_2(ca.DM(terminal.metric) @ (points[:n, -1] - terminal.state))
    last = terminal.room - ca.fmax(distance, terminal.least_radius) * ca.DM(terminal.reach)
    return dense_function(
        "rooms", [points], [ca.horzcat(ca.fmin(high - values, values - low), last)]
    )
