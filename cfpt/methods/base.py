"""What every method provides: cohorts in, policy out."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pydantic import Field

from cfpt.data import Cohorts, Episodes
from cfpt.policies.base import Policy
from cfpt.policies.guideline import guideline_table
from cfpt.policies.rules import RulePolicy
from cfpt.settings import Settings, Share

if TYPE_CHECKING:
    from cfpt.judge.checks import Check
    from cfpt.judge.verdict import Judgement
    from cfpt.methods.judging import MethodFits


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


class CounterfactualModel(Protocol):
    """A method's own account of what would have happened to a patient."""

    def replayer(self, held_out: Cohorts | None) -> Replayer:
        """Given `held_out`, a model of those episodes alone. The policy's own model would flatter
        it on any episodes, since the policy was chosen to do well there."""


@dataclass(frozen=True, eq=False)
class Choice:
    """From a method that chooses among others: what it chose, and how that was judged."""

    candidate: "MethodFits"
    judgement: "Judgement"
    rivals: Callable[[], list[Policy]]  # Fits every candidate, so that an oracle can score them.


@dataclass(frozen=True, eq=False)
class Fit:
    """A policy, and what the method has to say about it.

    `replayer`, `held_out_replayer` and `rivals` are released names for parts of `model` and
    `choice`, which fill them in.
    """

    policy: Policy
    info: dict[str, float | str] = field(default_factory=dict)  # Columns for results.csv.
    curves: dict[str, Float[np.ndarray, " rounds"]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    message: str = ""
    replayer: Replayer | None = None
    held_out_replayer: Callable[[Cohorts], Replayer] | None = None
    # Each hospital's episodes by latent classes, from a method that finds such classes.
    posteriors: dict[str, Float[np.ndarray, "episodes classes"]] = field(default_factory=dict)
    rivals: Callable[[], list[Policy]] | None = None
    model: CounterfactualModel | None = None
    choice: Choice | None = None
    checks: tuple["Check", ...] = ()  # Its own, which the verdict depends on like the judge's.
    rule: RulePolicy | None = None  # The policy as if-then rows, if it is that simple.
    # For a method that `is_fixed`: among how many it chose, and the share of its gain that is luck.
    chosen_among: int = 1
    shrinkage: float = 0

    def __post_init__(self) -> None:
        if self.model and not self.replayer:
            object.__setattr__(self, "replayer", self.model.replayer(None))
            object.__setattr__(self, "held_out_replayer", self.model.replayer)
        if self.rule:
            object.__setattr__(self, "tables", {"rule": guideline_table(self.rule)} | self.tables)
        if self.choice and not self.rivals:
            object.__setattr__(self, "rivals", self.choice.rivals)

    def with_policy(self, policy: Policy) -> "Fit":
        return self if policy is self.policy else replace(self, policy=policy)


Job = tuple[Cohorts, Weights]


class Method(Settings):
    """Subclass it, write `fit`, and name the subclass in a YAML file's `_target_`."""

    weights_used: ClassVar[tuple[str, ...]] = ()
    # Whether it takes raw readings. Other methods get them as discrete states, by an encoding.
    takes_readings: ClassVar[bool] = False
    # Whether its policy is one of a few named in advance, which can be scored on every patient.
    is_fixed: ClassVar[bool] = False
    learns: ClassVar[bool] = True
    sees_groups: bool = False  # True makes an oracle, given each patient's hidden group.

    @abstractmethod
    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit: ...

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        """Must equal fitting each job alone."""
        return [self.fit(*job) for job in jobs]

    def has_conflict(self, cohorts: Cohorts) -> bool:
        """Whether the target contradicts the sources that `in_advance` learns from."""
        return False

    def in_advance(self, cohorts: Cohorts, weights: Weights) -> Policy | None:
        """A policy that reads no target patient's outcome, if the method can give one."""
        return None

    def usable(self, cohorts: Cohorts) -> Cohorts:
        """The part of the logs to fit and score on."""
        return cohorts

    def settled(self, cohorts: Cohorts) -> "Method":
        """With any setting that depends on the logs decided, before it is fitted on their parts."""
        return self

    def check(self, cohorts: Cohorts) -> None:
        """Raise `InputError` if the method cannot run on these cohorts."""

    def fingerprint(self) -> str:
        """A digest of data that the settings do not determine, such as the contents of files."""
        return ""


class BatchedMethod(Method):
    """A method that shares work between its jobs."""

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        return self.fit_batch([(cohorts, weights)])[0]

    @abstractmethod
    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]: ...
