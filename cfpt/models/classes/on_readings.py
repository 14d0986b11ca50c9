"""The class model of encoded states, as a model of the raw logs that they came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import UNKNOWN, Cohorts, Episodes
from cfpt.data.encoded import encoded_log
from cfpt.data.encodings import Rows
from cfpt.models.base import Process, logs_of
from cfpt.models.classes.model import LatentModel
from cfpt.models.encoding import encoded
from cfpt.policies.base import Policy
from cfpt.policies.encoded import EncodedPolicy

States = Int[np.ndarray, " patients"]
Memory = Float[np.ndarray, "patients memory"]


@dataclass(frozen=True, eq=False)
class ClassesOnReadings:
    """A state reads as a logged visit of that state, drawn at random."""

    model: LatentModel
    cohorts: Cohorts  # Raw.
    use_source: bool

    @cached_property
    def process(self) -> Process:
        return replace(self.model.process, shown=None)

    def infer(self, log: Episodes, hospital: int, rng: np.random.Generator) -> Episodes:
        return self.model.infer(self._encoded(log), hospital, rng)

    def forecast(
        self, log: Episodes, hospital: int, driven: bool = True
    ) -> Float[np.ndarray, "steps actions"]:
        return self.model.forecast(self._encoded(log), hospital, driven)

    def simulate(self, policy: Policy, episodes: int, rng: np.random.Generator) -> Episodes:
        return self.model.simulate(self._on_states(policy, rng), episodes, rng)

    def replay(
        self,
        target: Episodes,
        chosen: Int[np.ndarray, " chosen"],
        policy: Policy,
        rng: np.random.Generator,
    ) -> Episodes:
        """A step in the logged state keeps the logged readings."""
        logged, space = self._encoded(target), self.model.space
        replayed = self.model.replay(logged, chosen, self._on_states(policy, rng), rng)
        episode = chosen[replayed.episode]
        step = np.minimum(logged.bounds[episode] + replayed.time, logged.last_steps[episode])
        assert logged.readings is not None
        same = (logged.state[step] == replayed.state)[:, None]
        goes_on = (replayed.next_state != UNKNOWN) & ~space.terminal[replayed.next_state]
        last = replayed.last_steps
        return replace(
            replayed,
            state=np.zeros_like(replayed.state),
            next_state=np.where(goes_on, 0, replayed.next_state),
            readings=np.where(same, logged.readings[step], self._read(replayed.state, rng)),
            final_readings=np.where(
                goes_on[last, None], self._read(replayed.next_state[last], rng), np.nan
            ),
        )

    def _encoded(self, log: Episodes) -> Episodes:
        return encoded_log(log, self.cohorts.space, self.model.space)

    def _on_states(self, policy: Policy, rng: np.random.Generator) -> Policy:
        if isinstance(policy, EncodedPolicy) and policy.space is self.model.space:
            return policy.inner
        return _Reading(policy, lambda states: self._read(states, rng))

    def _read(self, states: States, rng: np.random.Generator) -> Rows:
        logged, rows = self._visits
        first, end = (logged.searchsorted(states, side) for side in ("left", "right"))
        drawn = rows.take(rng.integers(first, np.maximum(end, first + 1)), axis=0, mode="clip")
        return np.where((first < end)[:, None], drawn, self.model.space.typical_readings[states])

    @cached_property
    def _visits(self) -> tuple[Int[np.ndarray, " steps"], Rows]:
        logs = logs_of(encoded(self.cohorts), self.use_source).values()
        states = np.concatenate([log.state for log in logs])
        order = np.argsort(states, kind="stable")
        return states[order], np.vstack([log.readings for log in logs if log.readings is not None])[
            order
        ]


@dataclass(frozen=True, eq=False)
class _Reading(Policy):
    """A policy of raw logs, shown readings drawn for each state. They lead its memory."""

    inner: Policy
    read: Callable[[States], Rows]
    takes_readings: ClassVar[bool] = False

    def begin(self, states: States) -> Memory:
        seen = self._seen(states)
        return np.column_stack([seen, self.inner.begin(seen)])

    def act(self, memory: Memory, states: States) -> Float[np.ndarray, "patients actions"]:
        return self.inner.act(*self._parts(memory))

    def observe(
        self, memory: Memory, states: States, actions: States, next_states: States
    ) -> Memory:
        seen = self._seen(next_states)
        return np.column_stack([seen, self.inner.observe(*self._parts(memory), actions, seen)])

    def arrays(self) -> dict[str, np.ndarray]:
        return self.inner.arrays()

    def _seen(self, states: States) -> np.ndarray:
        return self.read(states) if self.inner.takes_readings else np.zeros_like(states)

    def _parts(self, memory: Memory) -> tuple[Memory, np.ndarray]:
        if not self.inner.takes_readings:
            return memory[:, 1:], np.zeros(len(memory), int)
        width = self.read(np.empty(0, int)).shape[1]
        return memory[:, width:], memory[:, :width]
