"""Every source site's evidence in the same terms."""

from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import helmert

from cfpt.clinic.borrowing.evidence import deviation_of
from cfpt.clinic.borrowing.prior import GRID
from cfpt.clinic.borrowing.terms import Terms, made_up_patients, marginals_of, translated
from cfpt.clinic.policies.rules import known_along
from cfpt.clinic.regressors.action_values import Outcome
from cfpt.clinic.regressors.record import Record, record_of
from cfpt.data import Cohorts, Episodes, Space
from cfpt.data.cohorts import Deriving
from cfpt.data.encodings import Rows
from cfpt.data.sites import Evidence, SiteSummary
from cfpt.data.splits import own_source

# Budgets of time and memory: effects, cells of all sites' matrices, and rows that stand for them.
MOST_EFFECTS, _MOST_CELLS, _MOST_ROWS, _MADE_UP = 120, 10_000_000, 4_000, 1_000
_lock = Lock()


class Site(NamedTuple):
    name: str
    evidence: Evidence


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
    def variance(self) -> float:
        """Of the outcome, between all patients."""
        own = [(each.evidence.patients, each.deviation) for each in self.summaries]
        own += [(len(self.log), deviation_of(self.record))] if self.record else []
        return sum(size * deviation**2 for size, deviation in own) / self.patients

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
            own = translated(own, each.readings, self.space.columns)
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
        rows, columns = made_up_patients(summary.columns, _MADE_UP), summary.readings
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
