"""Tabular fitted Q evaluation: backward induction over the horizon, so it always ends.

Rewards are not discounted. As in planning, an action with no data pays the worst reward and ends
the episode. A step whose next state is unknown still counts toward the mean reward.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from cfpt.data import UNKNOWN, Episodes, Space
from cfpt.evaluation.intervals import Statistic

_SETTLED = 1e-13


class StepValues(NamedTuple):
    """At each logged step: Q of its action, V of its state, and V of what follows it."""

    q: Float[np.ndarray, " steps"]
    v: Float[np.ndarray, " steps"]
    v_after: Float[np.ndarray, " steps"]


def _tally(
    rows: Int[np.ndarray, " n"],
    columns: Int[np.ndarray, " n"],
    shape: tuple[int, int],
    values: Float[np.ndarray, " n"] | None = None,
) -> csr_array:
    return csr_array((np.ones(len(rows)) if values is None else values, (rows, columns)), shape)


def _ratio(top: np.ndarray, bottom: np.ndarray, empty: float = 0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, float(empty)), where=bottom > 0)


def fqe(episodes: Episodes, space: Space, policy: Float[np.ndarray, "states actions"]) -> Statistic:
    """The policy's value from the episodes' first states, on the model that they estimate."""
    n_states, n_episodes = space.n_states, len(episodes)
    used = policy[episodes.state, episodes.action] > 0
    episode, reached = episodes.episode[used], episodes.next_state[used]
    pair_keys = episodes.state[used].astype(np.int64) * space.n_actions + episodes.action[used]
    pairs, pair = np.unique(pair_keys, return_inverse=True)
    known = reached != UNKNOWN
    edges, edge = np.unique(pair[known] * n_states + reached[known], return_inverse=True)
    edge_pair, edge_state = np.divmod(edges, n_states)

    visits = _tally(pair, episode, (len(pairs), n_episodes))
    rewards = _tally(pair, episode, visits.shape, episodes.reward[used])
    continued = _tally(pair[known], episode[known], visits.shape)
    moves = _tally(edge, episode[known], (len(edges), n_episodes))
    shape = (n_states, len(pairs))
    choice = _tally(pairs // space.n_actions, np.arange(len(pairs)), shape, policy.ravel()[pairs])
    choice_by_edge = choice[:, edge_pair]
    no_data = (policy.sum(axis=1) - choice.sum(axis=1)) * ~space.terminal * space.worst_reward

    def statistic(resample: Float[np.ndarray, "resamples episodes"]) -> np.ndarray:
        weights = resample.T
        reward = choice @ _ratio(rewards @ weights, visits @ weights) + no_data[:, None]
        probability = _ratio(moves @ weights, (continued @ weights)[edge_pair])
        values = np.zeros_like(reward)
        for _ in range(space.horizon):
            previous, values = values, reward + choice_by_edge @ (probability * values[edge_state])
            if np.abs(values - previous).max() <= _SETTLED * np.abs(values).max():
                break
        return (weights * values[episodes.first_states]).sum(axis=0) / weights.sum(axis=0)

    return statistic


def step_values(
    episodes: Episodes,
    space: Space,
    policy: Float[np.ndarray, "states actions"],
    chosen: Float[np.ndarray, "steps actions"],
) -> StepValues:
    """Values along `episodes` of `policy`, on the model that they estimate.

    `chosen` is the evaluated policy at each step, which differs from `policy` if it has memory.
    After a cut, the model supplies the value of the rest of the horizon.
    """
    counts, n_pairs = episodes.counts, policy.size
    rows = counts.state * space.n_actions + counts.action
    probability = counts.count / np.bincount(rows, counts.count, n_pairs)[rows]
    kernel = _tally(rows, counts.next_state, (n_pairs, space.n_states), probability)
    pairs = episodes.state.astype(np.int64) * space.n_actions + episodes.action
    totals = np.bincount(pairs, episodes.reward, n_pairs), np.bincount(pairs, minlength=n_pairs)
    reward = _ratio(*totals, empty=space.worst_reward).reshape(policy.shape)

    result = StepValues(*np.zeros((3, len(episodes.state))))
    values = np.zeros(space.n_states)
    for time in reversed(range(space.horizon)):
        onward = (kernel @ values).reshape(policy.shape)
        q = reward + onward
        if time < len(episodes.steps_by_time):
            steps = episodes.steps_by_time[time]
            state, action = episodes.state[steps], episodes.action[steps]
            reached = episodes.next_state[steps]
            result.q[steps] = q[state, action]
            result.v[steps] = (chosen[steps] * q[state]).sum(axis=1)
            result.v_after[steps] = np.where(
                reached == UNKNOWN, onward[state, action], values[reached]
            )
        values = (policy * q).sum(axis=1) * ~space.terminal
    later = np.flatnonzero(episodes.time > 0)
    result.v_after[later - 1] = result.v[later]
    return result
