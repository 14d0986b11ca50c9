"""A true model of patients. Environments sample it and evaluation scores on it; learners never
see it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import Features, Space
from cfpt.data.sampling import SparseRows
from cfpt.envs.monitor import Monitor
from cfpt.envs.site import Running, Site, Step
from cfpt.policies.base import Policy
from cfpt.policies.tabular import TabularPolicy

_CLINICIANS_DISCOUNT = 0.99
_TIE = 1e-9
_SWEEPS = 20  # Under one policy. Each costs far less than choosing the next.


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Transitions of every hidden group of patients.

    A full state is `group * n_states + state`. Row `full_state * n_actions + action` of `kernel`
    is the distribution of the next full state. `reward` is paid on entering a state, unless
    `payments` has a reward for each entry of `kernel`.
    """

    space: Space
    group_names: tuple[str, ...]
    kernel: csr_array
    reward: Float[np.ndarray, " states"]
    groups_persist: bool = True  # False if `kernel` moves patients between groups.
    payments: Float[np.ndarray, " entries"] | None = None

    @cached_property
    def paid(self) -> Float[np.ndarray, " entries"]:
        if self.payments is not None:
            return self.payments
        return np.tile(self.reward, len(self.group_names))[self.kernel.indices]

    @cached_property
    def expected(self) -> Float[np.ndarray, " rows"]:
        """The mean reward of each row of `kernel`."""
        kernel = self.kernel
        weighted = csr_array((kernel.data * self.paid, kernel.indices, kernel.indptr), kernel.shape)
        return weighted @ np.ones(kernel.shape[1])

    @cached_property
    def return_range(self) -> tuple[float, float]:
        """No episode's return lies outside it. Only its last step can enter a terminal state."""
        ends = self.full_space.terminal[self.kernel.indices]
        onward, last = self.paid[~ends], np.append(self.paid, self.space.worst_reward)
        steps = self.space.horizon - 1
        least, most = (steps * edge(onward, initial=0) + edge(last) for edge in (np.min, np.max))
        return float(least), float(most)

    @cached_property
    def offered(self) -> Bool[np.ndarray, "full_states actions"]:
        """An action with an empty row cannot be taken."""
        return np.diff(self.kernel.indptr).reshape(-1, self.space.n_actions) > 0

    @property
    def uniform(self) -> Float[np.ndarray, "full_states actions"]:
        return self.offered / self.offered.sum(axis=1, keepdims=True)

    def best_actions(self, stop_at_terminal: bool) -> Int[np.ndarray, " full_states"]:
        """Of equally good actions, the first."""
        if stop_at_terminal not in self._solved:
            scale = 1 if self.payments is None else np.abs(self.expected).max()
            q = optimal_values(self, self.expected, stop_at_terminal, _TIE * scale / 10)
            is_best = q >= q.max(axis=1, keepdims=True) - _TIE * scale
            self._solved[stop_at_terminal] = is_best.argmax(axis=1)
        return self._solved[stop_at_terminal]

    @cached_property
    def _solved(self) -> dict[bool, Int[np.ndarray, " full_states"]]:
        return {}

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
class Hospital(Site):
    """Dynamics, the patients admitted, and clinicians who see each patient's group.

    With a `monitor`, logs and policies get readings in place of states. The clinicians do not.
    """

    dynamics: Dynamics
    initial: Float[np.ndarray, " full_states"]
    behavior: TabularPolicy
    monitor: Monitor | None = None

    @cached_property
    def reward_scale(self) -> float:  # type: ignore[override]
        payments = self.dynamics.payments
        return 1.0 if payments is None else float(np.abs(payments).max())

    @cached_property
    def space(self) -> Space:
        space = self.dynamics.space
        if self.monitor is None:
            return space
        return replace(
            space,
            state_labels=("in care", "death", "discharge"),
            terminal=np.array([False, True, True]),
            features=None,
            readings=self.monitor.readings,
        )

    @cached_property
    def shown(self) -> Int[np.ndarray, " full_states"]:
        space = self.dynamics.space
        endings = space.terminal.astype(int) + self.dynamics.good_end
        shown = endings if self.monitor else np.arange(space.n_states)
        return np.tile(shown, len(self.dynamics.group_names))

    @property
    def group_names(self) -> tuple[str, ...]:
        return self.dynamics.group_names if self.dynamics.groups_persist else ("all",)

    @property
    def good_end(self) -> Bool[np.ndarray, " states"]:
        return np.array([False, False, True]) if self.monitor else self.dynamics.good_end

    def steps(
        self, episodes: int, rng: np.random.Generator, policy: Policy | None, sees_group: bool
    ) -> Iterator[Step]:
        if policy is None:
            policy, sees_group = self.behavior, True
        space, monitor = self.dynamics.space, self.monitor
        live = ~self.dynamics.full_space.terminal

        def view(state: Running, readings: np.ndarray | None) -> np.ndarray:
            if policy.takes_readings and readings is not None:
                return readings
            return state if sees_group else self.shown[state]

        patient = np.arange(episodes)
        state = rng.choice(len(self.initial), episodes, p=self.initial)
        readings = later = None
        if monitor:
            # A stream of their own, so that the patients are those of the discrete log.
            (errors,) = rng.spawn(1)
            drift = monitor.admit(episodes, errors)
            readings = monitor.read(state % space.n_states, drift, errors)
        seen = view(state, readings)
        memory = policy.begin(seen)
        for _ in range(space.horizon):
            action = policy.draw(memory, seen, rng)
            entry = self.dynamics.rows.draw_entries(state * space.n_actions + action, rng)
            following = self.dynamics.kernel.indices[entry].astype(np.int64)
            going = np.flatnonzero(live[following])
            if monitor:
                drift = monitor.drifted(drift, errors)
                later = monitor.read(following % space.n_states, drift, errors)
            reward = self.dynamics.paid[entry]
            yield Step(patient, state, action, reward, following, readings, later)
            if not len(going):
                return
            if later is not None:
                readings, drift = later[going], drift[going]
            patient, state = patient[going], following[going]
            before, seen = seen[going], view(state, readings)
            memory = policy.observe(memory.take(going, axis=0), before, action[going], seen)


def optimal_values(
    dynamics: Dynamics, reward: Float[np.ndarray, " rows"], stop_at_terminal: bool, error: float
) -> Float[np.ndarray, "full_states actions"]:
    """Discounted action values, whose differences are right to within `error`.

    This is modified policy iteration (Puterman and Shin 1978). Its cost follows the number of
    transitions, where a direct solve would fill a sparse matrix in.
    """
    kernel, (n_states, n_actions) = dynamics.kernel, dynamics.offered.shape
    reward = np.where(dynamics.offered.ravel(), reward, -np.inf)
    discount = _CLINICIANS_DISCOUNT * ~(dynamics.full_space.terminal & stop_at_terminal)
    values = np.zeros(n_states)
    while True:
        q = reward + kernel @ (discount * values)
        rows = np.arange(n_states) * n_actions + q.reshape(n_states, n_actions).argmax(axis=1)
        change = q[rows] - values
        # A change that all states share moves no difference, unless some episodes end.
        spread = np.ptp(change if discount.all() else np.append(change, 0))
        if spread <= error * (1 - _CLINICIANS_DISCOUNT):
            return q.reshape(n_states, n_actions)
        values, paid, chosen = q[rows], reward[rows], kernel[rows]
        for _ in range(_SWEEPS):
            values = paid + chosen @ (discount * values)
