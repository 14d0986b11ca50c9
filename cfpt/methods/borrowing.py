"""How much the source's fitted effects should count in the target."""

import numpy as np

from cfpt.data import Cohorts
from cfpt.data.splits import own_source, units_of
from cfpt.regressors.action_values import Outcome, PerAction
from cfpt.regressors.record import Record, record_of

_PRIOR_SPREAD = 0.5  # Of a share, which lies between 0 and 1: the widest that it can have.


def source_record(cohorts: Cohorts) -> Record | None:
    """Of the source's own episodes, if there are any. A summary has no rows to regress on."""
    source = cohorts.derive(own_source)
    return record_of(cohorts.space, source, cohorts.seed) if len(source) > 1 else None


def borrowed_share(
    record: Record, outcome: Outcome, own: PerAction, lent: PerAction, source: Record
) -> float:
    """The mix of two sets of action values that best predicts held-out target outcomes.

    Only differences between actions count, as in the R-loss of Nie and Wager (2021), so a source
    that predicts who does well but reverses the effects gets nothing. The share starts at
    the source's share of all patients, and the target's evidence moves it.
    """
    prior = len(source.log) / (len(source.log) + len(record.log))
    unusual = record.taken - record.usual
    ours, theirs = ((unusual * values).sum(axis=1) for values in (own, lent))
    rest, step = outcome - (record.usual * own).sum(axis=1) - ours, theirs - ours
    size = step @ step
    if theirs @ (rest + ours) < 0:
        return 0.0
    if not size:
        return prior
    share = step @ rest / size
    unit = units_of(record.log)[record.log.episode]
    variance = (np.bincount(unit, step * (rest - share * step)) ** 2).sum()
    doubt = variance / (variance + (size * _PRIOR_SPREAD) ** 2)
    return float(np.clip(share + doubt * (prior - share), 0, 1))
