"""Where a policy's logs had data, so that no advice is given outside it."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from cfpt.data import Cohorts, Episodes
from cfpt.data.digests import log_digest

_QUANTILES = 0.001, 0.1, 0.9, 0.999


@dataclass(frozen=True)
class Support:
    """Empty where it is not known, as in files of version 1."""

    # For each reading, the lowest and highest value not far outside the logs; None if never seen.
    ranges: tuple[tuple[float, float] | None, ...] = ()
    visits: tuple[int, ...] = ()  # Logged steps from each state, in discrete logs.
    logs: tuple[str, ...] = ()  # Their digests, to notice a policy being scored on its own data.
    seen: tuple[tuple[float, float] | None, ...] = ()  # As `ranges`, before they were extended.


def is_far(value: Any, ends: tuple[float, float] | None) -> Any:
    """For one value or many. A gap is not."""
    return (value < ends[0]) | (value > ends[1]) if ends else np.zeros(np.shape(value), bool)


def support_of(cohorts: Cohorts) -> Support:
    space, logs = cohorts.space, (cohorts.source, cohorts.target)
    digests = tuple(log_digest(log) for log in logs if isinstance(log, Episodes) and len(log))
    if space.readings is None:
        steps = cohorts.source_counts.pair_counts(space) + cohorts.target.action_counts(space)
        return Support(visits=tuple(steps.sum(axis=1).tolist()), logs=digests)
    rows = [log.readings for log in logs if isinstance(log, Episodes) and log.readings is not None]
    columns = [own[~np.isnan(own)] for own in np.vstack(rows).T]
    # The last thousandth is left out, or one mistyped value would excuse the next.
    marks = [[np.quantile(own, _QUANTILES)] if len(own) else [] for own in columns]
    for summary in cohorts.summaries:
        for place, each in enumerate(summary.columns):
            if each.spread and not space.readings[place].levels:
                normal = NormalDist(each.mean, each.spread)
                marks[place].append(np.array(list(map(normal.inv_cdf, _QUANTILES))))
    ranges = tuple(_spanning([_extended(*each) for each in own]) for own in marks)
    seen = tuple(_spanning([(each[0], each[-1]) for each in own]) for own in marks)
    return Support(ranges=ranges, logs=digests, seen=seen)


def _extended(lowest: float, low: float, high: float, highest: float) -> tuple[float, float]:
    """Each tail, by its own length. Positive values fall by the same factor instead."""
    return lowest**2 / low if lowest > 0 else 2 * lowest - low, 2 * highest - high


def _spanning(ranges: list[tuple[float, float]]) -> tuple[float, float] | None:
    return (float(np.min(ranges)), float(np.max(ranges))) if ranges else None
