"""Sparse transition tables: an entry per observed transition, never states squared."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cfpt.data import Cohorts, Counts, Space

Data = Literal["target", "source", "pooled"]


class Table(NamedTuple):
    """Observed transitions (edges) between nodes, which are the non-terminal states.

    A row is `node * n_actions + action`. Edges are sorted by row.
    """

    state: Int[ArrayLike, " nodes"]
    visits: Float[ArrayLike, "nodes actions"]
    row: Int[ArrayLike, " edges"]
    successor: Int[ArrayLike, " edges"]  # A node; 0 where the edge ends the episode.
    continues: Bool[ArrayLike, " edges"]
    probability: Float[ArrayLike, " edges"]
    reward: Float[ArrayLike, " edges"]
    worst_reward: Float[ArrayLike, ""]
    reward_scale: Float[ArrayLike, ""]  # Tolerances are relative to it.


def estimate(counts: Counts, space: Space) -> Table:
    """Row-normalised counts, and each edge's mean reward."""
    states = np.flatnonzero(~space.terminal)
    visits = counts.pair_counts(space)
    continues = ~space.terminal[counts.next_state]
    reward = counts.reward_sum / counts.count
    row = np.searchsorted(states, counts.state) * space.n_actions + counts.action
    return Table(
        state=states.astype(np.int32),
        visits=visits[states].astype(float),
        row=row.astype(np.int32),
        successor=(np.searchsorted(states, counts.next_state) * continues).astype(np.int32),
        continues=continues,
        probability=counts.count / visits[counts.state, counts.action],
        reward=reward,
        worst_reward=np.float64(space.worst_reward),
        reward_scale=np.float64(np.abs(reward).max(initial=abs(space.worst_reward)) or 1),
    )


def table_of(cohorts: Cohorts, data: Data) -> Table:
    """Call it through `cohorts.derive`, so that planners and rollouts share one table."""
    if data == "pooled":
        return estimate(cohorts.source_counts + cohorts.target.counts, cohorts.space)
    counts = cohorts.source_counts if data == "source" else cohorts.target.counts
    return estimate(counts, cohorts.space)


def row_sums(table: Table, per_edge: Float[Array, " edges"]) -> Float[Array, "nodes actions"]:
    shape = jnp.shape(table.visits)
    sums = jax.ops.segment_sum(per_edge, table.row, shape[0] * shape[1], mode="promise_in_bounds")
    return sums.reshape(shape)


def normalised(table: Table, weights: Float[Array, " edges"]) -> Float[Array, " edges"]:
    """Each row of `weights` scaled to sum to 1; an empty row stays empty."""
    totals = row_sums(table, weights).ravel()[table.row]
    return weights / jnp.where(totals > 0, totals, 1)
