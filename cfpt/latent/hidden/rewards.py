"""A step's reward: what its outcome and action pay, then what the states left and reached add."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfpt.latent.hidden.chain import Form, Rewards
from cfpt.latent.hidden.visits import Visits

_ROUNDS = 8  # A budget. What backfitting leaves goes into the rest.
_ROUNDING = 1e-9  # Relative to the largest reward.


class RewardParts(NamedTuple):
    by_outcome: Float[np.ndarray, " outcomes"]
    by_action: Float[np.ndarray, " actions"]
    rest: Float[np.ndarray, " visits"]
    variance: float


def split_rewards(visits: Visits, form: Form) -> RewardParts:
    """Additive effects by backfitting (Buja, Hastie and Tibshirani, 1989)."""
    acted, rest = visits.acted, visits.reward.copy()
    by_outcome, by_action = np.zeros(form.n_outcomes), np.zeros(form.n_actions)
    for _ in range(_ROUNDS):
        for group, effect in (visits.outcome[acted], by_outcome), (visits.action[acted], by_action):
            sizes = np.maximum(np.bincount(group, minlength=len(effect)), 1)
            mean = np.bincount(group, rest[acted], len(effect)) / sizes
            effect += mean
            rest[acted] -= mean[group]
    rest[np.abs(rest) <= _ROUNDING * np.abs(visits.reward).max()] = 0
    # Going on pays through the action alone.
    return RewardParts(
        by_outcome - by_outcome[0], by_action + by_outcome[0], rest, rest[acted].var()
    )


def estimate_rewards(
    split: RewardParts,
    leaving: Float[np.ndarray, "actions classes states"],
    arriving: Float[np.ndarray, "classes states"],
    steps: Float[np.ndarray, "pairs classes states"],
    moved: Float[np.ndarray, "pairs classes states states"],
    reaches: Float[np.ndarray, "pairs classes states states"],
) -> Rewards:
    """`leaving` and `arriving` are sums of the rest; `steps` and `moved` are expected counts."""
    n_regimens = len(steps) // len(leaving)
    by_step, doubt = np.zeros((2, *steps.shape))
    by_step += np.tile(split.by_action, n_regimens)[:, None, None]
    if split.variance:
        entering, _ = _shrunk(arriving, moved.sum(axis=(0, 2)), split.variance)
        explained = (moved @ entering[..., None]).reshape(-1, *leaving.shape).sum(axis=0)
        rest, taken = leaving - explained, steps.reshape(-1, *leaving.shape).sum(axis=0)
        by_state, _ = _shrunk(rest.sum(axis=0), taken.sum(axis=0), split.variance)
        by_pair, unsure = _shrunk(rest - taken * by_state, taken, split.variance)
        by_step += np.tile(by_state + by_pair, (n_regimens, 1, 1))
        by_step += (reaches @ entering[..., None])[..., 0]
        unsure += split.variance / (taken.sum(axis=(1, 2), keepdims=True) + 1)
        doubt += np.tile(unsure, (n_regimens, 1, 1))
    return Rewards(split.by_outcome, by_step, doubt, split.variance)


def _shrunk(sums: np.ndarray, counts: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and variances of cells, under a prior as wide as the cells really differ:
    empirical Bayes by the method of moments (Morris, 1983)."""
    excess = (sums**2 / (counts + 1)).sum() - noise * (counts / (counts + 1)).sum()
    prior = max(excess, noise) / max(counts.sum(), 1)
    return sums / (counts + noise / prior), noise / (counts + noise / prior)
