"""Counterfactual rollouts of logged episodes, with the source as a prior on the Gumbel noise.

This module reads the rows for the steps of `gumbel`; `lanes` keeps many episodes going at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt64

from cfpt.core import gumbel, noise
from cfpt.core.batching import once
from cfpt.core.lanes import Lanes, Starts, advance, busy, first_lanes
from cfpt.core.lookup import at, find
from cfpt.core.options import Sampling
from cfpt.core.replay import PAST_LOG, SOURCE_FLAG, STATE_BITS, Replay, state_of

_ENDED, _UNDECIDED = -1, -2  # In place of a next node.


class Batch(NamedTuple):
    """What to roll out: the first `size` slots, each replaying one logged episode."""

    episodes: Int[ArrayLike, " slots"]
    size: Int[ArrayLike, ""]
    key: UInt64[ArrayLike, ""]


# A policy is an action per node, or each node's action probabilities.
NodePolicy = Int[ArrayLike, " nodes"] | Float[ArrayLike, "nodes actions"]
# A move is an edge, or `edges + action` for an action with no data, which ends the episode.
Moves = Int[Array, " lanes"]


def resample(replay: Replay, size: Int[ArrayLike, ""], slots: int, key: UInt64[Array, ""]) -> Batch:
    """Logged episodes drawn with replacement."""
    drawn = noise.bits(noise.bits(key, jnp.uint64(0)), jnp.arange(slots, dtype=jnp.uint64))
    return Batch(noise.below(drawn, replay.n_episodes), size, noise.bits(key, jnp.uint64(1)))


def count_moves(
    replay: Replay,
    policy: NodePolicy,
    w: Float[ArrayLike, ""],
    batch: Batch,
    options: Sampling,
    model: Float[Array, " edges"] | None = None,
) -> Int[Array, " moves"]:
    """How often each move is made. `model` replaces the target's probabilities as the rows q."""
    n_moves = jnp.size(replay.edge_key) + jnp.shape(replay.urn_start)[1]

    def record(counts: Array, lanes: Lanes, move: Moves, made: Bool[Array, " lanes"]) -> Array:
        add = counts.at[move].add
        return add(made.astype(jnp.int32), mode="promise_in_bounds", wrap_negative_indices=False)

    empty = jnp.zeros(n_moves + 1, jnp.int32)
    return _roll_out(replay, policy, w, batch, options, model, record, empty)[:-1]


def trace_moves(
    replay: Replay,
    policy: NodePolicy,
    w: Float[ArrayLike, ""],
    batch: Batch,
    horizon: int,
    options: Sampling,
) -> Int[Array, "slots horizon"]:
    """Every slot's moves in order, then -1."""

    def record(trace: Array, lanes: Lanes, move: Moves, made: Bool[Array, " lanes"]) -> Array:
        return trace.at[lanes.slot, lanes.time].max(jnp.where(made, move, -1), mode="drop")

    empty = jnp.full((jnp.size(batch.episodes), horizon), -1, jnp.int32)
    return _roll_out(replay, policy, w, batch, options, None, record, empty)


