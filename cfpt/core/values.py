"""Discounted values of a policy on a sparse table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, ArrayLike, Bool, Float

from cfpt.core.lookup import at
from cfpt.core.tables import Table, row_sums

_RESIDUAL = 1e-12  # Relative to the reward scale and to 1 / (1 - discount).
_KRYLOV_STEPS = 60
_MOST_RESTARTS = 200
_INTERLEAVE = 16


class Model(NamedTuple):
    """Q(s, a) = reward(s, a) + sum over that row's edges of weight * V(successor)."""

    table: Table
    reward: Float[Array, "nodes actions"]
    weight: Float[Array, " edges"]
    discount: Float[ArrayLike, ""]


def model_of(
    table: Table, probability: Float[ArrayLike, " edges"], discount: Float[ArrayLike, ""]
) -> Model:
    """An action with an empty row ends the episode with the worst reward."""
    # Summing neighbouring edges into one node stalls the CPU; interleaved, it is 3 times faster.
    n_edges = jnp.size(probability)
    order = np.argsort(np.arange(n_edges) % (n_edges // _INTERLEAVE + 1), kind="stable")
    # Padding would all add its zeros into row 0, so it is scattered too.
    elsewhere = (np.arange(n_edges) * 17 % jnp.size(table.visits)).astype(np.int32)
    table = table._replace(row=jnp.where(jnp.asarray(table.probability) > 0, table.row, elsewhere))
    per_edge = ("row", "successor", "continues", "probability", "reward")
    table = table._replace(**{name: at(getattr(table, name), order) for name in per_edge})
    probability = at(probability, order)
    supported = row_sums(table, probability) > 0
    reward = jnp.where(supported, row_sums(table, probability * table.reward), table.worst_reward)
    return Model(table, reward, discount * probability * table.continues, discount)


def action_values(model: Model, values: Float[Array, " nodes"]) -> Float[Array, "nodes actions"]:
    return model.reward + row_sums(model.table, model.weight * at(values, model.table.successor))


def rough_optimal_values(model: Model, backups: int) -> Float[Array, " nodes"]:
    """Value iteration from zero, with each action repeated for as long as the state stays put."""
    table = model.table
    stays = jnp.asarray(table.row) // model.reward.shape[1] == table.successor
    leaving = 1 - row_sums(table, model.weight * stays)
    weight = model.weight * ~stays / at(leaving.ravel(), table.row)
    moving = model._replace(reward=model.reward / leaving, weight=weight)
    return jax.lax.fori_loop(
        0, backups, lambda _, v: action_values(moving, v).max(axis=1), jnp.zeros(len(leaving))
    )


def evaluate(
    model: Model, policy: Float[Array, "nodes actions"], guess: Float[Array, " nodes"]
) -> tuple[Float[Array, " nodes"], Bool[Array, ""]]:
    """Solve V = r + discount P V from `guess`; returns V and whether it converged."""
    table, (n_nodes, n_actions) = model.table, policy.shape
    origin = jnp.asarray(table.row) // n_actions

    def node_sums(per_edge: Float[Array, " edges"]) -> Float[Array, " nodes"]:
        return jax.ops.segment_sum(per_edge, origin, n_nodes, mode="promise_in_bounds")

    # Patients often stay put. Solving the self-loops by hand leaves a much easier system.
    weight = model.weight * at(policy.ravel(), table.row)
    stays = origin == table.successor
    leaving = 1 - node_sums(weight * stays)
    weight = weight * ~stays / at(leaving, origin)
    reward = (policy * model.reward).sum(axis=1) / leaving
    tolerance = _RESIDUAL * table.reward_scale / (1 - model.discount)

    def onward(values: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        return node_sums(weight * at(values, table.successor))

    def residual(values: Float[Array, " nodes"]) -> Float[Array, ""]:
        return jnp.abs(reward + onward(values) - values).max()

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, error, restarts = carry
        solved, _ = bicgstab(
            lambda v: v - onward(v), reward, values, tol=0, atol=tolerance, maxiter=_KRYLOV_STEPS
        )
        # BiCGSTAB can break down or stall. Bellman backups always make progress.
        remaining = residual(solved)
        values = jnp.where(remaining < error, solved, values)
        backups = jnp.where(remaining <= tolerance, 0, _KRYLOV_STEPS)
        values = jax.lax.fori_loop(0, backups, lambda _, v: reward + onward(v), values)
        return values, residual(values), restarts + 1

    values, error, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > tolerance) & (carry[2] < _MOST_RESTARTS),
        refine,
        (guess, residual(guess), jnp.int32(0)),
    )
    return values, error <= tolerance
