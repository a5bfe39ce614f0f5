"""Finding the state again, once the estimator's set can no longer be trusted.

A second estimator starts from a box that holds every state within the limits, with room to spare.
It forgets all that came before, also the reading that was at odds, which may have been an outlier.
It starts anew if it is contradicted itself. Meanwhile the first goes on as a guess to steer by.
"""

import numpy as np

from .._model.scales import scales_of
from .._model.system import NO_LIMIT
from .._support.validation import Array, Box
from .._trusted.estimation.base import Estimator
from .._trusted.estimation.set_membership import SetEstimator

# The prior is this many times as wide as the limits, since a shock may have thrown an unseen state
# past them. Where the model bends too much to narrow that down, the next one is tried.
_WIDTHS = 3.0, 1.01
# A state without limits may be this many of its usual sizes from the last guess, at each width.
_UNLIMITED = 10.0
# A set is given up that has not narrowed by this factor in so many readings, while the model's
# bends add more than this share of it in a step.
_NARROWER, _PATIENCE, _BENT = 0.9, 25, 0.01


class Recovery:
    def __init__(self, estimator: Estimator) -> None:
        self._lost, self._fresh = estimator, SetEstimator(estimator.model)
        self._fresh.may_leave = True
        self.forget()

    def forget(self) -> None:
        self._is_running = self._has_handed_over = False
        self._failures, self._step = 0, -2

    def follow(self, declared: Box) -> None:
        """Take in the estimator's last step, and reset it once the state is found in its limits.

        `declared` has the ranges of the assumed states in this episode.
        """
        lost, fresh, step = self._lost, self._fresh, self._lost.estimate.time
        fresh.action[:], fresh.measurement[:] = lost.action, lost.measurement
        if step != self._step + 1 or (self._has_handed_over and lost.contradicted):
            self.forget()
        elif self._is_running:
            self._advance()
        elif lost.fault is not None:
            fresh.reset(self._prior(declared))
            self._is_running, self._waited, self._narrowest = fresh.fault is None, 0, np.inf
            self._failures += not (self._is_running or fresh.contradicted)
        self._step = step if lost.fault or self._is_running else -2

    def _advance(self) -> None:
        lost, fresh, limits = self._lost, self._fresh, self._lost.model.limits
        fresh.update(known_safe=False)
        if fresh.fault is not None or self._is_stuck():
            self._is_running = self._has_handed_over = False
            self._failures += not fresh.contradicted
            # Its set may have come from the one that has now failed.
            lost.leave_domain()
            return
        low, high, n = fresh.states.low.copy(), fresh.states.high.copy(), lost.model.n
        is_inside = (limits.low[:n] <= low).all() and (high <= limits.high[:n]).all()
        if lost.fault is not None and is_inside and fresh.estimate.is_measured:
            lost.reset((low, high))
            self._has_handed_over = True

    def _is_stuck(self) -> bool:
        fresh, radius = self._fresh, self._fresh.estimate.radius
        width = float((radius / fresh.model.limits.half_width[: len(radius)]).sum())
        self._waited += fresh.estimate.is_measured
        if width < _NARROWER * self._narrowest or self._lost.fault is None:
            self._waited, self._narrowest = 0, width
        is_bent = (fresh.dynamics.remainder > _BENT * radius + fresh.process_box).any()
        return bool(is_bent and self._waited >= _PATIENCE)

    def _prior(self, declared: Box) -> Box:
        model, width = self._lost.model, _WIDTHS[self._failures % len(_WIDTHS)]
        system, guess = model.system, np.nan_to_num(self._lost.estimate.centre)
        bounds, size = np.array(system.state_bounds), scales_of(system).size
        sides: Array = np.array([[-1.0], [1.0]])
        near = guess.clip(*bounds) + sides * _UNLIMITED * width * size
        prior = np.where(abs(bounds) < NO_LIMIT, bounds + sides * (width - 1) * size, near)
        prior[:, model.is_angle == 1] = sides * np.pi
        prior = np.where(model.is_assumed, declared, prior)
        prior[:, system.stands_for("u")] = self._lost.action[system.remembered]
        return prior[0], prior[1]
