"""Counterfactual rollouts of logged episodes, with the source as a prior on the Gumbel noise.

Episodes are dealt to lanes. At each tick every lane hears one ring of its race (see `gumbel`), and
a lane whose episode ends starts its next, so little time goes to padding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt64

from cfpt.core import gumbel, noise
from cfpt.core.lookup import at, find
from cfpt.core.options import Sampling
from cfpt.core.replay import SOURCE_FLAG, STATE_BITS, Replay

# A noise counter holds a slot, a time and a purpose; rings count up from _FIRST_RING.
_SLOT_SHIFT, _TIME_SHIFT = 36, 12
_STEP, _ACTION, _EPISODE, _FIRST_RING = range(4)


class Batch(NamedTuple):
    """What to roll out: the first `size` slots, each replaying one logged episode."""

    episodes: Int[ArrayLike, " slots"]
    size: Int[ArrayLike, ""]
    key: UInt64[ArrayLike, ""]


class _Lanes(NamedTuple):
    """Each array carried from tick to tick costs a pass, so slot, time and ring share one."""

    counter: UInt64[Array, " lanes"]
    node: Int[Array, " lanes"]
    clock: Float[Array, " lanes"]

    @property
    def slot(self) -> Int[Array, " lanes"]:
        return (self.counter >> _SLOT_SHIFT).astype(jnp.int32)

    @property
    def time(self) -> Int[Array, " lanes"]:
        return (self.counter >> _TIME_SHIFT).astype(jnp.int32) & 0xFFFFFF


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
    n_moves = jnp.size(replay.edge_state) + jnp.shape(replay.urn_start)[1]

    def record(counts: Array, lanes: _Lanes, move: Moves, made: Bool[Array, " lanes"]) -> Array:
        add = counts.at[move].add
        return add(made.astype(jnp.int32), mode="promise_in_bounds", wrap_negative_indices=False)

    empty = jnp.zeros(n_moves, jnp.int32)
    return _roll_out(replay, policy, w, batch, options, model, record, empty)


def trace_moves(
    replay: Replay,
    policy: NodePolicy,
    w: Float[ArrayLike, ""],
    batch: Batch,
    horizon: int,
    options: Sampling,
) -> Int[Array, "slots horizon"]:
    """Every slot's moves in order, then -1."""

    def record(trace: Array, lanes: _Lanes, move: Moves, made: Bool[Array, " lanes"]) -> Array:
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
    record: Callable[[Array, _Lanes, Moves, Bool[Array, " lanes"]], Array],
    empty: Array,
) -> Array:
    table, n_edges = replay.table, jnp.size(replay.edge_state)
    n_actions = jnp.shape(table.visits)[1]
    n_lanes = min(max(jnp.size(batch.episodes) // 32, 8), 1024)
    # Finished lanes idle on the padding.
    episodes = jnp.pad(jnp.asarray(batch.episodes), (0, 2 * n_lanes))
    first_node, first_step, length = (
        at(column, episodes) for column in (replay.first_node, replay.first_step, replay.length)
    )
    visits = jnp.ravel(table.visits).astype(jnp.int32)
    successor = jnp.where(table.continues, table.successor, -1)
    q = jnp.asarray(table.probability if model is None else model, jnp.float32)
    draw_edge = _edge_sampler(replay, visits, model)
    choose_action = _action_sampler(policy)

    def tick(carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        lanes, recorded = carry
        episode_counter = lanes.counter >> _SLOT_SHIFT << _SLOT_SHIFT
        counter = lanes.counter >> _TIME_SHIFT << _TIME_SHIFT
        step_bits = noise.bits(batch.key, counter + _STEP)
        ring_bits = noise.bits(batch.key, lanes.counter + _FIRST_RING)
        action = choose_action(lanes.node, noise.bits(batch.key, counter + _ACTION))
        row = lanes.node * n_actions + action

        # Abduction: which hospital's row p explains the logged step, and the shared clock e0.
        logged = lanes.time < at(length, lanes.slot)
        step = jnp.where(logged, at(first_step, lanes.slot) + lanes.time, 0)
        logged_edge = at(replay.step_edge, step)
        logged_row = at(table.row, logged_edge)
        per_step = options.mixture == "step"
        coin = step_bits if per_step else noise.bits(batch.key, episode_counter + _EPISODE)
        posterior = gumbel.abduct(
            logged,
            at(replay.probability, logged_edge),
            at(replay.step_source_probability, step),
            noise.uniform(coin) >= jnp.asarray(w, jnp.float32),
            noise.exponential(step_bits),
            options,
        )

        clock = lanes.clock + noise.exponential(ring_bits)
        edge_k, possible = find(replay.transitions, _key(row, at(replay.edge_state, logged_edge)))
        q_k = jnp.where(possible, at(q, jnp.where(possible, edge_k, 0)), 0)
        edge_c = draw_edge(row, ring_bits)
        key_c = _key(logged_row, at(replay.edge_state, edge_c))
        position, seen = find(replay.transitions, key_c + posterior.from_source * SOURCE_FLAG)
        p_c = jnp.where(seen, at(replay.probability, position), 0)
        same_row = (row == logged_row) & (model is None)
        ring = gumbel.race(posterior, clock, q_k, p_c, at(q, edge_c), same_row)
        edge, decided = gumbel.move(ring, edge_k, edge_c)

        supported = at(visits, row) > 0
        made = (lanes.slot < batch.size) & (decided | ~supported)
        node = at(successor, edge)
        last = replay.horizon if options.past_log == "draw" else at(length, lanes.slot)
        ended = made & (~supported | (node < 0) | (lanes.time + 1 >= last))
        onward = jnp.where(made, counter + (1 << _TIME_SHIFT), lanes.counter + 1)
        following = _Lanes(
            counter=jnp.where(ended, episode_counter + (n_lanes << _SLOT_SHIFT), onward),
            node=jnp.where(
                ended, at(first_node, lanes.slot + n_lanes), jnp.where(made, node, lanes.node)
            ),
            clock=jnp.where(made, 0, clock),
        )
        return following, record(
            recorded, lanes, jnp.where(supported, edge, n_edges + action), made
        )

    counters = jnp.arange(n_lanes, dtype=jnp.uint64) << _SLOT_SHIFT
    start = _Lanes(counters, first_node[:n_lanes], jnp.zeros(n_lanes, jnp.float32))
    return jax.lax.while_loop(
        lambda carry: _any_in_batch(carry[0].slot < batch.size), tick, (start, empty)
    )[1]


def _key(row: Int[Array, " lanes"], state: Int[Array, " lanes"]) -> Int[Array, " lanes"]:
    return row.astype(jnp.int64) << STATE_BITS | state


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


@custom_vmap
def _any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, across vmapped axes too. A per-member test would copy the whole record every tick."""
    return flags.any()


@_any_in_batch.def_vmap
def _any_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_in_batch(flags), False
