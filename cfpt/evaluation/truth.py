"""Scores on the true model, which only a simulator has."""

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from cfpt.data.sampling import stream
from cfpt.envs.simulator import Dynamics, Hospital
from cfpt.envs.site import Courses, Site
from cfpt.envs.task import Truth
from cfpt.policies.base import Policy
from cfpt.policies.tabular import TabularPolicy

ROLLOUT_STANDARD_ERROR = 0.005  # Times the simulator's `reward_scale`.
_ROLLOUT_BATCH = 10_000
_BEHAVIOR_ROLLOUTS = 100_000
_MOST_ROLLOUTS = 1_000_000
_ROUNDING = 1e-9  # Relative to the values themselves.

Anchors = Float[np.ndarray, "2 full_states"]  # What random actions earn, and the best plan.
_anchors: WeakKeyDictionary[Dynamics, Anchors] = WeakKeyDictionary()


def true_scores(
    hospital: Site, policy: Policy, rng: np.random.Generator, sees_group: bool = False
) -> dict[str, float]:
    """Expected undiscounted reward, overall and per group, and the rate of each outcome.

    Exact for a tabular policy on a finite model. Any other is simulated until the standard error
    is at most `ROLLOUT_STANDARD_ERROR`.
    """
    if isinstance(policy, TabularPolicy) and isinstance(hospital, Hospital):
        shares, rewards, ends = _exact(hospital, policy)
        error = 0.0
    else:
        shares, rewards, ends, error = _simulated(hospital, policy, rng, sees_group)
    death = float(ends[hospital.space.terminal & ~hospital.good_end].sum())
    discharge = float(ends[hospital.good_end].sum())
    scores = {
        "true_reward": float(rewards.sum()),
        "true_reward_se": error,
        "death_rate": death,
        "discharge_rate": discharge,
        "neither_rate": max(0.0, 1 - death - discharge),
    }
    if len(hospital.group_names) > 1:
        for name, share, reward in zip(hospital.group_names, shares, rewards, strict=True):
            column = "true_reward_" + name.replace("-", "_").replace(" ", "_")
            scores[column] = float(reward / share) if share else np.nan
    return scores


@lru_cache(maxsize=4)
def behavior_scores(hospital: Site) -> dict[str, float]:
    """The clinicians' expected reward: exact on a finite model, and simulated on any other."""
    if isinstance(hospital, Hospital):
        return {"behavior_reward": float(_exact(hospital, hospital.behavior)[1].sum())}
    rng, episodes = stream(0, "behavior reward"), hospital.rollouts or _BEHAVIOR_ROLLOUTS
    returns = hospital.courses(episodes, rng, None, False).returns
    error = float(returns.std(ddof=1) / np.sqrt(episodes))
    return {"behavior_reward": float(returns.mean()), "behavior_reward_se": error}


def normalised_scores(hospital: Site, reward: float) -> dict[str, float]:
    """`reward` and the clinicians' on a scale from uniform actions, 0, to the best plan, 1.

    Without a table there is no best plan. The scores are then NaN, as they are if no plan is better
    than any other.
    """
    random = best = span = np.nan
    if isinstance(dynamics := hospital.dynamics, Dynamics):
        if dynamics not in _anchors:
            _anchors[dynamics] = _finite_horizon_values(dynamics)
        random, best = (_anchors[dynamics] @ hospital.initial).tolist()
        if best - random > _ROUNDING * np.abs(_anchors[dynamics]).max():
            span = best - random
    rewards = np.array([reward, behavior_scores(hospital)["behavior_reward"]])
    # Rounded, so that uniform actions get exactly 0, and equally good policies tie.
    score, behavior_score = (((rewards - random) / span).round(12) + 0.0).tolist()
    return {
        "score": score,
        "behavior_score": behavior_score,
        "best_reward": best,
        "random_reward": random,
    }


def return_limits(hospital: Site) -> dict[str, float]:
    if not isinstance(hospital.dynamics, Dynamics):
        return {}
    return dict(zip(("least_return", "most_return"), hospital.dynamics.return_range, strict=True))


