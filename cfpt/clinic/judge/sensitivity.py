"""What a hidden factor could do, if it shifts the odds of the logged action by at most gamma.

This is the marginal sensitivity model of Tan (2006). With e the logged action's probability and Y
the reward plus the next value, the worst case of a step is (Bruns-Smith and Zhou 2023)

    a = e + (1 - e) / gamma
    Q = a mean(Y) + (1 - a) mean of the lowest 1 / (1 + gamma) share of Y

Each step's loss is added up under the policy. That is exact for one decision, and first order for
more. It holds for a factor drawn afresh at each step, and gives no guarantee for one that persists.
"""

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.doubly_robust.nuisances import Scored
from cfpt.data import Cohorts, Episodes
from cfpt.data.episodes import PerStep

LARGEST_GAMMA = 100.0
_STRATA = 10  # Of like value. Fewer only make the loss larger, and gamma more cautious.
_GRID = np.geomspace(1, LARGEST_GAMMA, 400)
_STRONG_STEPS = 0.9  # A feature's strength is what it reaches on a tenth of the steps.
_SMOOTHING, _BINS = 20, 4  # For the features' strengths, which are shown and decide nothing.


def losses(
    scored: Scored, chance: PerStep, patients: int, gammas: Float[np.ndarray, " gammas"]
) -> Float[np.ndarray, " gammas"]:
    """How far a factor of each strength could lower the policy's value."""
    steps = np.flatnonzero(scored.weight > 0)
    exposed = scored.weight * (1 - chance) / patients
    total, tail = np.zeros(len(gammas)), 1 / (1 + gammas)
    by_value = steps[np.argsort(scored.value[steps], kind="stable")]
    for stratum in np.array_split(by_value, np.clip(len(steps) // 100, 1, _STRATA)):
        stratum = stratum[np.argsort(scored.residual[stratum])]
        mass = np.append(0, exposed[stratum].cumsum())
        sums = np.append(0, (exposed * scored.residual)[stratum].cumsum())
        total += sums[-1] - np.interp(tail * mass[-1], mass, sums) / tail
    return (1 - 1 / gammas) * total


def gamma_that_costs(scored: Scored, chance: PerStep, patients: int, loss: float) -> float:
    """The weakest factor that could lower the value by `loss`, up to `LARGEST_GAMMA`."""
    return float(np.interp(loss, losses(scored, chance, patients, _GRID), _GRID))


def strengths(cohorts: Cohorts) -> dict[str, float]:
    """Of each state column, strongest first. A measurement counts by its quartiles."""
    space, log, found = cohorts.space, cohorts.target, {}
    for column, values in zip(space.columns, space.rows_of(log).T, strict=True):
        known = ~np.isnan(values)
        if column.levels is None and known.any():
            values = np.quantile(values[known], np.arange(1, _BINS) / _BINS).searchsorted(values)
        found[column.name] = strength(np.where(known, values + 1, 0).astype(int), log)
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def strength(levels: Int[np.ndarray, " steps"], log: Episodes) -> float:
    """The factor by which a logged column shifts the odds of the action taken, on gamma's scale."""
    counts = np.zeros((levels.max() + 1, log.action.max() + 1))
    np.add.at(counts, (levels, log.action), 1)
    overall = counts.sum(axis=0) / counts.sum()
    given = (counts + _SMOOTHING * overall) / (counts.sum(axis=1, keepdims=True) + _SMOOTHING)
    shift = np.abs(_log_odds(given) - _log_odds(overall))[levels, log.action]
    return float(np.exp(np.quantile(shift, _STRONG_STEPS)))


def _log_odds(chance: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.log(chance + 1e-12) - np.log(1 - chance + 1e-12)
