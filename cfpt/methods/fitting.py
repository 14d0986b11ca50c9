"""Fit any method on any logs. One that needs discrete states gets raw readings encoded."""

from collections.abc import Sequence

from cfpt.clinic.regressors.made_good import with_losses_made_good
from cfpt.data import Cohorts
from cfpt.data.binning import encoded
from cfpt.errors import InputError
from cfpt.methods.base import Fit, Job, Method
from cfpt.policies.base import Policy
from cfpt.policies.encoded import on_readings
from cfpt.policies.restricted import restricted


def as_seen(method: Method, cohorts: Cohorts) -> Cohorts:
    """An encoding is learned from these cohorts alone, so a fold's never saw what scores it."""
    return cohorts if method.takes_readings else encoded(cohorts)


def _to_fit_on(method: Method, cohorts: Cohorts) -> Cohorts:
    if method.takes_readings or not method.counts_transitions:
        return as_seen(method, cohorts)
    return cohorts.derive(_made_good) or encoded(cohorts)


def _made_good(cohorts: Cohorts) -> Cohorts | None:
    return with_losses_made_good(cohorts, encoded(cohorts))


def fit_all(method: Method, jobs: Sequence[Job]) -> list[Fit]:
    """Whatever the method, its policy obeys the bans."""
    seen = [(_to_fit_on(method, cohorts), weights) for cohorts, weights in jobs]
    fits = method.fit_batch(seen)
    for fit in fits:
        if not isinstance(fit, Fit):
            raise InputError(
                f"{type(method).__name__}.fit returned {type(fit).__name__}. "
                "End it with `return cfpt.Fit(policy)`."
            )
    pairs = zip(fits, seen, strict=True)
    return [fit.with_policy(restricted(fit.policy, cohorts.space)) for fit, (cohorts, _) in pairs]


def acting_on(cohorts: Cohorts, method: Method, fit: Fit) -> Policy:
    """The policy fitted on these cohorts, made to act on what their logs show."""
    seen = as_seen(method, cohorts)
    return fit.policy if seen is cohorts else on_readings(fit.policy, seen.space)
