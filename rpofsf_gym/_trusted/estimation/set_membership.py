"""Set-membership estimation: predict a set, then cut it with the newest measurement."""

import numpy as np

from ..._support.kernel import Kernel
from ..._support.validation import Array, Box
from ..model import Model
from .base import Estimator
from .set_update import set_functions

_KNOWN_SAFE, _TRUSTED, _INFLATION = range(3)


class SetEstimator(Estimator):
    """After a fault it goes on as a plain Kalman-like filter, which proves nothing."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        start, step = set_functions(model)
        self._prior = np.zeros((2, model.n))
        self._set, self._next_set = np.zeros(step.nnz_in(0)), np.zeros(step.nnz_in(0))
        self._mode, self._report = np.zeros(3), np.zeros(step.nnz_out(2))
        _, action, measurement = self.transition
        outputs = [self._next_set, self.estimate, self._report]
        self._start = Kernel(start, [self._prior, measurement, self._mode], outputs)
        self._step = Kernel(step, [self._set, action, measurement, self._mode], outputs)

    def reset(self, prior: Box, measurement: Array) -> None:
        model, n = self.model, self.model.n
        self.fault, self.contradicted = None, False
        self._prior[:], self._mode[:] = prior, (0.0, 1.0, 1.0)
        self.transition.next_measurement[:] = measurement
        low, high = model.system.state_bounds
        if not model.output.is_affine and ((prior[0] < low).any() or (prior[1] > high).any()):
            self.leave_domain()
        # Each pass linearises the output over the narrower box that the last one left.
        for _ in range(2 if model.output.is_affine else 8):
            self._start.run()
            self._review(self._start)
            if self.contradicted:
                break
            self._prior[:] = self._next_set[: 2 * n].reshape(2, n)
        self._review_domain()
        self._set[:] = self._next_set

    def _advance(self, known_safe: bool) -> None:
        self._mode[_KNOWN_SAFE] = known_safe
        self._step.run()
        self.dropout = False
        if self._report.item(0) != 0.0:
            self._review(self._step)
            self._review_domain()
            if not np.isfinite(self._next_set).all():
                self._restart()
        self._set[...] = self._next_set

    def _review(self, kernel: Kernel) -> None:
        measurement = self.transition.next_measurement
        self.dropout = not np.isfinite(measurement).all()
        excess = self._report[2:]
        if (excess > 0).any():
            output = int(np.argmax(np.nan_to_num(excess) / self.model.measurement_box))
            self._contradict(output, float(excess[output]))
            # Assume more noise, so that the estimate follows the measurements and not the model.
            self._mode[:] = 0.0, 0.0, min(4 * self._mode[_INFLATION], 1e4)
            kernel.run()
        else:
            self._mode[_INFLATION] = max(1.0, 0.98 * self._mode[_INFLATION])

    def _review_domain(self) -> None:
        if self._report[1] != 1.0:
            self.leave_domain()
        if self.fault is not None:
            self._mode[_TRUSTED] = 0.0

    def _restart(self) -> None:
        """Forget a set that overflowed, far outside the bounds."""
        self.leave_domain()
        self._prior[:], self._mode[:] = self.model.system.state_bounds, (0.0, 0.0, 1.0)
        self._start.run()
