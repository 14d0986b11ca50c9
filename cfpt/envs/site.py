"""What every simulated hospital offers to the scores that need the truth."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data import Episodes, Space, episodes_from_steps
from cfpt.policies.base import Policy

Running = Int[np.ndarray, " running"]


class Step(NamedTuple):
    """One time step of the patients still in care. States are the simulator's own."""

    patient: Running
    state: Running
    action: Running
    reward: Float[np.ndarray, " running"]
    next_state: Running
    readings: Float[np.ndarray, "running columns"] | None = None
    next_readings: Float[np.ndarray, "running columns"] | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    """Simulated episodes over the simulator's own states, and as a log shows them."""

    full: Episodes
    observed: Episodes
    groups: Int[np.ndarray, " episodes"]


class Courses(NamedTuple):
    """All that a score needs of each simulated patient. `ends` are states as a log shows them."""

    returns: Float[np.ndarray, " episodes"]
    groups: Int[np.ndarray, " episodes"]
    ends: Int[np.ndarray, " episodes"]


class Site(ABC):
    """A true model of patients, with those it admits and its clinicians."""

    # Has `group_names`, `groups_persist` and `full_space`, the states that an oracle sees.
    dynamics: Any
    initial: Float[np.ndarray, " full_states"]
    reward_scale = 1.0  # About what an ending pays or costs.
    rollouts: int | None = None  # The episodes behind any score, if stepping is slow.

    @property
    @abstractmethod
    def space(self) -> Space:
        """What a learner sees."""

    @property
    @abstractmethod
    def shown(self) -> Int[np.ndarray, " full_states"]:
        """The state of `space` that each of the simulator's own shows."""

    @property
    @abstractmethod
    def good_end(self) -> Bool[np.ndarray, " states"]: ...

    @abstractmethod
    def steps(
        self, episodes: int, rng: np.random.Generator, policy: Policy | None, sees_group: bool
    ) -> Iterator[Step]:
        """Admit patients and treat them by `policy`, or as the clinicians do."""

    @property
    def group_names(self) -> tuple[str, ...]:
        """The groups that patients stay in."""
        return self.dynamics.group_names

    def sample(
        self,
        episodes: int,
        rng: np.random.Generator,
        policy: Policy | None = None,
        sees_group: bool = False,
    ) -> Sample:
        """Simulate `policy`, or the clinicians. No propensity is logged: it betrays the group."""
        if not episodes:
            return Sample(Episodes.none(), Episodes.none(), np.empty(0, int))
        steps = list(self.steps(episodes, rng, policy, sees_group))
        full = episodes_from_steps([step[:5] for step in steps])
        observed = replace(
            full, state=self.shown[full.state], next_state=self.shown[full.next_state]
        )
        if self.space.readings:
            readings = np.empty((len(full.state), len(self.space.readings)))
            final = np.empty((episodes, len(self.space.readings)))
            for time, step in enumerate(steps):
                readings[full.bounds[step.patient] + time] = step.readings
                final[step.patient] = step.next_readings
            observed = replace(observed, readings=readings, final_readings=final)
        return Sample(full, observed, self._groups_of(full.first_states))

    def courses(
        self, episodes: int, rng: np.random.Generator, policy: Policy | None, sees_group: bool
    ) -> Courses:
        """The patients of `sample`, without the cost of keeping their steps."""
        returns, ends = np.zeros(episodes), np.empty(episodes, int)
        for time, step in enumerate(self.steps(episodes, rng, policy, sees_group)):
            if not time:
                groups = self._groups_of(step.state)
            returns[step.patient] += step.reward
            ends[step.patient] = step.next_state
        return Courses(returns, groups, self.shown[ends])

    def _groups_of(self, full_states: Running) -> Running:
        return full_states // (len(self.initial) // len(self.group_names))
