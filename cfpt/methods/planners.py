"""Policy iteration on counts from one hospital or both: Scratch, Blind and Pooled."""

from collections.abc import Sequence

from cfpt.core.options import Planning
from cfpt.core.solving import Solution, solve
from cfpt.core.tables import Data
from cfpt.data import Cohorts
from cfpt.errors import InputError
from cfpt.methods.base import BatchedMethod, Fit, Job
from cfpt.policies.tabular import TabularPolicy


def require_source(cohorts: Cohorts) -> None:
    if not cohorts.has_source:
        raise InputError(
            cohorts.why_dropped
            or "This baseline learns from a source hospital, and there is no source. Give one, or "
            "choose a baseline that runs on one log: select, constant, rule, regression, latent, "
            "pessimistic, spibb, bcq, cql, scratch, bc or bc_greedy."
        )


def fit_of(solution: Solution) -> Fit:
    policy = TabularPolicy.deterministic(solution.actions, solution.q.shape[1])
    return Fit(policy, {"converged": float(solution.converged)})


class PolicyIteration(BatchedMethod):
    """Plan on the logged transition counts, as if they were the true model.

    It finds the policy whose values solve::

        V(s) = max over a of  sum over s' of  P(s' | s, a) * (reward + discount * V(s'))

    An action with no data ends the episode with the worst reward. Source: Howard (1960).

    Args:
        data: Whose counts give P. These are the paper's baselines Scratch (``"target"``), Blind
            (``"source"``) and Pooled (``"pooled"``).
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    data: Data = "target"
    planning: Planning = Planning()

    def check(self, cohorts: Cohorts) -> None:
        if self.data != "target":
            require_source(cohorts)

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        batch = [cohorts for cohorts, _ in jobs]
        return [fit_of(solution) for solution in solve(batch, self.data, self.planning)]
