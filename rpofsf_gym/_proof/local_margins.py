"""The margins of one plan under a plan-local tube."""

from typing import TYPE_CHECKING

import numpy as np

from .._kernel import Kernel
from .._validation import Array
from .model import SLACK
from .tube import margin_size

if TYPE_CHECKING:
    from .local import LocalTube

# When the zonotope holds this many steps' generators, the smaller half gives way to a box.
_STEPS_KEPT = 16


class PlanMargins:
    """Propagates a zonotope along the plan. Each generator is a row of watched quantities."""

    def __init__(self, tube: "LocalTube", horizon: int, estimate: Array, plan: Array) -> None:
        self._tube, self._horizon, self._estimate, self._plan = tube, horizon, estimate, plan
        step, watch, model = tube.step_function(), tube.errors.watch, tube.model
        self._pair, self._bound = np.zeros((2, plan.shape[1])), np.zeros(len(watch))
        self._transition, self._added = (np.zeros(step.size_out(k)[::-1]) for k in (0, 1))
        self._curvature = np.zeros(step.nnz_in(1))
        self._step = Kernel(
            step, [self._pair, self._curvature, self._bound], [self._transition, self._added]
        )
        self._most = _STEPS_KEPT * len(self._added)
        self._per_room = 1 / np.concatenate(
            [model.limits.scale, model.limits.half_width[: model.n]]
        )
        self.proved = np.zeros(margin_size(model, horizon))

    def prove(self) -> None:
        tube, n = self._tube, self._tube.model.n
        watch, bound, added = tube.errors.watch, self._bound, self._added
        stages = self.proved[:-1].reshape(self._horizon + 1, -1)
        current, following, magnitudes = np.empty((3, self._most + len(added), len(watch)))
        ones, count, curvatures = np.ones(len(current)), n, tube.curvatures(self._plan)
        current[:n] = self._estimate[n : 2 * n, None] * (watch[:, :n] + watch[:, n:]).T
        with np.errstate(all="ignore"):
            for step in range(self._horizon + 1):
                np.dot(ones[:count], np.abs(current[:count], out=magnitudes[:count]), out=bound)
                stages[step] = bound[:-n]
                if count > self._most or (step == self._horizon and count > self._most // 2):
                    count = self._reduce(current[:count], magnitudes[:count])
                if step == self._horizon:
                    break
                self._pair[...] = self._plan[step : step + 2]
                self._curvature[...] = curvatures[step]
                self._step.run()
                np.dot(current[:count], self._transition, out=following[:count])
                following[count : count + len(added)] = added
                current, following, count = following, current, count + len(added)
            stages[1:] *= SLACK
            stages[1:] += tube.model.cast_margins
            self.proved[-1] = self._terminal_radius(current[:count, tube.error_rows])

    def _reduce(self, generators: Array, magnitudes: Array) -> int:
        """Replace the smallest generators by a box around their sum, in place."""
        rows, watch = self._tube.error_rows, self._tube.errors.watch
        kept = self._most // 2 - len(rows)
        order = np.argpartition(magnitudes.dot(self._per_room), -kept)
        box = magnitudes[order[:-kept]].sum(axis=0)[rows]
        generators[:kept] = generators[order[-kept:]]
        generators[kept : kept + len(rows)] = box[:, None] * watch.T
        return kept + len(rows)

    def _terminal_radius(self, generators: Array) -> float:
        tube, terminal = self._tube, self._tube.terminal
        responses, noise, transition, peak = tube.ending()
        # A stack of small products keeps BLAS from starting threads, which would only slow it.
        carried = responses @ np.ascontiguousarray(generators.T)
        soon = np.abs(carried, out=carried) @ np.ones(len(generators))
        later = peak.dot(abs(generators.dot(transition)).sum(axis=0)) + tube.bound.noise_total
        lasting = tube.bound.amplifier.dot(np.maximum((soon + noise).max(axis=0), later))
        margins = lasting[: -tube.model.n] + tube.model.cast_margins
        return float(np.minimum(1.0, ((terminal.room - margins) / terminal.reach).min()))
