"""What a fitted model of patients offers to the judge and to counterfactual figures."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import SOURCE, TARGET, Cohorts, Episodes
from cfpt.policies.base import Policy

SEEN = 0.5  # An expected count from which a step counts as logged, since it rounds to 1.
# A kernel drops less likely successors and renormalises: a thousand of them hold 1% at most.
RARE_SUCCESSOR = 1e-5


def logs_of(cohorts: Cohorts, use_source: bool) -> dict[int, Episodes]:
    """The episodes that a model is fitted on, by hospital."""
    if not (use_source and cohorts.has_source):
        return {TARGET: cohorts.target}
    source = cohorts.source_episodes("latent, unless baseline.use_source=false,")
    return {SOURCE: source, TARGET: cohorts.target}


@dataclass(frozen=True, eq=False)
class Process:
    """The target's patients as a finite decision process over a model's hidden states.

    Row `hidden * n_actions + action` of `kernel` is the distribution of the next hidden state.
    What a row lacks of 1 is what the model cannot speak for. A step pays the `action_reward` of
    its row and the `entry_reward` of the state that it enters.
    """

    kernel: csr_array
    entry_reward: Float[np.ndarray, " hidden"]
    action_reward: Float[np.ndarray, "hidden actions"]
    terminal: Bool[np.ndarray, " hidden"]


class PatientModel(Protocol):
    """Fitted on a pair of logs. It answers for other episodes of the same hospitals too."""

    @property
    def process(self) -> Process: ...

    def infer(self, log: Episodes, hospital: int, rng: np.random.Generator) -> Episodes:
        """The log with one posterior draw of its hidden states as `state` and `next_state`."""

    def forecast(
        self, log: Episodes, hospital: int, driven: bool = True
    ) -> Float[np.ndarray, "steps actions"]:
        """The clinicians' probability of each action, given the record up to that moment.

        Without `driven`, past actions are still evidence of the hidden state but do not move it:
        it moves as it does on average under the clinicians' care.
        """

    def simulate(self, policy: Policy, episodes: int, rng: np.random.Generator) -> Episodes:
        """New target patients, over hidden states. The policy sees only what a log would show."""

    def replay(
        self,
        target: Episodes,
        chosen: Int[np.ndarray, " chosen"],
        policy: Policy,
        rng: np.random.Generator,
    ) -> Episodes:
        """A counterfactual of each chosen target episode, as a log would show it."""
