"""Counter-based uniform numbers (the SplitMix64 mixer of Steele, Lea and Flood, 2014).

A draw depends only on its key and counter. Grid points therefore share their random numbers, and
no result depends on how work is batched. It is several times cheaper than `jax.random` on a CPU.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt64

_BITS = 23  # With the half added below, this fills a float32 exactly.


def bits(key: UInt64[ArrayLike, ""], counter: UInt64[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    """64 random bits, which also serve as a new key."""
    z = key + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def below(z: UInt64[Array, "*shape"], limit: Int[ArrayLike, "*#shape"]) -> Int[Array, "*shape"]:
    """A uniform integer in [0, limit) from the low 32 bits of `z`."""
    return (((z & 0xFFFFFFFF) * jnp.asarray(limit, jnp.uint64)) >> 32).astype(jnp.int32)


def exponential(z: UInt64[Array, "*shape"]) -> Float[Array, "*shape"]:
    """An Exp(1) number from the high bits of `z`."""
    return -jnp.log(uniform(z >> 32))


def uniform(z: UInt64[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A number strictly between 0 and 1 from the low 32 bits of `z`."""
    top = ((z & 0xFFFFFFFF) >> (32 - _BITS)).astype(jnp.int32)
    return (top.astype(jnp.float32) + 0.5) * 2.0**-_BITS


def new_key(rng: np.random.Generator) -> np.uint64:
    return rng.integers(2**64, dtype=np.uint64)


def from_jax(key: PRNGKeyArray) -> UInt64[Array, ""]:
    high, low = jax.random.key_data(key)[-2:].astype(jnp.uint64)
    return high << 32 | low


def to_jax(key: UInt64[ArrayLike, ""]) -> PRNGKeyArray:
    words = jnp.asarray(key) >> np.array([32, 0], np.uint64)
    return jax.random.wrap_key_data(words.astype(jnp.uint32), impl="threefry2x32")
