"""Standard offline baselines that the paper lacks: a count penalty, and SPIBB."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfpt.compiled.batching import run_batched
from cfpt.core.planning import Planning
from cfpt.core.solving import over_states, solve
from cfpt.core.tables import Data, Table, table_of
from cfpt.core.values import model_of
from cfpt.data.cohorts import tables_for
from cfpt.methods.base import BatchedMethod, Fit, Job
from cfpt.methods.planners import fit_of
from cfpt.methods.spibb import spibb
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Count, NonNegative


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
