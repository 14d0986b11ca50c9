"""A cuckoo hash table: built in NumPy, read in JAX with two probes and no loop."""

from itertools import count
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, UInt64

from cfpt.core.padding import roomy

_MOST_EVICTIONS = 200


class Lookup(NamedTuple):
    """Maps a key to its position in the array that the table was built from."""

    keys: UInt64[ArrayLike, " slots"]  # One more than the key; 0 marks a free slot.
    positions: Int[ArrayLike, " slots"]
    first_multiplier: UInt64[ArrayLike, ""]
    second_multiplier: UInt64[ArrayLike, ""]
    shift: UInt64[ArrayLike, ""]


def at(array: ArrayLike, index: Int[ArrayLike, "*shape"]) -> Array:
    """Index without bounds checks, which would cost as much as the read."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def build(keys: Int[np.ndarray, " keys"]) -> Lookup:
    """`keys` must be distinct and not negative."""
    stored = keys.astype(np.uint64) + np.uint64(1)
    rng = np.random.default_rng(0)
    for attempt in count():
        width = (3 * len(keys) + 1).bit_length() + attempt // 4
        multipliers = rng.integers(2**64, size=2, dtype=np.uint64) | np.uint64(1)
        shift = np.uint64(64 - width)
        homes = ((multipliers[:, None] * stored) >> shift).astype(np.int64)
        slots = np.full(2**width, -1)
        side, homeless = np.zeros(len(keys), int), np.arange(len(keys))
        for _ in range(_MOST_EVICTIONS):
            wanted = homes[side[homeless], homeless]
            evicted = slots[wanted]
            slots[wanted] = homeless
            homeless = np.union1d(evicted[evicted >= 0], homeless[slots[wanted] != homeless])
            side[homeless] ^= 1
            if not len(homeless):
                table = np.append(stored, np.uint64(0))[slots]
                positions = np.maximum(slots, 0).astype(np.int32)
                return Lookup(roomy(table), roomy(positions), multipliers[0], multipliers[1], shift)
    raise AssertionError("unreachable")


def find(
    lookup: Lookup, key: Int[Array, "*shape"]
) -> tuple[Int[Array, "*shape"], Bool[Array, "*shape"]]:
    """The key's position, and whether it is there at all."""
    stored = key.astype(jnp.uint64) + 1
    first = ((stored * lookup.first_multiplier) >> lookup.shift).astype(jnp.int32)
    second = ((stored * lookup.second_multiplier) >> lookup.shift).astype(jnp.int32)
    slot = jnp.where(at(lookup.keys, first) == stored, first, second)
    return at(lookup.positions, slot), at(lookup.keys, slot) == stored
