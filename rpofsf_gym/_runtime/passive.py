"""A filter that only estimates, for unfiltered baselines."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .filter import SafetyFilter


class PassiveFilter(SafetyFilter):
    """Passes every action and certifies none."""

    def reset(self, y: ArrayLike, *, initial_state: Any = None) -> None:
        self._start_estimator(y, initial_state)

    def _decide(self, u: ArrayLike) -> tuple[NDArray[Any], bool, bool, float, int, str]:
        request = self._read_action(u)
        target, nearest = request.target, request.nearest
        largest = float(np.finfo(nearest.dtype).max)
        action = np.array([min(max(value, -largest), largest) for value in target], nearest.dtype)
        self._applied = nearest.tolist()
        if self._actions.distance(action.tolist(), nearest.tolist()) > 1e-6:
            self._estimator.leave_domain()
        return action, False, False, 0.0, 0, "unchecked"

    def observe(self, y: ArrayLike) -> None:
        self._estimator.update(self._applied, self._read_measurement(y), known_safe=False)
