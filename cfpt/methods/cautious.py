"""Standard offline baselines that the paper lacks: a count penalty, SPIBB, BCQ and CQL."""

from abc import abstractmethod
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cfpt.core.compiled.batching import run_batched
from cfpt.core.options import Planning
from cfpt.core.solving import over_states, solve, solve_tables
from cfpt.core.tables import Data, Table, table_of
from cfpt.core.values import model_of
from cfpt.data.cohorts import tables_for
from cfpt.methods.base import BatchedMethod, Fit, Job
from cfpt.methods.planners import fit_of
from cfpt.methods.spibb import spibb
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Count, NonNegative, Share


class _Cautious(BatchedMethod):
    use_source: bool = True
    planning: Planning = Planning()

    @property
    def _data(self) -> Data:
        return "pooled" if self.use_source else "target"


class Pessimistic(_Cautious):
    """Policy iteration that avoids actions with little data.

    It plans as if each step paid::

        reward - penalty * (largest absolute reward) / sqrt(visits to this state and action)

    Source: the lower confidence bound of Rashidinejad et al. (2021).

    Args:
        penalty: 0 is plain policy iteration, and more is more cautious.
        use_source: Whether to learn from the source too.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    penalty: NonNegative = 0.1

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        batch = [cohorts for cohorts, _ in jobs]
        return [
            fit_of(solution) for solution in solve(batch, self._data, self.planning, self.penalty)
        ]


class SPIBB(_Cautious):
    """Safe policy improvement with baseline bootstrapping.

    It is policy iteration that keeps the logged behaviour where data are few::

        pi(a | s) = behaviour(a | s)  wherever visits(s, a) < min_count

    Source: Laroche, Trichelair and Tachet des Combes (ICML 2019).

    Args:
        min_count: The visits that a state and action need before the policy may change there.
        use_source: Whether to learn from the source too.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    min_count: Count = 20

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        tables = tables_for([cohorts for cohorts, _ in jobs], table_of, self._data)
        settings = [(self.planning.discount, self.min_count)] * len(jobs)
        outputs = run_batched(_spibb, tables, settings, max_iterations=self.planning.max_iterations)
        return [
            Fit(
                TabularPolicy(over_states(cohorts.space, policy, 1 / cohorts.space.n_actions)),
                {"converged": float(converged)},
            )
            for (cohorts, _), (policy, converged) in zip(jobs, outputs, strict=True)
        ]


def _spibb(
    table: Table, settings: Float[Array, " 2"], max_iterations: int
) -> tuple[Float[Array, "nodes actions"], Bool[Array, ""]]:
    discount, min_count = settings
    is_open = ~jnp.asarray(table.barred)
    visits = table.visits * is_open
    filled = jnp.where(visits.any(axis=1, keepdims=True), visits, is_open)
    behavior = filled / filled.sum(axis=1, keepdims=True)
    model = model_of(table, table.probability, discount)
    return spibb(model, behavior, visits >= min_count, max_iterations)


class _NearTheLog(_Cautious):
    """`Pessimistic`, on a table that favours the actions that the clinicians took often."""

    penalty: NonNegative

    @abstractmethod
    def _favouring(self, table: Table, share: Float[np.ndarray, "nodes actions"]) -> Table:
        """`share` is each action's visits over those of the state's commonest action."""

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        batch = [cohorts for cohorts, _ in jobs]
        tables = [
            self._favouring(table, _share_of_commonest(table))
            for table in tables_for(batch, table_of, self._data)
        ]
        return list(map(fit_of, solve_tables(batch, tables, self.planning, self.penalty)))


def _share_of_commonest(table: Table) -> Float[np.ndarray, "nodes actions"]:
    """A banned action sets no standard. Where no other was logged, all count as the commonest."""
    visits = np.where(table.barred, 0, table.visits)
    most = visits.max(axis=1, keepdims=True)
    return np.divide(visits, most, out=np.ones_like(visits), where=most > 0)


class BCQ(_NearTheLog):
    """A tabular form of batch-constrained Q-learning.

    It is policy iteration among the actions for which::

        visits(s, a) >= threshold * (visits to the commonest action in s)

    Source: the discrete BCQ of Fujimoto, Conti, Ghavamzadeh and Pineau (2019).

    Args:
        threshold: 0 allows every action, and 1 only the commonest.
        penalty: The cost on rarely seen actions, as in :class:`Pessimistic`.
        use_source: Whether to learn from the source too.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    threshold: Share = 0.05
    penalty: NonNegative = 0.3

    def _favouring(self, table: Table, share: Float[np.ndarray, "nodes actions"]) -> Table:
        return table._replace(barred=np.asarray(table.barred) | (share < self.threshold))


class CQL(_NearTheLog):
    """A tabular form of conservative Q-learning.

    It never takes an action that the log lacks, and plans as if each step paid::

        reward - alpha * (largest absolute reward) * (visits to the commonest / visits(s, a) - 1)

    Source: Kumar, Zhou, Tucker and Levine (2020).

    Args:
        alpha: More keeps the policy nearer to the clinicians' commonest actions.
        penalty: The cost on rarely seen actions, as in :class:`Pessimistic`.
        use_source: Whether to learn from the source too.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    alpha: NonNegative = 0.01
    penalty: NonNegative = 0.1

    def _favouring(self, table: Table, share: Float[np.ndarray, "nodes actions"]) -> Table:
        unseen = share == 0  # Their cost would be infinite.
        cost = self.alpha * table.reward_scale * (1 / np.where(unseen, 1, share) - 1)
        return table._replace(
            reward=table.reward - np.take(cost, np.asarray(table.row)), barred=table.barred | unseen
        )
