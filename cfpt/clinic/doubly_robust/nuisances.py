"""The nuisance models of one log (treatment, loss and outcome), and the scores they give."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from cfpt.clinic.borrowing.sources import sources_of
from cfpt.clinic.doubly_robust.outcome import OutcomeModel
from cfpt.clinic.doubly_robust.propensity import Propensity
from cfpt.clinic.doubly_robust.scores import PerEpisode, cumulative, doubly_robust, estimate
from cfpt.clinic.history import Design
from cfpt.clinic.regressors.fitted_q import FEW_STEPS
from cfpt.clinic.regressors.loss import Completed
from cfpt.clinic.regressors.record import Record, target_record
from cfpt.clinic.regressors.ridge import Ridge
from cfpt.data import Cohorts, Episodes
from cfpt.data.episodes import PerStep
from cfpt.data.splits import has_larger_source, units_of
from cfpt.policies.base import Policy

Advice = Real[np.ndarray, "steps actions"]  # A policy's chance of each action along the log.
# Practice cannot show how much these terms matter under the policy, so they are hardly shrunk.
_UNSHRUNK = 30
_KNOTS = (0, 0.25, 0.5, 0.75, 0.95)  # Quantiles of the step. The last few are too rare to balance.
_FEWEST_STEPS = 60  # Of an advised action, to fit its own term: ten in each sixth of the log.


@dataclass(frozen=True, eq=False)
class Advised:
    """A policy along a log, and the episodes that it is scored on."""

    policy: Policy
    log: Episodes
    episodes: Bool[np.ndarray, " episodes"]

    @cached_property
    def advice(self) -> Advice:
        """Most policies are certain, and then a byte holds each chance."""
        advice = self.policy.along(self.log)
        return advice.astype("u1" if np.count_nonzero(advice) == (advice == 1).sum() else "f4")

    @property
    def is_certain(self) -> bool:
        return self.advice.dtype == np.uint8

    @property
    def terms(self) -> Design:
        """What says much of how the policy will fare: its advice, its own values if it has a
        belief, and how far this patient has followed it already."""
        log = self.log
        followed = self.advice[np.arange(len(log.action)), log.action]
        total = followed.cumsum(dtype=float) - followed
        so_far = np.log1p((total - total[log.bounds[:-1]][log.episode]).clip(0))
        table = np.hstack([self.advice, so_far[:, None], self._own_values], dtype="f4")
        is_rare = np.bincount(log.action, followed, self.advice.shape[1]) < _FEWEST_STEPS
        table *= np.where(np.pad(is_rare, (0, table.shape[1] - len(is_rare))), 1, _UNSHRUNK)
        table -= table.mean(axis=0, dtype=float).astype("f4")
        return table[:, np.ptp(table, axis=0) > 0]

    @cached_property
    def _own_values(self) -> Float[np.ndarray, "steps one_or_none"]:
        log, policy = self.log, self.policy
        if not policy.belief(policy.begin(policy.seen_in(log)[:1])).size:
            return np.empty((len(log.state), 0))
        values = policy.asked_along(log, policy.values).max(axis=1, keepdims=True)
        return values / (values.std() or 1)


class Scored(NamedTuple):
    scores: PerEpisode
    weight: PerStep  # How many of the policy's steps each logged one stands for.
    value: PerStep
    residual: PerStep  # The reward and the next value, less this one.
    # What each patient adds to each other fold's scores, by being in its outcome model.
    influence: Float[np.ndarray, "sixths episodes"] | float = 0


@dataclass(frozen=True, eq=False)
class Nuisances:
    record: Record
    propensity: Propensity
    # In place of the record's own, to see whether a gain holds on another reading of the log.
    other_losses: Completed | None = field(default=None, kw_only=True)
    other_chances: PerStep | None = field(default=None, kw_only=True)
    other_garbled: Bool[np.ndarray, " steps"] | None = field(default=None, kw_only=True)
    # Other hospitals' forecast of the outcome, as one more term (Schuler et al. 2022).
    prognosis: PerStep | None = field(default=None, kw_only=True)
    has_hidden_states: ClassVar[bool] = False

    @property
    def completed(self) -> Completed:
        return self.other_losses or self.record.completed

    @property
    def _garbled(self) -> Bool[np.ndarray, " steps"]:
        return self.record.log.is_garbled if self.other_garbled is None else self.other_garbled

    @cached_property
    def practice(self) -> PerEpisode:
        """The logged returns, corrected only for patients who were lost."""
        log = self.record.log
        return self.completed.to_go(log)[log.bounds[:-1]]

    def ratio(self, advice: Advice) -> PerStep:
        chance = self.propensity.of_taken if self.other_chances is None else self.other_chances
        # What drove a garbled step's action is lost, so the policy leaves that step as it was.
        return np.where(self._garbled, 1, advice[self.record.taken > 0] / chance)

    def weights(self, advice: Advice, share: float = 1) -> PerStep:
        """Importance weights, with the advice followed at a random `share` of decisions. A step's
        makes up for the losses before it."""
        log = self.record.log
        stayed = np.where(log.time > 0, np.roll(self.completed.observed, 1), 1)
        return cumulative(log, (share * self.ratio(advice) + 1 - share) * stayed)

    def at_ends(self, weights: PerStep) -> PerEpisode:
        """How many patients each stands for once their outcome is known."""
        return (weights * self.completed.observed)[self.record.log.last_steps]

    def weighted(self, advised: Advised, share: float = 1) -> Scored:
        record, ratio = self.record, self.ratio(advised.advice)
        model = self._model(advised, share * ratio + 1 - share)
        values, weights = model.values, self.weights(advised.advice, share)
        followed = values if share == 1 else self._model(advised, ratio).one_step(values)
        residual = model.backup(values) - values
        lead = self._lead(advised, residual)
        scores = doubly_robust(record.log, self.completed, ratio, followed, share, lead)
        if share < 1:
            return Scored(scores, weights, values, residual)
        before = np.where(record.log.time > 0, np.roll(weights * self.completed.observed, 1), 1)
        leverage = model.leverage((before - weights) * advised.episodes[record.log.episode])
        influence = np.add.reduceat(leverage * (residual - lead), record.log.bounds[:-1], axis=1)
        return Scored(scores, weights, values, residual, influence)

    def modelled(self, advised: Advised) -> Scored:
        """The score of double reinforcement learning (Kallus and Uehara 2020), for these episodes.

        Occupancy weights replace the product of ratios. They do not die out, but they are right
        only if the terms hold all that matters of the past.
        """
        log, episodes = self.record.log, advised.episodes
        model = self._model(advised, self.ratio(advised.advice))
        values, (weight, slack) = model.values, model.occupancy(episodes)
        residual = model.backup(values) - values
        surprise = residual - self._lead(advised, residual)
        scores = values[log.bounds[:-1]] + np.bincount(log.episode, weight * surprise)
        # The penalty leaves some imbalance, and the scores' spread is widened to cover its bias.
        centre = scores[episodes].mean()
        return Scored(centre + slack * (scores - centre), weight, values, residual)

    def unmodelled(self, advised: Advised) -> float:
        """The share of steps for which the model has no data of their own: the state has no term,
        or such patients never get the advised action. Otherwise one step's ratios average 1."""
        record, log = self.record, self.record.log
        ratio = np.where(advised.episodes[log.episode], self.ratio(advised.advice), np.nan)
        shown = estimate(ratio, units_of(log)[log.episode]).interval().high
        return max(record.history.share_unknown(record.space.rows_of(log)), 1 - shown)

    def _lead(self, advised: Advised, residual: PerStep) -> PerStep:
        """The logged action's value less that of the policy's mix. Without it, chance in how often
        each action was logged would pass for a gain of a policy that is close to practice."""
        if advised.is_certain:
            return np.zeros(len(residual))
        record, values = self.record, np.zeros(advised.advice.shape)
        for action in np.flatnonzero(record.taken.any(axis=0)):
            rows = record.log.action == action
            mean = residual[rows].mean()
            fitted = Ridge(record.terms[rows], record.fold[rows]).fit(residual[rows] - mean)
            for fold, slopes in enumerate(fitted.by_fold):
                held = record.fold == fold
                values[held, action] = mean + record.terms[held] @ slopes
        lead = values[record.taken > 0] - (advised.advice * values).sum(axis=1)
        return lead * ~self._garbled

    def _model(self, advised: Advised, ratio: PerStep) -> OutcomeModel:
        blocks = [self.record.terms, self._clock, advised.terms, self._lent]
        return OutcomeModel(self.record, self.completed, blocks, ratio, self._penalty)

    @cached_property
    def _lent(self) -> Design:
        if self.prognosis is None or not np.ptp(self.prognosis):
            return np.empty((len(self.record.fold), 0), "f4")
        centred = self.prognosis - self.prognosis.mean()
        return (_UNSHRUNK * centred / centred.std())[:, None].astype("f4")

    @cached_property
    def _clock(self) -> Design:
        """How many steps are left decides much of a value, so shrinking it would bias the rest."""
        time = self.record.log.time
        knots = np.unique(np.quantile(time, _KNOTS, method="nearest"))
        hats = np.array([np.interp(time, knots, row) for row in np.eye(len(knots))], "f4").T[:, 1:]
        return _UNSHRUNK * (hats - hats.mean(axis=0))

    @cached_property
    def _penalty(self) -> float:
        """That which best predicts the rest of the logged return. One per step already shrinks
        the record's terms away, and more would reach the unshrunk ones."""
        return min(self.record.prognosis.penalty, len(self.record.log.state))


def nuisances_of(record: Record) -> Nuisances:
    return Nuisances(record, Propensity(record, record.log.state * (record.space.readings is None)))


def target_nuisances(cohorts: Cohorts) -> Nuisances:
    """Of the target as it was logged. Get it through `cohorts.derive`."""
    own, sources = cohorts.derive(target_record).derive(nuisances_of), sources_of(cohorts)
    # Over many steps a forecast under their practice says little of a policy's value.
    if not sources or not has_larger_source(cohorts) or cohorts.target.lengths.max() > FEW_STEPS:
        return own
    return replace(own, prognosis=sources.prognosis(cohorts.target))
