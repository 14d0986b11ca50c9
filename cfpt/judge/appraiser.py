"""Value any policy on one pair of logs, under the model that explains them best."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from cfpt.data import Cohorts, Episodes
from cfpt.data.splits import own_source
from cfpt.judge.borrowing import source_weights
from cfpt.judge.evidence import Evidence, Moves, evidence_of
from cfpt.judge.valuation import Shares, Valuation, habit_variance, practice_of
from cfpt.models.base import SOURCE, TARGET, PatientModel
from cfpt.models.choice import best_model
from cfpt.policies.base import Policy
from cfpt.policies.tabular import TabularPolicy
from cfpt.randomness import stream

_DRAWS = 4  # Of each log's hidden states.
_ROLLOUTS = 12_000
_MOST_SHARES = 2_000_000


@dataclass(frozen=True, eq=False)
class Appraiser:
    """A model, and the evidence over its hidden states with and without the source."""

    model: PatientModel
    pooled: Evidence
    target_only: Evidence
    borrowed: float  # What the average source step counts for, beside a target step.
    # A hidden state that is only guessed carries less than a logged one. This scales variances.
    inflation: float
    # How far the target's own evidence puts its clinicians above what they logged.
    excess: float
    seed: int
    _shares: WeakKeyDictionary = field(default_factory=WeakKeyDictionary, init=False, repr=False)

    @cached_property
    def practice(self) -> Valuation:
        return practice_of(self.pooled)

    @cached_property
    def target_practice(self) -> Valuation:
        return practice_of(self.target_only)

    @property
    def has_hidden_states(self) -> bool:
        shown = self.model.process.shown
        return shown is None or len(shown) > shown.max() + 1

    def trusting(self, trust: float) -> "Appraiser":
        pooled, alone = (replace(each, trust=trust) for each in (self.pooled, self.target_only))
        return replace(self, pooled=pooled, target_only=alone)

    def shares(self, policy: Policy) -> Shares:
        """A policy with memory visits states exactly as the memoryless one that copies its action
        shares at each time and hidden state (Derman and Strauch, 1966). Rollouts give those."""
        shown, fallback = self.model.process.shown, self.pooled.practice
        if isinstance(policy, TabularPolicy) and shown is not None:
            return np.vstack([policy.probabilities[shown], fallback[-1]])[None]
        if policy not in self._shares:
            self._shares[policy] = self._simulated_shares(policy)
        return self._shares[policy]

    def _simulated_shares(self, policy: Policy) -> Shares:
        fallback = self.pooled.practice
        paths = self.model.simulate(policy, _ROLLOUTS, stream(self.seed, "judge's rollouts"))
        n_times = int(np.clip(_MOST_SHARES // fallback.size, 1, paths.lengths.max()))
        counts = np.zeros((n_times, *fallback.shape))
        np.add.at(counts, (np.minimum(paths.time, n_times - 1), paths.state, paths.action), 1)
        for seen in (counts.sum(axis=0), fallback):
            counts += ~counts.any(axis=2, keepdims=True) * seen
        return counts / counts.sum(axis=2, keepdims=True)

    def valued(self, policy: Policy) -> Valuation:
        return Valuation.of(self.pooled, self.shares(policy))

    def variance(self, valuation: Valuation, minus: Valuation | None = None) -> float:
        is_gain = minus in (self.practice, self.target_practice)
        habits = habit_variance(minus) if minus and is_gain else 0
        # A log whose few episodes all end alike has shown less than its variance of 0 says.
        floor = ((self.pooled.best - self.pooled.worst) / (self.pooled.admissions + 1)) ** 2
        return self.inflation * valuation.variance(minus) + habits + floor


def appraiser_of(cohorts: Cohorts) -> Appraiser:
    space, source = cohorts.space, own_source(cohorts)
    model = best_model(cohorts, use_source=isinstance(cohorts.source, Episodes))
    process, rng = model.process, stream(cohorts.seed, "hidden states")
    is_exact = process.shown is not None and len(process.shown) == space.n_states

    def draws(log: Episodes, hospital: int) -> list[Episodes]:
        return [model.infer(log, hospital, rng) for _ in range(1 if is_exact else _DRAWS)]

    target = draws(cohorts.target, TARGET)
    best = max(_best_return(log) for log in (cohorts.target, source) if len(log))
    alone = pooled = evidence_of(process, space, target, None, best)
    borrowed = 0.0
    if len(source):
        own, theirs = (Moves.of(logs, space.n_actions) for logs in (target, draws(source, SOURCE)))
        values = practice_of(evidence_of(process, space, target, theirs, best)).after_a_step
        lent = theirs.scaled(source_weights(own, theirs, values, len(alone.steps)))
        if (borrowed := float(lent.weight.sum() / theirs.weight.sum())) > 0:
            pooled = evidence_of(process, space, target, lent, best)
    agreement = max(np.mean(target[0].state == target[-1].state), 0.25)
    practice = practice_of(alone)
    excess = practice.value - float(practice.completed_returns(target[0]).mean())
    return Appraiser(model, pooled, alone, borrowed, float(1 / agreement), excess, cohorts.seed)


def _best_return(log: Episodes) -> float:
    """The highest return from any step on, and at least 0."""
    totals = np.cumsum(log.reward)
    return float(max((totals[log.last_steps][log.episode] - totals + log.reward).max(), 0))
