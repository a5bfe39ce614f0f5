"""The step from which the terminal region's enclosure may take over from a plan-local tube."""

import casadi as ca
import numpy as np

from ..._support.kernel import Kernel, built_once, dense_function, sparse
from ..._support.validation import Array
from .tube import Tube


class Handover:
    """Tests margins that hold for all later time against the plan in a buffer.

    Attributes:
        radius: Of the terminal set, under the margins tested last; negative if they overflowed.
    """

    def __init__(self, tube: Tube, horizon: int, plan: Array) -> None:
        self._margins, self._results = np.zeros(len(tube.model.limits.rows)), np.zeros(2)
        self._test = Kernel(_test_function(tube, horizon), [plan, self._margins], [self._results])

    def earliest(self, margins: Array) -> int:
        """From this step on the plan's tube stays in the region, and it ends in the terminal set.

        If there is no such step, the result lies past the horizon.
        """
        self._margins[...] = margins
        self._test.run()
        return int(self._results.item(0))

    @property
    def radius(self) -> float:
        return self._results.item(1)


@built_once
def _test_function(tube: Tube, horizon: int) -> ca.Function:
    """`(points, margins) -> (earliest step, terminal radius)`. Any NaN fails a comparison."""
    limits, terminal, n = tube.model.limits, tube.terminal, tube.model.n
    points = ca.MX.sym("points", len(limits.half_width), horizon + 1)
    margins = ca.MX.sym("margins", len(limits.rows))
    low, high = (
        np.append(inner, outer[len(inner) :])
        for inner, outer in zip(terminal.design.region, (limits.low, limits.high), strict=True)
    )
    values = sparse(limits.rows) @ points[:, :-1]
    above = values >= ca.repmat(low + margins, 1, horizon)
    below = values <= ca.repmat(high - margins, 1, horizon)
    inside = ca.sum1(above * below) == len(limits.rows)
    radius = ca.if_else(ca.sum1(margins) < np.inf, terminal.radius(margins), -1)
    distance = ca.norm_2(ca.DM(terminal.metric) @ (points[:n, -1] - terminal.state))
    ends_well = (distance <= radius) * (terminal.least_radius <= radius)
    misses = 1 - ca.horzcat(inside, ends_well)
    earliest = ca.mmax(misses * ca.DM(np.arange(1.0, horizon + 2)).T)
    return dense_function("handover", [points, margins], [ca.vertcat(earliest, radius)])
