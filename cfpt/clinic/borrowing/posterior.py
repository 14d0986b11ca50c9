"""The target's effects, given every site's patients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfpt.clinic.borrowing.evidence import Residuals, deviation_of, informative, is_yes_or_no
from cfpt.clinic.borrowing.knack import knack_of
from cfpt.clinic.borrowing.lent import Correction, Lent, bent, lent_by
from cfpt.clinic.borrowing.prior import UNLIKE, Likelihood, Mixture, Vector
from cfpt.clinic.borrowing.sources import record_at, sources_of
from cfpt.clinic.policies.regression import HospitalValues, RegressionPolicy
from cfpt.clinic.policies.rules import known_along
from cfpt.clinic.regressors.action_values import PerAction
from cfpt.clinic.regressors.fitted_q import FEW_STEPS, Learned, fitted_q, returns_under
from cfpt.clinic.regressors.record import Record, target_record
from cfpt.data import Cohorts
from cfpt.data.claims import Interval
from cfpt.data.sites import Evidence
from cfpt.data.splits import units_of

_FEWEST_FOR_OWN = 40  # Patients with an outcome, for a flexible fit to the target alone.
_RISK = 0.025


class Own(NamedTuple):
    """A flexible fit to the target alone, and how far it replaces the posterior's values."""

    fitted: Learned
    share: float
    error: float


