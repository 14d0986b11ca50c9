"""Whether the evidence favours a policy over current practice. docs/clinic/learners.md says how."""

import numpy as np

from cfpt.clinic.borrowing.sources import sources_of
from cfpt.clinic.doubly_robust.diagnostics import is_clear
from cfpt.clinic.doubly_robust.held_out import HeldOut
from cfpt.clinic.doubly_robust.nuisances import nuisances_of, target_nuisances
from cfpt.clinic.doubly_robust.scores import Estimate
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.learners.regression import Regression
from cfpt.clinic.selection.expected import may_mislead
from cfpt.data import Cohorts
from cfpt.data.claims import GAIN, Interval
from cfpt.data.splits import own_source, source_as_target
from cfpt.methods.adaptive.method import Adaptive

_RISK = 0.05  # Of replacing clinicians who know what they are doing with something worse.
_PREFERRED = 2 / 3  # An action that is given more often than this may be known to be better.


def is_favoured(candidate: Candidate, judgement: Judgement, expected: Interval | None) -> bool:
    """Against a coin, a learned policy is expected to gain, and need only not seem to lose. Against
    clinicians it is expected to lose, since they know more than the log does."""
    if may_mislead(judgement.checks):
        return False
    if _is_shown(judgement):
        return True
    cohorts, is_blind = candidate.cohorts, candidate.cohorts.derive(_is_blind)
    if expected:
        return expected.low > 0 or (is_blind and expected.mean > 0)
    is_coin = is_blind and (cohorts.randomised or _largest_share(cohorts) <= _PREFERRED)
    is_careful = isinstance(candidate.method, Adaptive)
    # With nothing to test it on, a summary's linear effect is no guide to a long course.
    if not (judgement.is_trusted or is_careful or len(cohorts.derive(own_source))):
        return False
    if is_coin and candidate.has_conflict:  # Its earlier fits still followed the sources.
        return _exceeds(candidate.saved, risk=_RISK)
    both = candidate.held_out, candidate.saved
    # Adaptive starts from the clinicians' habits, and leaves them only where it expects to gain.
    is_expected = is_coin and cohorts.target.lengths.max() > 1 and not candidate.method.is_fixed
    if is_expected or is_careful:
        return not (judgement.is_trusted and any(map(_seems_worse, both)))
    risk = _RISK / candidate.fit_on(cohorts).extras.chosen_among
    if judgement.is_trusted and all(_exceeds(each, None if is_coin else risk) for each in both):
        return True
    return not (judgement.is_trusted and any(map(_seems_worse, both))) and _gains_there(candidate)


def _gains_there(candidate: Candidate) -> bool:
    """A long course has no expected gain. A like source's own patients can show one instead."""
    cohorts, method = candidate.cohorts, candidate.method
    if not isinstance(method, Regression) or not (posterior := method.posterior(cohorts)):
        return False
    alone = cohorts.derive(source_as_target)
    if posterior.is_conflict or not posterior.is_long or len(alone.target) < len(cohorts.target):
        return False
    return _is_shown(Candidate(method, candidate.weights, alone, is_certain=True).judgement())


def _is_shown(judgement: Judgement) -> bool:
    return judgement.verdict == GAIN or bool(judgement.partial and judgement.partial.gain.low > 0)


def _exceeds(held_out: HeldOut, risk: float | None) -> bool:
    """Without a `risk`, by the one standard error below which James and Stein shrink it to 0."""
    gain = _gain(held_out)
    return bool(gain and gain.mean > (gain.margin(risk) if risk else gain.error))


def _seems_worse(held_out: HeldOut) -> bool:
    gain = _gain(held_out)
    return bool(gain and gain.mean < -gain.margin(_RISK))


def _gain(held_out: HeldOut) -> Estimate | None:
    """Where the weights die out over several decisions, that of partial adoption."""
    if held_out.basis:
        return held_out.gain(held_out.basis)
    share = held_out.partial_share
    return held_out.gain("weights", share) if share else None


def _is_blind(cohorts: Cohorts) -> bool:
    """Whether the actions seem to owe nothing to the patient. A small target could not show that
    they do, so the sources' clinicians speak for it too."""
    if cohorts.randomised or not np.ptp(cohorts.target.action):
        return True
    if any(ban.is_found for ban in cohorts.space.bans):  # The forecast's skill is beyond these.
        return False
    skill, sources = cohorts.derive(target_nuisances).propensity.linear_skill, sources_of(cohorts)
    if skill.mean > skill.error:
        return False
    theirs = sources and sources.record and sources.record.derive(nuisances_of).propensity
    return not (theirs and is_clear(theirs.linear_skill))


def _largest_share(cohorts: Cohorts) -> float:
    counts = cohorts.target.action_counts(cohorts.space).sum(axis=0)
    return float(counts.max() / counts.sum())
