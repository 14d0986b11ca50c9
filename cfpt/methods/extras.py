"""What only a few methods add to their `Fit`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Cohorts, Episodes
from cfpt.data.claims import Check
from cfpt.policies.base import Policy

# Rolls out a policy on the chosen episodes of a target log; one counterfactual episode each.
Replayer = Callable[[Episodes, Int[np.ndarray, " chosen"], Policy, np.random.Generator], Episodes]


class CounterfactualModel(Protocol):
    """A method's own account of what would have happened to a patient."""

    def replayer(self, held_out: Cohorts | None) -> Replayer:
        """Given `held_out`, a model of those episodes alone. The policy's own model would flatter
        it on any episodes, since the policy was chosen to do well there."""


@dataclass(frozen=True, eq=False)
class Extras:
    model: CounterfactualModel | None = None
    # Each hospital's episodes by latent classes, from a method that finds such classes.
    posteriors: dict[str, Float[np.ndarray, "episodes classes"]] = field(default_factory=dict)
    rivals: Callable[[], list[Policy]] | None = None  # Every candidate's, for an oracle to score.
    by_round: Callable[[], Iterable[Policy]] | None = None  # Each round's, likewise.
    # The rest are between the clinical tools.
    choice: Any = None  # The candidate that `select` chose, and its judgement.
    checks: tuple[Check, ...] = ()  # Doubts about its own inputs.
    rule: Any = None  # The policy as if-then rows, if it is that simple.
    # For a method that `is_fixed`: among how many it chose, and the share of its gain that is luck.
    chosen_among: int = 1
    shrinkage: float = 0
