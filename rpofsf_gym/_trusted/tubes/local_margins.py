"""The margins of one plan under a plan-local tube."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._support.kernel import Kernel
from ..._support.validation import Array
from ..model import SLACK
from .handover import Handover
from .tube import margin_size

if TYPE_CHECKING:
    from .local import LocalTube

# When the zonotope holds this many steps' generators, the smaller half gives way to a box.
_STEPS_KEPT = 16
# A handover is first tried where the plan leaves room for this many steady margins, and after a
# failure no sooner than this many steps later.
_HOPEFUL, _PATIENCE = 1.15, 4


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
        step, narrow_step, matrices, self._varying = tube.step_matrix()
        self._matrices, self._entries = matrices.copy(), np.zeros(len(self._varying))
        self._around, self._bound = np.zeros(step.nnz_in(0)), np.zeros(len(watch))
        self._fits, inputs = np.zeros(1), [self._around, self._bound]
        self._step = Kernel(step, inputs, [self._entries])
        self._narrow_step = Kernel(narrow_step, inputs, [self._entries, self._fits])
        self._arounds = np.zeros((horizon, len(self._around)))
        self._bounds = np.zeros((horizon + 1, len(watch)))
        self._cells = np.zeros(horizon + 1)
        self._find_cells = Kernel(tube.cell_function(horizon + 1), [plan], [self._cells])
        self._handover, self._hoped = Handover(tube, horizon, plan), _HOPEFUL * tube.steady_margins
        self._most = _STEPS_KEPT * (len(matrices) - len(watch))
        self._per_room = 1 / np.append(model.limits.scale, model.limits.half_width[: model.n])
        self._axes = watch.T.copy()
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
        tube, plan, horizon, handover = self._tube, self._plan, self._horizon, self._handover
        n, size, arounds, views = tube.model.n, plan.shape[1], self._arounds, self._views
        self._find_cells.run()
        arounds[:, :size], arounds[:, size : 2 * size] = plan[:-1], plan[1:]
        arounds[:, 2 * size :] = tube.nearby.table.take(self._cells.astype(int)[:-1], 0)
        np.multiply(self._estimate[n : 2 * n, None], self._from_box, views[0].generators)
        start, end = 0, max(handover.earliest(self._hoped), 1) if hand_over_early else horizon
        with np.errstate(all="ignore"):
            while True:
                end = min(end, horizon)
                self._propagate(views[start:end])
                generators, magnitudes, ones, bound = views[end][:4]
                ones.dot(np.abs(generators, magnitudes), bound)
                lasting = tube.lasting_margins(generators, bound)
                earliest = handover.earliest(lasting)
                if earliest <= end or end == horizon:
                    break
                start, end = end, max(earliest, end + _PATIENCE)
            stages = self.proved[:-1].reshape(horizon + 1, -1)
            stages[...] = SLACK * self._bounds[:, :-n] + tube.model.cast_margins
        stages[0], stages[end + 1 :] = self._bounds[0, :-n], lasting
        self.proved[-1], self.handover = handover.radius, end

    def _propagate(self, steps: list[_Views]) -> None:
        bound, around, entries, varying = self._bound, self._around, self._entries, self._varying
        transition, new = self._matrices[: len(bound)], self._matrices[len(bound) :]
        run_narrow, fits, flat = self._narrow_step.run, self._fits.item, self._matrices.ravel()
        for generators, magnitudes, ones, record, nearby, kept, carried, added in steps:
            record[...] = ones.dot(np.abs(generators, magnitudes), bound)
            if len(kept) < len(generators):
                self._reduce(generators, magnitudes, ones)
            around[...] = nearby
            run_narrow()
            if fits() != 1.0:
                self._step.run()
            flat[varying] = entries
            kept.dot(transition, carried)
            added[...] = new

    def _reduce(self, generators: Array, magnitudes: Array, ones: Array) -> None:
        """Replace the smallest generators by a box around their sum, in place."""
        rows = self._tube.error_rows
        kept = self._most // 2 - len(rows)
        largest = magnitudes.dot(self._per_room).argpartition(-kept)[-kept:]
        boxed = ones.copy()
        boxed[largest] = 0.0
        generators[:kept] = generators.take(largest, 0)
        generators[kept : kept + len(rows)] = boxed.dot(magnitudes)[rows, None] * self._axes
