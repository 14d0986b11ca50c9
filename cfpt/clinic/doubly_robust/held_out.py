"""Policies, each scored on target patients that it never saw.

A policy named in advance is scored on everyone. A learned one is scored block by block, each
block by the policy learned from the blocks before it (Luedtke and van der Laan 2016). Plain
cross-fitting would claim too much where no action matters, since its folds' scores are correlated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfpt.clinic.doubly_robust.diagnostics import FEWEST_CLUSTERS, is_clear
from cfpt.clinic.doubly_robust.nuisances import Advice, Advised, Nuisances, Scored
from cfpt.clinic.doubly_robust.propensity import forest
from cfpt.clinic.doubly_robust.scores import (
    RISK,
    Estimate,
    PerEpisode,
    estimate,
    skewed_interval,
    skewness,
)
from cfpt.clinic.regressors.ridge import Ridge, held_out_mean
from cfpt.data import Episodes, FollowUp
from cfpt.data.claims import Check, Interval
from cfpt.data.cohorts import Deriving
from cfpt.data.episodes import PerStep
from cfpt.data.splits import units_of
from cfpt.evaluation.importance import effective_size
from cfpt.policies.base import Policy

Basis = Literal["weights", "model"]
Scores = Float[np.ndarray, "draws episodes"]  # NaN for a patient who was only learned from.

FEWEST_EFFECTIVE = 20  # Below this, the normal approximation is not to be trusted.
_AMPLE = 0.1  # Of the patients scored. With a smaller effective share, the weights are dying out.
_LEAST_MEAN = 0.9  # Honest weights average 1.
_MOST_UNMODELLED = 0.1  # Of steps: as much as the weights may lose.
_SLIGHT_UNTRIED = 0.01  # Of decisions. A value is only guessed where the advice was never tried.
_FEW_OUTCOMES = 5  # A binary or short ordinal outcome.
_SKEWED = 1  # The usual mark of a highly skewed distribution (Bulmer 1979).
_SLIGHT_MISFIT = 0.02  # Our choice. Every model is slightly wrong, and a large log can show it.
_ROUNDING = 1e-6  # Of single precision, which must never pass for a gain.
_MOST_STEPS = 30_000  # A budget of time.
SHARES = (0.75, 0.5, 0.25, 0.1)  # Any grid is valid, since the weights alone choose from it.


class Overlap(NamedTuple):
    """The importance weights at the end of each scored episode."""

    patients: int
    followed: int
    effective: float  # Kish's effective sample size.
    clusters: float  # The same for whole clusters. Infinite without any.
    mean: float
    # Not where the clinicians acted on hidden states, or never took an action that is advised.
    is_usable: bool

    @property
    def is_sound(self) -> bool:
        """Weights that average clearly less than 1 have lost some of the policy's patients."""
        error = self.mean * np.sqrt(max(1 / max(self.effective, 1) - 1 / self.patients, 0))
        is_whole = self.mean + 2 * error >= _LEAST_MEAN
        is_enough = self.effective >= FEWEST_EFFECTIVE and self.clusters > FEWEST_CLUSTERS
        return self.is_usable and is_enough and is_whole

    @property
    def is_ample(self) -> bool:
        return self.is_sound and self.effective >= _AMPLE * self.patients


