"""Sparse transition tables: an entry per observed transition, never states squared."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from cfpt.core.compiled.lookup import added, at
from cfpt.data import Cohorts, Counts, Space

Data = Literal["target", "source", "pooled"]


class Table(NamedTuple):
    """Observed transitions (edges) between nodes, which are the non-terminal states.

    A row is `node * n_actions + action`. Edges are sorted by row. A link is an edge to another
    node. A policy of one action per node uses few of them, so each node has only as many seats as
    its widest row has links, and its actions share them.
    """

    state: Int[ArrayLike, " nodes"]
    visits: Float[ArrayLike, "nodes actions"]
    barred: Bool[ArrayLike, "nodes actions"]  # No plan may take these.
    row: Int[ArrayLike, " edges"]
    successor: Int[ArrayLike, " edges"]  # A node; 0 where the edge ends the episode.
    continues: Bool[ArrayLike, " edges"]
    probability: Float[ArrayLike, " edges"]
    reward: Float[ArrayLike, " edges"]
    link_edge: Int[ArrayLike, " links"]  # One more than the edge, so that padding is none.
    link_seat: Int[ArrayLike, " links"]
    seat_node: Int[ArrayLike, " seats"]
    worst_reward: Float[ArrayLike, ""]
    reward_scale: Float[ArrayLike, ""]  # Tolerances are relative to it.


def table_from(counts: Counts, space: Space) -> Table:
    """Row-normalised counts, and each edge's mean reward."""
    states = np.flatnonzero(~space.terminal)
    visits = counts.pair_counts(space)
    continues = ~space.terminal[counts.next_state]
    reward = counts.reward_sum / counts.count
    row = np.searchsorted(states, counts.state) * space.n_actions + counts.action
    successor = np.searchsorted(states, counts.next_state) * continues
    links = np.flatnonzero(continues & (counts.next_state != counts.state))
    # Adding neighbouring entries into one sum stalls the CPU. So every row's first link comes
    # first, then every second link, and likewise the seats.
    rank = np.arange(len(links)) - np.searchsorted(row[links], row[links])
    order = np.argsort(rank, kind="stable")
    links, rank = links[order], rank[order]
    seats, link_seat = np.unique(
        rank * len(states) + row[links] // space.n_actions, return_inverse=True
    )
    return Table(
        state=states.astype(np.int32),
        visits=visits[states].astype(float),
        barred=space.barred[states],
        row=row.astype(np.int32),
        successor=successor.astype(np.int32),
        continues=continues,
        probability=counts.count / visits[counts.state, counts.action],
        reward=reward,
        link_edge=(links + 1).astype(np.int32),
        link_seat=link_seat.astype(np.int32),
        seat_node=(seats % len(states)).astype(np.int32),
        worst_reward=np.float64(space.worst_reward),
        reward_scale=np.float64(np.abs(reward).max(initial=abs(space.worst_reward)) or 1),
    )


def table_of(cohorts: Cohorts, data: Data) -> Table:
    """Call it through `derive_if_small`, so that planners and rollouts share one table."""
    if data == "pooled":
        return table_from(cohorts.source_counts + cohorts.target.counts, cohorts.space)
    counts = cohorts.source_counts if data == "source" else cohorts.target.counts
    return table_from(counts, cohorts.space)


def sums_by(
    index: Int[ArrayLike, " entries"], entries: Shaped[Array, " entries"], size: int
) -> Shaped[Array, " size"]:
    return added(jnp.zeros(size, entries.dtype), index, entries)


def spread(index: Int[ArrayLike, " entries"], real: Bool[Array, " entries"], size: int) -> Array:
    """Padding would add all its zeros into one sum, which stalls the CPU. This deals them out."""
    return jnp.where(real, index, jnp.arange(len(real), dtype=jnp.int32) % size)


def row_sums(table: Table, per_edge: Float[Array, " edges"]) -> Float[Array, "nodes actions"]:
    size = jnp.size(table.visits)
    row = spread(table.row, jnp.asarray(table.probability) > 0, size)
    return sums_by(row, per_edge, size).reshape(jnp.shape(table.visits))


def normalised(table: Table, weights: Float[Array, " edges"]) -> Float[Array, " edges"]:
    """Each row of `weights` scaled to sum to 1; an empty row stays empty."""
    totals = at(row_sums(table, weights).ravel(), table.row)
    return weights / jnp.where(totals > 0, totals, 1)
