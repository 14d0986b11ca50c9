"""Where a policy's logs had data, so that advice outside it can be flagged."""

from dataclasses import dataclass

import numpy as np

from cfpt.data import Cohorts, Episodes
from cfpt.data.digests import log_digest

_NORMAL_REACH = 4.9  # Standard deviations: what `_range` gives for a normal distribution.


@dataclass(frozen=True)
class Support:
    """Empty where it is not known, as in files of version 1."""

    # For each reading, the lowest and highest value not far outside the logs; None if never seen.
    ranges: tuple[tuple[float, float] | None, ...] = ()
    visits: tuple[int, ...] = ()  # Logged steps from each state, in discrete logs.
    logs: tuple[str, ...] = ()  # Their digests, to notice a policy being scored on its own data.


def support_of(cohorts: Cohorts) -> Support:
    space, logs = cohorts.space, (cohorts.source, cohorts.target)
    digests = tuple(log_digest(log) for log in logs if isinstance(log, Episodes) and len(log))
    if space.readings is None:
        steps = cohorts.source_counts.pair_counts(space) + cohorts.target.action_counts(space)
        return Support(visits=tuple(steps.sum(axis=1).tolist()), logs=digests)
    rows = [log.readings for log in logs if isinstance(log, Episodes) and log.readings is not None]
    ranges = list(map(_range, np.vstack(rows).T))
    for summary in cohorts.summaries:
        for place, each in enumerate(summary.columns):
            if each.spread and not space.readings[place].levels:
                reach = _NORMAL_REACH * each.spread
                ends = [each.mean - reach, each.mean + reach, *(ranges[place] or ())]
                ranges[place] = min(ends), max(ends)
    return Support(ranges=tuple(ranges), logs=digests)


def _range(values: np.ndarray) -> tuple[float, float] | None:
    """Each tail, extended by its own length. The last thousandth is left out, or one mistyped
    value would excuse the next."""
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    lowest, low, high, highest = np.quantile(known, [0.001, 0.1, 0.9, 0.999]).tolist()
    return 2 * lowest - low, 2 * highest - high
