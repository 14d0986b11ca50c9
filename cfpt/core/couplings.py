"""Couplings as plain functions, and rollouts under any such function.

`rollouts` is far faster, but knows only the two couplings that are defined here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cfpt.core import gumbel
from cfpt.core.compiled import noise
from cfpt.core.compiled.lookup import at
from cfpt.core.options import Sampling
from cfpt.core.replay import PAST_LOG, Replay, state_of
from cfpt.core.rollouts import Batch, NodePolicy, action_sampler
from cfpt.core.tables import Table
from cfpt.data import Counts
from cfpt.errors import InputError

Row = Float[ArrayLike, " outcomes"]
Outcome = Int[ArrayLike, ""]
Coupling = Callable[[PRNGKeyArray, Row, Outcome, Row], Outcome]
IMPOSSIBLE = -2  # In place of a move, where a coupling chose an outcome that q rules out.
_Place = tuple[Array, Array, Array]  # A node, a position in the log, and whether it goes on.
_NO_STATE = np.iinfo(np.int32).max  # It sorts last.


def gumbel_max(key: PRNGKeyArray, p: Row, k: Outcome, q: Row) -> Outcome:
    """What would have come of ``q``, given that outcome ``k`` came of ``p``.

    This is the Gumbel-max coupling of Oberst and Sontag (2019), and the paper's Algorithm 1. Both
    rows are probabilities of the same outcomes, and ``p[k]`` is above 0. If not, it gives -1.
    """
    logged, other = _rows(p, k, q)
    clocks = jax.random.exponential(key, logged.shape)
    finish = clocks.at[k].set(0) + clocks[k] * logged
    first = jnp.where(other > 0, finish / other, jnp.inf).argmin()
    was_possible = (logged * (jnp.arange(len(logged)) == k)).sum() > 0
    return jnp.where(was_possible & _is_row(logged) & _is_row(other), first, -1)


def independent(key: PRNGKeyArray, p: Row, k: Outcome, q: Row) -> Outcome:
    """A fresh draw from ``q``, whatever was logged. A rollout is then a plain simulation."""
    _, other = _rows(p, k, q)
    return jnp.where(_is_row(other), jax.random.choice(key, len(other), p=other), -1)


def _rows(p: Row, k: Outcome, q: Row) -> tuple[Array, Array]:
    logged, other = jnp.asarray(p), jnp.asarray(q)
    if logged.ndim != 1 or logged.shape != other.shape or jnp.ndim(k):
        raise InputError(
            "A coupling takes two rows of one length and one k. Use jax.vmap for more."
        )
    return logged, other


def _is_row(chances: Array) -> Array:
    return (chances >= 0).all() & (jnp.abs(chances.sum() - 1) < 1e-3)


class Rows(NamedTuple):
    """One hospital's transitions, to be read a whole row at a time."""

    start: Int[ArrayLike, "nodes actions"]
    size: Int[ArrayLike, "nodes actions"]
    next_state: Int[ArrayLike, " edges"]
    probability: Float[ArrayLike, " edges"]


def rows_of(counts: Counts, table: Table) -> Rows:
    shape = np.shape(table.visits)
    size = np.bincount(np.asarray(table.row), minlength=np.prod(shape))
    start, next_state = size.cumsum() - size, counts.next_state.astype(np.int32)
    return Rows(start.reshape(shape), size.reshape(shape), next_state, table.probability)


def trace_coupled(
    replay: Replay,
    policy: NodePolicy,
    w: Float[ArrayLike, ""],
    batch: Batch,
    options: Sampling,
    model: Float[Array, " edges"] | None,
    *,
    coupling: Coupling,
    rows: tuple[Rows, Rows],
    width: int,
    horizon: int,
) -> Int[Array, "slots horizon"]:
    """As `rollouts.trace_moves`. `model` replaces the target's probabilities as the rows q."""
    table, (target, source) = replay.table, rows
    n_edges, n_actions = jnp.size(replay.edge_key), jnp.shape(table.visits)[1]
    drawn_from = target if model is None else target._replace(probability=model)
    choose_action, in_source = action_sampler(policy), replay.source_probability

    def next_edge(key: PRNGKeyArray, coin: Array, logged_edge: Array, row: Array) -> Array:
        source_drawn, logged = coin >= w, logged_edge != PAST_LOG
        p_k, source_p_k = at(target.probability, logged_edge), at(in_source, logged_edge)
        # The coupling draws its own noise, so only the choice of row is taken from here.
        known = gumbel.abduct(logged, p_k, source_p_k, source_drawn, jnp.zeros(()), options)
        own, other = (_read(each, at(table.row, logged_edge), width) for each in (target, source))
        p_states, p = (jnp.where(known.from_source, *pair) for pair in zip(other, own, strict=True))
        q_states, q = _read(drawn_from, row, width)

        # A state has the same place in both rows, and the places rise with the states.
        def place(states: Array) -> Array:
            return jnp.searchsorted(p_states, states) + jnp.searchsorted(q_states, states)

        def spread(states: Array, chances: Array) -> Row:
            return jnp.zeros(2 * width).at[place(states)].add(chances, mode="drop")

        k = place(state_of(at(replay.edge_key, logged_edge)).astype(jnp.int32))
        given = key, spread(p_states, p), k, spread(q_states, q)
        chosen = jnp.where(known.informed, coupling(*given), independent(*given))
        is_chosen = (place(q_states) == chosen) & (q > 0)
        edge = at(jnp.ravel(target.start), row) + is_chosen.argmax()
        return jnp.where(is_chosen.any(), edge, IMPOSSIBLE)

    def episode(slot: Array, number: Array) -> Int[Array, " horizon"]:
        own_key = noise.bits(batch.key, slot.astype(jnp.uint64))

        def step(carry: _Place, time: Array) -> tuple[_Place, Array]:
            node, position, is_going = carry
            logged_edge = at(replay.step_edge, position)
            if options.past_log == "stop":
                is_going &= (logged_edge != PAST_LOG) | (time == 0)
            bits = noise.bits(own_key, 3 * time + jnp.arange(1, 4, dtype=jnp.uint64))
            action = choose_action(node[None], bits[:1])[0]
            coin = noise.uniform(bits[1] if options.mixture == "step" else own_key)
            row = node * n_actions + action
            edge = next_edge(noise.to_jax(bits[2]), coin, logged_edge, row)
            has_data = at(jnp.ravel(target.size), row) > 0
            move = jnp.where(is_going, jnp.where(has_data, edge, n_edges + action), -1)
            is_going &= has_data & at(table.continues, edge)
            position += logged_edge != PAST_LOG
            return (at(table.successor, edge), position, is_going), move

        start = at(replay.first_node, number), at(replay.first_step, number), slot < batch.size
        return jax.lax.scan(step, start, jnp.arange(horizon, dtype=jnp.uint64))[1]

    return jax.vmap(episode)(jnp.arange(jnp.size(batch.episodes)), jnp.asarray(batch.episodes))


def _read(
    rows: Rows, row: Array, width: int
) -> tuple[Int[Array, " width"], Float[Array, " width"]]:
    """A row's next states in rising order, and their probabilities."""
    edges = at(jnp.ravel(rows.start), row) + jnp.arange(width)
    is_real = jnp.arange(width) < at(jnp.ravel(rows.size), row)
    states = jnp.where(is_real, at(rows.next_state, edges), _NO_STATE)
    return states, is_real * at(rows.probability, edges)
