"""What the sources lend to any target: a prior for its effects, and what that prior misses."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from cfpt.clinic.borrowing.evidence import Columns, Residuals, informative
from cfpt.clinic.borrowing.prior import MEDIUM, SPREAD, Likelihood, Prior, Vector, robust_prior
from cfpt.clinic.borrowing.sources import Site, Sources
from cfpt.clinic.borrowing.terms import BEND
from cfpt.clinic.policies.regression import HospitalValues
from cfpt.clinic.policies.rules import known_along
from cfpt.clinic.regressors.action_values import PerAction
from cfpt.clinic.regressors.fitted_q import fitted_q, returns_under
from cfpt.clinic.regressors.record import Record
from cfpt.data.sites import Evidence

_POOLED_FREEDOM = 10  # A site's own noise counts for half once it has this many patients.
_CLEARLY = 2  # Standard errors.


class Shape(NamedTuple):
    """What a flexible fit to all source rows finds beyond the terms. It is one more effect."""

    fitted: HospitalValues
    explained: Float[np.ndarray, "terms actions"]
    size: float

    def of(self, values: PerAction, terms: Float[np.ndarray, "steps terms"]) -> PerAction:
        return (values - values.mean(axis=1, keepdims=True) - terms @ self.explained) / self.size


class Misfit(NamedTuple):
    """How a group's real effects bend away from its fitted ones, as where the effect is a step."""

    effects: Vector  # The group's.
    reach: float  # The typical size of its fitted values.
    explained: Vector  # The bend, as the terms best express it.
    size: float
    variance: float


class Correction(NamedTuple):
    """An uncertain multiple of some values that the effects leave out, at the target's steps."""

    size: float
    variance: float
    values: PerAction


class _Rows(NamedTuple):
    """One site's patients. The shape was fitted without them."""

    residuals: Residuals
    terms: Columns
    shape: PerAction


@dataclass(frozen=True, eq=False)
class Lent:
    """What the sources lend to any target. Get it through `sources.derive(lent_by, regressor)`."""

    sources: Sources
    sites: list[Site]
    shape: Shape | None
    regressor: str  # The one that fitted the shape.
    asked: Any  # The user's, or auto.
    misfits: list[Misfit | None] = field(default_factory=list, init=False)  # One for each group.

    def slopes(self, effects: Vector) -> Float[np.ndarray, "terms actions"]:
        codes, width = self.sources.codes, self.sources.terms.width
        return effects[: codes.shape[1] * width].reshape(-1, width).T @ codes.T

    def values(self, effects: Vector, terms: Columns, shape: PerAction | None) -> PerAction:
        values = terms @ self.slopes(effects)
        return values + effects[-1] * shape if self.shape and shape is not None else values

    @cached_property
    def _pooled(self) -> tuple[float, float]:
        """The variance and the noise, over all sites."""
        own = np.array([(e.variance, e.noise, e.freedom) for _, e in self.sites])
        variance, noise = own[:, 2] @ own[:, :2] / (own[:, 2].sum() or 1)
        return (variance, noise) if variance > 0 else (1.0, 1.0)

    @property
    def deviation(self) -> float:
        """Of the outcome. The prior's effects are in this unit."""
        return float(np.sqrt(self._pooled[0]))

    def noise_of(self, evidence: Evidence) -> float:
        """A few patients who all end alike must not pass for certainty."""
        total = evidence.freedom * evidence.noise + _POOLED_FREEDOM * self._pooled[1]
        return total / (evidence.freedom + _POOLED_FREEDOM)

    def likelihood(self, evidence: Evidence) -> Likelihood:
        noise, unit = self.noise_of(evidence), self.deviation
        sums = evidence.gram * unit**2 / noise, evidence.moment * unit / noise
        return Likelihood(*sums, np.zeros(()))

    @cached_property
    def likelihoods(self) -> Likelihood:
        each = (self.likelihood(site.evidence) for site in self.sites)
        return Likelihood(*map(np.array, zip(*each, strict=True)))

    @property
    def scale(self) -> float:
        """Of the prior for the spread between sites, in the outcome's units."""
        given = self.sources.spread
        return SPREAD * self.deviation if given is None else given

    @cached_property
    def prior(self) -> Prior:
        kinds = np.tile(self.sources.terms.kinds, self.sources.codes.shape[1])
        kinds = np.append(kinds, [BEND + 1] * bool(self.shape)).astype(int)
        return robust_prior(self.likelihoods, kinds, self.scale / self.deviation)


