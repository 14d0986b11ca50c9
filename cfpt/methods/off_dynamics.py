"""Baselines that pool both logs, once the source's steps are discounted, repriced or dropped."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfpt.core.options import Planning
from cfpt.core.solving import solve_tables
from cfpt.core.tables import Table, table_of
from cfpt.data import Cohorts
from cfpt.methods.base import BatchedMethod, Fit, Job
from cfpt.methods.planners import fit_of, require_source
from cfpt.settings import NonNegative, Share

PerEdge = Float[np.ndarray, " edges"]


class _Log(NamedTuple):
    """One hospital's steps, over the edges of the pooled table."""

    steps: PerEdge
    reward_sum: PerEdge


def _logs(cohorts: Cohorts) -> tuple[_Log, _Log]:
    """The source's and the target's."""
    space, both = cohorts.space, (cohorts.source_counts, cohorts.target.counts)
    shape = space.n_states, space.n_actions, space.n_states
    keys = [np.ravel_multi_index((log.state, log.action, log.next_state), shape) for log in both]
    edges = np.union1d(*keys)
    source, target = np.zeros((2, 2, len(edges)))
    for columns, key, log in zip((source, target), keys, both, strict=True):
        columns[:, edges.searchsorted(key)] = log.count, log.reward_sum
    return _Log(*source), _Log(*target)


def _over(top: PerEdge, bottom: PerEdge) -> PerEdge:
    return top / np.where(bottom > 0, bottom, 1)


def _row_totals(table: Table, count: PerEdge) -> PerEdge:
    return np.bincount(table.row, count)[np.asarray(table.row)]


def _ratio(table: Table, source: _Log, target: _Log) -> PerEdge:
    """P_target / P_source, where each of the target's rows gains one step spread as the source's.

    The ratio is therefore never 0, and it is 1 where the target has no data.
    """
    at_source = _over(source.steps, _row_totals(table, source.steps))
    return (_over(target.steps, at_source) + 1) / (_row_totals(table, target.steps) + 1)


class _OffDynamics(BatchedMethod):
    source_weight: Share
    penalty: NonNegative
    planning: Planning = Planning()

    def check(self, cohorts: Cohorts) -> None:
        require_source(cohorts)

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        batch = [cohorts for cohorts, _ in jobs]
        tables = [self._table(cohorts) for cohorts in batch]
        return list(map(fit_of, solve_tables(batch, tables, self.planning, self.penalty)))

    def _corrected(self, table: Table, source: _Log, target: _Log) -> _Log:
        """The source's steps, as the method would have them."""
        return source

    def _table(self, cohorts: Cohorts) -> Table:
        """Dropped edges stay at probability 0, so that every setting shares one program."""
        table, (source, target) = cohorts.derive_if_small(table_of, "pooled"), _logs(cohorts)
        source = self._corrected(table, source, target)
        count = target.steps + self.source_weight * source.steps
        visits = np.bincount(table.row, count, np.size(table.visits))
        return table._replace(
            visits=visits.reshape(np.shape(table.visits)),
            probability=_over(count, visits[np.asarray(table.row)]),
            reward=_over(target.reward_sum + self.source_weight * source.reward_sum, count),
        )


class Weighted(_OffDynamics):
    """A tabular form of the power prior: each step of the source counts as a part of a step.

    It is policy iteration on::

        count(s, a, s') = target's count + source_weight * source's count

    Source: Ibrahim and Chen (2000).

    Args:
        source_weight: 0 ignores the source, and 1 pools it.
        penalty: The cost on rarely seen actions, as in :class:`Pessimistic`.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    source_weight: Share = 0.1
    penalty: NonNegative = 0.1


class DARA(_OffDynamics):
    """A tabular form of dynamics-aware reward augmentation.

    It is :class:`Weighted`, where each step of the source pays::

        reward + strength * (largest absolute reward) * log(P_target / P_source)

    Source: Liu, Zhang and Wang (2022).

    Args:
        strength: The paper's eta. More avoids the actions whose outcomes differ between sites.
        source_weight: What a step of the source counts for, beside one of the target.
        penalty: The cost on rarely seen actions, as in :class:`Pessimistic`.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    strength: NonNegative = 0.003
    source_weight: Share = 0.1
    penalty: NonNegative = 0.1

    def _corrected(self, table: Table, source: _Log, target: _Log) -> _Log:
        bonus = self.strength * table.reward_scale * np.log(_ratio(table, source, target))
        return _Log(source.steps, source.reward_sum + bonus * source.steps)


class Filtered(_OffDynamics):
    """A tabular form of filtering the source, as in BOSA and IGDF.

    It is :class:`Weighted`, with only those steps of the source for which::

        P_target(s' | s, a) >= threshold * P_source(s' | s, a)

    Sources: Liu et al. (2024) and Wen et al. (2024).

    Args:
        threshold: 0 keeps every step, and more drops more.
        source_weight: What a kept step counts for, beside one of the target.
        penalty: The cost on rarely seen actions, as in :class:`Pessimistic`.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    threshold: Share = 0.1
    source_weight: Share = 0.2
    penalty: NonNegative = 0.2

    def _corrected(self, table: Table, source: _Log, target: _Log) -> _Log:
        kept = _ratio(table, source, target) >= self.threshold
        return _Log(source.steps * kept, source.reward_sum * kept)
