"""The E step of a hidden Markov model whose transition matrix depends on what was done.

This is the forward-backward algorithm with scaling (Rabiner, 1989).
A visit is one moment of one episode. With T the matrix that led to it and e its evidence,

    predicted = filtered[previous] T           filtered = predicted e / sum(predicted e)
    smoothed[previous] = filtered[previous] * T (smoothed / predicted)

Visits of the same time and matrix are packed into blocks. A step is then one matrix product,
and episodes of any lengths need no padding in time.
"""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from cfpt.core.compiled.lookup import at

_TINY = 1e-30
_BLOCK_OVERHEAD = 12  # Starting a block costs about as much as this many visits.
_WIDTHS = (4, 32)
_FEWEST_SLOTS = 2**14


class Blocks(NamedTuple):
    """Block 0 is empty. Its first slot precedes every admission, and all padding."""

    previous: Int[ArrayLike, "blocks width"]  # The slot of the episode's visit before.
    matrix: Int[ArrayLike, " blocks"]
    used: Int[ArrayLike, ""]


Buffer = Float[Array, "blocks width states"]


def room_for(size: int, least: int) -> int:
    """Few sizes, since each costs a compilation. Unused blocks take no time."""
    return max(1 << int(size - 1).bit_length(), least)


def pack(
    time: Int[np.ndarray, " visits"], matrix: Int[np.ndarray, " visits"]
) -> tuple[Blocks, Int[np.ndarray, " visits"]]:
    """The blocks, and each visit's slot in them. An episode's visits must be adjacent, in order."""
    key = time * (matrix.max() + 1) + matrix
    order = np.argsort(key, kind="stable")
    sizes = np.unique(key, return_counts=True)[1]
    width = min(_WIDTHS, key=lambda w: (-(-sizes // w)).sum() * (w + _BLOCK_OVERHEAD))
    room = -(-sizes // width) * width
    slot = np.empty(len(key), np.int32)
    padding = room - sizes
    slot[order] = width + np.arange(len(key)) + np.repeat(padding.cumsum() - padding, sizes)
    used = 1 + int(room.sum()) // width
    shape = room_for(used, _FEWEST_SLOTS // width), width
    previous = np.zeros(shape, np.int32)
    previous.flat[slot] = np.where(time > 0, np.roll(slot, 1), 0)
    matrices = np.zeros(shape[0], np.int32)
    matrices[slot // width] = matrix
    return Blocks(previous, matrices, np.int32(used)), slot


def forward(
    blocks: Blocks,
    matrices: Float[ArrayLike, "matrices states states"],
    table: Float[ArrayLike, "rows states"],
    rows: Int[ArrayLike, "blocks lookups width"],
    filtered: Buffer,
    predicted: Buffer,
) -> tuple[Buffer, Buffer, Float[Array, "blocks width"]]:
    """Fill the two buffers, and give each visit's likelihood given those before.

    A visit's evidence is the product of its `rows` of `table`. An admission is preceded by all
    ones, so its matrix is the identity and its evidence includes the prior.
    """
    ones = jnp.ones(filtered.shape[2], filtered.dtype)

    def step(block: Array, carry: tuple[Buffer, Buffer, Array]) -> tuple[Buffer, Buffer, Array]:
        filtered, predicted, likelihood = carry
        before = at(filtered.reshape(-1, len(ones)), at(blocks.previous, block))
        prediction = before @ at(matrices, at(blocks.matrix, block)) + _TINY
        joint = prod((at(table, lookup) for lookup in at(rows, block)), start=prediction)
        total = joint @ ones + _TINY
        return (
            _put(filtered, block, joint * (1 / total)[:, None]),
            _put(predicted, block, prediction),
            _put(likelihood, block, total),
        )

    start = filtered.at[0].set(1), predicted, jnp.ones(filtered.shape[:2], filtered.dtype)
    return jax.lax.fori_loop(1, blocks.used, step, start)


def backward(
    blocks: Blocks,
    matrices: Float[ArrayLike, "matrices states states"],
    weight: Float[ArrayLike, "blocks width"],
    beliefs: Buffer,
    predicted: Buffer,
) -> tuple[Buffer, Float[Array, "matrices states states"]]:
    """Turn filtered beliefs into smoothed ones, and count each matrix's moves under `weight`."""
    transposed, shape = jnp.swapaxes(matrices, 1, 2), beliefs.shape

    def step(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        beliefs, moves = carry
        block = blocks.used - done
        previous, matrix = at(blocks.previous, block), at(blocks.matrix, block)
        before, ratio = (
            at(beliefs, previous),
            at(beliefs.reshape(shape), block) / at(predicted, block),
        )
        moved = (before * at(weight, block)[:, None]).T @ ratio
        # Admissions and padding share slot 0, which must stay as it is.
        smoothed = jnp.where(previous[:, None] > 0, before * (ratio @ at(transposed, matrix)), 1)
        return (
            beliefs.at[previous].set(
                smoothed, mode="promise_in_bounds", wrap_negative_indices=False
            ),
            _put(moves, matrix, at(moves, matrix) + moved),
        )

    start = beliefs.reshape(-1, shape[2]), jnp.zeros_like(transposed)
    beliefs, moves = jax.lax.fori_loop(1, blocks.used, step, start)
    return beliefs.reshape(shape), moves * matrices


def _put(array: Array, index: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)
