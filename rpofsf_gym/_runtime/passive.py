"""A filter that only estimates, for unfiltered baselines."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .foresight import read_forecast
from .loop import FilterLoop


class PassiveLoop(FilterLoop):
    """Passes every action and certifies none."""

    enforces = False

    def reset(
        self, y: Any, initial_state: Any = None, context: Any = None, forecast: Any = None
    ) -> None:
        self.start_estimator(y, initial_state, context, forecast)

    def receive(self, forecast: Any) -> None:
        self.checker.forecast.replace(read_forecast(self.checker, forecast, self.time + 1), -1)

    def decide_slowly(self, caller: str) -> NDArray[Any]:
        self.require_action(caller)
        (low, high), largest = self.input_bounds, float(np.finfo(self.dtype.name).max)
        passed = self.request.clip(-largest, largest)
        self.applied[:] = passed.clip(low, high).astype(self.dtype)
        if (abs(passed - self.applied) > 1e-6 * (high - low)).any():
            self.estimator.leave_domain()
        return self.action_for(passed)

    def observe_slowly(self) -> bool:
        (self.rereader or self.estimator).update(known_safe=False)
        self.estimator.estimate.time += 1
        self.checker.forecast.now += 1
        return False
