"""What every method provides: cohorts in, policy out."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from pydantic import Field

from cfpt.data import Cohorts
from cfpt.methods.extras import Extras
from cfpt.names import find
from cfpt.policies.base import Policy
from cfpt.settings import Settings, Share


class Weights(Settings):
    """The paper's three weights. Each is the target's share of a mixture, from 0 to 1.

    Args:
        w: The chance that a counterfactual's noise is inferred from the target, not the source.
        eta: The weight of logged transitions, against counterfactual ones.
        lam: The paper's lambda: the weight of the target's values, against the source's policy.
    """

    w: Share = 0.8
    eta: Share = 0.7
    lam: Share = Field(default=0.3, validation_alias="lambda", serialization_alias="lambda")

    def used_by(self, method: "Method") -> dict[str, float]:
        values = self.model_dump(by_alias=True)
        return {key: values[key] for key in method.weights_used}


@dataclass(frozen=True, eq=False)
class Fit:
    """A policy, and what its method has to say about it.

    Args:
        policy: Such as a :class:`TabularPolicy`.
        info: Numbers or words, each of which becomes a column of results.csv.
        curves: A value for each round of training, by name, for MLflow.
        tables: DataFrames to save beside the policy, by name.
        message: A few lines for the user.
        extras: What only some built-in methods add, such as a model of counterfactuals.
    """

    policy: Policy
    info: dict[str, float | str] = field(default_factory=dict)
    curves: dict[str, Float[np.ndarray, " rounds"]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    message: str = ""
    extras: Extras = field(default_factory=Extras)

    def __post_init__(self) -> None:
        for name in ("info", "curves", "tables"):
            object.__setattr__(self, name, getattr(self, name) or {})

    def with_policy(self, policy: Policy) -> "Fit":
        return self if policy is self.policy else replace(self, policy=policy)


Job = tuple[Cohorts, Weights]


class Method(Settings):
    """The base of every method. Subclass it and write :meth:`fit`.

    Annotated fields are validated settings, and become keys under ``baseline.``. A method that
    reads its weights names them in the class variable ``weights_used``, as in ``("eta",
    "lambda")``.

    Args:
        sees_groups: True makes an oracle, which is shown each patient's hidden group. Only some
            simulators have one.
    """

    weights_used: ClassVar[tuple[str, ...]] = ()
    # Whether it takes raw readings. Other methods get them as discrete states, by an encoding.
    takes_readings: ClassVar[bool] = False
    # Whether the steps of patients who stayed are repeated for it, to make up for those lost.
    counts_transitions: ClassVar[bool] = True
    # Whether its policy is one of a few named in advance, which can be scored on every patient.
    is_fixed: ClassVar[bool] = False
    learns: ClassVar[bool] = True
    # Whether it judges other methods and returns one's fit, with its `choice` among the extras.
    chooses: ClassVar[bool] = False
    sees_groups: bool = False  # True makes an oracle, given each patient's hidden group.

    @abstractmethod
    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        """Learn a policy from these logs. It may be called again on parts of them."""

    def fit_batch(self, jobs: Sequence[Job]) -> list[Fit]:
        """Must equal fitting each job alone."""
        return [self.fit(*job) for job in jobs]

    def usable(self, cohorts: Cohorts) -> Cohorts:
        """The part of the logs to fit and score on."""
        if cohorts.space.readings or getattr(cohorts.source, "unused", None):
            return cohorts.derive(find("without_confounded_sites")) or cohorts
        return cohorts  # It has no column that a check could name.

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
