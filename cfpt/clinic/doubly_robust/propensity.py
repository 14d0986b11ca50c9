"""The clinicians' chance of each action, from a cross-validated stack of simple forecasts.

This is the super learner of van der Laan, Polley and Hubbard (2007), on the log-likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.doubly_robust.scores import Estimate, estimate
from cfpt.clinic.history import Design
from cfpt.clinic.regressors.extra_trees import ExtraTrees
from cfpt.clinic.regressors.logistic import held_out_chances
from cfpt.clinic.regressors.record import Record
from cfpt.clinic.regressors.ridge import in_blocks
from cfpt.data.cohorts import Deriving
from cfpt.data.encodings import distinct_rows
from cfpt.data.episodes import PerStep
from cfpt.data.splits import units_of
from cfpt.machine import side_by_side

Chances = Float[np.ndarray, "steps actions"]
Steps = Int[np.ndarray, " chosen"] | slice
_TREES, _MOST_ROWS, _STACKING_ROUNDS = 16, 8_000, 100  # Budgets of time.
_LEAF = 10  # The default for probability forests in ranger (Wright and Ziegler 2017).
_SHARE_TRIED = 0.34  # Of the terms, at each split: a third, as in R's randomForest.
# With enough data every forecast is slightly wrong, so less than this share of its error passes.
SLIGHT = 0.002


@dataclass(frozen=True, eq=False)
class Propensity(Deriving):
    record: Record
    state: Int[np.ndarray, " steps"]  # A discrete state, logged or hidden. All 0 if there is none.

    @cached_property
    def _open(self) -> Bool[np.ndarray, "steps actions"]:
        """Actions that a group was found never to get have no chance there."""
        space, log = self.record.space, self.record.log
        return space.allowed(space.rows_of(log), found_only=True) | (self.record.taken > 0)

    @cached_property
    def shares(self) -> Chances:
        """Each action's share among the steps that had the same choice, as in a trial."""
        kind = distinct_rows(np.packbits(self._open, axis=1))[1]
        return _normalised(_counts(kind, self.record.taken))[kind]

    def skill(self, forecast: Chances, beyond: Chances, steps: Steps = slice(None)) -> Estimate:
        """How much of the second forecast's squared error the first one removes."""
        log = self.record.log
        ours, theirs = (
            ((self.record.taken[steps] - each) ** 2).sum(axis=1) for each in (forecast, beyond)
        )
        gain = (theirs - ours) / (theirs.mean() or 1)
        return estimate(gain, units_of(log)[log.episode[steps]])

    @cached_property
    def linear_skill(self) -> Estimate:
        return self.skill(_normalised(self.record.usual * self._open), self.shares)

    def logistic(self, width: int) -> Chances:
        """On the record's first terms."""
        return self.record.derive(_logistic, width)

    @cached_property
    def chances(self) -> Chances:
        skill = self.linear_skill
        # What little predicts the action is then left to the outcome model.
        if skill.mean <= 0 or skill.interval().high < SLIGHT / 2:
            return self.shares
        record = self.record
        members = [self.logistic(width) for width in (record.n_now, record.terms.shape[1])]
        members.append(
            forest(record.for_trees(slice(None), record.n_now), record.taken, record.fold)
        )
        if self.state.any():
            members.append(self._table(members[-1]))
        members = [self.shares, *(_normalised(each * self._open + 1e-9) for each in members)]
        likelihood = np.column_stack([each[record.taken > 0] for each in members]).astype(float)
        weights = np.full(len(members), 1 / len(members))
        for _ in range(_STACKING_ROUNDS):
            weights *= (1 / (likelihood @ weights)) @ likelihood / len(likelihood)
        stacked = np.zeros(self.shares.shape, "f4")
        for weight, member in zip(weights.tolist(), members, strict=True):
            stacked += weight * member
        return stacked

    @cached_property
    def of_taken(self) -> PerStep:
        """Estimated ones are bounded below as Gruber et al. (2022) advise."""
        log, taken = self.record.log, self.record.taken > 0
        if log.propensity is not None:
            return log.propensity
        least = 5 / np.sqrt(len(taken)) / np.log(len(taken) + 1)
        return np.maximum(self.chances[taken], np.minimum(least, self.shares[taken] / 10))

    def _table(self, prior: Chances) -> Chances:
        """The other folds' counts in the same state, with the prior as one more step per action."""
        record = self.record
        own = self.state * (record.fold.max() + 1) + record.fold
        counts = _counts(self.state, record.taken)[self.state] - _counts(own, record.taken)[own]
        return _normalised(counts + prior * prior.shape[1])


def _logistic(record: Record, width: int) -> Chances:
    terms = record.terms[:, 1 : 1 + width]
    return held_out_chances(terms, record.log.action, record.fold, record.space.n_actions)


def forest(design: Design, taken: Chances, fold: Int[np.ndarray, " steps"]) -> Chances:
    """Extremely randomised trees' forecast of each fold, from the others."""
    forecast = np.tile(taken.mean(axis=0), (len(taken), 1))

    def fill(each: int) -> None:
        rows = np.random.default_rng(each).permutation(np.flatnonzero(fold != each))[:_MOST_ROWS]
        trees = ExtraTrees(_TREES, 0, min_samples_leaf=_LEAF, max_features=_SHARE_TRIED)
        trees.fit(design[rows], taken[rows] if taken.shape[1] > 1 else taken[rows, 0])
        for held in in_blocks(fold == each):
            forecast[held] = trees.predict(design[held]).reshape(-1, taken.shape[1])

    if design.shape[1] and np.ptp(fold):
        side_by_side(fill, np.unique(fold).tolist())
    return forecast


def _counts(
    group: Int[np.ndarray, " steps"], taken: Chances
) -> Float[np.ndarray, "groups actions"]:
    return np.column_stack([np.bincount(group, column) for column in taken.T])


def _normalised(weights: Chances) -> Chances:
    return np.divide(weights, weights.sum(axis=1, keepdims=True), dtype="f4")
