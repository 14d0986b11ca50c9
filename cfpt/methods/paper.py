"""The paper's transfer methods: RegPI, Red-CFPT and CFPT."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, Int

from cfpt.core.cfpi import (
    Curve,
    Guide,
    counterfactual_policy_iteration,
    guided_table,
    plan_on_the_log,
    rollout_key,
)
from cfpt.core.compiled.batching import run_batched
from cfpt.core.options import Augmentation, Planning, Regularisation, Sampling
from cfpt.core.planning import Plan, blend
from cfpt.core.replay import Replay, prepare
from cfpt.core.solving import over_states
from cfpt.core.tables import Table
from cfpt.data import Cohorts, Space
from cfpt.data.cohorts import tables_for
from cfpt.methods.base import BatchedMethod, Fit, Job, Weights
from cfpt.methods.extras import Extras
from cfpt.methods.planners import require_source
from cfpt.policies.tabular import TabularPolicy

_Replayed = tuple[Replay, Guide, np.uint64]


class RegPI(BatchedMethod):
    """Regularised policy iteration: plan on the target's counts, pulled toward the source's policy.

    Each improvement step chooses::

        argmax over a of  lambda * log nu(a | s) + (1 - lambda) * log pi_S(a | s)

    Here nu is proportional to the target's action values, and pi_S is the source's policy. So
    ``lambda=0`` copies the source, and ``lambda=1`` plans on the target alone. Source: Killian,
    Ghassemi and Joshi (CHIL 2022).

    Args:
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
        regpi: Choices that the paper leaves open for RegPI: the keys under ``regpi.``.
    """

    weights_used: ClassVar[tuple[str, ...]] = ("lambda",)
    planning: Planning = Planning()
    regpi: Regularisation = Regularisation()

    def check(self, cohorts: Cohorts) -> None:
        require_source(cohorts)

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        data = tables_for([job[0] for job in jobs], guided_table, self.planning, self.regpi)
        lambdas = [weights.lam for _, weights in jobs]
        plans = run_batched(_regpi, data, lambdas, planning=self.planning, options=self.regpi)
        return [_fit_of(cohorts, plan) for (cohorts, _), plan in zip(jobs, plans, strict=True)]


class CFPT(RegPI):
    """Counterfactually guided policy transfer: RegPI on logged and counterfactual transitions.

    Each round replays the target's episodes under the current policy, in a Gumbel-max causal model.
    The noise behind each logged step is inferred from the target's transitions with probability
    ``w``, and from the source's otherwise. The replayed steps give P_hat, and :class:`RegPI` then
    plans on::

        P = eta * P_target + (1 - eta) * P_hat,  with each row normalised

    All but the last ``full_rounds`` (5) are drafts, with fewer rollouts and one step of RegPI.
    ``w``, ``eta`` and ``lam`` are arguments of :func:`cfpt.fit`. Source: Killian, Ghassemi and
    Joshi (CHIL 2022), Algorithms 1 and 2.

    Args:
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
        regpi: Choices that the paper leaves open for RegPI: the keys under ``regpi.``.
        sampling: The same for counterfactual sampling: the keys under ``sampling.``.
        cfpi: The number of ``rounds`` (50), and the other keys under ``cfpi.``.
    """

    weights_used: ClassVar[tuple[str, ...]] = ("w", "eta", "lambda")
    sampling: Sampling = Sampling()
    cfpi: Augmentation = Augmentation()

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        # At eta = 1 or lambda = 0 the rollouts cannot change the policy.
        needs_rollouts = [weights.eta < 1 and weights.lam > 0 for _, weights in jobs]
        paired = list(zip(jobs, needs_rollouts, strict=True))
        rolled = iter(self._with_rollouts([job for job, needed in paired if needed]))
        direct = iter(super().fit_batch([job for job, needed in paired if not needed]))
        return [next(rolled if needed else direct) for needed in needs_rollouts]

    def _with_rollouts(self, jobs: Sequence[Job]) -> list[Fit]:
        outputs = run_batched(
            _cfpi,
            tables_for([job[0] for job in jobs], _replayed, self.planning, self.regpi),
            [(weights.w, weights.eta, weights.lam) for _, weights in jobs],
            planning=self.planning,
            regularisation=self.regpi,
            sampling=self.sampling,
            augmentation=self.cfpi,
        )
        return [_fit_of(job[0], *output) for job, output in zip(jobs, outputs, strict=True)]


class ReducedCFPT(CFPT):
    """The paper's Red-CFPT: :class:`CFPT` without the source's prior on the Gumbel noise::

        w = 1

    Source: Killian, Ghassemi and Joshi (CHIL 2022).

    Args:
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
        regpi: Choices that the paper leaves open for RegPI: the keys under ``regpi.``.
        sampling: The same for counterfactual sampling: the keys under ``sampling.``.
        cfpi: The number of ``rounds`` (50), and the other keys under ``cfpi.``.
    """

    weights_used: ClassVar[tuple[str, ...]] = ("eta", "lambda")

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        return super().fit_batch(
            [(cohorts, Weights(w=1, eta=weights.eta, lam=weights.lam)) for cohorts, weights in jobs]
        )


def _fit_of(
    cohorts: Cohorts, plan: Plan, curve: Curve | None = None, rounds: Iterable[Array] = ()
) -> Fit:
    (policy,) = _policies(cohorts.space, [plan.actions])
    info: dict = {"converged": float(plan.converged), "cycled": float(plan.cycled)}
    if curve is None:
        return Fit(policy, info)
    extras = Extras(by_round=partial(_policies, cohorts.space, rounds))
    return Fit(policy, info, curve._asdict(), extras=extras)


def _policies(space: Space, plans: Iterable[Int[Array, " nodes"]]) -> Iterator[TabularPolicy]:
    for actions in plans:
        yield TabularPolicy.deterministic(over_states(space, actions, 0), space.n_actions)


def _replayed(cohorts: Cohorts, planning: Planning, options: Regularisation) -> _Replayed:
    _, guide = cohorts.derive_if_small(guided_table, planning, options)
    return cohorts.derive_if_small(prepare), guide, rollout_key(cohorts)


def _regpi(data: tuple[Table, Guide], lam: Float[Array, ""], **options: Any) -> Plan:
    return plan_on_the_log(*data, blend(lam), **options)


def _cfpi(
    data: _Replayed, weights: Float[Array, " 3"], **options: Any
) -> tuple[Plan, Curve, Array]:
    w, eta, lam = weights
    return counterfactual_policy_iteration(*data, w, eta, blend(lam), **options)
