"""Statistics over tasks and seeds, after Agarwal et al. (NeurIPS 2021), with bootstrap intervals.

Tasks that share a seed's draws are not independent. So a stratum is a group of such tasks, and a
seed is resampled with all of its group's tasks.
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from cfpt.data.claims import Interval
from cfpt.data.sampling import stream

Scores = Float[np.ndarray, "tasks seeds"]
Runs = Float[np.ndarray, "*resamples runs"]
RESAMPLES = 2_000
_AT_ONCE = 2_000_000  # Resampled scores in memory.


def mean(runs: Runs) -> Float[np.ndarray, " *resamples"]:
    return np.asarray(runs.mean(axis=-1))


def interquartile_mean(runs: Runs) -> Float[np.ndarray, " *resamples"]:
    cut = runs.shape[-1] // 4
    return mean(np.sort(runs, axis=-1)[..., cut : runs.shape[-1] - cut])


class Bootstrap:
    """One set of resamples, which every method shares. `strata` has a name for each task."""

    def __init__(self, strata: Sequence[str], seeds: int, resamples: int = RESAMPLES) -> None:
        names, self._stratum = np.unique(strata, return_inverse=True)
        rng = stream(0, "benchmark bootstrap")
        self._drawn: Int[np.ndarray, "strata resamples seeds"] = rng.integers(
            seeds, size=(len(names), resamples, seeds)
        )
        self._counts = np.zeros(self._drawn.shape)
        np.add.at(self._counts, (*np.indices(self._drawn.shape)[:2], self._drawn), 1)
        self.tail = _tail(seeds)

    def of(self, statistic: Callable[[Runs], np.ndarray], scores: Scores) -> Interval:
        """A statistic of all runs together, such as their mean."""
        tasks, size = np.arange(len(scores))[:, None], max(_AT_ONCE // scores.size, 1)
        values = []
        for first in range(0, self._drawn.shape[1], size):
            seeds = self._drawn[self._stratum, first : first + size].swapaxes(0, 1)
            values.append(statistic(scores[tasks, seeds].reshape(-1, scores.size)))
        return self._interval(float(statistic(scores.ravel())), np.concatenate(values))

    def share(self, flags: Scores) -> Interval:
        """Resampling cannot show what never happened. So the upper end is at least the exact one
        for no events in as many trials as there are independent draws."""
        found, draws = self.of(mean, flags), len(self._drawn) * flags.shape[1]
        return found._replace(high=float(np.maximum(found.high, 1 - 0.025 ** (1 / draws))))

    def profile(self, scores: Scores, thresholds: Sequence[float]) -> list[Interval]:
        """The share of runs that score above each threshold."""
        is_above = scores[..., None] > np.asarray(thresholds)
        shares = (self._counts @ self._by_stratum(is_above)).sum(axis=0) / scores.size
        return list(map(self._interval, is_above.mean(axis=(0, 1)).tolist(), shares.T))

    def improvement(self, scores: Scores, rival: Scores) -> Interval:
        """The chance that a run beats a run of the rival on the same task. A tie counts half."""
        wins = (np.sign(scores[:, :, None] - rival[:, None, :]) + 1) / 2
        totals = (self._counts @ self._by_stratum(wins) * self._counts).sum(axis=(0, 2))
        return self._interval(float(wins.mean()), totals / wins.size)

    def _by_stratum(self, values: np.ndarray) -> np.ndarray:
        return np.array([values[self._stratum == k].sum(axis=0) for k in range(len(self._drawn))])

    def _interval(self, found: float, resampled: Float[np.ndarray, " resamples"]) -> Interval:
        if np.isnan(self.tail):
            return Interval(found, np.nan, np.nan)
        return Interval(found, *np.quantile(resampled, [self.tail, 1 - self.tail]).tolist())


def _tail(seeds: int) -> float:
    """The share of resamples left out at each end of a 95% interval. One seed gives no interval.

    With few seeds .025 is too much, so the interval is expanded as in Hesterberg (2014).
    """
    if seeds < 2:
        return np.nan
    return NormalDist().cdf(np.sqrt(seeds / (seeds - 1)) * stdtrit(seeds - 1, 0.025))
