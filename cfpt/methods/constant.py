"""The best single action, given to everyone who may have it."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from cfpt.data import Cohorts, Episodes, Space
from cfpt.judge.held_out import HeldOut, fixed
from cfpt.judge.nuisances import Nuisances, nuisances_of, target_nuisances
from cfpt.judge.scores import Estimate
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.borrowing import source_record
from cfpt.policies.restricted import restricted
from cfpt.policies.rules import Row, RulePolicy
from cfpt.regressors.record import Record


class Constant(Method):
    """Each action is valued by its doubly robust score, in each hospital."""

    takes_readings: ClassVar[bool] = True
    is_fixed: ClassVar[bool] = True

    use_source: bool = True

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        space, nuisances = cohorts.space, cohorts.derive(target_nuisances)
        gains = nuisances.record.derive(_gains)
        merit, borrowed = _merits(gains, nuisances), 0.0
        if self.use_source and (source := source_record(cohorts)):
            theirs = {a: arm.gain("weights") for a, arm in source.derive(sound_arms).items()}
            merit, borrowed = _pooled(gains, theirs, nuisances)
        rules = [one_action(space, cohorts.target, action) for action in gains]
        rule = rules[int(np.argmax(merit))]
        return Fit(
            rule.simplest(),
            {"borrowed": borrowed},
            rule=rule,
            chosen_among=len(rules),
            shrinkage=_shrinkage(list(gains.values())),
        )


def one_action(space: Space, log: Episodes, action: int) -> RulePolicy:
    rule = RulePolicy(space, (Row((), np.eye(space.n_actions)[action]),))
    return rule.with_bans_spelt_out(log)


def sound_arms(record: Record) -> dict[int, HeldOut]:
    """Those that enough patients had throughout. Get them through `record.derive`."""
    return {action: arm for action, arm in _arms(record) if arm.overlap().is_sound}


def _arms(record: Record) -> Iterator[tuple[int, HeldOut]]:
    """Each logged action for all, unless it is forbidden to all."""
    space, log, nuisances = record.space, record.log, record.derive(nuisances_of)
    is_open = space.allowed(space.rows_of(log)).sum(axis=0) > 0
    for action in [a for a in np.unique(log.action).tolist() if is_open[a]] or [is_open.argmax()]:
        policy = restricted(one_action(space, log, action).simplest(), space)
        yield int(action), fixed([nuisances], policy)


def _gains(record: Record) -> dict[int, Estimate]:
    """An action that too few patients had throughout competes only if all are like that."""
    arms = record.derive(sound_arms).items() or _arms(record)
    return {action: arm.gain(arm.best_guess) for action, arm in arms}


def _merits(gains: dict[int, Estimate], nuisances: Nuisances) -> np.ndarray:
    """Over many steps the errors differ manyfold, and the best estimate is mostly the noisiest."""
    mean, error, _ = np.nan_to_num(np.array(list(gains.values())).T, posinf=0)
    return mean - error * nuisances.record.goes_on.any()


def _pooled(
    ours: dict[int, Estimate], theirs: dict[int, Estimate], nuisances: Nuisances
) -> tuple[np.ndarray, float]:
    """A random-effects mean for the target (DerSimonian and Laird 1986): the more the hospitals'
    effects differ beyond chance, the less the source counts."""
    shared, merit = [action for action in ours if action in theirs], _merits(ours, nuisances)
    own, lent = (np.array([each[a] for a in shared]).reshape(-1, 3) for each in (ours, theirs))
    if len(shared) < 2 or not np.isfinite([own, lent]).all():
        return merit, 0.0
    gap = lent[:, 0] - own[:, 0]
    gap -= gap.mean()
    noise = own[:, 1] ** 2 + lent[:, 1] ** 2 + 1e-300
    share = own[:, 1] ** 2 / (noise + max(np.mean(gap**2 - noise), 0))
    merit[[list(ours).index(action) for action in shared]] += share * gap
    return merit, float(share.mean())


def _shrinkage(gains: list[Estimate]) -> float:
    """The share of the best action's lead that is luck, by empirical Bayes (Efron 2011): the
    arms' spread that chance alone would give, over the spread that they show."""
    mean, error, _ = np.array(gains).T
    if len(gains) < 2 or not np.isfinite(error).all():
        return 0.0
    return float(1 / max(np.mean((mean / (error + 1e-300)).clip(-1e6, 1e6) ** 2), 1))
