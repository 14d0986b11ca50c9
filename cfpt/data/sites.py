"""What a hospital's patients say about the actions' effects, with no patient's row."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.claims import Aim
from cfpt.data.conditions import Ban
from cfpt.data.spaces import Reading

FEWEST_PATIENTS = 5  # A common threshold for disclosure.


@dataclass(frozen=True)
class Marginal:
    """One column of the state. Labels have `shares`, and a measurement has a spread."""

    name: str
    mean: float = 0
    spread: float = 0
    shares: dict[str, float] = field(default_factory=dict)
    missing: float = 0


@dataclass(frozen=True, eq=False)
class Evidence:
    """The normal equations of a regression: `gram` times the effects is about `moment`.

    Unlike estimates with errors, they can say nothing of an action that nobody had.
    """

    gram: Float[np.ndarray, "effects effects"]
    moment: Float[np.ndarray, " effects"]
    variance: float  # Of the outcome, among like patients.
    noise: float  # The same, widened where a patient's steps or a cluster's patients go together.
    freedom: float  # Behind those two.
    patients: int

    def mapped(self, matrix: Float[np.ndarray, "effects others"]) -> "Evidence":
        """About other effects, which this matrix turns into these."""
        return replace(self, gram=matrix.T @ self.gram @ matrix, moment=matrix.T @ self.moment)


@dataclass(frozen=True, eq=False)
class SiteSummary:
    name: str
    aim: Aim
    columns: tuple[Marginal, ...]
    actions: tuple[str, ...]
    terms: Int[np.ndarray, " kept"]  # Of those that the columns give.
    evidence: Evidence  # Each action's terms in turn.
    prognosis: Float[np.ndarray, " kept"]  # The outcome under that hospital's practice.
    deviation: float  # Of the outcome.
    bans: tuple[Ban, ...] = ()  # Groups that never got an action, over `columns` and `actions`.

    @property
    def readings(self) -> tuple[Reading, ...]:
        return columns_of(self.columns)


def columns_of(marginals: Sequence[Marginal]) -> tuple[Reading, ...]:
    return tuple(Reading(each.name, tuple(each.shares) or None) for each in marginals)
