"""A true model of patients. Environments sample it and evaluation scores on it; learners never
see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from cfpt.data import Episodes, Features, Space
from cfpt.policy import Policy, TabularPolicy, draw_actions


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Transitions of every hidden group of patients.

    A full state is `group * n_states + state`. Row `full_state * n_actions + action` of `kernel`
    is the distribution of the next full state. `reward` is paid on entering a state.
    """

    space: Space
    group_names: tuple[str, ...]
    kernel: csr_array
    reward: Float[np.ndarray, " states"]

    @cached_property
    def _cumulative(self) -> Float[np.ndarray, " entries_plus_1"]:
        return np.append(0, np.cumsum(self.kernel.data))

    def step(
        self,
        full_states: Int[np.ndarray, " patients"],
        actions: Int[np.ndarray, " patients"],
        rng: np.random.Generator,
    ) -> Int[np.ndarray, " patients"]:
        rows = full_states * self.space.n_actions + actions
        first, end = self.kernel.indptr[rows], self.kernel.indptr[rows + 1]
        low, high = self._cumulative[first], self._cumulative[end]
        point = low + rng.random(len(rows)) * (high - low)
        entry = np.searchsorted(self._cumulative, point, side="right") - 1
        return self.kernel.indices[np.minimum(entry, end - 1)].astype(np.int64)

    @cached_property
    def full_space(self) -> Space:
        """The space of an oracle that sees each patient's group."""
        space, names = self.space, self.group_names
        features = space.features and Features(
            (*space.features.names, "group"),
            (*space.features.levels, names),
            np.column_stack(
                [
                    np.tile(space.features.values, (len(names), 1)),
                    np.repeat(np.arange(len(names)), space.n_states),
                ]
            ),
        )
        labels = tuple(f"{label} ({name})" for name in names for label in space.state_labels)
        terminal = np.tile(space.terminal, len(names))
        return replace(space, state_labels=labels, terminal=terminal, features=features)


@dataclass(frozen=True, eq=False)
class Sample:
    """Simulated episodes over full states, from which the learner's view is cut."""

    full: Episodes
    n_states: int

    @cached_property
    def observed(self) -> Episodes:
        full, n = self.full, self.n_states
        return replace(full, state=full.state % n, next_state=full.next_state % n)

    @property
    def groups(self) -> Int[np.ndarray, " episodes"]:
        return self.full.first_states // self.n_states


@dataclass(frozen=True, eq=False)
class Hospital:
    """Dynamics, the patients admitted, and clinicians who see each patient's group."""

    dynamics: Dynamics
    initial: Float[np.ndarray, " full_states"]
    behavior: TabularPolicy

    def sample(
        self,
        episodes: int,
        rng: np.random.Generator,
        policy: Policy | None = None,
        sees_group: bool = False,
    ) -> Sample:
        """Simulate `policy`, or the clinicians. No propensity is logged: it betrays the group."""
        if policy is None:
            policy, sees_group = self.behavior, True
        space = self.dynamics.space
        visible = len(self.initial) if sees_group else space.n_states
        patient = np.arange(episodes)
        state = rng.choice(len(self.initial), episodes, p=self.initial)
        memory = policy.begin(state % visible)
        steps = []
        for _ in range(space.horizon):
            action = draw_actions(policy.act(memory, state % visible), rng)
            following = self.dynamics.step(state, action, rng)
            steps.append((patient, state, action, following))
            going = ~space.terminal[following % space.n_states]
            if not going.any():
                break
            seen = state[going] % visible, action[going], following[going] % visible
            memory = policy.observe(memory[going], *seen)
            patient, state = patient[going], following[going]
        patient, state, action, following = map(np.concatenate, zip(*steps, strict=True))
        order = np.argsort(patient, kind="stable")
        bounds = np.append(0, np.cumsum(np.bincount(patient)))
        reward = self.dynamics.reward[following[order] % space.n_states]
        full = Episodes(state[order], action[order], reward, following[order], bounds)
        return Sample(full, space.n_states)