def lent_by(sources: Sources, regressor: Any) -> Lent:
    if (record := sources.record) is None:
        return _settled(Lent(sources, sources.summarised, None, "ridge", regressor), [])
    fitted, log = record.derive(fitted_q, regressor), record.log
    terms = sources.terms.at(known_along(sources.space, log))
    leads = fitted.held_out - fitted.held_out.mean(axis=1, keepdims=True)
    explained = np.linalg.lstsq(terms.T @ terms, terms.T @ leads, 1e-9)[0]
    size = 2 * np.sqrt(np.mean((leads - terms @ explained) ** 2))
    shape = Shape(fitted.part, explained, size + 1e-6 * np.abs(leads).max() + 1e-300)
    controls = np.column_stack([record.prognosis.held_out, record.usual[:, 1:]])
    sites, rows = [], []
    for name, members in sources.members.items():
        steps, is_all = log.steps_of(members), len(members) == len(log)
        own = record if is_all else Record(sources.space, log.take(members), sources.seed)
        outcome = returns_under(own, leads[steps], 1)
        residuals = Residuals(own, outcome, informative(own), controls[steps])
        rows.append(_Rows(residuals, terms[steps], shape.of(leads[steps], terms[steps])))
        design = residuals.design(rows[-1].terms, sources.codes, rows[-1].shape)
        sites.append(Site(name, residuals.evidence(design)))
    width = len(sites[0].evidence.moment)
    padded = _mapped(sources.summarised, np.eye(width - 1, width))
    lent = Lent(sources, [*sites, *padded], shape, fitted.name, regressor)
    if not _helps(lent):
        lent = replace(lent, sites=_mapped(lent.sites, np.eye(width, width - 1)), shape=None)
    return _settled(lent, rows)


def _mapped(sites: Sequence[Site], matrix: np.ndarray) -> list[Site]:
    return [Site(name, evidence.mapped(matrix)) for name, evidence in sites]


def _helps(lent: Lent) -> bool:
    """Whether the shape clearly predicts effects in source patients that it was not fitted on."""
    total = lent.likelihoods.total(np.arange(len(lent.sites)))
    mean, covariance, _ = total.about_zero(np.ones(len(total.score)))
    return bool(mean[-1] > _CLEARLY * np.sqrt(covariance[-1, -1]))


def _settled(lent: Lent, rows: list[_Rows]) -> Lent:
    """With its prior worked out, before several threads ask for it."""
    lent.misfits.extend(_misfit(lent, group, rows) for group in range(len(lent.prior.groups)))
    return lent


def _misfit(lent: Lent, group: int, rows: list[_Rows]) -> Misfit | None:
    """Calibrates the fitted effects on the sources' patients (Chernozhukov et al. 2018). Only what
    the terms cannot express of the bend counts, so having fitted them does not flatter it."""
    effects, sums = lent.prior.mixture.of_group(group).mean, []
    sites = {place: rows[place] for place in lent.prior.groups[group] if place < len(rows)}
    if not sites:
        return None
    values = [lent.values(effects, each.terms, each.shape) for each in sites.values()]
    reach = float(np.abs(np.vstack(values)).mean()) + 1e-300
    for (place, (residuals, terms, shape)), own in zip(sites.items(), values, strict=True):
        design = residuals.design(terms, lent.sources.codes, shape if lent.shape else None)
        both = np.hstack([design, residuals.lead(bent(own, reach))])
        noise = lent.noise_of(lent.sites[place].evidence)
        sums.append(both.T @ np.c_[both, residuals.rest] / noise)
    total = np.sum(sums, axis=0)
    explained = np.linalg.lstsq(total[:-1, :-2], total[:-1, -2], 1e-9)[0]
    information, score = total[-1, -2:] - explained @ total[:-1, -2:]
    variance = 1 / (max(information, 0) + (MEDIUM * lent.deviation) ** -2)
    return Misfit(effects, reach, explained, float(variance * score), float(variance))


def bent(values: PerAction, reach: float) -> PerAction:
    """Which action is best, blurred where that is a close call."""
    return softmax(2 * values / reach, axis=1) - 1 / values.shape[1]
