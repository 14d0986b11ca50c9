"""A few if-then rows, in the user's own columns and units."""

from dataclasses import replace

import numpy as np
from pydantic import field_validator

from cfpt.clinic.borrowing.posterior import Posterior
from cfpt.clinic.doubly_robust.adjustment import needs_hidden_states
from cfpt.clinic.learners.borrower import Borrower, fit_of_rule
from cfpt.clinic.policies.regression import RegressionPolicy
from cfpt.clinic.policies.rules import RulePolicy, known_along
from cfpt.clinic.regressors.decision_list import ListSearch, Scores, cross_validated, nearest
from cfpt.clinic.regressors.fitted_q import Learned, fitted_q
from cfpt.clinic.regressors.record import Record, target_record
from cfpt.data import Cohorts, Episodes, Space
from cfpt.data.encodings import Rows
from cfpt.data.splits import units_of
from cfpt.errors import InputError
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.fitting import MethodFits
from cfpt.methods.registry import named
from cfpt.policies.base import Policy
from cfpt.policies.restricted import unrestricted, within
from cfpt.settings import Count

MOST_ROWS = 12
_MOST_STEPS = 50_000  # A budget of time.


class Rule(Borrower):
    """A short list of if-then rows, in the user's own columns and units.

    It searches for the decision list d that maximises::

        sum over logged decisions of  score(x, d(x))

    For one decision the scores are doubly robust, as in :class:`Constant`. For several, they come
    from a teacher that the rule imitates. Sources: Zhang et al. (2015); Athey and Wager (2021).

    Args:
        max_rows: The most rows that the list may have.
        teacher: The name of a method to imitate. By default that is ``"regression"``, or
            ``"adaptive"`` if the state is only an id, or ``"latent"`` if the log shows hidden
            states.
        use_source: Whether to learn from the source too.
    """

    max_rows: Count = MOST_ROWS
    teacher: str | None = None

    @field_validator("teacher")
    @classmethod
    def _is_method(cls, name: str | None) -> str | None:
        if name in ("select", "full_obs") or (name is not None and isinstance(named(name), Rule)):
            raise InputError(f"{name} cannot teach a rule. Name another method.")
        return name

    def settled(self, cohorts: Cohorts) -> Method:
        if self.teacher or cohorts.target.lengths.max() == 1:
            return self
        if cohorts.derive(target_record).has_only_ids:
            return self.model_copy(update={"teacher": "adaptive"})
        teacher = "latent" if needs_hidden_states(cohorts) else "regression"
        return self.model_copy(update={"teacher": teacher})

    def borrows(self) -> bool:
        return self.use_source and self.teacher in (None, "regression")

    def following(self, posterior: Posterior, cohorts: Cohorts, weights: Weights) -> Fit:
        space, sources, policy = cohorts.space, posterior.lent.sources, posterior.policy
        if self.teacher is None and posterior.own and posterior.own.share > 0.5:
            return _fit(self._from_scores(cohorts))
        if any(part.history.sizes[2] > 1 for part in policy.parts):  # It remembers the past.
            is_larger = len(sources.log) >= len(cohorts.target)
            shown = cohorts.with_target(sources.log) if is_larger else cohorts
            return _fit(imitation(policy, shown, self.max_rows))
        # A small target alone would leave most of the rule's limits open.
        own = [known_along(space, cohorts.target)] if posterior.evidence else []
        known = np.vstack([*own, sources.typical])[:_MOST_STEPS]
        scores = _obeying(space, known, policy.on_admission(known))
        rule = nearest(ListSearch(space, known), scores, self.max_rows)
        return _fit(rule.with_bans_spelt_out())

    def alone(self, cohorts: Cohorts, weights: Weights) -> Fit:
        if self.teacher is None:
            return _fit(self._from_scores(cohorts))
        teacher = named(self.teacher)
        if "use_source" in dict(teacher):
            has_rows = self.use_source and isinstance(cohorts.source, Episodes)
            teacher = teacher.model_copy(update={"use_source": has_rows})
        policy = MethodFits(teacher, weights, cohorts).policy_on(cohorts)
        return _fit(imitation(policy, cohorts, self.max_rows), f"The rule imitates {self.teacher}.")

    def _from_scores(self, cohorts: Cohorts) -> RulePolicy:
        space, log, record = cohorts.space, cohorts.target, cohorts.derive(target_record)
        kept, unit = _sample(log), units_of(log)[log.episode]
        scores = _scores(record, record.derive(fitted_q, "ridge"))[kept]
        search = ListSearch(space, known_along(space, log)[kept])
        rule = cross_validated(search, scores, record.fold[kept], unit[kept], self.max_rows)
        return rule.with_bans_spelt_out()


def _fit(rule: RulePolicy, message: str = "") -> Fit:
    return replace(fit_of_rule(rule), info={"rows": len(rule.rows)}, message=message)


def imitation(policy: Policy, cohorts: Cohorts, max_rows: int = MOST_ROWS) -> RulePolicy:
    """The rule nearest to a policy on the target's steps. Against fitted values, a step counts by
    what a wrong action would cost (Bastani, Pu and Solar-Lezama 2018). A planner's values assume
    that it takes over again afterwards, which hides a rule's repeated errors, so it is copied."""
    space, log = cohorts.space, cohorts.target
    log = log.take(np.unique(log.episode[_sample(log)]))
    is_fitted = isinstance(unrestricted(policy), RegressionPolicy)
    scores = policy.asked_along(log, policy.values) if is_fitted else policy.along(log)
    scores = _obeying(space, space.rows_of(log), scores)
    search = ListSearch(space, known_along(space, log))
    return nearest(search, scores, max_rows).with_bans_spelt_out()


def _sample(log: Episodes) -> np.ndarray:
    return log.episode % (len(log.state) // _MOST_STEPS + 1) == 0


def _scores(record: Record, fitted: Learned) -> Scores:
    """Q(a) + 1[A = a] / g(A) (G - Q(A)), where G is the return if later steps go as Q advises."""
    values, taken = fitted.held_out, record.taken > 0
    surprise = fitted.outcome - values[taken]
    scores = values + record.taken * (surprise / record.chance_of_taken)[:, None]
    return _obeying(record.space, record.space.rows_of(record.log), scores)


def _obeying(space: Space, rows: Rows, scores: Scores) -> Scores:
    """Centred. A banned action is worth what would be given in its place."""
    scores = scores - scores.mean(axis=1, keepdims=True)
    if not space.bans:
        return scores
    allowed = space.allowed(rows)
    instead = within(1.0 * ~allowed, allowed, space)
    return np.where(allowed, scores, (instead * scores).sum(axis=1, keepdims=True))
