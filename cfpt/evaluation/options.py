"""How a fit is scored."""

from typing import Literal, get_args

from pydantic import field_validator

from cfpt.data import Cohorts
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.settings import Count, Index, Settings

Estimator = Literal["wis", "pdwis", "wdr", "fqe", "cfpe"]
_FOLDS_FOR_LOGS = 2  # More would leave each fold too thin for the model-based estimators.


class Evaluation(Settings):
    """Left as None, a simulator gets the paper's in-sample WIS and CF-PE, and logs get every
    estimator, cross-fitted, and the judge's value and verdict."""

    folds: Index | None = None
    estimators: tuple[Estimator, ...] | None = None
    judge: bool | None = None
    draws: Count = 5  # Counterfactuals per logged episode.
    resamples: Count = 100
    rollouts: Index = 5000  # Fresh episodes for the paper's protocol; 0 skips it.

    @field_validator("folds")
    @classmethod
    def _not_one_fold(cls, folds: int | None) -> int | None:
        if folds == 1:
            raise InputError("use 2 or more to cross-fit, or 0 to score on the fitted episodes.")
        return folds

    def check(self, cohorts: Cohorts) -> None:
        if (self.folds or 0) > len(cohorts.target):
            raise InputError(
                f"evaluation.folds={self.folds} needs that many target episodes, and there are "
                f"{len(cohorts.target)}. Use fewer, or 0 to score on the fitted episodes."
            )

    def folds_for(self, task: Task) -> int:
        if self.folds is not None:
            return self.folds
        return 0 if task.truth or len(task.cohorts.target) < _FOLDS_FOR_LOGS else _FOLDS_FOR_LOGS

    def is_judged(self, task: Task) -> bool:
        if self.judge is not None:
            return self.judge
        return not task.truth or bool(self.folds or task.cohorts.space.readings)

    def estimators_for(self, task: Task) -> tuple[Estimator, ...]:
        if self.estimators is not None:
            return self.estimators
        return ("wis", "cfpe") if task.truth and not self.folds else get_args(Estimator)
