"""Scores across seeds: the interval of their mean, and each setting against the best."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads its parts on first use, and one seed needs none.
from jaxtyping import Float
from numpy.typing import ArrayLike

from cfpt.data.claims import Interval

PerSetting = Float[np.ndarray, " settings"]
Range = tuple[float, float]
_RISK, _ROUNDING = 0.05, 1e-9


class Differences(NamedTuple):
    """Each setting's mean score minus the best one's. Without an interval, the ends are NaN."""

    mean: PerSetting
    low: PerSetting
    high: PerSetting


def against(scores: Float[np.ndarray, "settings seeds"], best: int) -> Differences:
    """Paired t intervals that all hold together with a chance of 95%. The data chose the best, so
    the risk is shared among every pair of settings that differ (Dunn 1961)."""
    gaps = scores - scores[best]
    mean, n_seeds = gaps.mean(axis=1), scores.shape[1]
    if n_seeds < 2:
        return Differences(mean, np.nan * mean, np.nan * mean)
    distinct = len(np.unique(scores, axis=0))
    pairs = max(distinct * (distinct - 1) / 2, 1)
    error = gaps.std(axis=1, ddof=1) / np.sqrt(n_seeds)
    # One that equalled the best on these seeds may not on others, so it takes the least error seen.
    is_equal = ~gaps.any(axis=1) & (np.arange(len(gaps)) != best)
    error[is_equal] = min(error[error > _ROUNDING * np.abs(mean)], default=0)
    margin = -scipy.special.stdtrit(n_seeds - 1, _RISK / 2 / pairs) * error
    # A few seeds may agree exactly by chance, where there are few policies. Then only their signs
    # are evidence, as in the sign test.
    if 2 * 0.5**n_seeds > _RISK:
        margin[(error <= _ROUNDING * np.abs(mean)) & (mean != 0)] = np.nan
    return Differences(mean, mean - margin, mean + margin)


MISSING = Interval(np.nan, np.nan, np.nan)


def across_seeds(values: ArrayLike, possible: Range = (-np.inf, np.inf)) -> Interval:
    """Student's t interval of the mean, over the values that are present, and cut to what is
    possible. One value has none."""
    present = np.asarray(values, float)
    present = present[~np.isnan(present)]
    if len(present) < 2:
        return MISSING._replace(mean=float(present[0])) if len(present) else MISSING
    mean, error = float(present.mean()), present.std(ddof=1) / np.sqrt(len(present))
    margin = float(-scipy.special.stdtrit(len(present) - 1, _RISK / 2) * error)
    return Interval(mean, max(mean - margin, possible[0]), min(mean + margin, possible[1]))


def possible_range(rows: Any, score: str) -> Range:
    """Of a score in these columns of results.csv. Only a model's true reward has known limits."""
    if score != "true_reward" or "least_return" not in rows:
        return -np.inf, np.inf
    least, most = (np.asarray(rows[name], float) for name in ("least_return", "most_return"))
    return (-np.inf, np.inf) if np.isnan(least).any() else (float(least.min()), float(most.max()))