@dataclass(frozen=True, eq=False)
class Posterior:
    lent: Lent
    record: Record
    effects: Mixture
    evidence: Evidence | None = None  # The target's. None before its outcomes are read.
    own: Own | None = None
    knack: Correction | None = None

    @cached_property
    def prior(self) -> Mixture:
        """Where risks differ, an action's risk difference may carry over, or its odds ratio. Under
        the second, the difference is in proportion to the variance (Yusuf et al. 1985)."""
        mixture, record, theirs = self.lent.prior.mixture, self.record, self.lent.sources.variance
        if not (is_yes_or_no(record) and 0 < theirs <= 0.25):
            return mixture
        known = (~record.follow_up.lost).sum()
        # Half an event at the sources' risk, so that having none is no certainty.
        events = known * deviation_of(record) ** 2 + 0.5
        ours = events / (known + 0.5 / theirs)
        return mixture.perhaps_times(ours / theirs, np.sqrt(max(1 - 4 * ours, 0) / (events + 0.5)))

    @cached_property
    def claimed(self) -> Mixture:
        """The claims assume that the target is like other sites, as far as its patients allow."""
        return self.effects.unless_shown_unlike()

    @cached_property
    def terms(self) -> Float[np.ndarray, "steps terms"]:
        return self.lent.sources.terms.at(known_along(self.record.space, self.record.log))

    @cached_property
    def shape(self) -> PerAction | None:
        if not (shape := self.lent.shape):
            return None
        return shape.of(shape.fitted.along(self.record.space, self.record.log), self.terms)

    @cached_property
    def values(self) -> PerAction:
        """The posterior mean at each of the target's steps, without its own flexible fit."""
        return self.lent.values(self._mean, self.terms, self.shape)

    @cached_property
    def tried(self) -> Bool[np.ndarray, " actions"]:
        return self.lent.sources.tried | self.record.taken.any(axis=0)

    @property
    def is_long(self) -> bool:
        """Over many decisions, effects that add up step by step are too rough to give a gain."""
        logs = self.record.log, self.lent.sources.log
        return max(log.lengths.max(initial=0) for log in logs) > FEW_STEPS

    @cached_property
    def chances(self) -> list[float]:
        """That the target is like each group of sites. A wide enough spread would let any group
        hold it, so a group that its patients contradict has none."""
        prior, own = self.prior, self.likelihood
        return [
            0 if own and prior.of_group(g).tail(own) < _RISK else self.effects.chance_of(g)
            for g in range(len(self.lent.prior.groups))
        ]

    @property
    def unlike(self) -> float:
        return 1 - sum(self.chances)

    @property
    def is_conflict(self) -> bool:
        return self.unlike > 0.5

    @property
    def alike(self) -> list[tuple[float, Record]]:
        """The rows of each group of sites that the target may belong to, with that chance."""
        sources, found = self.lent.sources, []
        for chance, sites in zip(self.chances, self.lent.prior.groups, strict=True):
            if chance > _RISK and (record := sources.derive(record_at, tuple(sites.tolist()))):
                found.append((chance, record))
        return found

    @cached_property
    def policy(self) -> RegressionPolicy:
        is_fitted = self.is_long and self.lent.sources.record
        parts = self._mixed_fits() if is_fitted else self._mean_values()
        return RegressionPolicy(self.record.space, tuple(part for part in parts if part.weight))

    def _mixed_fits(self) -> list[HospitalValues]:
        """Followed for many steps, a line leads patients out of the data. So the posterior only
        says whose flexible fit counts, and like sites count by their patients."""
        own, parts = len(self.record.log) * bool(self.evidence), []
        for chance, record in self.alike:
            weight = chance * len(record.log) / (len(record.log) + own)
            parts.append(replace(record.derive(fitted_q, self.lent.asked).part, weight=weight))
        if not (own or parts):
            return self._mean_values()
        if own:
            rest = 1 - sum(part.weight for part in parts)
            parts.append(replace(self.record.derive(fitted_q, self.lent.asked).part, weight=rest))
        return parts

    def _mean_values(self) -> list[HospitalValues]:
        slopes, weight, shape = self.lent.slopes(self._mean), float(self._mean[-1]), self.lent.shape
        share, parts = self.own.share if self.own else 0, list[HospitalValues]()
        if shape:
            slopes = slopes - weight / shape.size * shape.explained
            parts.append(replace(shape.fitted, weight=(1 - share) * weight / shape.size))
        parts.append(self.lent.sources.terms.as_values(slopes, 1 - share))
        if self.own:
            parts.append(replace(self.own.fitted.part, weight=share))
        return parts

    def gain(self, advice: PerAction) -> Interval:
        """Over the actions that the target's patients had. Over several decisions it adds up what
        each would gain, which is right only for advice that is close to `policy`'s."""
        log, change = self.record.log, advice - self.record.taken
        each, noise = (change * self.values).sum(axis=1), 0.0
        linear = each.sum() / len(log)
        if self.own:
            step = (change * (self.own.fitted.held_out - self.values)).sum(axis=1)
            each, noise = (
                each + self.own.share * step,
                (self.own.error * step.sum() / len(log)) ** 2,
            )
        for size, variance, unexplained in filter(None, [*self._misfits, self.knack]):
            step = (change * unexplained).sum(axis=1)
            each, noise = each + size * step, noise + variance * (step.sum() / len(log)) ** 2
        each = np.bincount(log.episode, each)
        # The target's patients are themselves a sample of those to come.
        totals = np.bincount(units_of(log), each - each.mean())
        noise += (totals**2).sum() / len(log) ** 2 * len(totals) / max(len(totals) - 1, 1)
        # A few who all had the same action do not show that all will: two more had any action.
        noise += 2 * self.values.var(axis=1).sum() / len(log) ** 3
        direction, rest = self.direction(change), self.record.follow_up.early.rest
        ends = (self.claimed.quantile(direction, p, noise) for p in (_RISK, 1 - _RISK))
        return Interval(*(rest * float(x + each.mean() - linear) for x in (linear, *ends)))

    @cached_property
    def _misfits(self) -> list[Correction]:
        """Each like group's."""
        found, rest = [], 1 - (self.own.share if self.own else 0)
        for chance, misfit in zip(self.chances, self.lent.misfits, strict=True):
            if misfit and chance:
                values, explained = (
                    self.lent.values(each, self.terms, self.shape)
                    for each in (misfit.effects, misfit.explained)
                )
                weight = rest * chance / max(sum(self.chances), 1 - UNLIKE)
                unexplained = weight * (bent(values, misfit.reach) - explained)
                found.append(Correction(misfit.size, misfit.variance, unexplained))
        return found

    def direction(self, change: PerAction) -> Vector:
        """Times the effects, it is what these changes of action gain per patient."""
        direction = ((change @ self.lent.sources.codes).T @ self.terms).ravel()
        if self.shape is not None:
            direction = np.append(direction, (change * self.shape).sum())
        return self.lent.deviation * direction / len(self.record.log)

    @property
    def likelihood(self) -> Likelihood | None:
        return self.lent.likelihood(self.evidence) if self.evidence else None

    @cached_property
    def worth(self) -> float:
        """How many more target patients, split evenly between the actions, would make the average
        effects as precise without the sources (Pennello and Thompson 2008)."""
        record, codes = self.record, self.lent.sources.codes
        alone, n_actions = self.effects.of_group(-1), len(codes)
        directions = [self.direction(np.broadcast_to(c, record.taken.shape)) for c in codes.T]
        ours, theirs = (sum(map(each.variance, directions)) for each in (self.claimed, alone))
        steps = len(record.fold) / len(record.log)
        noise = self.lent.noise_of(self.evidence or self.lent.sites[0].evidence)
        per_patient = noise * n_actions * steps * (codes**2).sum()
        worth = per_patient * (1 / ours - 1 / theirs) * (1 - (self.own.share if self.own else 0))
        return float(np.clip(worth, 0, self.lent.sources.patients))

    @property
    def borrowed(self) -> float:
        """The sources' share of all patients, as far as the target is like them."""
        theirs, own = self.lent.sources.patients, self.own.share if self.own else 0
        alike = min(sum(self.chances) / (1 - UNLIKE), 1)
        return theirs / (theirs + len(self.record.log)) * alike * (1 - own)

    @cached_property
    def _mean(self) -> Vector:
        return self.lent.deviation * self.claimed.mean


