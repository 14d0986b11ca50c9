"""Round array sizes up to a few values, so that seeds share compiled code."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def bucket(size: int) -> int:
    """The smallest of 64, 128, 192, ... 512, then 768, 1024, 1536, 2048, ... that holds `size`."""
    if size <= 512:
        return max(-(-size // 64), 1) * 64
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if size <= power * 3 // 4 else power


def roomy(array: np.ndarray) -> np.ndarray:
    """Pad an array that is only read at chosen places: unread zeros cost less than compiling."""
    return np.pad(array, (0, max(2**16 - len(array), 0)))


def stack(trees: Sequence[Tree]) -> Tree:
    """Stack along a new first axis, after padding each array's first axis with zeros.

    Every table in the core is laid out so that a zero entry has no effect.
    """

    def stack_leaves(*leaves: Any) -> np.ndarray:
        if np.ndim(leaves[0]) == 0:
            return np.array(leaves)
        first = leaves[0]
        shape = (len(leaves), bucket(max(map(len, leaves))), *first.shape[1:])
        stacked = np.zeros(shape, first.dtype)
        for row, leaf in zip(stacked, leaves, strict=True):
            row[: len(leaf)] = leaf
        return stacked

    return jax.tree.map(stack_leaves, *trees)
