"""A log reduced to how often each transition occurred."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.spaces import Space


@dataclass(frozen=True, eq=False)
class Counts:
    """Each distinct observed transition once, sorted by state, action and next state."""

    state: Int[np.ndarray, " edges"]
    action: Int[np.ndarray, " edges"]
    next_state: Int[np.ndarray, " edges"]
    count: Int[np.ndarray, " edges"]
    reward_sum: Float[np.ndarray, " edges"]

    @staticmethod
    def merged(
        state: Int[np.ndarray, " rows"],
        action: Int[np.ndarray, " rows"],
        next_state: Int[np.ndarray, " rows"],
        count: Int[np.ndarray, " rows"],
        reward_sum: Float[np.ndarray, " rows"],
    ) -> "Counts":
        """Sort the rows and add up those of the same transition."""
        columns = (state, action, next_state)
        shape = [int(column.max(initial=0)) + 1 for column in columns]
        keys, edge = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
        state, action, next_state = np.unravel_index(keys, shape)
        total = np.bincount(edge, count, len(keys)).astype(np.int64)
        rewards = np.bincount(edge, reward_sum, len(keys)).astype(float)
        return Counts(state, action, next_state, total, rewards)

    def __add__(self, other: "Counts") -> "Counts":
        names = ("state", "action", "next_state", "count", "reward_sum")
        return Counts.merged(*(np.append(getattr(self, n), getattr(other, n)) for n in names))

    def pair_counts(self, space: Space) -> Int[np.ndarray, "states actions"]:
        totals = np.zeros((space.n_states, space.n_actions), np.int64)
        np.add.at(totals, (self.state, self.action), self.count)
        return totals
