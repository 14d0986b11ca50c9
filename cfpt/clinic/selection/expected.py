"""Choose by the gain that all sites together lead one to expect in the target."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.judgement import judge_of
from cfpt.clinic.learners.borrower import Borrower
from cfpt.clinic.learners.constant import Constant
from cfpt.clinic.learners.rule import Rule
from cfpt.data import Cohorts
from cfpt.data.claims import Check, Interval

# These leave a target with little to say. Any other failed check means that it may mislead.
_OF_TOO_LITTLE = ("size", "clusters", "follow-up", "overlap")
# A simpler policy may cost this share of the gain, or this share of its interval's width.
_OF_GAIN, _OF_WIDTH = 0.02, 0.05


def may_expect(cohorts: Cohorts) -> bool:
    """Whether nothing suggests that the recorded state is too little to compare patients by."""
    judge = cohorts.derive(judge_of)
    return not (may_mislead(judge.checks) or judge.has_hidden_states)


def may_mislead(checks: Iterable[Check]) -> bool:
    return any(not check.passed and check.name not in _OF_TOO_LITTLE for check in checks)


def expected_gains(candidates: Mapping[str, Candidate]) -> dict[str, Interval] | None:
    """None unless all of them borrow, and the posterior can give a gain."""
    methods = [each.method for each in candidates.values()]
    if not all(isinstance(each, Borrower) and each.borrows() for each in methods):
        return None
    richest = _richest(candidates)
    method, cohorts = richest.method, richest.cohorts
    assert isinstance(method, Borrower)
    if not may_expect(cohorts) or not (posterior := method.posterior(cohorts)) or posterior.is_long:
        return None
    return {name: posterior.gain(each.saved.advice) for name, each in candidates.items()}


def simplest(candidates: Mapping[str, Candidate], gains: Mapping[str, Interval]) -> str:
    """Of those that are expected to gain nearly as much as the best."""
    best = max(gains.values())
    least = best.mean - max(_OF_GAIN * abs(best.mean), _OF_WIDTH * (best.high - best.low))
    near = [name for name in gains if gains[name].mean >= least]
    return min(near, key=lambda name: (_complexity(candidates[name]), -gains[name].mean))


def with_one_test(candidates: Mapping[str, Candidate], name: str) -> Candidate:
    """A learner is chosen only if it nearly equals the richest one. That one is named in advance,
    so scoring it on held-out patients is one test, however many candidates there are."""
    chosen, richest = candidates[name], _richest(candidates)
    is_copy = isinstance(chosen.method, Rule) and chosen is not richest
    return replace(chosen, stand_in=richest) if is_copy else chosen


def _richest(candidates: Mapping[str, Candidate]) -> Candidate:
    return max(candidates.values(), key=_complexity)


def _complexity(candidate: Candidate) -> int:
    return (
        0
        if isinstance(candidate.method, Constant)
        else 1 + (not isinstance(candidate.method, Rule))
    )
