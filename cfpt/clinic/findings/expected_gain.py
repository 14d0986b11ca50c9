"""What all sites together lead one to expect of a policy. It never touches the verdict."""

import numpy as np

from cfpt.clinic.borrowing.posterior import Posterior
from cfpt.clinic.borrowing.site_gains import SiteGains
from cfpt.clinic.findings.schema import Borrowing, SiteGain
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.learners.borrower import Borrower
from cfpt.clinic.selection.expected import may_mislead
from cfpt.data.claims import Interval

_EXPECTED = "expected_gain", "expected_low", "expected_high"
_CLOSE = 0.9  # Of the best expected gain. Over several decisions, only such advice has one.


def borrowing_columns(found: Borrowing | None) -> dict[str, float]:
    gain = (found and found.expected) or [np.nan] * 3
    return dict(zip(_EXPECTED, gain, strict=True)) | {
        "source_worth": found.worth if found else np.nan
    }


def borrowing(candidate: Candidate, judgement: Judgement) -> Borrowing | None:
    """None unless the method borrowed."""
    cohorts, method = candidate.cohorts, candidate.method
    if not isinstance(method, Borrower) or not (posterior := method.posterior(cohorts)):
        return None
    record, lent, advice = posterior.record, posterior.lent, candidate.saved.advice
    expected = posterior.gain(advice)
    withheld = _withheld(judgement, posterior, expected)
    change, groups = advice - record.taken, lent.prior.groups
    chances = {site: posterior.chances[g] for g, own in enumerate(groups) for site in own}
    given = record.taken.any(axis=0)
    untried = np.flatnonzero(advice.any(axis=0) & ~given & (not judgement.keeps_practice))
    along = SiteGains(posterior, change)
    sites = [
        SiteGain(
            name=name,
            patients=evidence.patients,
            gain=along.gain(lent.likelihoods.at(place)),
            chance=chances[place],
        )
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
        target=SiteGain(name="target", patients=len(record.log), gain=own, chance=1),
        source_patients=lent.sources.patients,
        spread=lent.prior.spread * lent.deviation,
        assumed_spread=lent.scale,
    )


def _withheld(judgement: Judgement, posterior: Posterior, expected: Interval) -> str:
    if posterior.is_conflict:
        return "this hospital's patients conflict with the other sites'"
    if may_mislead(judgement.checks) or judgement.has_hidden_states:
        return "the checks suggest that the record misses something that drove treatment or loss"
    if judgement.keeps_practice:
        return "no change of practice is advised"
    if posterior.is_long:
        return "over so many decisions it would be too rough to trust"
    if posterior.record.goes_on.any():
        best = posterior.gain(posterior.policy.along(posterior.record.log))
        if expected.mean < min(_CLOSE * best.mean, best.mean - (best.high - best.low) / 10):
            return "over several decisions it is known only for advice that is close to the best"
    return ""
