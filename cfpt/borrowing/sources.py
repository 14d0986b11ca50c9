"""Every source site's evidence in the same terms, and the prior that they give the target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import helmert

from cfpt.borrowing.evidence import Residuals, informative
from cfpt.borrowing.prior import GRID, SPREAD, Likelihood, Prior, robust_prior
from cfpt.borrowing.terms import BEND, Terms, columns_of, made_up_patients, marginals_of, translated
from cfpt.data import Cohorts, Episodes, Space
from cfpt.data.deriving import Deriving
from cfpt.data.encodings import Rows
from cfpt.data.sites import Evidence, SiteSummary
from cfpt.data.splits import own_source
from cfpt.policies.regression import HospitalValues
from cfpt.policies.rules import known_along
from cfpt.regressors.action_values import Outcome, PerAction
from cfpt.regressors.fitted_q import fitted_q, returns_under
from cfpt.regressors.record import Record, record_of

# Budgets of time and memory: effects, cells of all sites' matrices, and rows that stand for them.
MOST_EFFECTS, _MOST_CELLS, _MOST_ROWS, _MADE_UP = 120, 10_000_000, 4_000, 1_000
_POOLED_FREEDOM = 10  # A site's own noise counts for half once it has this many patients.
_CLEARLY = 2  # Standard errors.
_lock = Lock()


class Site(NamedTuple):
    name: str
    evidence: Evidence


class Shape(NamedTuple):
    """What a flexible fit to all source rows finds beyond the terms. It is one more effect."""

    fitted: HospitalValues
    explained: Float[np.ndarray, "terms actions"]
    size: float

    def of(self, values: PerAction, terms: Float[np.ndarray, "steps terms"]) -> PerAction:
        return (values - values.mean(axis=1, keepdims=True) - terms @ self.explained) / self.size


@dataclass(frozen=True, eq=False)
class Sources(Deriving):
    """Get it through `sources_of`, so that every part of a target shares one."""

    space: Space
    log: Episodes
    summaries: tuple[SiteSummary, ...]
    seed: int
    spread: float | None

    @cached_property
    def record(self) -> Record | None:
        return record_of(self.space, self.log, self.seed) if len(self.log) > 1 else None

    @property
    def patients(self) -> int:
        return len(self.log) + sum(each.evidence.patients for each in self.summaries)

    @cached_property
    def codes(self) -> Float[np.ndarray, "actions contrasts"]:
        """Scaled so that two actions' one contrast is their difference."""
        return -helmert(self.space.n_actions).T / np.sqrt(2)

    @cached_property
    def members(self) -> dict[str, Int[np.ndarray, " episodes"]]:
        if self.record is None:
            return {}
        if self.log.site is None:
            return {"source": np.arange(len(self.log))}
        return {str(n): np.flatnonzero(self.log.site == n) for n in dict.fromkeys(self.log.site)}

    @cached_property
    def typical(self) -> Rows:
        """Some of the sources' patients, made up where only a summary was shared."""
        share, rows = min(_MOST_ROWS / self.patients, 1), []
        for each in self.summaries:
            own = made_up_patients(each.columns, _MADE_UP)
            own = translated(own, columns_of(each.columns), self.space.columns)
            rows.append(own[: int(np.ceil(share * each.evidence.patients))])
        if self.record:
            known = known_along(self.space, self.log)[self.log.steps_of(self.log.order)]
            size = min(int(np.ceil(share * len(self.log) * self.log.lengths.mean())), _MOST_ROWS)
            rows.append(known[np.random.default_rng(0).permutation(len(known))[:size]])
        return np.vstack(rows)

    @cached_property
    def terms(self) -> Terms:
        space, n_sites = self.space, len(self.members) + len(self.summaries)
        most = min(MOST_EFFECTS, np.sqrt(_MOST_CELLS / GRID / n_sites)) // self.codes.shape[1]
        marginals = marginals_of(space.columns, self.typical, np.arange(len(self.typical)))
        return Terms.of(marginals, space.columns, space.n_actions, max(int(most), 1))

    @cached_property
    def tried(self) -> Bool[np.ndarray, " actions"]:
        labels = {label for each in self.summaries for label in each.actions}
        given = np.bincount(self.log.action, minlength=self.space.n_actions) > 0
        return given | [label in labels for label in self.space.action_labels]

    def prognosis(self, log: Episodes) -> Outcome:
        """The sources' forecast of the outcome under practice, up to a constant."""
        total, known = np.zeros(len(log.state)), known_along(self.space, log)
        if self.summaries:
            slopes = [e.evidence.patients * m @ e.prognosis for e, m in self._mappings]
            total += self.terms.at(known) @ sum(slopes)
        if record := self.record:
            terms = record.basis.expand(record.history.along(self.space, log))
            total += len(self.log) * (terms @ record.prognosis.coefficients)
        return total / self.patients

    @cached_property
    def summarised(self) -> list[Site]:
        sites = []
        for each, _ in self._mappings:
            own, shared = self._both_terms(each)
            actions = self.codes[list(map(self.space.action_labels.index, each.actions))]
            matrix = np.kron(actions, np.linalg.lstsq(own, shared, 1e-6)[0])
            sites.append(Site(each.name, each.evidence.mapped(matrix)))
        return sites

    @cached_property
    def _mappings(self) -> list[tuple[SiteSummary, Float[np.ndarray, "terms kept"]]]:
        """For each summary, its own terms as the shared ones best express them."""
        return [(e, np.linalg.lstsq(*self._both_terms(e)[::-1], 1e-6)[0]) for e in self.summaries]

    def _both_terms(self, summary: SiteSummary) -> tuple[np.ndarray, np.ndarray]:
        """A summary's own terms and the shared ones, for patients like that site's."""
        rows, columns = made_up_patients(summary.columns, _MADE_UP), columns_of(summary.columns)
        own = Terms.of(summary.columns, columns, 1, int(summary.terms.max()) + 1).at(rows)
        return own[:, summary.terms], self.terms.at(translated(rows, columns, self.space.columns))


