"""The kinds of clinician who write a simulator's logs, wherever it has a true table."""

from typing import Literal, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data.sampling import stream
from cfpt.envs.simulator import Dynamics
from cfpt.policies.tabular import TabularPolicy
from cfpt.settings import Settings, Share

Kind = Literal["expert", "outdated", "mistaken", "random"]
Chances = Float[np.ndarray, "full_states actions"]
Offered = Bool[np.ndarray, "full_states actions"]
_MISTAKEN = 0.4  # The chance that a state has a habit in place of its best action.


class TargetBehavior(Settings):
    """Where the target's clinicians differ from the source's. None leaves them alike."""

    kind: Kind | None = None
    epsilon: Share | None = None


class Behavior(Settings):
    kind: Kind = "expert"
    epsilon: Share = 0.3  # The share of uniformly random actions.

    def at_target(self, changes: TargetBehavior) -> Self:
        return self.model_copy(update=changes.model_dump(exclude_none=True))

    def of_sites(
        self, changes: TargetBehavior, theirs: Dynamics, ours: Dynamics, seed: int
    ) -> tuple[TabularPolicy, TabularPolicy]:
        """The source's clinicians and the target's."""
        return self.policy(theirs, seed), self.at_target(changes).policy(ours, seed, theirs)

    def policy(self, own: Dynamics, seed: int, source: Dynamics | None = None) -> TabularPolicy:
        """The source's clinicians, or the target's if they have a `source` to compare with."""
        if self.kind == "random":
            return TabularPolicy(own.uniform)
        usual, states = self._best(own), np.arange(len(own.offered))
        if self.kind == "outdated" and source:
            theirs = self._best(source)
            usual = np.where(own.offered[states, theirs], theirs, usual)
        if self.kind == "mistaken":
            rng = stream(seed, "target habits" if source else "source habits")
            habits = (rng.random(own.offered.shape) + own.offered).argmax(axis=1)
            usual = np.where(rng.random(len(states)) < _MISTAKEN, habits, usual)
        return TabularPolicy(self._varied(np.eye(own.space.n_actions)[usual], own.offered))

    def _best(self, dynamics: Dynamics) -> Int[np.ndarray, " full_states"]:
        return dynamics.best_actions(stop_at_terminal=True)

    def _varied(self, usual: Chances, offered: Offered) -> Chances:
        at_random = self.epsilon * offered / offered.sum(axis=1, keepdims=True)
        return (1 - self.epsilon) * usual + at_random
