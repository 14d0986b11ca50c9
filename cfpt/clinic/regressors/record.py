"""A log as the rows that regressions are fitted on."""

from dataclasses import dataclass, replace
from functools import cached_property
from threading import Lock

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.basis import Basis
from cfpt.clinic.history import Design, History
from cfpt.clinic.reach import Unfollowed, unfollowed
from cfpt.clinic.regressors.loss import Completed, completed
from cfpt.clinic.regressors.predictors import Predictors
from cfpt.clinic.regressors.ridge import FOLDS, Fitted, Ridge
from cfpt.data import Cohorts, Episodes, FollowUp, Space
from cfpt.data.cohorts import Deriving
from cfpt.data.conditions import Condition
from cfpt.data.sampling import stream
from cfpt.data.splits import SIXTHS, dealt

# Of an action's overall share: our choice. Fujimoto et al. (2019) likewise set rare ones aside.
RARE = 0.25
_lock = Lock()


@dataclass(frozen=True, eq=False)
class Record(Deriving):
    space: Space
    log: Episodes
    seed: int

    @cached_property
    def history(self) -> History:
        return History.of(self.space, self.log)

    @cached_property
    def _expanded(self) -> tuple[Basis, Design]:
        design = self.history.along(self.space, self.log)
        order = self.log.steps_of(self.log.order)
        return Basis.of(design, self.n_now, stream(self.seed, "basis"), order)

    @property
    def basis(self) -> Basis:
        return self._expanded[0]

    @property
    def terms(self) -> Design:
        return self._expanded[1]

    @property
    def design(self) -> Design:
        """The history's own terms, centred."""
        return self.terms[:, 1 : 1 + len(self.basis.slopes)]

    @property
    def n_now(self) -> int:
        """The leading terms of `design` that are the present."""
        return self.history.n_now

    @property
    def names(self) -> list[str]:
        """Of the terms of `design`."""
        return self.history.names([column.name for column in self.space.columns])

    @property
    def has_only_ids(self) -> bool:
        """A state that is one of many ids tells a regression nothing about any other state."""
        return len(self.space.columns) == 1 and len(self.history.rare_levels) > 0

    def for_trees(self, rows: np.ndarray | slice, width: int | None = None) -> Design:
        """Trees would peel off rare levels one by one, which is slow, and which a line does too."""
        design, rare = self.design[rows, :width], self.history.rare_levels
        return np.delete(design, rare, axis=1) if len(rare) else design

    @cached_property
    def sixth(self) -> Int[np.ndarray, " steps"]:
        return dealt(self.log, self.seed, SIXTHS)[self.log.episode]

    @cached_property
    def fold(self) -> Int[np.ndarray, " steps"]:
        """Fewer and larger, for the slower regressions."""
        return self.sixth % FOLDS

    @cached_property
    def ridge(self) -> Ridge:
        return Ridge(self.terms, self.fold)

    @cached_property
    def taken(self) -> Float[np.ndarray, "steps actions"]:
        return np.eye(self.space.n_actions, dtype="f4")[self.log.action]

    @cached_property
    def habit(self) -> Fitted:
        """A quick, linear estimate of the clinicians' chance of each action. The coefficients move
        each from its overall share."""
        overall = self.taken.mean(axis=0)
        fitted = self.ridge.fit(self.taken - overall)
        chances = (overall + fitted.held_out).clip(1e-6, 1)
        chances /= chances.sum(axis=1, keepdims=True)
        return fitted._replace(held_out=chances)

    @property
    def usual(self) -> Float[np.ndarray, "steps actions"]:
        return self.habit.held_out

    @cached_property
    def chance_of_taken(self) -> Float[np.ndarray, " steps"]:
        """For learners, which need steady weights more than unbiased ones."""
        return np.maximum(self.usual, RARE * self.taken.mean(axis=0))[self.taken > 0]

    @cached_property
    def goes_on(self) -> Bool[np.ndarray, " steps"]:
        """Whether the log has a next step for this patient."""
        return np.append(self.log.time[1:] > 0, False)

    @cached_property
    def follow_up(self) -> FollowUp:
        return self.log.followed(self.space)

    @cached_property
    def unfollowed(self) -> list[Unfollowed]:
        return unfollowed(self.space, self.log)

    @property
    def predictors(self) -> Predictors:
        """Weights cannot make up for a group that nobody was followed in, and would only grow
        wild at its edge. So its column is left to the forecast of the outcome."""
        groups = (each.who for each in self.unfollowed if isinstance(each.who, Condition))
        barred = np.flatnonzero(np.isin(self.history.origins, [each.column for each in groups]))
        known = self.log, self.follow_up, self.design, self.names, self.fold, self.seed
        return replace(Predictors.of(*known), barred=barred.tolist())

    @cached_property
    def completed(self) -> Completed:
        """The rewards with every loss made good. Whatever is fitted on a record reads these."""
        if not self.follow_up.lost.any():
            return Completed(self.log.reward.astype(float), np.ones(len(self.log.reward)))
        return completed(self.follow_up, self.predictors)

    @cached_property
    def to_go(self) -> Float[np.ndarray, " steps"]:
        return self.completed.to_go(self.log)

    @cached_property
    def prognosis(self) -> Fitted:
        """The terms' fit to the rest of the return, less its mean."""
        return self.ridge.fit(self.to_go - self.to_go.mean())


def record_of(space: Space, log: Episodes, seed: int) -> Record:
    """The log keeps its latest, so that every fit and the judge share one."""
    with _lock:
        known = vars(log).get("record")
        if known is None or known.space is not space or known.seed != seed:
            known = vars(log)["record"] = Record(space, log, seed)
    return known


def target_record(cohorts: Cohorts) -> Record:
    return record_of(cohorts.space, cohorts.target, cohorts.seed)


def weights_for_loss(space: Space, log: Episodes, seed: int) -> Float[np.ndarray, " steps"]:
    return record_of(space, log, seed).completed.observed