def _roll_out(
    replay: Replay,
    policy: NodePolicy,
    w: Float[ArrayLike, ""],
    batch: Batch,
    options: Sampling,
    model: Float[Array, " edges"] | None,
    record: Callable[[Array, Lanes, Moves, Bool[Array, " lanes"]], Array],
    empty: Array,
) -> Array:
    table, n_edges = replay.table, jnp.size(replay.edge_key)
    n_actions = jnp.shape(table.visits)[1]
    starts = Starts(at(replay.first_node, batch.episodes), at(replay.first_step, batch.episodes))
    visits = jnp.ravel(table.visits).astype(jnp.int32)
    successor = jnp.where(table.continues, table.successor, _ENDED)
    successor = jnp.append(successor, jnp.array([_ENDED] * n_actions + [_UNDECIDED], jnp.int32))
    no_move = n_edges + n_actions
    q = replay.probability if model is None else jnp.append(model, 0).astype(jnp.float32)
    draw_edge = _edge_sampler(replay, visits, model)
    choose_action = _action_sampler(policy)

    def tick(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        lanes, recorded = carry
        step_bits = once(noise.bits(batch.key, lanes.step_counter))
        ring_bits = once(noise.bits(batch.key, lanes.ring_counter))
        action = choose_action(lanes.node, noise.bits(batch.key, lanes.action_counter))
        row = lanes.node * n_actions + action

        logged_edge = at(replay.step_edge, lanes.step)
        logged, logged_edge = logged_edge != PAST_LOG, jnp.maximum(logged_edge, 0)
        per_step = options.mixture == "step"
        coin = step_bits if per_step else noise.bits(batch.key, lanes.episode_counter)
        posterior = gumbel.abduct(
            logged,
            at(replay.probability, logged_edge),
            at(replay.source_probability, logged_edge),
            noise.uniform(coin) >= jnp.asarray(w, jnp.float32),
            once(noise.exponential(step_bits)),
            options,
        )

        clock = lanes.clock + noise.exponential(ring_bits)
        edge_c = draw_edge(row, ring_bits)
        logged_key = at(replay.edge_key, logged_edge)
        k, c = state_of(logged_key), state_of(at(replay.edge_key, edge_c))
        q_row, p_row = row.astype(jnp.uint64) << STATE_BITS, logged_key - k
        edge_k = once(find(replay.transitions, once(q_row + k)))
        key_c = once(p_row + c + posterior.from_source * SOURCE_FLAG)
        ring = gumbel.race(
            posterior,
            clock,
            q_k=at(q, jnp.minimum(edge_k, jnp.size(q) - 1)),
            p_c=at(replay.probability, once(find(replay.transitions, key_c))),
            q_c=at(q, edge_c),
            same_row=(q_row == p_row) & (model is None),
        )

        edge, decided = gumbel.move(ring, edge_k, edge_c)
        move = jnp.where(at(visits, row) > 0, jnp.where(decided, edge, no_move), n_edges + action)
        move = once(jnp.where(lanes.slot < batch.size, move, no_move))
        node, step = at(successor, move), lanes.step + logged
        if options.past_log == "draw":
            last = lanes.time + 1 >= replay.horizon
        else:
            last = at(replay.step_edge, step) == PAST_LOG
        moved = node != _UNDECIDED
        ended = once(moved & ((node == _ENDED) | last))
        following = advance(lanes, moved, ended, node, step, clock, starts)
        return following, record(recorded, lanes, move, move != no_move)

    start = first_lanes(starts), empty
    return jax.lax.while_loop(lambda carry: busy(carry[0], batch.size), tick, start)[1]


Sampler = Callable[[Int[Array, " lanes"], UInt64[Array, " lanes"]], Int[Array, " lanes"]]


def _action_sampler(policy: NodePolicy) -> Sampler:
    if jnp.ndim(policy) == 1:
        return lambda node, _: at(policy, node).astype(jnp.int32)
    cumulative = jnp.cumsum(policy, axis=1)

    def draw(node: Int[Array, " lanes"], bits: UInt64[Array, " lanes"]) -> Int[Array, " lanes"]:
        rows = at(cumulative, node)
        threshold = noise.uniform(bits) * rows[:, -1]
        return (rows < threshold[:, None]).sum(axis=1, dtype=jnp.int32)

    return draw


def _edge_sampler(
    replay: Replay, visits: Int[Array, " rows"], model: Float[Array, " edges"] | None
) -> Sampler:
    """Draws an edge of a row; for a row with no data, any edge."""
    start, last_step = jnp.ravel(replay.urn_start), jnp.size(replay.urn) - 1
    if model is None:
        return lambda row, bits: at(
            replay.urn, jnp.minimum(at(start, row) + noise.below(bits, at(visits, row)), last_step)
        )
    cumulative = jnp.cumsum(model)
    rows_before = jnp.cumsum(visits > 0) - 1
    return lambda row, bits: jnp.searchsorted(
        cumulative, at(rows_before, row) + noise.uniform(bits).astype(float), method="scan_unrolled"
    )
