"""What all sites together lead one to expect of a policy. It never touches the verdict."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cfpt.borrowing.posterior import Expected, Posterior
from cfpt.borrowing.prior import Likelihood, Vector
from cfpt.borrowing.sources import sources_of
from cfpt.borrowing.terms import BEND
from cfpt.data import Cohorts
from cfpt.data.aim import MISMATCH
from cfpt.doubly_robust.nuisances import Advice
from cfpt.judge.candidates import MethodFits
from cfpt.methods.borrower import Borrower
from cfpt.selection.expected import may_expect

_EXPECTED = "expected_gain", "expected_low", "expected_high"
_CLOSE = 0.9  # Of the best expected gain. Over several decisions, only such advice has one.


class SiteGain(NamedTuple):
    name: str
    patients: int
    gain: Expected | None  # None where it did not compare the actions that the advice changes.
    chance: float  # That the target is in this site's group.


@dataclass(frozen=True)
class Borrowing:
    expected: Expected | None
    withheld: str  # Why there is none.
    worth: float
    unlike: float  # The chance that the target is unlike every source.
    is_conflict: bool
    untried: list[str]
    sites: list[SiteGain]
    target: SiteGain
    source_patients: int
    spread: float
    assumed_spread: float

    def columns(self) -> dict[str, float]:
        gain = self.expected or [np.nan] * 3
        return dict(zip(_EXPECTED, gain, strict=True)) | {"source_worth": self.worth}

    def report(self) -> dict[str, Any]:
        sites = [each._asdict() for each in self.sites]
        own = {"sites": sites, "target": self.target._asdict()}
        return vars(self) | own


def without_borrowing(cohorts: Cohorts) -> dict[str, float]:
    """Scripts can read the same columns whichever method `select` saved."""
    return dict.fromkeys((*_EXPECTED, "source_worth"), np.nan) if sources_of(cohorts) else {}


def borrowing(candidate: MethodFits) -> Borrowing | None:
    """None unless the method borrowed."""
    cohorts, method = candidate.cohorts, candidate.method
    if not isinstance(method, Borrower) or not (posterior := method.posterior(cohorts)):
        return None
    record, lent, advice = posterior.record, posterior.lent, candidate.saved.advice
    expected = posterior.gain(advice)
    withheld = _withheld(candidate, posterior, expected)
    change, groups = advice - record.taken, lent.prior.groups
    chances = {site: posterior.chances[g] for g, own in enumerate(groups) for site in own}
    given = record.taken.any(axis=0)
    untried = np.flatnonzero(advice.any(axis=0) & ~given)
    along = _Along(posterior, change)
    sites = [
        SiteGain(name, evidence.patients, along.gain(lent.likelihoods.at(place)), chances[place])
        for place, (name, evidence) in enumerate(lent.sites)
    ]
    own = along.gain(posterior.likelihood) if posterior.likelihood and not len(untried) else None
    return Borrowing(
        expected=None if withheld else expected,
        withheld=withheld,
        worth=posterior.worth,
        unlike=posterior.unlike,
        is_conflict=posterior.is_conflict,
        untried=[cohorts.space.action_labels[action] for action in untried],
        sites=sites,
        target=SiteGain("target", len(record.log), own, 1),
        source_patients=lent.sources.patients,
        spread=lent.prior.spread * lent.deviation,
        assumed_spread=lent.scale,
    )


def _withheld(candidate: MethodFits, posterior: Posterior, expected: Expected) -> str:
    if any(each.name == MISMATCH for each in candidate.cohorts.cautions):
        return "the source does not seem to match the target"
    if not may_expect(candidate.cohorts):
        return "the checks suggest that the record misses something that drove treatment or loss"
    if posterior.is_long:
        return "over so many decisions it would be too rough to trust"
    if posterior.record.goes_on.any():
        best = posterior.gain(posterior.policy.along(posterior.record.log))
        if expected.mean < min(_CLOSE * best.mean, best.mean - (best.high - best.low) / 10):
            return "over several decisions it is known only for advice that is close to the best"
    return ""


class _Along:
    """Each site's own estimate of the gain. A small site cannot estimate every effect, so its
    outcomes are regressed on the one combination of terms that the gain depends on."""

    def __init__(self, posterior: Posterior, change: Advice) -> None:
        self._direction = posterior.record.follow_up.early.rest * posterior.direction(change)
        # Where one site lacks a column, its gap and bend would stand in for that site's effect.
        terms, codes = posterior.lent.sources.terms, posterior.lent.sources.codes
        is_used = np.ones(len(self._direction))
        whole = terms.origins[terms.is_gap & (posterior.terms <= 0).all(axis=0)]
        unused = np.isin(terms.origins, whole) & (terms.is_gap | (terms.kinds == BEND))
        is_used[np.flatnonzero(np.tile(unused, codes.shape[1]))] = 0
        information = posterior.lent.likelihoods.information.sum(axis=0) * np.outer(
            is_used, is_used
        )
        self._combination: Vector = np.linalg.lstsq(information, self._direction, 1e-6)[0]
        self._total = self._combination @ information @ self._combination

    def gain(self, site: Likelihood) -> Expected | None:
        precision = self._combination @ site.information @ self._combination
        if not precision > 1e-9 * self._total:
            return None
        size = self._direction @ self._combination
        mean, error = size * (self._combination @ site.score) / precision, size / np.sqrt(precision)
        return Expected(float(mean), float(mean - 1.96 * error), float(mean + 1.96 * error))
