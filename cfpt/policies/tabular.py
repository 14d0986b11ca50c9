"""A policy of the current state alone, as the paper's are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Episodes, Space
from cfpt.errors import InputError
from cfpt.policies.base import Policy


@dataclass(frozen=True, eq=False)
class TabularPolicy(Policy):
    """Action probabilities that depend on the current state alone.

    Args:
        probabilities: An array with a row for each state and a column for each action.
    """

    kind: ClassVar[str] = "tabular"
    probabilities: Float[np.ndarray, "states actions"]

    def __post_init__(self) -> None:
        table = self.probabilities
        if table.ndim != 2 or (table < 0).any() or not np.allclose(table.sum(axis=1), 1):
            raise InputError("A policy needs a row of probabilities per state, each summing to 1.")

    @staticmethod
    def deterministic(actions: Any, n_actions: int) -> "TabularPolicy":
        """The policy that takes ``actions[s]`` in each state s."""
        return TabularPolicy(np.eye(n_actions)[np.asarray(actions)])

    @property
    def actions(self) -> Int[np.ndarray, " states"]:
        """The most probable action in each state."""
        return self.probabilities.argmax(axis=1)

    def likeliest(self) -> "TabularPolicy":
        return TabularPolicy.deterministic(self.actions, self.probabilities.shape[1])

    def begin(self, states: Int[np.ndarray, " patients"]) -> Float[np.ndarray, "patients memory"]:
        return np.empty((len(states), 0))

    def act(
        self, memory: Float[np.ndarray, "patients memory"], states: Int[np.ndarray, " patients"]
    ) -> Float[np.ndarray, "patients actions"]:
        return self.probabilities[states]

    def observe(
        self,
        memory: Float[np.ndarray, "patients memory"],
        states: Int[np.ndarray, " patients"],
        actions: Int[np.ndarray, " patients"],
        next_states: Int[np.ndarray, " patients"],
    ) -> Float[np.ndarray, "patients memory"]:
        return memory

    def draw(
        self,
        memory: Float[np.ndarray, "patients memory"],
        states: Int[np.ndarray, " patients"],
        rng: np.random.Generator,
    ) -> Int[np.ndarray, " patients"]:
        if (certain := self._certain_actions) is None:
            return super().draw(memory, states, rng)
        rng.random(len(states))  # Unused, so that later draws are the same for every policy.
        return certain[states]

    @cached_property
    def _certain_actions(self) -> Int[np.ndarray, " states"] | None:
        table = self.probabilities
        return self.actions if np.count_nonzero(table) == len(table) else None

    def arrays(self) -> dict[str, np.ndarray]:
        return {"probabilities": self.probabilities}

    def along(self, episodes: Episodes) -> Float[np.ndarray, "steps actions"]:
        return self.probabilities[episodes.state]

    def by_state(
        self,
        episodes: Episodes,
        space: Space,
        along: Float[np.ndarray, "steps actions"] | None = None,
    ) -> Float[np.ndarray, "states actions"]:
        return self.probabilities


def frequencies(counts: Int[np.ndarray, "states actions"]) -> Float[np.ndarray, "states actions"]:
    """Each state's action frequencies; uniform where the state was never seen."""
    filled = np.where(counts.any(axis=1, keepdims=True), counts, 1)
    return filled / filled.sum(axis=1, keepdims=True)
