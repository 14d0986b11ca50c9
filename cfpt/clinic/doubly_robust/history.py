"""If the state holds all that the clinicians knew, their next action owes nothing to the past.

Two tests look for that trace on held-out patients. The projected covariance measure (after Shah and
Peters 2020) finds a faint one, if it is linear. A forest with the past finds any shape, if strong.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cfpt.clinic.basis import Basis
from cfpt.clinic.doubly_robust.diagnostics import FALSE_ALARMS, is_clear, telling
from cfpt.clinic.doubly_robust.propensity import SLIGHT, Chances, Propensity, forest
from cfpt.clinic.doubly_robust.scores import estimate
from cfpt.clinic.regressors.ridge import Ridge, held_out_mean
from cfpt.data.claims import Check
from cfpt.data.sampling import stream
from cfpt.data.splits import units_of

# Our choices. Real clinicians' habits leave a trace that no hidden state explains, and a faint one
# withholds no verdict. A model that does hold the cause leaves next to none of it.
_FAINT, _MOST_LEFT = 0.01, 0.25
_MOST_STEPS = 60_000  # A budget of time.


class Trace(NamedTuple):
    is_strong: bool
    is_found: bool
    share: float  # Of the error in forecasting treatment, that the past predicts linearly.
    terms: list[str]

    def is_gone_in(self, left: "Trace") -> bool:
        # A trace that only the forest saw has no linear share to take a part of.
        most = max(_MOST_LEFT * self.share, SLIGHT / 2 * self.is_strong)
        return not left.is_strong and left.share < most

    @property
    def check(self) -> Check:
        named = ", ".join(self.terms)
        if self.is_strong:
            return Check(
                "history",
                False,
                f"The clinicians' next action is predicted, beyond the state, by {named}. They "
                "acted on something that the state does not hold.",
                "Add what they saw to the state, and give measurements as they were read, not in "
                f"bins. Add a column with {self.terms[0]} only if you know that a protocol "
                "explains it: otherwise that hides the problem from this check.",
            )
        if not self.is_found:
            return Check("history", True, "The past does not predict treatment beyond the state.")
        return Check(
            "history",
            True,
            f"The past predicts treatment faintly ({self.share:.2%} of the error, by {named}). It "
            "is adjusted for, and no hidden state explains it, but it may stand for more that the "
            "clinicians saw.",
        )


def trace_in(propensities: Sequence[Propensity], known: Sequence[Chances] = ()) -> Trace:
    """The strongest in these logs. A model's `known` forecast of each counts as the present."""
    return max(_trace(each, known[place:][:1]) for place, each in enumerate(propensities))


def _trace(propensity: Propensity, known: Sequence[Chances]) -> Trace:
    record, later = propensity.record, np.flatnonzero(propensity.record.log.time)
    later = later[:: len(later) // _MOST_STEPS + 1]
    taken, fold = record.taken[later], record.fold[later]
    # Given a good forecast to start from, trees gain nothing from mere copies of the present.
    given = [each[later] for each in (propensity.logistic(record.n_now), *known)]
    now = np.hstack([record.for_trees(later, record.n_now), *given], dtype="f4")
    past, without = record.design[later, record.n_now :], forest(now, taken, fold)

    # The past must beat each forecast from the present, or one forest's weakness would count.
    with_past = forest(np.hstack([now, past]), taken, fold)
    rivals = (without, given[0], propensity.shares[later])
    skill = min(propensity.skill(with_past, rival, later) for rival in rivals)

    # What the present leaves of the action, against what it leaves of the past.
    now = np.hstack([now, without])
    present = Ridge(Basis.of(now, now.shape[1], stream(record.seed, "history"))[1], fold)
    error, news = (each - held_out_mean(present, each) for each in (taken - without, past))
    # Shrinkage leaves a little of a past that the present implies, and a line could magnify it.
    slopes = Ridge(news, fold).fit(error).by_fold
    projected = np.choose(fold[:, None], [news @ own for own in slopes])
    implied = np.choose(fold[:, None], [held_out_mean(present, news @ own) for own in slopes])
    product = ((projected - implied) * error).sum(axis=1)
    unit = units_of(record.log)[record.log.episode[later]]
    linear = estimate(product / ((error**2).sum(axis=1).mean() or 1), unit)

    is_strong = skill.interval(FALSE_ALARMS).low > SLIGHT or is_clear(linear, _FAINT)
    # However faint, it can stand for much bias, and finding it withholds no verdict.
    is_found = is_strong or linear.interval(FALSE_ALARMS).low > 0
    terms = telling(error, news, record.names[record.n_now :])
    return Trace(is_strong, is_found, linear.mean, terms)
