"""95% intervals: across seeds, and by resampling episodes."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cfpt.data.claims import Interval as Interval
from cfpt.doubly_robust.scores import estimate

_BLOCK_ENTRIES = 4_000_000

# Maps a weight per episode, for each of several resamples, to an estimate per resample.
Statistic = Callable[[Float[np.ndarray, "resamples episodes"]], Float[np.ndarray, " resamples"]]


MISSING = Interval(np.nan, np.nan, np.nan)


def across_seeds(values: ArrayLike) -> Interval:
    """Student's t interval of the mean, over the values that are present. One value has none."""
    present = np.asarray(values, float)
    present = present[~np.isnan(present)]
    if len(present) < 2:
        return MISSING._replace(mean=float(present[0])) if len(present) else MISSING
    return estimate(present, np.arange(len(present))).interval()


def bootstrap(
    statistic: Statistic, episodes: int, resamples: int, rng: np.random.Generator, width: int = 0
) -> Interval:
    """The estimate and its Bayesian bootstrap interval (Rubin, 1981).

    Episodes get Exp(1) weights, so no resample loses the few episodes or rare transitions that
    an estimate rests on. `width` is the statistic's memory per resample, if above `episodes`.
    """
    found = float(statistic(np.ones((1, episodes)))[0])
    if np.isnan(found):
        return MISSING
    block = max(_BLOCK_ENTRIES // max(episodes, width), 1)
    sizes = np.diff([*range(0, resamples, block), resamples])
    draws = [statistic(rng.standard_exponential((size, episodes))) for size in sizes]
    low, high = np.quantile(np.concatenate(draws), [0.025, 0.975])
    return Interval(found, float(low), float(high))


def mean_of(values: Float[np.ndarray, " episodes"]) -> Statistic:
    return lambda weights: weights @ values / weights.sum(axis=1)
