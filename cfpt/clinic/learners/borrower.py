"""What the learners that borrow from other sites have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

from cfpt.clinic.borrowing.posterior import Posterior, before_outcomes, posterior_of
from cfpt.clinic.doubly_robust.sound_sources import with_sound_sources
from cfpt.clinic.policies.guideline import guideline_table
from cfpt.clinic.policies.rules import RulePolicy
from cfpt.data import Cohorts
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.extras import Extras
from cfpt.policies.base import Policy
from cfpt.policies.restricted import restricted


def for_one_answer(cohorts: Cohorts, use_source: bool = True) -> Cohorts:
    """The patients are split by the log's content and not by the seed, so that nobody can shop for
    a verdict. Get it through `cohorts.derive`."""
    cohorts = replace(cohorts, seed=0)
    return with_sound_sources(cohorts) if use_source else cohorts


class Borrower(Method):
    takes_readings: ClassVar[bool] = True

    use_source: bool = True

    @property
    def flexible(self) -> Any:
        """The regressor that looks for effects beyond the posterior's own terms."""
        return "auto"

    @abstractmethod
    def alone(self, cohorts: Cohorts, weights: Weights) -> Fit: ...

    @abstractmethod
    def following(self, posterior: Posterior, cohorts: Cohorts, weights: Weights) -> Fit: ...

    def usable(self, cohorts: Cohorts) -> Cohorts:
        return cohorts.derive(for_one_answer, self.use_source)

    def borrows(self) -> bool:
        return self.use_source

    def posterior(self, cohorts: Cohorts) -> Posterior | None:
        return cohorts.derive(posterior_of, self.flexible) if self.borrows() else None

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        if posterior := self.posterior(cohorts):
            fit = self.following(posterior, cohorts, weights)
            return replace(fit, info=fit.info | {"borrowed": posterior.borrowed})
        fit = self.alone(cohorts, weights)
        return replace(fit, info=fit.info | {"borrowed": 0.0}) if self.borrows() else fit

    def has_conflict(self, cohorts: Cohorts) -> bool:
        """Whether the target contradicts the sources."""
        return bool((posterior := self.posterior(cohorts)) and posterior.is_conflict)

    def in_advance(self, cohorts: Cohorts, weights: Weights) -> Policy | None:
        """The policy from the sources alone, which reads no target patient's outcome."""
        if prior := self.borrows() and cohorts.derive(before_outcomes, self.flexible):
            return restricted(self.following(prior, cohorts, weights).policy, cohorts.space)
        return None


def fit_of_rule(rule: RulePolicy, policy: Policy | None = None, **extras: Any) -> Fit:
    """`policy` acts in its place, if the rule leaves some patients without advice."""
    tables = {"rule": guideline_table(rule)}
    return Fit(policy or rule.simplest(), tables=tables, extras=Extras(rule=rule, **extras))
