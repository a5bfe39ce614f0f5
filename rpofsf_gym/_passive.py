"""A filter that only estimates, for unfiltered baselines."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._filter import Decision, SafetyFilter


class PassiveFilter(SafetyFilter):
    """Passes every action and certifies none."""

    def reset(self, y: ArrayLike, *, initial_state: Any = None) -> None:
        self._start_estimator(y, initial_state)

    def certify(self, u: ArrayLike) -> Decision:
        target, nearest = self._read_action(u)
        largest = float(np.finfo(nearest.dtype).max)
        action = np.array([min(max(value, -largest), largest) for value in target], nearest.dtype)
        self._applied[...] = nearest
        if self._actions.distance(action.tolist(), nearest.tolist()) > 1e-6:
            self._estimator.leave_domain()
        return Decision(action, False, False, 0.0, 0, "unchecked")

    def observe(self, y: ArrayLike) -> None:
        self._estimator.update(self._applied, self._read_measurement(y), known_safe=False)
