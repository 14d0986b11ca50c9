"""Counterfactual policy iteration (the paper's Algorithm 2), for one seed and one setting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt64

from cfpt.core.compiled import noise
from cfpt.core.options import Augmentation, Planning, Regularisation, Sampling
from cfpt.core.planning import Plan, regularised_policy_iteration
from cfpt.core.replay import Replay
from cfpt.core.rollouts import count_moves, resample
from cfpt.core.tables import normalised
from cfpt.core.values import model_of


class Guide(NamedTuple):
    """What the source contributes at each of the target's nodes, and where planning starts."""

    log_source: Float[ArrayLike, "nodes actions"]
    start: Int[ArrayLike, " nodes"]


class Problem(NamedTuple):
    """All that one seed's grid points share, their random numbers included."""

    replay: Replay
    guide: Guide
    key: UInt64[ArrayLike, ""]


class Curve(NamedTuple):
    """By round: the rollouts' mean return, and what the RegPI run after them did."""

    counterfactual_return: Float[Array, " rounds"]
    changed_states: Int[Array, " rounds"]
    converged: Bool[Array, " rounds"]
    iterations: Int[Array, " rounds"]


def counterfactual_policy_iteration(
    problem: Problem,
    weights: Float[Array, " 3"],
    *,
    planning: Planning,
    regularisation: Regularisation,
    sampling: Sampling,
    augmentation: Augmentation,
) -> tuple[Plan, Curve]:
    """Each round rolls out the policy, mixes eta P_T + (1 - eta) P_hat by row, and runs RegPI."""
    (replay, guide, key), (w, eta, lam) = problem, weights
    table, n_edges = replay.table, jnp.size(replay.edge_key)
    size = augmentation.batch or replay.n_episodes
    slots = augmentation.batch or jnp.size(replay.first_step)
    logged = jnp.asarray(table.probability)
    if augmentation.mix == "counts":
        logged *= jnp.ravel(table.visits)[table.row]

    def one_round(carry: tuple[Plan, Array], number: Array) -> tuple[tuple[Plan, Array], Curve]:
        plan, previous = carry
        rows = None
        if augmentation.carry in ("sample", "both"):
            # At eta = 0 the rows that no rollout visited are empty: sample the log's instead.
            rows = normalised(table, previous + jnp.finfo(jnp.float32).tiny * logged)
        batch = resample(replay, size, slots, noise.bits(key, number))
        moves = count_moves(replay, plan.actions, w, batch, sampling, rows)
        counts = moves[:n_edges].astype(float)
        base = previous if augmentation.carry in ("mix", "both") else logged
        if augmentation.mix == "rows":
            mixed = normalised(table, eta * base + (1 - eta) * normalised(table, counts))
        else:
            mixed = eta * base + (1 - eta) * counts
        improved = regularised_policy_iteration(
            model_of(table, normalised(table, mixed), planning.discount),
            jnp.asarray(guide.log_source),
            lam,
            plan.actions,
            plan.values,
            regularisation,
            planning.max_iterations,
        )
        total = (counts * table.reward).sum() + moves[n_edges:].sum() * table.worst_reward
        changed = (improved.actions != plan.actions).sum()
        return (improved, mixed), Curve(
            total / size, changed, improved.converged, improved.iterations
        )

    start = jnp.asarray(guide.start)
    first = Plan(start, jnp.zeros(len(start)), jnp.bool_(False), jnp.int64(0))
    numbers = jnp.arange(augmentation.rounds, dtype=jnp.uint64)
    (plan, _), curve = jax.lax.scan(one_round, (first, logged), numbers)
    return plan, curve
