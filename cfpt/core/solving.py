"""Policy iteration on counts from one hospital or both, many cohorts at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfpt.core.compiled.batching import run_batched
from cfpt.core.options import Planning
from cfpt.core.planning import Plan, policy_iteration
from cfpt.core.tables import Data, Table, table_of
from cfpt.core.values import action_values, model_of
from cfpt.data import Cohorts, Space
from cfpt.data.cohorts import tables_for


class Solution(NamedTuple):
    """Over all states. Those without data have action 0 and the worst reward."""

    actions: Int[np.ndarray, " states"]
    q: Float[np.ndarray, "states actions"]
    converged: bool


def over_states(space: Space, per_node: np.ndarray | Array, terminal: float | int) -> np.ndarray:
    """Spread the nodes' (padded) rows over all states."""
    full = np.full((space.n_states, *per_node.shape[1:]), terminal, per_node.dtype)
    full[~space.terminal] = per_node[: (~space.terminal).sum()]
    return full


def solve(
    batch: Sequence[Cohorts], data: Data, planning: Planning, penalty: float = 0.0
) -> list[Solution]:
    """Plan on each cohort's counts, less `penalty / sqrt(visits)` reward scales per step."""
    return solve_tables(batch, tables_for(batch, table_of, data), planning, penalty)


def solve_tables(
    batch: Sequence[Cohorts], tables: Sequence[Table], planning: Planning, penalty: float
) -> list[Solution]:
    """`solve`, on a table that the caller has made for each cohort."""
    settings = [(planning.discount, penalty)] * len(tables)
    plans = run_batched(_plan, tables, settings, max_iterations=planning.max_iterations)
    return [
        Solution(
            over_states(cohorts.space, plan.actions, 0),
            over_states(cohorts.space, q, cohorts.space.worst_reward),
            bool(plan.converged),
        )
        for cohorts, (plan, q) in zip(batch, plans, strict=True)
    ]


def _plan(
    table: Table, settings: Float[Array, " 2"], max_iterations: int
) -> tuple[Plan, Float[Array, "nodes actions"]]:
    discount, penalty = settings
    model = model_of(table, table.probability, discount)
    visits = jnp.asarray(table.visits)  # Weighted counts can lie between 0 and 1.
    cost = penalty * table.reward_scale / jnp.sqrt(jnp.where(visits > 0, visits, 1))
    model = model._replace(reward=model.reward - cost)
    plan = policy_iteration(model, max_iterations)
    return plan, action_values(model, plan.values)
