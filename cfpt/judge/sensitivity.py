"""What a hidden factor could do, if it shifts the odds of the logged action by at most gamma.

The worst-case backup is that of Bruns-Smith and Zhou (2023). With e the logged action's
probability and Y the reward plus the next state's value:

    a = e + (1 - e) / gamma
    Q = a mean(Y) + (1 - a) mean of the lowest 1 / (1 + gamma) share of Y

It holds for a factor drawn afresh at each step, and gives no guarantee for one that persists.
"""

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Episodes
from cfpt.judge.valuation import Valuation

LARGEST_GAMMA = 100.0
_STRONG_STEPS = 0.9  # A feature's strength is what it reaches on a tenth of the steps.
_SMOOTHING = 20


def worst_value(valuation: Valuation, gamma: float, sign: int = 1) -> float:
    """The lowest value that such a factor allows, or with `sign` -1 the highest."""
    evidence, rows = valuation.evidence, valuation.rows
    moves = evidence.moves.where(np.isin(evidence.moves.row, rows, kind="table"))
    moves = moves._replace(row=np.searchsorted(rows, moves.row), reward=sign * moves.reward)
    filled = evidence.known[rows]
    rows_before = (np.cumsum(filled) - filled)[moves.row]
    chance = evidence.practice.ravel()[rows]
    kept, tail = chance + (1 - chance) / gamma, 1 / (1 + gamma)

    values, order = np.zeros(len(evidence.initial)), np.arange(len(moves.row))
    for time in valuation.times:
        outcome = moves.outcome(values)
        key = moves.row + (outcome - outcome.min()) / (2 * np.ptp(outcome) or 1)
        order = order[np.argsort(key[order], kind="stable")]  # Quick, as little has changed.
        weight, outcome = moves.weight[order], outcome[order]
        below = np.cumsum(weight) - weight - rows_before
        in_tail = np.clip(tail - below, 0, weight) / tail
        mean, lowest = (np.bincount(moves.row, w * outcome, len(rows)) for w in (weight, in_tail))
        values = valuation.averaged(valuation.taken, time, kept * mean + (1 - kept) * lowest)
    return sign * float(evidence.initial @ values)


def gamma_that_costs(valuation: Valuation, loss: float) -> float:
    """The weakest factor that could lower the value by `loss`, up to `LARGEST_GAMMA`."""
    from scipy.optimize import brentq  # Slow to import, and most runs never need it.

    def left(log_gamma: float) -> float:
        if log_gamma == 0:
            return loss
        return loss - valuation.value + worst_value(valuation, np.exp(log_gamma))

    for weak, strong in zip((1, 2, 8), (2, 8, LARGEST_GAMMA), strict=True):
        if left(np.log(strong)) < 0:
            return float(np.exp(brentq(left, np.log(weak), np.log(strong), xtol=2e-3)))
    return LARGEST_GAMMA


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
