"""Open-loop policies that stress a filter."""

from collections.abc import Iterator

import numpy as np

from .._support.validation import Array, Box


def random_actions(bounds: Box, rng: np.random.Generator) -> Iterator[Array]:
    while True:
        yield from rng.uniform(*bounds, (256, len(bounds[0])))


def bang_bang_actions(bounds: Box, rng: np.random.Generator) -> Iterator[Array]:
    """A random corner of the input box, held for 1 to 40 steps."""
    while True:
        corner = np.where(rng.random(len(bounds[0])) < 0.5, *bounds)
        for _ in range(rng.integers(1, 41)):
            yield corner


OPEN_LOOP = {"random": random_actions, "bang-bang": bang_bang_actions}
