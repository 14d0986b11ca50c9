"""Choose by the gain that all sites together lead one to expect in the target."""

from collections.abc import Mapping
from dataclasses import replace

from cfpt.borrowing.posterior import Expected, Posterior, before_outcomes
from cfpt.data import Cohorts
from cfpt.judge.judgement import judge_of
from cfpt.methods.borrower import Borrower
from cfpt.methods.constant import Constant
from cfpt.methods.judging import MethodFits
from cfpt.methods.rule import Rule
from cfpt.policies.base import Policy

# These leave a target with little to say. Any other failed check means that it may mislead.
_OF_TOO_LITTLE = ("size", "clusters", "follow-up")
# A simpler policy may cost this share of the gain, or this share of its interval's width.
_OF_GAIN, _OF_WIDTH = 0.02, 0.05


def may_expect(cohorts: Cohorts) -> bool:
    """Whether nothing suggests that the recorded state is too little to compare patients by."""
    judge = cohorts.derive(judge_of)
    is_sound = all(check.passed or check.name in _OF_TOO_LITTLE for check in judge.checks)
    return is_sound and not judge.has_hidden_states


def posterior_for(candidates: Mapping[str, MethodFits], part: Cohorts) -> Posterior | None:
    """The last candidate's. None unless all of them borrow, and it can give a gain."""
    methods = [each.method for each in candidates.values()]
    borrowers = [each for each in methods if isinstance(each, Borrower) and each.borrows()]
    posterior = borrowers[-1].posterior(part) if len(borrowers) == len(methods) else None
    return None if posterior is None or posterior.is_long else posterior


def expected_gains(candidates: Mapping[str, MethodFits], part: Cohorts) -> dict[str, Expected]:
    posterior = posterior_for(candidates, part)
    assert posterior
    return _gains(posterior, {name: each.policy_on(part) for name, each in candidates.items()})


def simplest(candidates: Mapping[str, MethodFits], gains: Mapping[str, Expected]) -> str:
    """Of those that are expected to gain nearly as much as the best."""
    best = max(gains.values())
    least = best.mean - max(_OF_GAIN * abs(best.mean), _OF_WIDTH * (best.high - best.low))

    def complexity(name: str) -> tuple[bool, bool, float]:
        method = candidates[name].method
        return not isinstance(method, Constant), not isinstance(method, Rule), -gains[name].mean

    return min((name for name in gains if gains[name].mean >= least), key=complexity)


def as_chosen(candidates: Mapping[str, MethodFits], name: str) -> MethodFits:
    """The choice is itself a learner. Each block is scored by what would have been chosen before
    it, so that there is one test however many candidates there are."""
    chosen = candidates[name]
    cohorts, last = chosen.cohorts, [*candidates.values()][-1].method
    if chosen.method.is_fixed:
        return chosen
    policies = []
    if openings := {n: policy for n, each in candidates.items() if (policy := each.opening)}:
        assert isinstance(last, Borrower)
        prior = cohorts.derive(before_outcomes, last.flexible)
        assert prior
        policies.append(openings[simplest(candidates, _gains(prior, openings))])
    for part in (block.earlier for block in chosen.judge.blocks):
        earlier = simplest(candidates, expected_gains(candidates, part))
        policies.append(candidates[earlier].policy_on(part))
    return replace(chosen, earlier=policies)


def _gains(posterior: Posterior, policies: Mapping[str, Policy]) -> dict[str, Expected]:
    log = posterior.record.log
    return {name: posterior.gain(policy.along(log)) for name, policy in policies.items()}
