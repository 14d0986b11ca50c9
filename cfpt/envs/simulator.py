"""A true model of patients. Environments sample it and evaluation scores on it; learners never
see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve

from cfpt.data import Episodes, Features, Space, episodes_from_steps
from cfpt.data.sparse_rows import SparseRows
from cfpt.policies.base import Policy, draw_actions
from cfpt.policies.tabular import TabularPolicy

_CLINICIANS_DISCOUNT = 0.99
_TIE = 1e-9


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

    @property
    def good_end(self) -> Bool[np.ndarray, " states"]:
        return self.space.terminal & (self.reward > 0)

    @cached_property
    def rows(self) -> SparseRows:
        return SparseRows(self.kernel)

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
            following = self.dynamics.rows.draw(state * space.n_actions + action, rng)
            reward = self.dynamics.reward[following % space.n_states]
            steps.append((patient, state, action, reward, following))
            going = ~space.terminal[following % space.n_states]
            if not going.any():
                break
            seen = state[going] % visible, action[going], following[going] % visible
            memory = policy.observe(memory[going], *seen)
            patient, state = patient[going], following[going]
        return Sample(episodes_from_steps(steps), space.n_states)


def best_actions(dynamics: Dynamics, stop_at_terminal: bool) -> Int[np.ndarray, " full_states"]:
    """Policy iteration on the true model; of equally good actions, the first."""
    n_states, n_actions = dynamics.full_space.n_states, dynamics.space.n_actions
    reward = dynamics.kernel @ np.tile(dynamics.reward, len(dynamics.group_names))
    continues = ~(dynamics.full_space.terminal & stop_at_terminal)
    onward = csr_array(dynamics.kernel * (_CLINICIANS_DISCOUNT * continues))
    actions = np.zeros(n_states, int)
    while True:
        rows = np.arange(n_states) * n_actions + actions
        values = spsolve(eye_array(n_states, format="csr") - onward[rows], reward[rows])
        q = (reward + onward @ values).reshape(n_states, n_actions)
        best = q >= q.max(axis=1, keepdims=True) - _TIE
        actions = best.argmax(axis=1)
        if best.ravel()[rows].all():
            return actions
