"""Policies that track a hidden state which changes over time."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Int

from cfpt.latent.policies.filtering import Belief, advanced, weighed_by_log
from cfpt.latent.policies.sensors import Readings, Sensors
from cfpt.policies.base import Policy

Memory = Float[np.ndarray, "patients memory"]


class HiddenStatePolicy(Policy):
    """Takes the action of highest belief-weighted value (QMDP), and updates by Bayes' rule.

    The readings are evidence, and so is the fact that the episode goes on. The actions are the
    policy's own, so unlike a clinician's they say nothing of the state.

    Its memory is the belief, followed by the regimen: what the record shows of the last action.
    With no `onward` matrices it forgets the belief at each step.
    """

    kind: ClassVar[str] = "hidden state"
    takes_readings = True

    def __init__(
        self,
        q: Float[np.ndarray, "regimens classes states actions"],
        admission: Float[np.ndarray, "classes states"],
        onward: Float[np.ndarray, "regimens_by_actions classes states states"],
        regimen_after: Int[np.ndarray, " actions_plus_1"],  # The last entry is for admission.
        **sensors: np.ndarray,
    ) -> None:
        self.q, self.admission, self.onward = q, admission, onward
        self.regimen_after, self.sensors = regimen_after, Sensors(**sensors)

    def begin(self, states: Any) -> Memory:
        return self._read(
            self._admitted(len(states)), states, np.full(len(states), self.q.shape[-1])
        )

    def values(self, memory: Memory, states: Any) -> Float[np.ndarray, "patients actions"]:
        values = np.empty((len(memory), self.q.shape[-1]))
        for regimen in np.unique(memory[:, -1]):
            on_it = memory[:, -1] == regimen
            values[on_it] = memory[on_it, :-1] @ self.q[int(regimen)].reshape(-1, values.shape[1])
        return values

    def act(self, memory: Memory, states: Any) -> Float[np.ndarray, "patients actions"]:
        return np.eye(self.q.shape[-1])[self.values(memory, states).argmax(axis=1)]

    def observe(
        self, memory: Memory, states: Any, actions: Int[np.ndarray, " patients"], next_states: Any
    ) -> Memory:
        if not len(self.onward):
            return self._read(self._admitted(len(memory)), next_states, actions)
        which = memory[:, -1].astype(int) * self.q.shape[-1] + actions
        belief = memory[:, :-1].reshape(-1, *self.admission.shape)
        return self._read(advanced(belief, self.onward, which), next_states, actions)

    def belief(self, memory: Memory) -> Float[np.ndarray, "patients hidden"]:
        return memory[:, :-1]

    def arrays(self) -> dict[str, np.ndarray]:
        own = ("q", "admission", "onward", "regimen_after")
        return {name: getattr(self, name) for name in own} | self.sensors._asdict()

    def _admitted(self, patients: int) -> Belief:
        return np.broadcast_to(self.admission, (patients, *self.admission.shape))

    def _readings(self, seen: np.ndarray) -> Readings:
        return seen

    def _read(self, prior: Belief, seen: np.ndarray, last_action: np.ndarray) -> Memory:
        evidence = self.sensors.log_likelihood(self._readings(seen), last_action)
        belief = weighed_by_log(prior, evidence)[0].reshape(-1, self.admission.size)
        return np.hstack([belief, self.regimen_after[last_action, None]], dtype=np.float32)


class DiscreteHiddenStatePolicy(HiddenStatePolicy):
    """For a log of discrete states, whose features are its readings."""

    kind: ClassVar[str] = "discrete hidden state"
    takes_readings = False

    def __init__(self, features: Float[np.ndarray, "states columns"], **arrays: np.ndarray) -> None:
        super().__init__(**arrays)
        self.features = features

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | {"features": self.features}

    def _readings(self, seen: np.ndarray) -> Readings:
        return self.features[seen]
