"""The one recursion of the errors around a plan, under the backup law.

With `d` the state less the plan's, `b` the backup observer's estimate less the plan's, `A, B, C`
the plant's slopes, and `A', B', C'` the observer's:

    u  = K (b + S q)              command            the input less the plan's
    u += q - q+                   round_command      what a discrete action differs by
    d+ = A d + B u + noise        predict_state
    p  = A' b + B' u              predict_estimate
    y  = C d+ + noise             measure            the reading less the plan's
    b+ = p + L (y - C' p)         correct

Whatever the slopes miss of the model counts as noise. A plant with continuous actions has no `q`.
Otherwise `q` is the rounding error that is still owed, and `S q` counts it as repaid already.

Each line is a linear map. So it carries a zonotope along a plan in `local`, unit vectors into
matrices in `responses`, and one trajectory in `backup`.
"""

from ..._native import Matrix, Record, Vector, WideMatrix, native
from ..._native.lanes import blocks, lanes, wide
from ..model import Model
from .zonotope import add_product, clear, set_product


class Errors(Record):
    """`d`, `b`, `q`, `u` and `y`, as the same `count` columns of a zonotope."""

    state: WideMatrix
    estimate: WideMatrix
    carried: WideMatrix
    input: WideMatrix
    innovation: WideMatrix
    repaid: WideMatrix
    count: int
    transient = "state", "estimate", "carried", "input", "innovation", "repaid"

    def __init__(self, model: Model, columns: int) -> None:
        rows = model.n, model.n, len(model.carried), model.m, model.p, model.n
        for name, size in zip(Errors.transient, rows, strict=True):
            setattr(self, name, wide(size, columns))
        self.count = columns


@native
def command(errors: Errors, feedback: Matrix, slopes: Matrix) -> None:
    """`S` is the part `B'` of `slopes`."""
    set_product(errors.input, feedback, errors.estimate, errors.count)
    if len(errors.carried) > 0:
        clear(errors.repaid, 0, errors.count)
        add_product(errors.repaid, 1.0, slopes, len(errors.state), errors.carried, errors.count)
        add_product(errors.input, 1.0, feedback, 0, errors.repaid, errors.count)


@native
def round_command(errors: Errors, following: Errors, bounds: Vector, scale: float) -> None:
    """`q+` is a new generator for each input, of `scale` times its bound."""
    first = add_generators(errors, len(bounds))
    clear(following.carried, 0, errors.count)
    for j in range(len(bounds)):
        following.carried[j, first + j] = scale * bounds[j]
        for c in range(errors.count):
            errors.input[j, c] += errors.carried[j, c] - following.carried[j, c]


@native
def predict_state(errors: Errors, following: Errors, slopes: Matrix) -> None:
    set_product(following.state, slopes, errors.state, errors.count)
    add_product(following.state, 1.0, slopes, len(errors.state), errors.input, errors.count)


@native
def predict_estimate(errors: Errors, following: Errors, slopes: Matrix) -> None:
    set_product(following.estimate, slopes, errors.estimate, errors.count)
    add_product(following.estimate, 1.0, slopes, len(errors.state), errors.input, errors.count)
    following.count = errors.count


@native
def measure(errors: Errors, slopes: Matrix) -> None:
    set_product(errors.innovation, slopes, errors.state, errors.count)


@native
def correct(errors: Errors, slopes: Matrix, gain: Matrix) -> None:
    add_product(errors.innovation, -1.0, slopes, 0, errors.estimate, errors.count)
    add_product(errors.estimate, 1.0, gain, 0, errors.innovation, errors.count)


@native
def add_noise(errors: Errors, part: WideMatrix, generators: Matrix, box: Vector) -> None:
    """Add a zonotope and a box to one part. The first of the `generators` lie along the axes."""
    first = add_generators(errors, generators.shape[1])
    for i in range(len(part)):
        for c in range(generators.shape[1]):
            part[i, first + c] = generators[i, c]
        part[i, first + i] += box[i]


@native
def add_generators(errors: Errors, count: int) -> int:
    """They start at zero. Returns the first one's column."""
    first = errors.count
    errors.count += count
    clear(errors.state, first, errors.count)
    clear(errors.estimate, first, errors.count)
    clear(errors.carried, first, errors.count)
    clear(errors.input, first, errors.count)
    clear(errors.innovation, first, errors.count)
    return first


@native
def stack(errors: Errors, stacked: WideMatrix) -> None:
    """Write the rows `b`, `e = d - b` and `q`. A box around these is far tighter than one around
    `d` and `b`, which move together."""
    n = len(errors.state)
    for block in range(blocks(errors.count)):
        for i in range(n):
            stacked[i, lanes(block)] = errors.estimate[i, lanes(block)]
            stacked[n + i, lanes(block)] = errors.state[i, lanes(block)] - stacked[i, lanes(block)]
        for j in range(len(errors.carried)):
            stacked[2 * n + j, lanes(block)] = errors.carried[j, lanes(block)]


@native
def unstack(stacked: WideMatrix, errors: Errors) -> None:
    n = len(errors.state)
    for block in range(blocks(errors.count)):
        for i in range(n):
            errors.estimate[i, lanes(block)] = stacked[i, lanes(block)]
            errors.state[i, lanes(block)] = stacked[i, lanes(block)] + stacked[n + i, lanes(block)]
        for j in range(len(errors.carried)):
            errors.carried[j, lanes(block)] = stacked[2 * n + j, lanes(block)]
