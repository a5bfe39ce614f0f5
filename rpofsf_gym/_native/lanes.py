"""Working on eight numbers at once.

`row[lanes(b)]` is the `b`-th block of eight entries. Blocks take `+`, `-`, `*` and `abs`, and a
plain number as a factor. Each lane is rounded on its own, so the bits are those of a scalar loop.
Only arrays from `wide` have blocks, since their rows are padded to whole ones.

In plain Python a block that is read is a view, so never update one in place under another name.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

LANES = 8
Block: TypeAlias = NDArray[np.float64]


def wide(*shape: int) -> NDArray[np.float64]:
    """Zeros with a padded last axis. Each block lies in one cache line."""
    return aligned_zeros((*shape[:-1], LANES * blocks(shape[-1])))


def aligned_zeros(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """They start on a cache line."""
    memory = np.zeros(math.prod(shape) + LANES)
    first = -memory.ctypes.data // memory.itemsize % LANES
    return memory[first : first + math.prod(shape)].reshape(shape)


def blocks(count: int) -> int:
    """How many hold `count` entries, which must not be negative."""
    return (count + LANES - 1) // LANES


def lanes(block: int) -> slice:
    return slice(LANES * block, LANES * (block + 1))


def filled(value: float) -> Block:
    return np.full(LANES, value)


def leading(block: Block, count: int) -> Block:
    """Zero from lane `count` on."""
    return np.where(np.arange(LANES) < count, block, 0.0)


def marked(block: Block, bits: int) -> Block:
    """Zero in each lane whose bit is not set."""
    return np.where(bits >> np.arange(LANES) & 1, block, 0.0)


def where_positive(test: Block, block: Block) -> Block:
    """Zero in the other lanes, whatever `block` holds there."""
    return np.where(test > 0, block, 0.0)


def greater(first: Block, second: Block) -> Block:
    """In each lane. It is `second` where either is NaN."""
    return np.where(first > second, first, second)


def summed(block: Block) -> float:
    while len(block) > 1:
        block = block[: len(block) // 2] + block[len(block) // 2 :]
    return block[0]
