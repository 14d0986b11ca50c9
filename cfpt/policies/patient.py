"""Follow one patient step by step, in the labels of the user's own logs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfpt.data import Space
from cfpt.data.labels import canonical
from cfpt.errors import InputError
from cfpt.policies.base import Policy

# A state's label, or its features as {name: value}.
StateLabel = str | float | Mapping[str, Any]


class Patient:
    """Ask for `recommend()`, then report what was done and what followed with `observe`."""

    def __init__(self, policy: Policy, space: Space, state: StateLabel) -> None:
        self._policy, self._space = policy, space
        self._state = self._state_of(state)
        self._memory = policy.begin(self._state)

    @property
    def belief(self) -> tuple[float, ...]:
        """The probability of each latent class; empty for a policy without memory."""
        return tuple(self._memory[0].tolist())

    def probabilities(self) -> dict[str, float]:
        if self._space.terminal[self._state[0]]:
            raise InputError("This patient's episode has ended, so there is nothing to recommend.")
        row = self._policy.act(self._memory, self._state)[0]
        return dict(zip(self._space.action_labels, row.tolist(), strict=True))

    def recommend(self) -> str:
        probabilities = self.probabilities()
        return max(probabilities, key=probabilities.__getitem__)

    def observe(self, action: str | float, state: StateLabel) -> None:
        taken = _position("action", self._space.action_labels, action)
        reached = self._state_of(state)
        self._memory = self._policy.observe(self._memory, self._state, np.array([taken]), reached)
        self._state = reached

    def _state_of(self, state: StateLabel) -> np.ndarray:
        features = self._space.features
        if not isinstance(state, Mapping):
            return np.array([_position("state", self._space.state_labels, state)])
        if features is None or set(state) != set(features.names):
            wanted = f"the features {', '.join(features.names)}" if features else "a state's id"
            raise InputError(f"{dict(state)} does not name a state. Give {wanted}.")
        values = [
            _position(name, levels, state[name])
            for name, levels in zip(features.names, features.levels, strict=True)
        ]
        found = np.flatnonzero((features.values == values).all(axis=1))
        if not len(found):
            raise InputError(f"The logs never showed {dict(state)}, so the policy has no advice.")
        return found[:1]


def _position(what: str, labels: tuple[str, ...], label: Any) -> int:
    if canonical(label) not in labels:
        raise InputError(
            f"The policy knows no {what} {label!r}. Known ones include {', '.join(labels[:8])}."
        )
    return labels.index(canonical(label))
