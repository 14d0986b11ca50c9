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


def padded(trees: Sequence[Tree]) -> list[Tree]:
    """The trees with equal shapes: each array's first axis is filled up with zeros.

    Every table in the core is laid out so that a zero entry has no effect.
    """

    def pad(leaves: Sequence[Any]) -> Sequence[np.ndarray]:
        arrays = [np.asarray(leaf) for leaf in leaves]
        if arrays[0].ndim == 0:
            return arrays
        shape = (bucket(max(map(len, arrays))), *arrays[0].shape[1:])
        filled = [np.zeros(shape, arrays[0].dtype) for _ in arrays]
        for room, array in zip(filled, arrays, strict=True):
            room[: len(array)] = array
        return filled

    columns = map(pad, zip(*map(jax.tree.leaves, trees), strict=True))
    structure = jax.tree.structure(trees[0])
    return [jax.tree.unflatten(structure, leaves) for leaves in zip(*columns, strict=True)]
