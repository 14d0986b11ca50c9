"""Small generated worlds with exact values, for measuring how often a verdict is right."""

from dataclasses import replace
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.special import expit

from cfpt.data import Episodes, Space
from cfpt.data.sampling import stream
from cfpt.envs.base import Environment
from cfpt.envs.simulator import Dynamics, Hospital
from cfpt.envs.task import SourceSize, Task, simulate
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Settings, Share, Size

_STATES, _ACTIONS, _HORIZON = 30, 3, 20
_ENDS = np.array([-1.0, 1.0])
_SEVERITY_KEPT = 0.75
_MISRECORDED, _WRONG_LABELS = 0.2, 5
_REWARD_MEAN, _REWARD_SPREAD, _REWARD_NOISE = 0.1, 0.2, 0.2

# To each live state, then to the bad end and the good.
Kernel = Float[np.ndarray, "states actions states_and_ends"]


class SourceSample(Settings):
    episodes: SourceSize = 2_000


class TargetSample(Settings):
    episodes: Size = 2_000


class World(Environment):
    """Each seed draws a new model. Hospitals share it, and differ in whom they admit.

    Only in `control` can a policy of the logged state beat the clinicians.
    """

    kind: Literal["control", "inert", "severity", "merged", "misrecorded"] = "control"
    step_rewards: bool = False  # Noisy rewards at every step, in place of -1 and +1 at the end.
    cut: Share = 0.0  # The chance that a log loses the rest of an episode after each step.
    source: SourceSample = SourceSample()
    target: TargetSample = TargetSample()

    def task(self, seed: int) -> Task:
        rng = stream(seed, "world")
        kernel = _severity_kernel(rng) if self.kind == "severity" else _random_kernel(rng)
        if self.kind == "inert":
            kernel = kernel[:, :1].repeat(_ACTIONS, axis=1)
        shown = self._labels(len(kernel), rng)
        reward = np.append(np.zeros(shown.max() + 1), _ENDS)
        if self.step_rewards:
            reward = rng.normal(_REWARD_MEAN, _REWARD_SPREAD, len(reward))
        dynamics, place = _dynamics(kernel, shown, self._label_chances(), reward)
        n_full = place.shape[1]
        if self.kind in ("control", "inert"):
            behavior = TabularPolicy(rng.dirichlet(np.full(_ACTIONS, 4), n_full))
        else:
            behavior = TabularPolicy.deterministic(dynamics.best_actions(True), kernel.shape[1])
        source, target = (
            Hospital(dynamics, rng.dirichlet(np.ones(len(kernel))) @ place[:-2], behavior)
            for _ in range(2)
        )
        task = simulate(source, self.source.episodes, target, self.target.episodes, seed)
        logs = task.cohorts.source_episodes(""), task.cohorts.target
        first, second = (
            self._recorded(log, stream(seed, f"log {i}")) for i, log in enumerate(logs)
        )
        return replace(task, cohorts=replace(task.cohorts, source=first, target=second))

    def _labels(self, n_states: int, rng: np.random.Generator) -> np.ndarray:
        """For each true state, the labels that a log may give it."""
        states = np.arange(n_states)[:, None]
        if self.kind == "misrecorded":
            wrong = rng.choice(np.arange(1, n_states), _WRONG_LABELS, replace=False)
            return (states + np.append(0, wrong)) % n_states
        return states // 2 if self.kind in ("severity", "merged") else states

    def _label_chances(self) -> np.ndarray:
        if self.kind != "misrecorded":
            return np.ones(1)
        return np.append(1 - _MISRECORDED, np.full(_WRONG_LABELS, _MISRECORDED / _WRONG_LABELS))

    def _recorded(self, log: Episodes, rng: np.random.Generator) -> Episodes:
        noise = rng.normal(0, _REWARD_NOISE * self.step_rewards, len(log.reward))
        limit = rng.geometric(self.cut, len(log)) if self.cut else log.lengths
        kept = log.time < limit[log.episode]
        steps = (
            column[kept] for column in (log.state, log.action, log.reward + noise, log.next_state)
        )
        state, action, reward, next_state = steps
        bounds = np.append(0, np.minimum(limit, log.lengths).cumsum())
        return Episodes(state, action, reward, next_state, bounds)


def _with_ends(onward: np.ndarray, ends: np.ndarray, good: np.ndarray) -> Kernel:
    return np.dstack([onward * (1 - ends)[..., None], ends * (1 - good), ends * good])


def _random_kernel(rng: np.random.Generator) -> Kernel:
    shape = _STATES, _ACTIONS
    good = expit(rng.normal(size=(_STATES, 1)) + rng.normal(size=shape))
    return _with_ends(
        rng.dirichlet(np.full(_STATES, 0.2), shape), rng.uniform(0.1, 0.35, shape), good
    )


def _severity_kernel(rng: np.random.Generator) -> Kernel:
    """Even states are mild and odd ones severe. Treatment helps the severe and harms the mild."""
    n_logged, kept = _STATES // 2, _SEVERITY_KEPT
    onward = np.kron(
        rng.dirichlet(np.ones(n_logged), n_logged), [[kept, 1 - kept], [1 - kept, kept]]
    )
    odds = np.tile([[1.5, 0.5], [-2.0, -0.8]], (n_logged, 1))
    odds += rng.normal(0, 0.5, n_logged).repeat(2)[:, None]
    return _with_ends(onward[:, None].repeat(2, axis=1), np.full(odds.shape, 0.25), expit(odds))


def _dynamics(
    kernel: Kernel, shown: np.ndarray, chances: np.ndarray, reward: np.ndarray
) -> tuple[Dynamics, Float[np.ndarray, "states_and_ends full_states"]]:
    """A full state is a label and a group, which tells apart the true states behind that label.

    Also returns each true state's distribution over full states.
    """
    (n_true, n_actions, _), n_logged = kernel.shape, len(reward)
    n_groups = shown.size // (n_logged - 2)
    group = np.argsort(np.argsort(shown.ravel(), kind="stable")).reshape(shown.shape) % n_groups
    full = group * n_logged + shown
    place = np.zeros((n_true + 2, n_groups * n_logged))
    np.put_along_axis(place[:n_true], full, chances, axis=1)
    place[[-2, -1], [n_logged - 2, n_logged - 1]] = 1
    moves = np.tile(place[-1], (place.shape[1], n_actions, 1))  # Rows of ends are never used.
    moves[full] = (kernel @ place)[:, None]
    space = Space(
        (*map(str, range(n_logged - 2)), "bad end", "good end"),
        tuple("abc"[:n_actions]),
        np.arange(n_logged) >= n_logged - 2,
        _HORIZON,
        worst_reward=float(min(reward[-2:].min(), 0) + _HORIZON / 4 * min(reward[:-2].min(), 0)),
    )
    names = tuple(f"hidden {group}" for group in range(n_groups))
    rows = csr_array(moves.reshape(-1, place.shape[1]))
    return Dynamics(space, names, rows, reward, groups_persist=False), place
