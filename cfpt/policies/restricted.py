"""Any policy, kept from the actions that its space bans."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data import Space
from cfpt.policies.base import Policy, Seen
from cfpt.policies.encoded import on_readings
from cfpt.policies.tabular import TabularPolicy

Memory = Float[np.ndarray, "patients memory"]
Chances = Float[np.ndarray, "patients actions"]


def within(
    chances: Chances, allowed: Bool[np.ndarray, "patients actions"], space: Space
) -> Chances:
    """A banned action's chance goes to the policy's others or, with none, to the target's
    commonest action that is allowed. A row with no advice, or nothing allowed, is all 0."""
    kept = chances * allowed
    usual = np.array(space.usual or np.ones(space.n_actions)) + 1e-9
    fallback = np.eye(space.n_actions)[(usual * allowed).argmax(axis=1)] * allowed
    total = kept.sum(axis=1, keepdims=True)
    shared = np.where(total > 0, kept / np.maximum(total, 1e-300), fallback)
    return shared * chances.any(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class RestrictedPolicy(Policy):
    inner: Policy
    space: Space

    @property
    def takes_readings(self) -> bool:  # type: ignore[override]
        return self.inner.takes_readings

    def begin(self, states: Seen) -> Memory:
        return self.inner.begin(states)

    def act(self, memory: Memory, states: Seen) -> Chances:
        chances, allowed = (
            self.inner.act(memory, states),
            self.space.allowed(self.space.rows(states)),
        )
        return within(chances, allowed | ~allowed.any(axis=1, keepdims=True), self.space)

    def values(self, memory: Memory, states: Seen) -> Chances:
        return self.inner.values(memory, states)

    def observe(
        self, memory: Memory, states: Seen, actions: Int[np.ndarray, " patients"], next_states: Seen
    ) -> Memory:
        return self.inner.observe(memory, states, actions, next_states)

    def belief(self, memory: Memory) -> Float[np.ndarray, "patients classes"]:
        return self.inner.belief(memory)

    def likeliest(self) -> Policy:
        return replace(self, inner=self.inner.likeliest())

    def arrays(self) -> dict[str, np.ndarray]:
        return self.inner.arrays()


def restricted(policy: Policy, space: Space) -> Policy:
    """Bans are on raw readings, so a policy over their encoding is first made to take those."""
    if not space.bans or (isinstance(policy, RestrictedPolicy) and policy.space is space):
        return policy
    policy = RestrictedPolicy(on_readings(policy, space), space)
    if not isinstance(policy.inner, TabularPolicy) or space.readings:
        return policy
    states = np.arange(space.n_states)
    return TabularPolicy(policy.act(policy.begin(states), states))


def unrestricted(policy: Policy) -> Policy:
    return policy.inner if isinstance(policy, RestrictedPolicy) else policy
