"""Policies. One may remember a patient's history; the paper's need only the current state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from cfpt.data import Episodes, Space
from cfpt.data.encodings import Rows
from cfpt.errors import InputError

# A state for each patient, or for a policy that `takes_readings` a row of readings.
Seen = Shaped[np.ndarray, "patients *columns"]


class Policy(ABC):
    """Acts for a batch of patients. Its memory is an array with a row per patient.

    One that `takes_readings` gets a row of raw readings wherever the others get a state.
    """

    takes_readings: ClassVar[bool] = False
    kind: ClassVar[str] = ""  # Its name in a policy file, if it can be saved.

    @abstractmethod
    def begin(self, states: Seen) -> Float[np.ndarray, "patients memory"]:
        """The memory on admission."""

    @abstractmethod
    def act(
        self, memory: Float[np.ndarray, "patients memory"], states: Seen
    ) -> Float[np.ndarray, "patients actions"]:
        """The probability of each action."""

    @abstractmethod
    def observe(
        self,
        memory: Float[np.ndarray, "patients memory"],
        states: Seen,
        actions: Int[np.ndarray, " patients"],
        next_states: Seen,
    ) -> Float[np.ndarray, "patients memory"]:
        """The memory after one more step."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The constructor's arguments, which are what a policy file stores."""

    def values(
        self, memory: Float[np.ndarray, "patients memory"], states: Seen
    ) -> Float[np.ndarray, "patients actions"]:
        """How good the policy takes each action to be. Only differences within a row count."""
        return self.act(memory, states)

    def draw(
        self, memory: Float[np.ndarray, "patients memory"], states: Seen, rng: np.random.Generator
    ) -> Int[np.ndarray, " patients"]:
        """An action for each patient."""
        return draw_actions(self.act(memory, states), rng)

    def belief(
        self, memory: Float[np.ndarray, "patients memory"]
    ) -> Float[np.ndarray, "patients classes"]:
        """The part of the memory that is a probability for each hidden class or state."""
        return memory

    def columns_used(self) -> Collection[int] | None:
        """The readings that its advice can depend on. None if that may be any."""
        return None

    def hinging(self, known: Rows, usual: Collection[int]) -> dict[str, Bool[np.ndarray, " rows"]]:
        """By the name of a reading: the rows whose advice is void because they lack it. The logs
        always had the `usual` readings."""
        return {}

    def likeliest(self) -> "Policy":
        """A table that mixes actions gives way to its likeliest ones. Other policies stay."""
        return self

    def seen_in(self, episodes: Episodes) -> Shaped[np.ndarray, "steps *columns"]:
        """What this policy is shown at each logged step."""
        if not self.takes_readings:
            return episodes.state
        if episodes.readings is None:
            raise InputError("This policy acts on raw readings, and the log has none.")
        return episodes.readings

    def along(self, episodes: Episodes) -> Float[np.ndarray, "steps actions"]:
        """Action probabilities at every logged step, given that episode's history so far."""
        return self.asked_along(episodes, self.act)

    def asked_along(
        self, episodes: Episodes, ask: Callable[[np.ndarray, Seen], np.ndarray]
    ) -> Float[np.ndarray, "steps answers"]:
        seen, steps, last = self.seen_in(episodes), episodes.bounds[:-1], episodes.last_steps
        memory = self.begin(seen[steps])
        answers = np.empty((len(seen), ask(memory[:1], seen[steps[:1]]).shape[1]))
        while len(steps):
            answers[steps] = ask(memory, seen[steps])
            going = steps < last
            steps, last, memory = steps[going], last[going], memory[going]
            if len(steps):
                after = seen[steps + 1] if self.takes_readings else episodes.next_state[steps]
                memory = self.observe(memory, seen[steps], episodes.action[steps], after)
            steps = steps + 1
        return answers

    def by_state(
        self,
        episodes: Episodes,
        space: Space,
        along: Float[np.ndarray, "steps actions"] | None = None,
    ) -> Float[np.ndarray, "states actions"]:
        """Mean action probabilities over each state's visits; without any, as on admission."""
        states = space.typical_readings if self.takes_readings else np.arange(space.n_states)
        totals = np.zeros((space.n_states, space.n_actions))
        np.add.at(totals, episodes.state, self.along(episodes) if along is None else along)
        visits = totals.sum(axis=1, keepdims=True)
        admission = self.act(self.begin(states), states)
        return np.where(visits > 0, totals / np.maximum(visits, 0.5), admission)


def draw_actions(
    probabilities: Shaped[np.ndarray, "patients actions"], rng: np.random.Generator
) -> Int[np.ndarray, " patients"]:
    cumulative = probabilities.cumsum(axis=1)
    threshold = rng.random(len(cumulative)) * cumulative[:, -1]
    return (cumulative <= threshold[:, None]).sum(axis=1)
