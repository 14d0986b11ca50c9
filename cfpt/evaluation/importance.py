"""Importance sampling estimators. Weights stay in log space until they are normalised."""

import numpy as np
from jaxtyping import Float

from cfpt.data import Episodes, Space
from cfpt.data.episodes import PerStep
from cfpt.errors import InputError


def propensities(episodes: Episodes, space: Space) -> PerStep:
    """The logged propensities, or else each action's frequency in its state."""
    if episodes.propensity is not None:
        return episodes.propensity
    counts = episodes.action_counts(space)
    return counts[episodes.state, episodes.action] / counts.sum(axis=1)[episodes.state]


def log_weights(episodes: Episodes, chosen: PerStep, propensity: PerStep) -> PerStep:
    """log of the product so far of `chosen / propensity`; -inf once the policy disagrees."""
    if not (propensity > 0).all():
        raise InputError(
            "A logged action has propensity 0, which cannot be. Correct it, or leave "
            "propensities out to have them estimated."
        )
    with np.errstate(divide="ignore"):
        total = np.log(chosen) - np.log(propensity)
    for steps in episodes.steps_by_time[1:]:
        total[steps] += total[steps - 1]
    return total


def _scaled(log_weight: Float[np.ndarray, " n"], top: float) -> Float[np.ndarray, " n"]:
    return np.exp(log_weight - top) if top > -np.inf else np.zeros_like(log_weight)


def _final_weights(episodes: Episodes, log_weight: PerStep) -> Float[np.ndarray, " episodes"]:
    final = log_weight[episodes.last_steps]
    return _scaled(final, final.max())


def effective_size(weights: Float[np.ndarray, " units"]) -> float:
    """How many equal weights would be as precise (Kish 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights or 1))


def effective_sample_size(episodes: Episodes, log_weight: PerStep) -> float:
    """(sum w)^2 / sum w^2 over whole episodes; 0 if none matches the policy."""
    return effective_size(_final_weights(episodes, log_weight))


def mean_weight(episodes: Episodes, log_weight: PerStep) -> float:
    """Near 1 if the episodes that follow the policy stand for all that it would meet."""
    return float(np.exp(np.minimum(log_weight[episodes.last_steps], 500)).mean())


def wis(episodes: Episodes, log_weight: PerStep) -> float:
    """sum_i w_i G_i / sum_i w_i; missing if every weight is 0."""
    weight = _final_weights(episodes, log_weight)
    return float(weight @ episodes.returns / weight.sum()) if weight.any() else np.nan


def per_decision_wis(episodes: Episodes, log_weight: PerStep) -> float:
    """sum_t sum_i w_it r_it / sum_i w_it; missing if the weights die out before the end."""
    if not _final_weights(episodes, log_weight).any():
        return np.nan
    return _per_decision(episodes, log_weight, episodes.reward)


def weighted_doubly_robust(
    episodes: Episodes, log_weight: PerStep, q: PerStep, v: PerStep, v_after: PerStep
) -> float:
    """mean_i V_i0 + sum_t sum_i w_it (r_it + V_i,t+1 - Q_it) / sum_i w_it.

    This is Thomas and Brunskill's WDR (ICML 2016). Where the weights die out, the model's
    values stand uncorrected.
    """
    correction = _per_decision(episodes, log_weight, episodes.reward + v_after - q)
    return float(v[episodes.bounds[:-1]].mean() + correction)


def _per_decision(episodes: Episodes, log_weight: PerStep, values: PerStep) -> float:
    """An episode that has ended keeps its last weight in later denominators."""
    is_last = episodes.time == episodes.lengths[episodes.episode] - 1
    total, ended, ended_top = 0.0, 0.0, -np.inf
    for steps in episodes.steps_by_time:
        steps = steps[log_weight[steps] > -np.inf]
        if not len(steps):
            break
        top = max(log_weight[steps].max(), ended_top)
        weight = _scaled(log_weight[steps], top)
        total += weight @ values[steps] / (weight.sum() + ended * np.exp(ended_top - top))
        if (ending := is_last[steps]).any():
            final = log_weight[steps[ending]]
            top = max(final.max(), ended_top)
            ended, ended_top = ended * np.exp(ended_top - top) + _scaled(final, top).sum(), top
    return float(total)
