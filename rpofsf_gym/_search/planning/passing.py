"""Getting past, or out of, a place that a signal may claim later.

Braking would end inside it, and there its constraint is often flat, so that no slope leads out.
"""

import math

from ..._native import Vector, native
from .rollouts import Proposer, felt, start_with, try_law

# An action is kept up for each of these parts of the horizon.
_PARTS = 6


@native
def try_passing(proposer: Proposer) -> bool:
    """Keep the proposal's action up for a while before braking."""
    has_plan = False
    for part in range(1, _PARTS):
        has_plan = has_plan or _try_holding(proposer, part)
    return has_plan


@native
def try_escaping(proposer: Proposer, braking: Vector, action: Vector) -> bool:
    """The same with one input at either end, the shortest way first. `action` is room to work."""
    for part in range(1, _PARTS):
        for way in range(2 * len(action)):
            for j in range(len(action)):
                end = math.inf if way % 2 == 1 else -math.inf
                action[j] = felt(proposer, end if j == way // 2 else braking[j], j)
            start_with(proposer, action)
            if _try_holding(proposer, part):
                return True
    return False


@native
def _try_holding(proposer: Proposer, part: int) -> bool:
    proposer.held = (len(proposer.reference) - 1) * part // _PARTS
    has_plan = proposer.held > 1 and try_law(proposer, False, -1)
    proposer.held = 0
    return has_plan
