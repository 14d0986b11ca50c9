"""Fit any method on any logs. One that needs discrete states gets raw readings encoded."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cfpt.data import Cohorts
from cfpt.data.binning import encoded
from cfpt.data.splits import Fold, folds_of
from cfpt.errors import InputError
from cfpt.methods.base import Fit, Job, Method, Weights
from cfpt.methods.losses import with_losses_made_good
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


class Split(NamedTuple):
    """The part of a target that is scored, in folds, and whose fits on those folds score it."""

    scored: Cohorts
    folds: list[Fold]
    steps: slice | Bool[np.ndarray, " steps"]  # Of the whole target.
    learner: "MethodFits"


@dataclass(frozen=True, eq=False)
class MethodFits:
    """A method on one pair of logs. Each fit is made when it is first needed."""

    method: Method
    weights: Weights
    cohorts: Cohorts
    is_certain: bool = False  # Whether a policy that mixes actions gives way to its likeliest.
    fits: dict[Cohorts, Fit] = field(default_factory=dict)

    def fit_on(self, part: Cohorts) -> Fit:
        if part not in self.fits:
            (fit,) = fit_all(self.method, [(part, self.weights)])
            self.fits[part] = fit.with_policy(fit.policy.likeliest()) if self.is_certain else fit
        return self.fits[part]

    def policy_on(self, part: Cohorts) -> Policy:
        return self.on_the_logs(self.fit_on(part).policy, part)

    def on_the_logs(self, policy: Policy, part: Cohorts) -> Policy:
        """A policy fitted on this part, made to act on what its logs show."""
        seen = as_seen(self.method, part)
        return policy if seen is part else on_readings(policy, seen.space)

    def split(self, n_folds: int) -> Split:
        return Split(self.cohorts, self.cohorts.derive(folds_of, n_folds), slice(None), self)
