"""An environment that is known only by stepping it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from cfpt.data import Space
from cfpt.envs.gymnasium.observations import Observations
from cfpt.envs.site import Site, Step
from cfpt.policies.base import Policy
from cfpt.policies.tabular import TabularPolicy

_SIDE_BY_SIDE = 100  # Copies of the environment, so that a policy is asked about many at once.


class _OneGroup(NamedTuple):
    full_space: Space
    group_names: tuple[str, ...] = ("all",)
    groups_persist: bool = True


class Stepped(Site):
    """A terminated episode enters an end. A truncated one stops in a state that would go on."""

    def __init__(
        self, make: Callable[[], Any], observations: Observations, space: Space, rollouts: int
    ) -> None:
        self._make, self.observations, self.rollouts = make, observations, rollouts
        self.dynamics, self.initial = _OneGroup(space), np.full(space.n_states, np.nan)

    @property
    def space(self) -> Space:
        return self.dynamics.full_space

    @property
    def shown(self) -> Int[np.ndarray, " full_states"]:
        return np.arange(self.space.n_states)

    @property
    def good_end(self) -> Bool[np.ndarray, " states"]:
        return self.shown == self.space.n_states - 1

    def steps(
        self, episodes: int, rng: np.random.Generator, policy: Policy | None, sees_group: bool
    ) -> Iterator[Step]:
        shape = self.space.n_states, self.space.n_actions
        policy = policy or TabularPolicy(np.full(shape, 1 / shape[1]))
        seeds, by_time = rng.integers(2**31, size=episodes), defaultdict(list)
        envs = [self._make() for _ in range(min(episodes, _SIDE_BY_SIDE))]
        for first in range(0, episodes, len(envs)):
            own = seeds[first : first + len(envs)].tolist()
            for time, step in enumerate(self._side_by_side(envs, own, rng, policy)):
                by_time[time].append(step._replace(patient=first + step.patient))
        for env in envs:
            env.close()
        for steps in by_time.values():
            yield Step(*map(np.concatenate, zip(*steps, strict=True)))

    def _side_by_side(
        self, envs: list[Any], seeds: list[int], rng: np.random.Generator, policy: Policy
    ) -> Iterator[Step]:
        observed = [env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=False)]
        state, readings = self.observations.states(observed), self.observations.readings(observed)
        is_raw = bool(self.space.readings) and policy.takes_readings
        patient, seen = np.arange(len(seeds)), readings if is_raw else state
        memory, lowest = policy.begin(seen), envs[0].action_space.start
        for _ in range(self.space.horizon):
            action = policy.draw(memory, seen, rng)
            taken = zip(patient.tolist(), (lowest + action).tolist(), strict=True)
            results = [envs[place].step(each) for place, each in taken]
            observed = [result[0] for result in results]
            reward, ended, cut = np.array([result[1:4] for result in results], float).T
            end = self.space.n_states - 2 + (reward > 0)
            following = np.where(ended, end, self.observations.states(observed))
            later = self.observations.readings(observed)
            yield Step(patient, state, action, reward, following, readings, later)
            if not (going := ended + cut == 0).any():
                return
            patient, state, readings = patient[going], following[going], later[going]
            before, seen = seen[going], readings if is_raw else state
            memory = policy.observe(memory[going], before, action[going], seen)