def before_outcomes(cohorts: Cohorts, regressor: Any = "auto") -> Posterior | None:
    """From the sources alone. Get it through `cohorts.derive`."""
    if (sources := sources_of(cohorts)) is None:
        return None
    lent = sources.derive(lent_by, regressor)
    return Posterior(lent, cohorts.derive(target_record), lent.prior.mixture)


def posterior_of(cohorts: Cohorts, regressor: Any = "auto") -> Posterior | None:
    """None without a source. Get it through `cohorts.derive`."""
    if (before := cohorts.derive(before_outcomes, regressor)) is None:
        return None
    record, sources, found = before.record, before.lent.sources, before
    if not (rows := informative(record)).any():
        return before
    controls = sources.prognosis(record.log)[:, None]
    # Earlier decisions are valued by the later ones, which the target may correct.
    for _ in range(1 + record.goes_on.any()):
        residuals = Residuals(record, returns_under(record, found.values, 1), rows, controls)
        evidence = residuals.evidence(residuals.design(before.terms, sources.codes, before.shape))
        effects = before.prior.given(before.lent.likelihood(evidence))
        found = replace(before, effects=effects, evidence=evidence)
    if evidence.patients >= _FEWEST_FOR_OWN and evidence.freedom:
        found = replace(found, own=_own(found, residuals, record.derive(fitted_q, regressor)))
    if cohorts.randomised:
        return found
    own, values = found.own, found.values
    values = values + own.share * (own.fitted.held_out - values) if own else values
    noise = found.lent.noise_of(evidence)
    return replace(found, knack=knack_of(found.lent, residuals, found.terms, values, noise))


def _own(posterior: Posterior, residuals: Residuals, fitted: Learned) -> Own | None:
    """A large target may show what the terms and the sources lack. Its share is that which best
    predicts held-out outcomes, by Breiman's (1995) garrote at Schwarz's threshold."""
    assert posterior.evidence
    step = residuals.lead(fitted.held_out - posterior.values)[:, 0]
    rest = residuals.rest - residuals.lead(posterior.values)[:, 0]
    if not (size := step @ step):
        return None
    share, error = step @ rest / size, np.sqrt(posterior.lent.noise_of(posterior.evidence) / size)
    least = np.log(posterior.evidence.patients) * error**2
    if share <= np.sqrt(least):
        return None
    return Own(fitted, float(min(share - least / share, 1)), float(error))
