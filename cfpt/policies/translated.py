"""A saved policy behind a translation from another log's numbering to its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data import Space
from cfpt.policies.base import Policy, Seen
from cfpt.policies.support import Support

Memory = Float[np.ndarray, "patients memory"]
# What the saved policy is shown for each patient, and whether it has any advice there.
View = Callable[[Seen], tuple[Seen, Bool[np.ndarray, " patients"]]]


@dataclass(frozen=True, eq=False)
class TranslatedPolicy(Policy):
    """After a state or action that the saved policy does not know, it starts afresh.

    Where it has no advice, or its likeliest action is not in the log, `fallback` acts. Lesser
    actions that are not in the log give their share to the rest.
    """

    # The policy as it was saved, with its own space and support.
    saved: Policy
    own: Space
    support: Support
    inner: Policy
    space: Space  # Of the other log.
    view: View
    own_action: Int[np.ndarray, " actions"]  # The saved number of each of the log's, or -1.
    fallback: Float[np.ndarray, "states actions"]

    def begin(self, states: Seen) -> Memory:
        return self.inner.begin(self.view(states)[0])

    def act(self, memory: Memory, states: Seen) -> Float[np.ndarray, "patients actions"]:
        shown, advised = self.view(states)
        own = self.inner.act(memory, shown)
        kept = own[:, self.own_action] * (self.own_action >= 0)
        advised = advised & (kept.max(axis=1) == own.max(axis=1))
        chosen = self.fallback[self.space.states_of(states) if self.takes_readings else states]
        chosen[advised] = kept[advised] / kept[advised].sum(axis=1, keepdims=True)
        return chosen

    def observe(
        self, memory: Memory, states: Seen, actions: Int[np.ndarray, " patients"], next_states: Seen
    ) -> Memory:
        (before, was_known), (after, is_known) = self.view(states), self.view(next_states)
        own = self.own_action[actions]
        memory = np.array(self.inner.observe(memory, before, np.maximum(own, 0), after))
        if (lost := ~(was_known & is_known & (own >= 0))).any():
            memory[lost] = self.inner.begin(after[lost])
        return memory

    def belief(self, memory: Memory) -> Float[np.ndarray, "patients classes"]:
        return self.inner.belief(memory)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.inner.arrays()


class TranslatedReadingsPolicy(TranslatedPolicy):
    """For a log of raw readings."""

    takes_readings: ClassVar[bool] = True
