"""Hospitals from a table of transitions: a user's arrays, or the one an environment publishes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import Space
from cfpt.data.limits import LIMITS
from cfpt.envs.clinicians import Behavior, TargetBehavior
from cfpt.envs.simulator import Dynamics, Hospital
from cfpt.envs.site import Site
from cfpt.envs.task import Task, simulate
from cfpt.errors import InputError

ENDS = ("other end", "rewarded end")  # By the reward of the last step.
MOST_STEPS = LIMITS["rows"]


class Model(NamedTuple):
    """An entry for each transition that can happen. Two may differ only in their reward.

    A state does not offer an action that has no entry there.
    """

    state: Int[np.ndarray, " entries"]
    action: Int[np.ndarray, " entries"]
    next_state: Int[np.ndarray, " entries"]
    chance: Float[np.ndarray, " entries"]
    reward: Float[np.ndarray, " entries"]
    initial: Float[np.ndarray, " states"]
    n_actions: int

    @property
    def absorbing(self) -> Bool[np.ndarray, " states"]:
        """Where no episode starts, and nothing more can happen."""
        matters = (self.state != self.next_state) | (self.reward != 0)
        return (np.bincount(self.state, matters, len(self.initial)) == 0) & (self.initial == 0)

    @property
    def offered(self) -> Bool[np.ndarray, "states actions"]:
        offered = np.zeros((len(self.initial), self.n_actions), bool)
        offered[self.state, self.action] = True
        return offered

    def staying_in(self, ends: Int[np.ndarray, " ends"]) -> "Model":
        """With entries that make these states, which have none yet, absorbing."""
        state = np.repeat(ends, self.n_actions)
        action = np.tile(np.arange(self.n_actions), len(ends))
        return self._replace(
            state=np.append(self.state, state),
            action=np.append(self.action, action),
            next_state=np.append(self.next_state, state),
            chance=np.append(self.chance, np.ones(len(state))),
            reward=np.append(self.reward, np.zeros(len(state))),
        )


def hospital_of(model: Model, space: Space) -> Hospital:
    """With the default clinicians, until it is `staffed`."""
    dynamics = _dynamics(model, space)
    return Hospital(dynamics, model.initial, Behavior().policy(dynamics, seed=0))


def staffed(
    sites: Sequence[Hospital], behavior: Behavior, changes: TargetBehavior, seed: int
) -> list[Hospital]:
    """The last site is the target."""
    *sources, target = sites
    theirs, ours = behavior.of_sites(changes, sites[0].dynamics, target.dynamics, seed)
    return [*(replace(site, behavior=theirs) for site in sources), replace(target, behavior=ours)]


def check_steps(horizon: int, episodes: dict[str, int]) -> None:
    """Episodes are kept step by step, and any of them may last until the horizon."""
    for key, count in episodes.items():
        if count * horizon > MOST_STEPS:
            raise InputError(
                f"env.{key}={count} times the horizon of {horizon:,} is {count * horizon:,} steps, "
                f"and the limit is {MOST_STEPS:,}. Lower env.horizon, or set "
                f"env.{key}={MOST_STEPS // horizon}."
            )


def task_of(sites: Sequence[Site], n_source: int, n_target: int, seed: int) -> Task:
    """The last site is the target. What an action with no data costs is taken from the logs."""
    task = simulate(sites[0], n_source, sites[-1], n_target, seed)
    logs = task.cohorts.source_episodes(""), task.cohorts.target
    worst = min(float(log.to_go.min(initial=0)) for log in logs if len(log))
    cohorts = replace(task.cohorts, space=replace(task.cohorts.space, worst_reward=worst))
    return replace(task, cohorts=cohorts, outcome_names=ENDS)


def _dynamics(model: Model, space: Space) -> Dynamics:
    row, size = model.state * space.n_actions + model.action, space.n_states * space.n_actions
    order = np.lexsort([model.next_state, row])
    starts = np.append(0, np.bincount(row, minlength=size).cumsum())
    chance = model.chance / np.bincount(row, model.chance)[row]
    kernel = csr_array((chance[order], model.next_state[order], starts), (size, space.n_states))
    # Only its sign is used, to tell the two kinds of end apart.
    on_entering = np.bincount(model.next_state, chance * model.reward, space.n_states)
    return Dynamics(space, ("all",), kernel, on_entering, payments=model.reward[order])
