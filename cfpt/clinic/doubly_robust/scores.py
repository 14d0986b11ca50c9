"""The doubly robust score of each patient, and its mean with a standard error."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from cfpt.clinic.regressors.loss import Completed
from cfpt.data import Episodes
from cfpt.data.claims import Interval
from cfpt.data.episodes import PerStep
from cfpt.evaluation.importance import effective_size

PerEpisode = Float[np.ndarray, " episodes"]
RISK = 0.025  # Of each end of a 95% interval.


def risk_among(actions: int) -> float:
    """Of a false claim for each, by Bonferroni. Two actions make the textbook's two-sided test at
    5%. They get 3.5%, which keeps nine tenths of its power wherever that is 60% or more."""
    return 0.035 / 2 if actions == 2 else RISK / actions


def doubly_robust(
    log: Episodes,
    completed: Completed,
    ratio: PerStep,
    advised: PerStep,
    share: float = 1,
    lead: PerStep | float = 0,
) -> PerEpisode:
    """The sequential score of Jiang and Li (2016), Luedtke et al. (2017) and Diaz et al. (2023).

    Backwards from Z = 0, with `ratio` pi(A) / g(A) and `advised` the value Q of pi's action:

        Z <- Q + ratio * (R + observed * Z - Q - lead)

    `lead` is how much more the logged action is worth than Q. It is 0 unless pi mixes actions.

    Its mean is the policy's value if either g or Q is right. Where the advice is followed at a
    random `share` of decisions, the others take a ratio of 1. So with a share of 0 and nobody
    lost, Z is the logged return.
    """
    after = np.zeros(len(ratio) + 1)
    scores, expected = np.empty(len(ratio)), advised + lead
    for time, steps in reversed(list(enumerate(log.steps_by_time))):
        outcome = completed.reward[steps] + completed.observed[steps] * after[steps]
        followed = advised[steps] + ratio[steps] * (outcome - expected[steps])
        scores[steps] = share * followed + (1 - share) * outcome
        if time:
            after[steps - 1] = scores[steps]
    return scores[log.bounds[:-1]]


def cumulative(log: Episodes, factors: PerStep) -> PerStep:
    """The product of each episode's factors up to and including each step."""
    products = factors.astype(float)
    for steps in log.steps_by_time[1:]:
        products[steps] = np.minimum(products[steps] * products[steps - 1], 1e100)
    return products


class Estimate(NamedTuple):
    mean: float
    error: float
    freedom: float

    def margin(self, risk: float = RISK) -> float:
        return float(-stdtrit(self.freedom, risk) * self.error)

    def interval(self, risk: float = RISK) -> Interval:
        return Interval(self.mean, self.mean - self.margin(risk), self.mean + self.margin(risk))


def skewness(values: Float[np.ndarray, " units"]) -> float:
    centred = values - values.mean()
    return float(np.mean(centred**3) / (centred.std() ** 3 or 1))


def skewed_interval(found: Estimate, skew: float, risk: float = RISK) -> Interval:
    """Hall's (1992) transformation, for a mean with this skewness. It only ever widens the t
    interval, since a sample that missed the tail understates the skewness too."""
    t = found.margin(risk) / (found.error or 1)
    reach = 3 / abs(skew) * (1 - np.cbrt(1 - abs(skew) * (t + abs(skew) / 6))) if skew else t
    below, above = (t, reach) if skew > 0 else (reach, t)
    return Interval(found.mean, found.mean - below * found.error, found.mean + above * found.error)


def estimate(
    scores: Float[np.ndarray, "draws episodes"], unit: Int[np.ndarray, " episodes"]
) -> Estimate:
    """NaN scores are left out. The error is cluster-robust (Liang and Zeger 1986), and Rubin's
    (1987) rule adds the spread between draws of hidden states."""
    scores = np.atleast_2d(scores)
    kept = ~np.isnan(scores[0])
    scores, unit = scores[:, kept], np.unique_inverse(unit[kept])[1]
    if (n_units := unit.max(initial=0) + 1) < 2:
        return Estimate(float(scores.mean()) if kept.any() else np.nan, np.inf, 1)
    means = scores.mean(axis=1)
    totals = np.array([np.bincount(unit, own - own.mean()) for own in scores])
    within = (totals**2).sum(axis=1).mean() / len(unit) ** 2 * n_units / (n_units - 1)
    between = means.var(ddof=1) * (1 + 1 / len(means)) if len(means) > 1 else 0
    # Unequal clusters count as fewer (Carter, Schnepel and Steigerwald 2017).
    effective = effective_size(np.bincount(unit).astype(float))
    return Estimate(float(means.mean()), float(np.sqrt(within + between)), max(effective - 1, 1))
