"""A policy over an encoding's states, made to act on raw readings."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Episodes, Space
from cfpt.data.encodings import Rows, carried
from cfpt.policies.base import Policy

Memory = Float[np.ndarray, "patients memory"]


@dataclass(frozen=True, eq=False)
class EncodedPolicy(Policy):
    """Its memory is the state, the last value of each reading, and the inner policy's memory."""

    inner: Policy
    space: Space
    takes_readings: ClassVar[bool] = True

    def begin(self, states: Rows) -> Memory:
        encoded = self.space.states_of(states)
        return np.column_stack([encoded, states, self.inner.begin(encoded)])

    def act(self, memory: Memory, states: Rows) -> Float[np.ndarray, "patients actions"]:
        encoded, _, remembered = self._parts(memory)
        return self.inner.act(remembered, encoded)

    def values(self, memory: Memory, states: Rows) -> Float[np.ndarray, "patients actions"]:
        encoded, _, remembered = self._parts(memory)
        return self.inner.values(remembered, encoded)

    def observe(
        self, memory: Memory, states: Rows, actions: Int[np.ndarray, " patients"], next_states: Rows
    ) -> Memory:
        encoded, known, remembered = self._parts(memory)
        known = carried(known, next_states)
        reached = self.space.states_of(known)
        remembered = self.inner.observe(remembered, encoded, actions, reached)
        return np.column_stack([reached, known, remembered])

    def belief(self, memory: Memory) -> Float[np.ndarray, "patients classes"]:
        return self.inner.belief(self._parts(memory)[2])

    def by_state(
        self,
        episodes: Episodes,
        space: Space,
        along: Float[np.ndarray, "steps actions"] | None = None,
    ) -> Float[np.ndarray, "states actions"]:
        if space is self.space:
            return self.inner.by_state(episodes, space, along)
        return super().by_state(episodes, space, along)

    def columns_used(self) -> Collection[int] | None:
        return self.space.encoding.columns if self.space.encoding else None

    def likeliest(self) -> Policy:
        return replace(self, inner=self.inner.likeliest())

    def arrays(self) -> dict[str, np.ndarray]:
        return self.inner.arrays()

    def _parts(self, memory: Memory) -> tuple[Int[np.ndarray, " patients"], Rows, Memory]:
        end = 1 + len(self.space.readings or ())
        return memory[:, 0].astype(int), memory[:, 1:end], memory[:, end:]


def on_readings(policy: Policy, space: Space) -> Policy:
    """`policy`, which acts on the states of `space`, as one that takes that space's readings."""
    if space.encoding is None or policy.takes_readings:
        return policy
    return EncodedPolicy(policy, space)
