"""A policy that tracks which latent class a patient belongs to."""

from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.sampling import search
from cfpt.policies.base import Policy

Belief = Float[np.ndarray, "patients classes"]
Patients = Int[np.ndarray, " patients"]

_SURPRISE = 1e-6  # The likelihood of a transition that a class's model leaves out.


@dataclass(frozen=True, eq=False)
class BeliefPolicy(Policy):
    """Takes the action of highest belief-weighted value (QMDP), and updates by Bayes' rule.

    Only the patient's responses are evidence. The actions are the policy's own, so unlike a
    clinician's they say nothing of the class.
    """

    kind: ClassVar[str] = "belief"
    q: Float[np.ndarray, "states classes actions"]
    admission: Float[np.ndarray, "states classes"]
    # Sorted keys `(state * n_actions + action) * n_states + next_state`.
    transitions: Int[np.ndarray, " transitions"]
    likelihood: Float[np.ndarray, "transitions classes"]

    def begin(self, states: Patients) -> Belief:
        return self.admission[states]

    def values(self, memory: Belief, states: Patients) -> Float[np.ndarray, "patients actions"]:
        return np.einsum("pc,pca->pa", memory, self.q[states])

    def act(self, memory: Belief, states: Patients) -> Float[np.ndarray, "patients actions"]:
        return np.eye(self.q.shape[-1])[self.values(memory, states).argmax(axis=1)]

    def observe(
        self, memory: Belief, states: Patients, actions: Patients, next_states: Patients
    ) -> Belief:
        n_states, _, n_actions = self.q.shape
        keys = (states.astype(np.int64) * n_actions + actions) * n_states + next_states
        found, known = search(self.transitions, keys)
        posterior = memory * np.maximum(
            self.likelihood[found] * known[:, None], _SURPRISE, dtype=float
        )
        return posterior / posterior.sum(axis=1, keepdims=True)

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
