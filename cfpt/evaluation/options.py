"""How a fit is scored."""

from pydantic import Field, field_validator

from cfpt.data import Cohorts
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.evaluation.estimators import BUILT_IN, USUAL, Estimator, own_estimator
from cfpt.settings import Count, Index, Settings

_FOLDS = 2  # More would leave each fold too thin for the model-based estimators.


class Evaluation(Settings):
    """How a policy is scored. A setting left as None is chosen to suit the environment.

    A simulator gets the paper's in-sample WIS and CF-PE. Logs get every estimator, cross-fitted,
    and a verdict.

    Args:
        folds: The number of folds for cross-fitting. 0 scores on the episodes that were fitted on.
        estimators: Some of ``"wis"``, ``"pdwis"``, ``"wdr"``, ``"fqe"``, ``"cfpe"`` and
            ``"posterior"``, or functions of your own.
        judge: Whether to give the doubly robust value, the checks and the verdict.
        draws: Counterfactual episodes for each logged one. 0 skips them, and CF-PE.
        rollouts: Fresh simulated episodes for the paper's way of scoring. 0 skips that.
        resamples: Bootstrap resamples for the interval of their mean.
        by_round: Whether to add the true reward of each of CFPT's rounds to its curves.
        rank_by: The estimator by which settings are compared. It is always computed, and
            cross-fitted unless ``folds`` is 0.
    """

    folds: Index | None = None
    estimators: tuple[Estimator, ...] | None = None
    judge: bool | None = None
    draws: Index = 5
    resamples: Count = 100
    rollouts: Index = 5000
    by_round: bool = False
    rank_by: Estimator | None = Field(default=None, exclude=True)  # It is a key of its own.

    @field_validator("folds")
    @classmethod
    def _not_one_fold(cls, folds: int | None) -> int | None:
        if folds == 1:
            raise InputError("use 2 or more to cross-fit, or 0 to score on the fitted episodes.")
        return folds

    def check(self, task: Task, cohorts: Cohorts) -> None:
        if self.by_round and not task.truth:
            raise InputError("Only a simulator has a true reward. Leave out evaluation.by_round.")
        for name in self.own_estimators:
            own_estimator(name)
        if self.rank_by == "cfpe" and not self.draws:
            raise InputError("rank_by=cfpe needs counterfactuals. Set evaluation.draws=5.")
        if (self.folds or 0) > len(cohorts.target):
            raise InputError(
                f"evaluation.folds={self.folds} needs that many target episodes, and there are "
                f"{len(cohorts.target)}. Use fewer, or 0 to score on the fitted episodes."
            )

    def folds_for(self, task: Task) -> int:
        if self.folds is not None:
            return self.folds
        is_wanted = self.rank_by or not task.truth
        return _FOLDS if is_wanted and len(task.cohorts.target) >= _FOLDS else 0

    def is_judged(self, task: Task) -> bool:
        if self.judge is not None:
            return self.judge
        return not task.truth or bool(
            (self.folds and not self.rank_by) or task.cohorts.space.readings
        )

    def estimators_for(self, task: Task) -> tuple[Estimator, ...]:
        usual: tuple[str, ...] = USUAL if self.folds or not task.truth else ("wis", "cfpe")
        if self.rank_by and task.truth:  # The report then compares them all.
            usual = BUILT_IN
        given = usual if self.estimators is None else self.estimators
        return tuple(dict.fromkeys(filter(None, (*given, self.rank_by))))

    @property
    def own_estimators(self) -> list[str]:
        return [name for name in (*(self.estimators or ()), self.rank_by) if name and "." in name]
