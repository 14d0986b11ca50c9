"""Cheap reads in JAX, among them a cuckoo hash table (Pagh and Rodler, 2004), built in NumPy."""

from itertools import count
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Int, Integer, Shaped, UInt64

from cfpt.core.compiled.padding import roomy

_MOST_EVICTIONS = 200


class Lookup(NamedTuple):
    """Maps a key to its position in the array that the table was built from.

    Each of two odd multipliers scrambles a key reversibly, and has `2**width` slots. The top
    `width` bits choose the slot. It holds the other bits and then the position, so one read both
    checks the key exactly and answers.
    """

    slots: UInt64[ArrayLike, " slots"]
    first_multiplier: UInt64[ArrayLike, ""]
    second_multiplier: UInt64[ArrayLike, ""]
    width: UInt64[ArrayLike, ""]
    size: UInt64[ArrayLike, ""]


def at(array: ArrayLike, index: Integer[ArrayLike, "*shape"]) -> Array:
    """`array[index]`, and the last entry for an index out of bounds or negative.

    XLA guards every read, and an unsigned index takes half the guarding of `jax.numpy`'s.
    """
    array = jnp.asarray(array)
    within = tuple(range(np.ndim(index), np.ndim(index) + array.ndim - 1))
    axes, size = lax.GatherDimensionNumbers(within, (0,), (0,)), (1, *array.shape[1:])
    return lax.gather(array, _unsigned(index), axes, size, mode="clip")


def added(
    sums: Shaped[Array, " size"],
    index: Int[ArrayLike, " entries"],
    entries: Shaped[Array, " entries"],
) -> Shaped[Array, " size"]:
    """`sums.at[index].add(entries)`, for an index in bounds."""
    axes = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_add(sums, _unsigned(index), entries, axes, mode="promise_in_bounds")


def _unsigned(index: Integer[ArrayLike, "*shape"]) -> Array:
    return lax.expand_dims(lax.convert_element_type(index, jnp.uint32), (-1,))


def paired(first: ArrayLike, second: ArrayLike) -> UInt64[Array, "*shape"]:
    """Two columns of 32-bit numbers in one, so that one read brings both."""
    high, low = (lax.bitcast_convert_type(column, jnp.uint32) for column in (first, second))
    return high.astype(jnp.uint64) << 32 | low


def halves(
    pair: UInt64[Array, "*shape"], first: DTypeLike, second: DTypeLike
) -> tuple[Array, Array]:
    """The columns that were `paired`, given their types."""
    high, low = (pair >> 32).astype(jnp.uint32), pair.astype(jnp.uint32)
    return lax.bitcast_convert_type(high, first), lax.bitcast_convert_type(low, second)


def build(keys: UInt64[np.ndarray, " keys"]) -> Lookup:
    """`keys` must be distinct."""
    rng, size = np.random.default_rng(0), np.uint64(len(keys))
    for attempt in count():
        width = np.uint64((len(keys) * 5 // 4 + 1).bit_length() + attempt // 4)
        multipliers = rng.integers(2**64, size=2, dtype=np.uint64) | np.uint64(1)
        scrambled = multipliers[:, None] * keys
        homes = (scrambled >> (64 - width)).astype(np.int64)
        homes[1] += 2 ** int(width)
        tenants = np.full(2 * 2 ** int(width), -1)
        side, homeless = np.zeros(len(keys), int), np.arange(len(keys))
        for _ in range(_MOST_EVICTIONS):
            wanted = homes[side[homeless], homeless]
            evicted = tenants[wanted]
            tenants[wanted] = homeless
            homeless = np.union1d(evicted[evicted >= 0], homeless[tenants[wanted] != homeless])
            side[homeless] ^= 1
            if not len(homeless):
                slots, each = np.full(len(tenants), size), np.arange(len(keys))
                slots[homes[side, each]] = scrambled[side, each] << width | each.astype(np.uint64)
                return Lookup(roomy(slots), multipliers[0], multipliers[1], width, size)
    raise AssertionError("unreachable")


def find(lookup: Lookup, key: UInt64[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The key's position, or the number of keys if it is not there."""
    position, width = jnp.asarray(lookup.size), jnp.asarray(lookup.width)
    for side, multiplier in enumerate((lookup.first_multiplier, lookup.second_multiplier)):
        scrambled = key * multiplier
        home = (scrambled >> (64 - width)) + (side << width)
        # Another key's bits do not cancel, which leaves a number above every position.
        found = at(lookup.slots, home) ^ (scrambled << width)
        position = jnp.minimum(position, found)
    return position.astype(jnp.int32)
