"""Scores on the true model, which only a simulator has."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from cfpt.envs.simulator import Hospital
from cfpt.envs.task import Truth
from cfpt.policies.base import Policy
from cfpt.policies.tabular import TabularPolicy

ROLLOUT_STANDARD_ERROR = 0.005
_ROLLOUT_BATCH = 10_000
_MOST_ROLLOUTS = 1_000_000


def true_scores(
    hospital: Hospital, policy: Policy, rng: np.random.Generator, sees_group: bool = False
) -> dict[str, float]:
    """Expected undiscounted reward, overall and per group, and the rate of each outcome.

    Exact for a tabular policy. One with memory is simulated until the standard error is at most
    `ROLLOUT_STANDARD_ERROR`.
    """
    if isinstance(policy, TabularPolicy):
        shares, rewards, ends = _exact(hospital, policy)
        error = 0.0
    else:
        shares, rewards, ends, error = _simulated(hospital, policy, rng, sees_group)
    dynamics = hospital.dynamics
    death = float(ends[dynamics.space.terminal & ~dynamics.good_end].sum())
    discharge = float(ends[dynamics.good_end].sum())
    scores = {
        "true_reward": float(rewards.sum()),
        "true_reward_se": error,
        "death_rate": death,
        "discharge_rate": discharge,
        "neither_rate": max(0.0, 1 - death - discharge),
    }
    if len(shares) > 1:
        for name, share, reward in zip(dynamics.group_names, shares, rewards, strict=True):
            column = "true_reward_" + name.replace("-", "_").replace(" ", "_")
            scores[column] = float(reward / share) if share else np.nan
    return scores


@lru_cache(maxsize=4)
def behavior_reward(hospital: Hospital) -> float:
    """The clinicians' exact expected reward."""
    return float(_exact(hospital, hospital.behavior)[1].sum())


def rollout_scores(
    hospital: Hospital,
    policy: Policy,
    rng: np.random.Generator,
    sees_group: bool,
    rollouts: int,
    resamples: int,
) -> dict[str, float]:
    """The paper's protocol: mean return of fresh episodes, with a 95% bootstrap interval."""
    returns = hospital.sample(rollouts, rng, policy, sees_group).full.returns
    values, counts = np.unique(returns, return_counts=True)
    means = rng.multinomial(rollouts, counts / rollouts, resamples) @ values / rollouts
    low, high = np.quantile(means, [0.025, 0.975])
    return {"rollout_reward": returns.mean(), "rollout_low": low, "rollout_high": high}


def share_error(
    truth: Truth, posteriors: dict[str, Float[np.ndarray, "episodes classes"]]
) -> float:
    """The largest error in a group's share of the target, when each latent class counts toward
    the true group that most of its patients, in both hospitals, belong to."""
    groups = {"source": truth.source_groups, "target": truth.target_groups}
    identity = np.eye(len(truth.target.dynamics.group_names))
    overlap = np.sum([posteriors[site].T @ identity[groups[site]] for site in posteriors], axis=0)
    recovered = posteriors["target"].mean(axis=0) @ identity[overlap.argmax(axis=1)]
    return float(
        np.abs(recovered - truth.target.initial.reshape(len(identity), -1).sum(axis=1)).max()
    )


Groups = Float[np.ndarray, " groups"]


def _exact(
    hospital: Hospital, policy: TabularPolicy
) -> tuple[Groups, Groups, Float[np.ndarray, " states"]]:
    """Each group's share and part of the reward, and the expected entries into each state."""
    dynamics, n_full = hospital.dynamics, len(hospital.initial)
    live = ~dynamics.full_space.terminal
    table = np.tile(policy.probabilities, (n_full // len(policy.probabilities), 1))
    state, action = np.nonzero(table * live[:, None])
    choice = csr_array(
        (table[state, action], (state, state * table.shape[1] + action)), (n_full, table.size)
    )
    forward = (choice @ dynamics.kernel).T
    present, entries = hospital.initial, np.zeros(n_full)
    for _ in range(dynamics.space.horizon):
        present = forward @ present
        entries += present
        if present.sum() < 1e-15:
            break
    by_group = entries.reshape(-1, dynamics.space.n_states)
    shares = hospital.initial.reshape(by_group.shape).sum(axis=1)
    return shares, by_group @ dynamics.reward, by_group.sum(axis=0)


def _simulated(
    hospital: Hospital, policy: Policy, rng: np.random.Generator, sees_group: bool
) -> tuple[Groups, Groups, Float[np.ndarray, " states"], float]:
    returns, groups, ends = np.empty(0), np.empty(0, int), np.empty(0, int)
    error = np.inf
    while error > ROLLOUT_STANDARD_ERROR and len(returns) < _MOST_ROLLOUTS:
        sample = hospital.sample(_ROLLOUT_BATCH, rng, policy, sees_group)
        returns = np.append(returns, sample.full.returns)
        groups = np.append(groups, sample.groups)
        ends = np.append(ends, sample.observed.next_state[sample.full.last_steps])
        error = float(returns.std(ddof=1) / np.sqrt(len(returns)))
    dynamics, n = hospital.dynamics, len(returns)
    n_groups = len(dynamics.group_names)
    return (
        np.bincount(groups, minlength=n_groups) / n,
        np.bincount(groups, returns, n_groups) / n,
        np.bincount(ends, minlength=dynamics.space.n_states) / n,
        error,
    )
