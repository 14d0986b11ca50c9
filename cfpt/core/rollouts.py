"""Counterfactual rollouts of logged episodes, with the source as a prior on the Gumbel noise.

This module reads the rows for the steps of `gumbel`; `lanes` keeps many episodes going at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, UInt64

from cfpt.core import gumbel
from cfpt.core.compiled import noise
from cfpt.core.compiled.batching import once
from cfpt.core.compiled.lanes import Flags, Lanes, advance, busy, first_lanes
from cfpt.core.compiled.lookup import added, at, find, halves, paired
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
Indices = Int[Array, " lanes"]
Bits = UInt64[Array, " lanes"]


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

    def record(counts: Array, lanes: Lanes, move: Moves) -> Array:
        return added(counts, move, jnp.ones_like(move))

    empty = jnp.zeros(n_moves(replay) + 1, jnp.int32)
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

    def record(trace: Array, lanes: Lanes, move: Moves) -> Array:
        made = jnp.where(move == n_moves(replay), -1, move)
        return trace.at[lanes.slot, lanes.time].max(made, mode="drop")

    empty = jnp.full((jnp.size(batch.episodes), horizon), -1, jnp.int32)
    return _roll_out(replay, policy, w, batch, options, None, record, empty)


def n_moves(replay: Replay) -> int:
    """The number itself is the move of a lane that is idle, or whose race goes on."""
    return jnp.size(replay.edge_key) + jnp.shape(replay.urn_start)[1]


def _roll_out(
    replay: Replay,
    policy: NodePolicy,
    w: Float[ArrayLike, ""],
    batch: Batch,
    options: Sampling,
    model: Float[Array, " edges"] | None,
    record: Callable[[Array, Lanes, Moves], Array],
    empty: Array,
) -> Array:
    table, no_move = replay.table, n_moves(replay)
    n_edges, n_actions = jnp.size(replay.edge_key), jnp.shape(table.visits)[1]
    p = jnp.asarray(replay.probability)
    q = p if model is None else jnp.append(model, 0).astype(jnp.float32)  # 0 if not found.
    starts = at(paired(replay.first_node, replay.first_step), batch.episodes)
    urn_of_row = paired(replay.urn_start, jnp.asarray(table.visits, jnp.int32)).ravel()
    p_of_edge = paired(p[:n_edges], replay.source_probability)
    outcome_of_edge = paired(state_of(replay.edge_key).astype(jnp.uint32), q[:n_edges])
    node_after = jnp.append(
        jnp.where(table.continues, table.successor, _ENDED),
        jnp.array([_ENDED] * n_actions + [_UNDECIDED], jnp.int32),
    )
    choose_action, draw_edge = action_sampler(policy), _edge_sampler(replay, model)

    def abduct(lanes: Lanes, logged_edge: Indices, logged: Flags) -> gumbel.NoisePosterior:
        bits = once(noise.bits(batch.key, lanes.step_counter))
        coin = bits if options.mixture == "step" else noise.bits(batch.key, lanes.episode_counter)
        target_p_k, source_p_k = halves(at(p_of_edge, logged_edge), jnp.float32, jnp.float32)
        source_drawn = noise.uniform(coin) >= jnp.asarray(w, jnp.float32)
        e0 = once(noise.exponential(bits))
        return gumbel.abduct(logged, target_p_k, source_p_k, source_drawn, e0, options)

    def hear_ring(
        posterior: gumbel.NoisePosterior,
        logged_edge: Indices,
        row: Indices,
        c: Indices,
        clock: Array,
    ) -> tuple[Indices, Flags]:
        """The ring of edge c, in the policy's row."""
        logged_key = at(replay.edge_key, logged_edge)
        state_k = state_of(logged_key)
        state_c, q_c = halves(at(outcome_of_edge, c), jnp.uint32, jnp.float32)
        q_row, p_row = row.astype(jnp.uint64) << STATE_BITS, logged_key - state_k
        c_key = p_row + state_c + posterior.from_source * SOURCE_FLAG
        k, c_in_p = (once(find(replay.transitions, once(key))) for key in (q_row + state_k, c_key))
        q_k, same_row = at(q, k), (q_row == p_row) & (model is None)
        return gumbel.move(gumbel.race(posterior, clock, q_k, at(p, c_in_p), q_c, same_row), k, c)

    def tick(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        lanes, recorded = carry
        node, step = halves(lanes.place, jnp.int32, jnp.int32)
        logged_edge = at(replay.step_edge, step)
        logged = logged_edge != PAST_LOG
        posterior = abduct(lanes, logged_edge, logged & (options.coupling == "gumbel_max"))

        action = choose_action(node, noise.bits(batch.key, lanes.action_counter))
        row = node * n_actions + action
        urn = _Urn(row, *halves(at(urn_of_row, row), jnp.int32, jnp.int32))
        bits = once(noise.bits(batch.key, lanes.ring_counter))
        clock = lanes.clock + noise.exponential(bits)
        edge, decided = hear_ring(posterior, logged_edge, row, draw_edge(urn, bits), clock)

        move = jnp.where(urn.size > 0, jnp.where(decided, edge, no_move), n_edges + action)
        move = once(jnp.where(lanes.slot < batch.size, move, no_move))
        node, step = at(node_after, move), step + logged
        if options.past_log == "draw":
            last = lanes.time + 1 >= replay.horizon
        else:
            last = at(replay.step_edge, step) == PAST_LOG
        moved = node != _UNDECIDED
        ended = once(moved & ((node == _ENDED) | last))
        following = advance(lanes, moved, ended, paired(node, step), clock, starts)
        return following, record(recorded, lanes, move)

    start = first_lanes(starts), empty
    return jax.lax.while_loop(lambda carry: busy(carry[0], batch.size), tick, start)[1]


def action_sampler(policy: NodePolicy) -> Callable[[Indices, Bits], Indices]:
    if jnp.ndim(policy) == 1:
        return lambda node, _: at(policy, node).astype(jnp.int32)
    cumulative = jnp.cumsum(policy, axis=1)

    def draw(node: Indices, bits: Bits) -> Indices:
        rows = at(cumulative, node)
        threshold = noise.uniform(bits) * rows[:, -1]
        return (rows < threshold[:, None]).sum(axis=1, dtype=jnp.int32)

    return draw


class _Urn(NamedTuple):
    """A row, and its range in `Replay.urn`."""

    row: Indices
    start: Indices
    size: Indices


def _edge_sampler(
    replay: Replay, model: Float[Array, " edges"] | None
) -> Callable[[_Urn, Bits], Indices]:
    """Draws an edge of a row; for a row with no data, any edge."""
    if model is None:
        return lambda urn, bits: at(replay.urn, urn.start + noise.below(bits, urn.size))
    cumulative = jnp.cumsum(model)
    rows_before = jnp.cumsum(jnp.ravel(replay.table.visits) > 0) - 1

    def draw(urn: _Urn, bits: Bits) -> Indices:
        point = at(rows_before, urn.row) + noise.uniform(bits).astype(float)
        return jnp.searchsorted(cumulative, point, method="scan_unrolled")

    return draw
