"""Tabular fitted Q evaluation: backward induction over the horizon, so it always ends.

Rewards are not discounted. As in planning, an action with no data pays the worst reward and ends
the episode. A step whose next state is unknown still counts toward the mean reward, unless its
weight for loss to follow-up is 0.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from cfpt.data import UNKNOWN, Episodes, Space
from cfpt.data.episodes import PerStep

_SETTLED = 1e-13


class StepValues(NamedTuple):
    """At each logged step: Q of its action, V of its state, and V of what follows it."""

    q: Float[np.ndarray, " steps"]
    v: Float[np.ndarray, " steps"]
    v_after: Float[np.ndarray, " steps"]


def _model(
    episodes: Episodes, space: Space, weight: PerStep
) -> tuple[csr_array, Float[np.ndarray, "states actions"]]:
    """The chance of each next state by pair of state and action, and each pair's reward."""
    n_pairs = space.n_states * space.n_actions
    pairs = episodes.state.astype(np.int64) * space.n_actions + episodes.action
    known = (episodes.next_state != UNKNOWN) & (weight > 0)
    chance = weight[known] / np.bincount(pairs[known], weight[known], n_pairs)[pairs[known]]
    moves = pairs[known], episodes.next_state[known]
    paid, visits = (
        np.bincount(pairs, each, n_pairs) for each in (weight * episodes.reward, weight)
    )
    reward = np.divide(
        paid, visits, out=np.full(n_pairs, float(space.worst_reward)), where=visits > 0
    )
    return csr_array((chance, moves), (n_pairs, space.n_states)), reward.reshape(space.n_states, -1)


def fqe(
    episodes: Episodes, space: Space, policy: Float[np.ndarray, "states actions"], weight: PerStep
) -> float:
    """The policy's value from the episodes' first states, on the model that they estimate."""
    (kernel, reward), values = _model(episodes, space, weight), np.zeros(space.n_states)
    for _ in range(space.horizon):
        q = reward + (kernel @ values).reshape(policy.shape)
        previous, values = values, (policy * q).sum(axis=1) * ~space.terminal
        if np.abs(values - previous).max() <= _SETTLED * np.abs(values).max():
            break
    return float(values[episodes.first_states].mean())


def step_values(
    episodes: Episodes,
    space: Space,
    policy: Float[np.ndarray, "states actions"],
    chosen: Float[np.ndarray, "steps actions"],
    weight: PerStep,
) -> StepValues:
    """Values along `episodes` of `policy`, on the model that they estimate.

    `chosen` is the evaluated policy at each step, which differs from `policy` if it has memory.
    After a cut, the model supplies the value of the rest of the horizon.
    """
    kernel, reward = _model(episodes, space, weight)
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
