"""Handing a solver's answer to the checker."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.validation import Array
from ..._trusted.checker import AcceptedPlan, Checker
from .actions import ActionSet, Request
from .screens import Screens

# An answer this close to the request, in half-widths, is first tried as the request itself.
_SNAP = 4e-3


class Proposals:
    """Converts between plans and the checker's moves, and casts the action before the check."""

    def __init__(self, checker: Checker, actions: ActionSet) -> None:
        self.checker, self.actions, self.screens = checker, actions, Screens(checker)
        terminal = checker.tube.terminal
        self._to_moves = np.vstack([-terminal.gain.T, np.eye(len(terminal.action))])
        self._law_at_zero = terminal.law(0 * terminal.state)
        self._n = len(terminal.state)

    def write_moves(self, points: Array, moves: Array) -> None:
        """Fill `moves` so that they follow `points`, and the terminal law from their last row."""
        count = len(points) - 1
        if count < 1:
            moves.fill(0.0)
            moves[0] = self.checker.tube.terminal.law(self.checker.estimate[: self._n])
            return
        np.subtract(points[:count].dot(self._to_moves), self._law_at_zero, out=moves[:count])
        moves[count:] = 0.0
        moves[0] = points[0, self._n :]

    def is_near(self, action: list[float], request: Request | None) -> bool:
        return (
            request is not None and self.actions.distance(action, request.nearest.tolist()) < _SNAP
        )

    def try_action(self, action: NDArray[Any]) -> AcceptedPlan | None:
        """Check an action that the plant can receive, and then the checker's later moves."""
        self.checker.moves[0] = action
        if not self.screens.starts_well():
            return None
        return self.checker.check(self.screens.is_worth_proving)

    def submit(
        self, moves: Array, request: Request | None, screen: Callable[[], bool] | None = None
    ) -> tuple[AcceptedPlan, bool] | None:
        """Check `moves`. Also says whether the accepted plan starts with the request."""
        checker, action = self.checker, moves[0].tolist()
        checker.moves[...] = moves
        if request is not None and self.is_near(action, request):
            checker.moves[0] = request.nearest
            plan = checker.check(self.screens.is_worth_proving)
            if plan is not None:
                return plan, True
        checker.moves[0] = self.actions.nearest(action)
        plan = checker.check(screen or self.screens.is_worth_proving)
        return None if plan is None else (plan, False)
