"""A few if-then rows, in the user's own columns and units."""

from typing import ClassVar

import numpy as np
from pydantic import field_validator

from cfpt.data import Cohorts, Episodes, Space
from cfpt.data.splits import units_of
from cfpt.errors import InputError
from cfpt.judge.judgement import judge_of
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.borrowing import borrowed_share, source_record
from cfpt.methods.fitting import acting_on, fit_all
from cfpt.methods.regression import Learned, fitted_q
from cfpt.policies.base import Policy
from cfpt.policies.regression import RegressionPolicy
from cfpt.policies.restricted import unrestricted, within
from cfpt.policies.rules import RulePolicy, known_along
from cfpt.regressors.decision_list import ListSearch, Scores, cross_validated, nearest
from cfpt.regressors.record import Record, target_record
from cfpt.settings import Count

MOST_ROWS = 12
_MOST_STEPS = 50_000  # A budget of time.


class Rule(Method):
    """Learned from doubly robust scores (Athey and Wager 2021), or by imitating a `teacher`.

    Left as None, one decision takes scores, and many take a teacher: `latent` where the judge needs
    hidden states or the state is only an id, and else `regression`.
    """

    takes_readings: ClassVar[bool] = True

    max_rows: Count = MOST_ROWS
    teacher: str | None = None
    use_source: bool = True

    @field_validator("teacher")
    @classmethod
    def _is_method(cls, name: str | None) -> str | None:
        if (name is not None and isinstance(_named(name), Rule)) or name in ("select", "full_obs"):
            raise InputError(f"{name} cannot teach a rule. Name another method.")
        return name

    def settled(self, cohorts: Cohorts) -> Method:
        if self.teacher or cohorts.target.lengths.max() == 1:
            return self
        needs_model = (
            cohorts.derive(target_record).has_only_ids or cohorts.derive(judge_of).has_hidden_states
        )
        return self.model_copy(update={"teacher": "latent" if needs_model else "regression"})

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        if self.teacher is None:
            rule, share = self._from_scores(cohorts)
            return Fit(rule.simplest(), {"rows": len(rule.rows), "borrowed": share}, rule=rule)
        teacher = _named(self.teacher)
        if "use_source" in dict(teacher):
            has_rows = self.use_source and isinstance(cohorts.source, Episodes)
            teacher = teacher.model_copy(update={"use_source": has_rows})
        policy = acting_on(cohorts, teacher, fit_all(teacher, [(cohorts, weights)])[0])
        rule = imitation(policy, cohorts, self.max_rows)
        message = f"The rule imitates {self.teacher}."
        return Fit(rule.simplest(), {"rows": len(rule.rows)}, message=message, rule=rule)

    def _from_scores(self, cohorts: Cohorts) -> tuple[RulePolicy, float]:
        space, record = cohorts.space, cohorts.derive(target_record)
        own, share = record.derive(fitted_q, "ridge"), 0.0
        parts = [(record, _scores(record, own))]
        if self.use_source and (source := source_record(cohorts)):
            fitted = source.derive(fitted_q, "ridge")
            lent = fitted.part.along(space, cohorts.target)
            share = borrowed_share(record, own.outcome, own.held_out, lent, source)
            # A source step counts for at most a target step.
            weight = min(share / max(1 - share, 1e-9) * len(cohorts.target) / len(source.log), 1)
            if weight:
                parts.append((source, weight * _scores(source, fitted)))
        columns, first_unit = [], 0
        for each, scores in parts:
            log = each.log
            unit = first_unit + units_of(log)[log.episode]
            kept = _sample(log)
            scores = scores * len(kept) / kept.sum()
            columns.append([x[kept] for x in (known_along(space, log), scores, each.fold, unit)])
            first_unit = unit.max() + 1
        known, scores, fold, unit = map(np.concatenate, zip(*columns, strict=True))
        rule = cross_validated(ListSearch(space, known), scores, fold, unit, self.max_rows)
        return rule.with_bans_spelt_out(cohorts.target), share


def imitation(policy: Policy, cohorts: Cohorts, max_rows: int = MOST_ROWS) -> RulePolicy:
    """The rule nearest to a policy on the target's steps. Against fitted values, a step counts by
    what a wrong action would cost (Bastani, Pu and Solar-Lezama 2018). A planner's values assume
    that it takes over again afterwards, which hides a rule's repeated errors, so it is copied."""
    space, log = cohorts.space, cohorts.target
    log = log.take(np.unique(log.episode[_sample(log)]))
    is_fitted = isinstance(unrestricted(policy), RegressionPolicy)
    scores = policy.asked_along(log, policy.values) if is_fitted else policy.along(log)
    scores = scores - scores.mean(axis=1, keepdims=True)
    search = ListSearch(space, known_along(space, log))
    return nearest(search, _obeying(space, log, scores), max_rows).with_bans_spelt_out(log)


def _sample(log: Episodes) -> np.ndarray:
    return log.episode % (len(log.state) // _MOST_STEPS + 1) == 0


def _scores(record: Record, fitted: Learned) -> Scores:
    """Q(a) + 1[A = a] / g(A) (G - Q(A)), where G is the return if later steps go as Q advises."""
    values, taken = fitted.held_out, record.taken > 0
    surprise = fitted.outcome - values[taken]
    scores = values + record.taken * (surprise / record.chance_of_taken)[:, None]
    return _obeying(record.space, record.log, scores - scores.mean(axis=1, keepdims=True))


def _obeying(space: Space, log: Episodes, scores: Scores) -> Scores:
    """A banned action is worth what would be given in its place."""
    if not space.bans:
        return scores
    allowed = space.allowed(space.rows_of(log))
    instead = within(1.0 * ~allowed, allowed, space)
    return np.where(allowed, scores, (instead * scores).sum(axis=1, keepdims=True))


def _named(name: str) -> Method:
    from cfpt.methods.registry import named  # Which lists this method too.

    return named(name)