@dataclass(frozen=True, eq=False)
class HeldOut(Deriving):
    nuisances: Sequence[Nuisances]  # One, or one for each draw of hidden states.
    parts: Sequence[Advised]

    @property
    def log(self) -> Episodes:
        return self.nuisances[0].record.log

    @property
    def follow_up(self) -> FollowUp:
        return self.nuisances[0].record.follow_up

    @property
    def has_hidden_states(self) -> bool:
        return self.nuisances[0].has_hidden_states

    @cached_property
    def covered(self) -> Bool[np.ndarray, " episodes"]:
        return np.any([part.episodes for part in self.parts], axis=0)

    @cached_property
    def advice(self) -> Advice:
        """What each scored patient's own policy advised."""
        advice = self.parts[0].advice
        for part in self.parts[1:]:
            advice = np.where(part.episodes[self.log.episode, None], part.advice, advice)
        return advice

    def opened_by(self, policy: Policy) -> "HeldOut":
        """With the other patients scored too, by a policy that saw none of the target."""
        return HeldOut(self.nuisances, [Advised(policy, self.log, ~self.covered), *self.parts])

    def overlap(self, share: float = 1) -> Overlap:
        return self.derive(_overlap, share)

    @cached_property
    def basis(self) -> Basis | None:
        """What an estimate can rest on. One decision leaves no weights to die out."""
        overlap = self.overlap()
        if not overlap.is_ample and self.nuisances[0].record.goes_on.any() and self.model.passed:
            return "model"
        return "weights" if overlap.is_sound else None

    @property
    def best_guess(self) -> Basis:
        """For a figure that claims nothing."""
        return self.basis or ("model" if self.has_hidden_states else "weights")

    @property
    def partial_share(self) -> float | None:
        """Over one decision a share of the gain is no easier to show than all of it."""
        return common_share([self]) if self.log.lengths.max() > 1 else None

    def scored(self, basis: Basis, share: float = 1) -> list[Scored]:
        """For each draw, with each patient's figures from their own policy."""
        return self.derive(_scored, basis, share)

    def gains(self, basis: Basis, share: float = 1) -> Scores:
        pairs = zip(self.scored(basis, share), self.nuisances, strict=True)
        gains = np.array([scored.scores - nuisances.practice for scored, nuisances in pairs])
        return np.where(self.covered, self.follow_up.early.rest * gains, np.nan)

    def gain(self, basis: Basis, share: float = 1) -> Estimate:
        found = self._estimate(gains := self.gains(basis, share), basis, share)
        with_fits = self._error_with_fits(self._over_everyone(gains), basis, share)
        pooled = share * self._pooled_error(basis, 1)
        return found._replace(error=max(found.error, with_fits, pooled))

    def value(self, basis: Basis, risk: float = RISK) -> Interval:
        """Practice's value, which every patient speaks to, plus the gain."""
        scores = self._practice + self._over_everyone(self.gains(basis))
        found = self._estimate(scores, basis, 1)
        error = max(found.error, self._error_with_fits(scores, basis), self._pooled_error(basis, 0))
        return self._interval(found._replace(error=error), scores[0], risk)

    def _over_everyone(self, gains: Scores) -> Scores:
        """With the same mean and error, and none missing."""
        mean = np.nanmean(gains, axis=1, keepdims=True)
        return mean + np.nan_to_num(gains - mean) / self.covered.mean()

    def _error_with_fits(self, scores: Scores, basis: Basis, share: float = 1) -> float:
        """Where weights balance the groups poorly, the estimate leans on the outcome model, whose
        own error the scores hide. This is the sandwich of Lunceford and Davidian (2004), less each
        fold's chance imbalance, which cross-fitted scores already show."""
        influence = np.asarray(self.scored(basis, share)[0].influence)
        if not influence.any():
            return 0.0
        by_fold = influence * self.follow_up.early.rest / self.covered.mean()
        unit = units_of(self.log)
        shown = sum(estimate(each, unit).error ** 2 for each in by_fold)
        return max(estimate(scores + by_fold.sum(axis=0), unit).error ** 2 - shown, 0) ** 0.5

    @cached_property
    def practice_value(self) -> Interval:
        return self._interval(estimate(self._practice, units_of(self.log)), self._practice[0], RISK)

    @cached_property
    def _practice(self) -> Scores:
        early = self.follow_up.early
        return early.overall(0) + early.rest * np.array([each.practice for each in self.nuisances])

    def _interval(self, found: Estimate, scores: PerEpisode, risk: float) -> Interval:
        error = float(np.hypot(found.error, self.follow_up.early.error(found.mean)))
        totals = np.bincount(units_of(self.log), scores - scores.mean())
        skew = skewness(totals) / np.sqrt(len(totals)) * self._is_skewed
        low, high = (skewed_interval(found._replace(error=error), skew, r) for r in (risk, RISK))
        return low._replace(high=high.high)

    @cached_property
    def _is_skewed(self) -> bool:
        returns = self.log.returns[~self.follow_up.lost]
        return len(self.known_returns) > _FEW_OUTCOMES and abs(skewness(returns)) > _SKEWED

    def _pooled_error(self, basis: Basis, of_practice: int) -> float:
        """A small arm that missed the long tail seems both better and surer than it is. So the
        error is no less than if all arms varied alike (Angrist and Pischke 2009, chapter 8)."""
        log, nuisances = self.log, self.nuisances[0]
        if not self._is_skewed or len(log) < len(log.state) or log.cluster is not None:
            return 0.0
        ratio, observed = nuisances.ratio(self.advice), nuisances.completed.observed
        kept = self.covered & (observed > 0)
        residual = self.scored(basis)[0].residual[kept]
        arm = np.unique_inverse(2 * log.action[kept] + (ratio[kept] > 0))[1]
        residual = residual - (np.bincount(arm, residual) / np.bincount(arm))[arm]
        leverage = np.linalg.norm((observed * (ratio - of_practice))[kept]) / self.covered.sum()
        return float(residual.std() * leverage * self.follow_up.early.rest) if kept.any() else 0.0

    @cached_property
    def known_returns(self) -> Float[np.ndarray, " distinct"]:
        known = np.append(self.log.returns[~self.follow_up.lost], self.follow_up.early.reward)
        return np.unique(known if len(known) else self.log.returns)

    def _estimate(self, scores: Scores, basis: Basis, share: float) -> Estimate:
        found, returns = estimate(scores, units_of(self.log)), self.known_returns
        rounding = _ROUNDING * np.ptp(returns) + _ROUNDING**2 * np.abs(returns).max()
        found = found._replace(error=max(found.error, rounding))
        overlap = self._model_overlap if basis == "model" else self.overlap(share)
        effective = max(overlap.effective, 1)
        found = found._replace(freedom=min(found.freedom, effective, max(overlap.clusters - 1, 1)))
        if basis == "model":
            return found
        # A few patients who all end alike have shown less than their variance of 0 says. This
        # keeps the margin that Wilson's (1927) interval gives to no events.
        least = 2 * share * np.ptp(returns) / effective * (len(returns) <= _FEW_OUTCOMES)
        return found._replace(error=max(found.error, least))

    @cached_property
    def _model_overlap(self) -> Overlap:
        return _counted(self, self.scored("model")[0].weight)

    @cached_property
    def model(self) -> Check:
        """The model speaks if the log shows the steps that it leans on, and if trees cannot
        predict its errors on the held-out steps that followed the policy."""
        record = self.nuisances[0].record
        unknown = max(map(self.nuisances[0].unmodelled, self.parts))
        if unknown > _MOST_UNMODELLED:
            finding = f"{unknown:.0%} of its steps are of kinds too rare to model."
            return Check("model", False, finding)
        scored = self.scored("model")[0]
        effective = self._model_overlap.effective
        followed = np.flatnonzero(scored.weight)
        followed = followed[:: len(followed) // _MOST_STEPS + 1]
        if effective < FEWEST_EFFECTIVE or self._model_overlap.clusters <= FEWEST_CLUSTERS:
            finding = (
                "Even step by step, the patients who show how the policy ends count as only "
                f"{effective:.0f}, so no model can stand in."
            )
            return Check("model", False, finding)
        error, fold = scored.residual[followed], record.fold[followed]
        if not self.has_hidden_states:
            # What the terms themselves predict, the weights have corrected for.
            error = error - held_out_mean(Ridge(record.terms[followed], fold), error)
        inputs = np.hstack([record.for_trees(followed), record.taken[followed]])
        forecast = forest(inputs, error[:, None], fold)[:, 0]
        forecast -= forecast.mean()
        forecast *= max(forecast @ error, 0) / (forecast @ forecast or 1)
        gain = forecast * error / ((error**2).mean() or 1)
        skill = estimate(gain, units_of(self.log)[self.log.episode[followed]])
        if is_clear(skill, _SLIGHT_MISFIT):
            finding = (
                f"The record predicts {skill.mean:.0%} of a step-by-step model's error on held-out "
                "patients, so that model cannot stand in."
            )
            return Check("model", False, finding)
        return Check("model", True, "The record does not predict the model's held-out errors.")


def _overlap(held_out: HeldOut, share: float) -> Overlap:
    return _counted(held_out, held_out.nuisances[0].weights(held_out.advice, share))


def _counted(held_out: HeldOut, by_step: PerStep) -> Overlap:
    log, covered = held_out.log, held_out.covered
    weights = held_out.nuisances[0].at_ends(by_step)[covered]
    clusters = np.inf
    if log.cluster is not None:
        clusters = effective_size(np.bincount(log.cluster[covered], weights))
    sizes = len(weights), int((weights > 0).sum()), effective_size(weights), clusters
    is_new = ~held_out.nuisances[0].record.taken.any(axis=0)
    untried = held_out.advice[covered[log.episode]][:, is_new].sum(axis=1).mean()
    is_usable = not held_out.has_hidden_states and untried <= _SLIGHT_UNTRIED
    return Overlap(*sizes, float(weights.mean()), bool(is_usable))


def _scored(held_out: HeldOut, basis: Basis, share: float) -> list[Scored]:
    log, draws = held_out.log, []
    for nuisances in held_out.nuisances:
        joined = Scored(np.zeros(len(log)), *np.zeros((3, len(log.state))))
        for part in held_out.parts:
            own = (
                nuisances.weighted(part, share) if basis == "weights" else nuisances.modelled(part)
            )
            joined.scores[part.episodes] = own.scores[part.episodes]
            for total, by_step in zip(joined[1:4], own[1:4], strict=True):
                np.copyto(total, by_step, where=part.episodes[log.episode])
            joined = joined._replace(influence=joined.influence + own.influence)
        draws.append(joined)
    return draws


def common_share(compared: Sequence[HeldOut]) -> float | None:
    """The largest share of decisions at which all have ample weights. Outcomes play no part."""
    return next((s for s in SHARES if all(each.overlap(s).is_ample for each in compared)), None)


def lead_of(
    first: HeldOut, second: HeldOut, basis: Basis | None = None, share: float = 1
) -> Estimate:
    """Paired, on the patients whom both were scored on."""
    ours, theirs = (each.gains(basis or each.best_guess, share) for each in (first, second))
    return estimate(ours - theirs, units_of(first.log))


def fixed(nuisances: Sequence[Nuisances], policy: Policy) -> HeldOut:
    """A policy that saw none of these patients, scored on all."""
    log = nuisances[0].record.log
    return HeldOut(nuisances, [Advised(policy, log, np.ones(len(log), bool))])
