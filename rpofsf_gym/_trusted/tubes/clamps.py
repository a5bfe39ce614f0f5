"""Where a clamp holds a state at zero whatever the disturbances, as brakes hold a car.

`max(a, 0)` is zero if `a < 0` for every value of the other states in a box, which the ending must
then keep to. That holds strictly, and with rounding, so it is also zero nearby.
"""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..._model.structure import Held, clamps_at_zero, held_input
from ..._native import machine_code
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..intervals.tape import Enclosure, Tape, propagate
from ..limits import VAST
from ..model import Model


def held_at_zero(model: Model, inputs: Array, box: Array, is_zeroed: NDArray[np.bool_]) -> Held:
    """The dynamics with these inputs, with some states at zero and the others in the box."""
    graph = model.dynamics.graph
    clamps = clamps_at_zero(graph)
    if not clamps:
        return held_input(graph, inputs, is_zeroed)
    states = np.where(model.is_assumed, np.array(model.domain)[:, : model.n], box.clip(-VAST, VAST))
    nodes = Enclosure(_tape_of(model))
    nodes.low[: graph.n_inputs], nodes.high[: graph.n_inputs] = np.hstack(
        [states * ~is_zeroed, [inputs, inputs]]
    )
    machine_code(propagate)(nodes)
    low, high = np.array([nodes.low, nodes.high])[:, np.argsort(nodes.tape.order)]

    def is_clamped(index: int) -> bool:
        operation, arguments, _ = graph.nodes[index]
        is_beyond = high < 0 if operation == ca.OP_FMAX else low > 0
        return bool(low[index] == high[index] == 0 and is_beyond[list(arguments)].any())

    return held_input(graph, inputs, is_zeroed, set(filter(is_clamped, clamps)))


@built_once
def _tape_of(model: Model) -> Tape:
    return Tape(model.dynamics.graph, fuse=False)
