"""The interface that every kind of ending gives to the checker and the backup."""

import abc

from ..._native import MachineCode, Record
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..plan import Plan


class Ending(Record, Shared, abc.ABC):
    """A family of nominal courses, each of which can be followed for ever.

    Attributes:
        holds: `(ending, curved: Enclosure, plan) -> bool`. Whether the course from the plan's last
            state keeps every limit with the margins `plan.lasting`; and whether it, and the plan
            from its handover on, keep that tube inside the region `plan.region`.
        regions: The number of regions. A tube proves lasting margins for each.
        headroom: How many domains a course may move from its goal before it must be renewed.
    """

    holds: MachineCode
    regions: int
    headroom: float

    @abc.abstractmethod
    def next_point(self, plan: Plan, point: Array, later: int) -> tuple[Array, bool]:
        """The point after `point`, `later` steps past the plan; and if it is in the headroom."""
