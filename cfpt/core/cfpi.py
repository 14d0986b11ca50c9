"""Counterfactual policy iteration (the paper's Algorithm 2), for one seed and one setting."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt64

from cfpt.core.compiled import noise
from cfpt.core.compiled.batching import double_precision
from cfpt.core.options import Augmentation, Planning, Regularisation, Sampling
from cfpt.core.planning import Plan, Regulariser, log_proposal, regularised_policy_iteration
from cfpt.core.replay import Replay
from cfpt.core.rollouts import count_moves, resample
from cfpt.core.solving import Solution, solve
from cfpt.core.tables import Data, Table, normalised, table_of
from cfpt.core.values import model_of
from cfpt.data import Cohorts
from cfpt.data.sampling import stream

DRAFT_SHARE = 8  # A draft round replays one episode in so many.

ActionsByRound = Int[Array, "rounds nodes"]


class Guide(NamedTuple):
    """What the source contributes at each of the target's nodes, and where planning starts."""

    log_source: Float[ArrayLike, "nodes actions"]
    start: Int[ArrayLike, " nodes"]


class Curve(NamedTuple):
    """What happened in each round.

    Attributes:
        counterfactual_return: The rollouts' mean return.
        changed_states: How many states changed their action.
        converged: Whether the round's RegPI converged.
        iterations: How many policies it evaluated.
    """

    counterfactual_return: Float[Array, " rounds"]
    changed_states: Int[Array, " rounds"]
    converged: Bool[Array, " rounds"]
    iterations: Int[Array, " rounds"]


def counterfactual_policy_iteration(
    replay: Replay,
    guide: Guide,
    key: UInt64[ArrayLike, ""],
    w: Float[ArrayLike, ""],
    eta: Float[ArrayLike, ""],
    regulariser: Regulariser,
    count: Callable[..., Array] = count_moves,
    *,
    planning: Planning,
    regularisation: Regularisation,
    sampling: Sampling,
    augmentation: Augmentation,
) -> tuple[Plan, Curve, ActionsByRound]:
    """Each round rolls out the policy, mixes eta P_T + (1 - eta) P_hat by row, and runs RegPI.

    A round passes on only its policy, which the last few rounds decide anew. So the earlier ones
    are drafts, with fewer rollouts and one step of RegPI.
    """
    table, n_edges = replay.table, jnp.size(replay.edge_key)
    size = augmentation.batch or replay.n_episodes
    slots = augmentation.batch or jnp.size(replay.first_step)
    logged = jnp.asarray(table.probability)
    if augmentation.mix == "counts":
        logged *= jnp.ravel(table.visits)[table.row]
    # At eta = 0 a state that one batch misses takes the source's action for good.
    forgets = (jnp.asarray(eta) > 0) | (regularisation.start == "source")

    def one_round(carry: tuple[Plan, Array], number: Array) -> tuple[tuple, tuple]:
        plan, previous = carry
        rows = None
        if augmentation.carry in ("sample", "both"):
            # At eta = 0 the rows that no rollout visited are empty: sample the log's instead.
            rows = normalised(table, previous + jnp.finfo(jnp.float32).tiny * logged)
        is_draft = (number < augmentation.drafts) & forgets
        replayed = jnp.where(is_draft, -(-jnp.asarray(size) // DRAFT_SHARE), size)
        batch = resample(replay, replayed, slots, noise.bits(key, number))
        moves = count(replay, plan.actions, w, batch, sampling, rows)
        counts = moves[:n_edges].astype(float)
        base = previous if augmentation.carry in ("mix", "both") else logged
        if augmentation.mix == "rows":
            mixed = normalised(table, eta * base + (1 - eta) * normalised(table, counts))
        else:
            mixed = eta * base + (1 - eta) * (counts * (size / replayed))
        improved = regularised_policy_iteration(
            model_of(table, normalised(table, mixed), planning.discount),
            jnp.asarray(guide.log_source),
            regulariser,
            plan.actions,
            plan.values,
            regularisation,
            planning.max_iterations,
            one_step=is_draft,
        )
        total = (counts * table.reward).sum() + moves[n_edges:].sum() * table.worst_reward
        changed = (improved.actions != plan.actions).sum()
        curve = Curve(total / replayed, changed, improved.converged, improved.iterations)
        return (improved, mixed), (curve, improved.actions)

    start = jnp.asarray(guide.start)
    first = Plan(start, jnp.zeros(len(start)), jnp.bool_(False), jnp.bool_(False), jnp.int64(0))
    numbers = jnp.arange(augmentation.rounds, dtype=jnp.uint64)
    (plan, _), (curve, by_round) = jax.lax.scan(one_round, (first, logged), numbers)
    return plan, curve, by_round


def plan_on_the_log(
    table: Table,
    guide: Guide,
    regulariser: Regulariser,
    planning: Planning,
    options: Regularisation,
) -> Plan:
    """RegPI on the target's own transitions, which is all that is left of CF-PI at eta = 1."""
    return regularised_policy_iteration(
        model_of(table, table.probability, planning.discount),
        jnp.asarray(guide.log_source),
        regulariser,
        jnp.asarray(guide.start),
        jnp.zeros(jnp.size(guide.start)),
        options,
        planning.max_iterations,
    )


def rollout_key(cohorts: Cohorts) -> np.uint64:
    """A seed's grid points all share it, and so their random numbers."""
    return noise.new_key(stream(cohorts.seed, "cf-pi"))


@double_precision
def guided_table(
    cohorts: Cohorts, planning: Planning, options: Regularisation
) -> tuple[Table, Guide]:
    source, n_actions = cohorts.derive(_solution, "source", planning), cohorts.space.n_actions
    chosen = np.eye(n_actions, dtype=bool)[source.actions]
    if options.source_policy == "epsilon":
        softened = (1 - options.epsilon) * chosen + options.epsilon / n_actions
        log_source = np.log(np.maximum(softened, np.finfo(float).tiny))
    else:
        # The source's own choice must come out on top, also where rounding broke a tie.
        q = np.where(chosen, source.q.max(axis=1, keepdims=True), source.q)
        source_table = cohorts.derive_if_small(table_of, "source")
        log_source = np.asarray(log_proposal(q, source_table, options))
    table = cohorts.derive_if_small(table_of, "target")
    start = source if options.start == "source" else cohorts.derive(_solution, "target", planning)
    live = ~cohorts.space.terminal
    return table, Guide(log_source[live], start.actions[live])


def _solution(cohorts: Cohorts, data: Data, planning: Planning) -> Solution:
    return solve([cohorts], data, planning)[0]