def rollout_scores(
    hospital: Site,
    policy: Policy,
    rng: np.random.Generator,
    sees_group: bool,
    rollouts: int,
    resamples: int,
) -> dict[str, float]:
    """The paper's protocol: mean return of fresh episodes, with a 95% bootstrap interval."""
    rollouts = min(rollouts, hospital.rollouts or rollouts)
    returns = hospital.courses(rollouts, rng, policy, sees_group).returns
    values, counts = np.unique(returns, return_counts=True)
    means = rng.multinomial(rollouts, counts / rollouts, resamples) @ values / rollouts
    low, high = np.quantile(means, [0.025, 0.975])
    return {"rollout_reward": returns.mean(), "rollout_low": low, "rollout_high": high}


def share_error(
    truth: Truth, posteriors: dict[str, Float[np.ndarray, "episodes classes"]]
) -> float:
    """The largest error in a group's share of the target, when each latent class counts toward
    the true group that most of its patients, in both hospitals, belong to. NaN if groups change."""
    if not truth.target.dynamics.groups_persist:
        return np.nan
    groups = {"source": truth.source_groups, "target": truth.target_groups}
    identity = np.eye(len(truth.target.group_names))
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
    table = policy.probabilities
    table = table if len(table) == n_full else table[hospital.shown]
    state, action = np.nonzero(table * live[:, None])
    choice = csr_array(
        (table[state, action], (state, state * table.shape[1] + action)), (n_full, table.size)
    )
    forward = (choice @ dynamics.kernel).T
    present, entries, visits = hospital.initial, np.zeros(n_full), np.zeros(n_full)
    for _ in range(dynamics.space.horizon):
        visits += present
        present = forward @ present
        entries += present
        if present.sum() < 1e-15:
            break
    by_group = entries.reshape(-1, dynamics.space.n_states)
    shares = hospital.initial.reshape(by_group.shape).sum(axis=1)
    if dynamics.payments is None:
        rewards = by_group @ dynamics.reward
    else:
        rewards = (visits * (choice @ dynamics.expected)).reshape(by_group.shape).sum(axis=1)
    return shares, rewards, np.bincount(hospital.shown, entries)


def _finite_horizon_values(dynamics: Dynamics) -> Anchors:
    """By backward induction. The best plan sees the time and the hidden group."""
    uniform, live = dynamics.uniform, ~dynamics.full_space.terminal
    random = best = np.zeros(len(live))
    for _ in range(dynamics.space.horizon):
        before = np.array([random, best])
        q = (dynamics.expected + (dynamics.kernel @ before.T).T).reshape(2, *uniform.shape)
        random = (q[0] * uniform).sum(axis=1) * live
        best = np.where(dynamics.offered, q[1], -np.inf).max(axis=1) * live
        if np.allclose([random, best], before, rtol=1e-13, atol=0):
            break
    return np.array([random, best])


def _simulated(
    hospital: Site, policy: Policy, rng: np.random.Generator, sees_group: bool
) -> tuple[Groups, Groups, Float[np.ndarray, " states"], float]:
    batches: list[Courses] = []
    n, error = 0, np.inf
    batch, most = hospital.rollouts or _ROLLOUT_BATCH, hospital.rollouts or _MOST_ROLLOUTS
    while error > ROLLOUT_STANDARD_ERROR * hospital.reward_scale and n < most:
        batches.append(hospital.courses(batch, rng, policy, sees_group))
        returns, groups, ends = map(np.concatenate, zip(*batches, strict=True))
        n, error = len(returns), float(returns.std(ddof=1) / np.sqrt(len(returns)))
    n_groups = len(hospital.group_names)
    return (
        np.bincount(groups, minlength=n_groups) / n,
        np.bincount(groups, returns, n_groups) / n,
        np.bincount(ends, minlength=hospital.space.n_states) / n,
        error,
    )
