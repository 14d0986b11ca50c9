"""The best single action, given to everyone who may have it."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from cfpt.clinic.borrowing.posterior import Posterior, before_outcomes
from cfpt.clinic.doubly_robust.held_out import HeldOut, fixed
from cfpt.clinic.doubly_robust.nuisances import Nuisances, nuisances_of, target_nuisances
from cfpt.clinic.doubly_robust.scores import Estimate
from cfpt.clinic.learners.borrower import Borrower, fit_of_rule
from cfpt.clinic.policies.rules import Row, RulePolicy
from cfpt.clinic.regressors.record import Record, target_record
from cfpt.data import Cohorts, Space
from cfpt.methods.base import Fit, Weights
from cfpt.policies.restricted import restricted, within


class Constant(Borrower):
    """The best single action, given to everyone who may have it.

    With one decision, it takes the action with the highest mean doubly robust (AIPW) score::

        Q(x, a) + 1[A = a] / g(a | x) * (Y - Q(x, a))

    Here Q is a regression of the outcome Y, and g is the propensity score. With sources, it takes
    the action with the highest expected gain under a robust meta-analytic predictive prior.
    Sources: Robins, Rotnitzky and Zhao (1994); Schmidli et al. (2014).

    Args:
        use_source: Whether to learn from the source too.
    """

    is_fixed: ClassVar[bool] = True

    def alone(self, cohorts: Cohorts, weights: Weights) -> Fit:
        record = cohorts.derive(target_record)
        gains = cohorts.derive(_gains)
        mean, error, _ = np.nan_to_num(np.array(list(gains.values())).T, posinf=0)
        # Over many steps the errors differ manyfold, and the best estimate is mostly the noisiest.
        action = list(gains)[np.argmax(mean - error * record.goes_on.any())]
        return _fit(cohorts, action, len(gains), _shrinkage(list(gains.values())))

    def following(self, posterior: Posterior, cohorts: Cohorts, weights: Weights) -> Fit:
        action, prior = _best(posterior), cohorts.derive(before_outcomes, self.flexible)
        if prior and action == _best(prior):  # It was named in advance.
            return _fit(cohorts, action)
        gains = cohorts.derive(_gains)
        return _fit(cohorts, action, len({*gains, action}), _shrinkage(list(gains.values())))


def _fit(cohorts: Cohorts, action: int, chosen_among: int = 1, shrinkage: float = 0) -> Fit:
    rule = one_action(cohorts.space, action)
    return fit_of_rule(rule, chosen_among=chosen_among, shrinkage=shrinkage)


def _best(posterior: Posterior) -> int:
    space, log = posterior.record.space, posterior.record.log
    if posterior.record.goes_on.any() and (merits := _over_several(posterior)):
        return max(merits, key=merits.__getitem__)
    allowed = space.allowed(space.rows_of(log))

    def gain(action: int) -> float:
        advice = within(np.eye(space.n_actions)[[action]], allowed, space)
        return posterior.gain(advice).mean

    is_open = posterior.tried & allowed.any(axis=0)
    return max(np.flatnonzero(is_open).tolist() or [int(allowed.any(axis=0).argmax())], key=gain)


def _over_several(posterior: Posterior) -> dict[int, float]:
    """An action given throughout is not the sum of its effects, so each hospital scores it whole.
    Like sites count by their precision, and each estimate is less a standard error."""

    def merits(record: Record) -> dict[int, tuple[float, float]]:
        gains = {a: arm.gain("weights") for a, arm in record.derive(_sound_in).items()}
        return {a: (each.mean - each.error, each.error**2) for a, each in gains.items()}

    if not (alike := posterior.alike) and posterior.unlike <= 0.5:
        return {}
    ours = merits(posterior.record) if posterior.evidence else {}
    found = {action: merit for action, (merit, _) in ours.items()}
    for chance, record in alike:
        for action, (merit, variance) in merits(record).items():
            if action in ours:
                own, noise = ours[action]
                found[action] += chance * noise / (noise + variance + 1e-300) * (merit - own)
            elif chance > 0.5:
                found[action] = merit
    return found


def one_action(space: Space, action: int) -> RulePolicy:
    rule = RulePolicy(space, (Row((), np.eye(space.n_actions)[action]),))
    return rule.with_bans_spelt_out()


def sound_arms(cohorts: Cohorts) -> dict[int, HeldOut]:
    """Those that enough patients had throughout. Get them through `cohorts.derive`."""
    return _sound(cohorts.derive(target_nuisances))


def _sound_in(record: Record) -> dict[int, HeldOut]:
    return _sound(record.derive(nuisances_of))


def _sound(nuisances: Nuisances) -> dict[int, HeldOut]:
    return {action: arm for action, arm in _arms(nuisances) if arm.overlap().is_sound}


def _arms(nuisances: Nuisances) -> Iterator[tuple[int, HeldOut]]:
    """Each logged action for all, unless it is forbidden to all."""
    space, log = nuisances.record.space, nuisances.record.log
    is_open = space.allowed(space.rows_of(log)).sum(axis=0) > 0
    for action in [a for a in np.unique(log.action).tolist() if is_open[a]] or [is_open.argmax()]:
        policy = restricted(one_action(space, action).simplest(), space)
        yield int(action), fixed([nuisances], policy)


def _gains(cohorts: Cohorts) -> dict[int, Estimate]:
    """An action that too few patients had throughout competes only if all are like that."""
    arms = cohorts.derive(sound_arms).items() or _arms(cohorts.derive(target_nuisances))
    return {action: arm.gain(arm.best_guess) for action, arm in arms}


def _shrinkage(gains: list[Estimate]) -> float:
    """The share of the best action's lead that is luck, by empirical Bayes (Efron 2011): the
    arms' spread that chance alone would give, over the spread that they show."""
    mean, error, _ = np.array(gains).T
    if len(gains) < 2 or not np.isfinite(error).all():
        return 0.0
    return float(1 / max(np.mean((mean / (error + 1e-300)).clip(-1e6, 1e6) ** 2), 1))