def record_at(sources: Sources, sites: tuple[int, ...]) -> Record | None:
    """The rows of these sites together. Those that shared rows are numbered first."""
    members = [own for place, own in enumerate(sources.members.values()) if place in sites]
    if len(members) == len(sources.members):
        return sources.record
    if sum(map(len, members)) < 2:
        return None
    return Record(sources.space, sources.log.take(np.concatenate(members)), sources.seed)


def sources_of(cohorts: Cohorts) -> Sources | None:
    """None if no source says anything about the effects, as an old summary does not."""
    given = cohorts.space, cohorts.summaries, cohorts.seed, cohorts.spread
    with _lock:
        key, known = vars(cohorts.source).get("sources", ((), None))
        if key != given:
            known = Sources(given[0], cohorts.derive(own_source), *given[1:])
            vars(cohorts.source)["sources"] = given, known
    return known if (len(known.log) > 1 or known.summaries) and given[0].n_actions > 1 else None


@dataclass(frozen=True, eq=False)
class Lent:
    """What the sources lend to any target. Get it through `sources.derive(lent_by, regressor)`."""

    sources: Sources
    sites: list[Site]
    shape: Shape | None
    regressor: str  # The one that fitted the shape.
    asked: Any  # The user's, or auto.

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
        return _settled(Lent(sources, sources.summarised, None, "ridge", regressor))
    fitted, log = record.derive(fitted_q, regressor), record.log
    terms = sources.terms.at(known_along(sources.space, log))
    leads = fitted.held_out - fitted.held_out.mean(axis=1, keepdims=True)
    explained = np.linalg.lstsq(terms.T @ terms, terms.T @ leads, 1e-9)[0]
    size = 2 * np.sqrt(np.mean((leads - terms @ explained) ** 2))
    shape = Shape(fitted.part, explained, size + 1e-6 * np.abs(leads).max() + 1e-300)
    controls = np.column_stack([record.prognosis.held_out, record.usual[:, 1:]])
    sites = []
    for name, members in sources.members.items():
        steps, is_all = log.steps_of(members), len(members) == len(log)
        own = record if is_all else Record(sources.space, log.take(members), sources.seed)
        outcome = returns_under(own, leads[steps], 1)
        residuals = Residuals(own, outcome, informative(own), controls[steps])
        lead = residuals.lead(shape.of(leads[steps], terms[steps]))
        design = np.hstack([residuals.design(terms[steps], sources.codes), lead])
        sites.append(Site(name, residuals.evidence(design)))
    width = len(sites[0].evidence.moment)
    padded = _mapped(sources.summarised, np.eye(width - 1, width))
    lent = Lent(sources, [*sites, *padded], shape, fitted.name, regressor)
    if _helps(lent):
        return _settled(lent)
    return _settled(replace(lent, sites=_mapped(lent.sites, np.eye(width, width - 1)), shape=None))


def _mapped(sites: Sequence[Site], matrix: np.ndarray) -> list[Site]:
    return [Site(name, evidence.mapped(matrix)) for name, evidence in sites]


def _helps(lent: Lent) -> bool:
    """Whether the shape clearly predicts effects in source patients that it was not fitted on."""
    total = lent.likelihoods.total(np.arange(len(lent.sites)))
    mean, covariance, _ = total.about_zero(np.ones(len(total.score)))
    return bool(mean[-1] > _CLEARLY * np.sqrt(covariance[-1, -1]))


def _settled(lent: Lent) -> Lent:
    """With its prior worked out, before several threads ask for it."""
    assert lent.prior
    return lent
