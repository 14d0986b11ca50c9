"""Discounted values of a policy on a sparse table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cfpt.core.chains import RewardProcess, chain_values
from cfpt.core.compiled.lookup import at
from cfpt.core.tables import Table, row_sums, spread, sums_by

_RESIDUAL = 1e-12  # Relative to the reward scale and to 1 / (1 - discount).

Values = Float[Array, " nodes"]
PerRow = Float[Array, "nodes actions"]


class Model(NamedTuple):
    """Q(s, a) = reward(s, a) + stay(s, a) V(s) + sum over the row's links of weight V(successor).

    Patients often stay put, and solving for that by hand leaves a much easier system.
    """

    table: Table
    reward: PerRow
    stay: PerRow
    row: Int[Array, " links"]
    successor: Int[Array, " links"]
    weight: Float[Array, " links"]
    discount: Float[ArrayLike, ""]


def model_of(
    table: Table, probability: Float[ArrayLike, " edges"], discount: Float[ArrayLike, ""]
) -> Model:
    """An action with an empty row ends the episode with the worst reward."""
    probability = jnp.asarray(probability)
    supported = row_sums(table, probability) > 0
    reward = jnp.where(supported, row_sums(table, probability * table.reward), table.worst_reward)
    stays = table.continues & (jnp.asarray(table.row) // reward.shape[1] == table.successor)
    real, edge = jnp.asarray(table.link_edge) > 0, jnp.asarray(table.link_edge) - 1
    return Model(
        table,
        reward,
        stay=row_sums(table, probability * stays) * discount,
        row=spread(at(table.row, edge), real, reward.size),
        successor=at(table.successor, edge),
        weight=discount * at(probability, edge) * real,
        discount=discount,
    )


def action_values(model: Model, values: Values) -> PerRow:
    return model.reward + model.stay * values[:, None] + _onward(model, values)


def rough_optimal_values(model: Model, backups: int) -> Values:
    """Value iteration from zero, with each action repeated for as long as the state stays put."""
    repeats = 1 / (1 - model.stay)
    reward = jnp.where(model.table.barred, -jnp.inf, model.reward)

    def backup(_: Array, values: Values) -> Values:
        return ((reward + _onward(model, values)) * repeats).max(axis=1)

    return jax.lax.fori_loop(0, backups, backup, jnp.zeros(len(repeats)))


def evaluate(
    model: Model, policy: Int[Array, " nodes"] | PerRow, guess: Values
) -> tuple[Values, Bool[Array, ""]]:
    """V of an action per node, or of action probabilities, and whether it converged."""
    chain = _chain_of_actions(model, policy) if policy.ndim == 1 else _chain_of_mix(model, policy)
    tolerance = _RESIDUAL * model.table.reward_scale / (1 - model.discount)
    return chain_values(chain, guess, tolerance)


def _onward(model: Model, values: Values) -> PerRow:
    sums = sums_by(model.row, model.weight * at(values, model.successor), model.reward.size)
    return sums.reshape(model.reward.shape)


def _chain_of_mix(model: Model, policy: PerRow) -> RewardProcess:
    origin, leaving = model.row // policy.shape[1], 1 - (policy * model.stay).sum(axis=1)
    weight = model.weight * at(policy.ravel(), model.row) / at(leaving, origin)
    return RewardProcess(
        (policy * model.reward).sum(axis=1) / leaving, origin, model.successor, weight
    )


def _chain_of_actions(model: Model, actions: Int[Array, " nodes"]) -> RewardProcess:
    """Only the chosen rows' links, each in its seat."""
    table, (n_nodes, n_actions) = model.table, model.reward.shape
    row = jnp.arange(n_nodes, dtype=jnp.int32) * n_actions + actions
    real = jnp.asarray(table.link_edge) > 0
    chosen = real & (at(row, at(table.seat_node, table.link_seat)) == model.row)
    n_seats, number = jnp.size(table.seat_node), jnp.arange(1, len(real) + 1, dtype=jnp.int32)
    seated = sums_by(spread(table.link_seat, real, n_seats), chosen * number, n_seats)
    taken, link = seated > 0, seated - 1
    origin, leaving = spread(table.seat_node, taken, n_nodes), 1 - at(model.stay.ravel(), row)
    weight = taken * at(model.weight, link) / at(leaving, origin)
    return RewardProcess(
        at(model.reward.ravel(), row) / leaving, origin, at(model.successor, link), weight
    )
