"""The answer when no change is advised."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from cfpt.policies.base import Policy, Seen

Memory = Float[np.ndarray, "patients memory"]


@dataclass(frozen=True, eq=False)
class CurrentPractice(Policy):
    """It advises nothing. Clinicians use more than the log shows, so no policy could copy them."""

    kind: ClassVar[str] = "current practice"
    n_actions: int

    def begin(self, states: Seen) -> Memory:
        return np.empty((len(states), 0))

    def act(self, memory: Memory, states: Seen) -> Float[np.ndarray, "patients actions"]:
        return np.zeros((len(states), int(self.n_actions)))

    def observe(
        self, memory: Memory, states: Seen, actions: Int[np.ndarray, " patients"], next_states: Seen
    ) -> Memory:
        return memory

    def arrays(self) -> dict[str, np.ndarray]:
        return {"n_actions": np.array(self.n_actions)}
