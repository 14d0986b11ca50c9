"""What every method provides: cohorts in, policy out."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pydantic import Field

from cfpt.data import Cohorts, Episodes
from cfpt.policy import Policy
from cfpt.settings import Settings, Share


class Weights(Settings):
    """The paper's three weights. Each gives the target's side of a mixture."""

    w: Share = 0.8
    eta: Share = 0.7
    lam: Share = Field(default=0.3, validation_alias="lambda", serialization_alias="lambda")

    def used_by(self, method: "Method") -> dict[str, float]:
        values = self.model_dump(by_alias=True)
        return {key: values[key] for key in method.weights_used}


# Rolls out a policy on the chosen episodes of a target log; one counterfactual episode each.
Replayer = Callable[[Episodes, Int[np.ndarray, " chosen"], Policy, np.random.Generator], Episodes]


@dataclass(frozen=True, eq=False)
class Fit:
    """A policy, and what the method has to say about it."""

    policy: Policy
    info: dict[str, float | str] = field(default_factory=dict)  # Columns for results.csv.
    curves: dict[str, Float[np.ndarray, " rounds"]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    message: str = ""
    replayer: Replayer | None = None  # Set by a method with a counterfactual model of its own.
    # The same kind of model, fitted on held-out target episodes alone. The policy's own model
    # would flatter it on any episodes, since the policy was chosen to do well there.
    held_out_replayer: Callable[[Cohorts], Replayer] | None = None
    # Each hospital's episodes by latent classes, from a method that finds such classes.
    posteriors: dict[str, Float[np.ndarray, "episodes classes"]] = field(default_factory=dict)
    # From a method that chooses: fits every candidate on all the data, so an oracle can score them.
    rivals: Callable[[], list[Policy]] | None = None


Job = tuple[Cohorts, Weights]


class Method(Settings):
    """Subclass it, write `fit`, and name the subclass in a YAML file's `_target_`."""

    weights_used: ClassVar[tuple[str, ...]] = ()
    sees_groups: bool = False  # True makes an oracle, given each patient's hidden group.

    @abstractmethod
    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit: ...

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        """Must equal fitting each job alone."""
        return [self.fit(*job) for job in jobs]

    def check(self, cohorts: Cohorts) -> None:
        """Raise `InputError` if the method cannot run on these cohorts."""


class BatchedMethod(Method):
    """A method that vmaps its jobs."""

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        return self.fit_batch([(cohorts, weights)])[0]

    @abstractmethod
    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]: ...
