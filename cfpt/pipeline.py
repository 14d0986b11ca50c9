"""Fit a method and score it: the work behind one row of results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd
from pydantic import field_validator

from cfpt.data import Cohorts, Episodes
from cfpt.envs.base import Environment
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.evaluation.off_policy import Estimator, counterfactuals_of, estimate_value, folds_of
from cfpt.evaluation.truth import behavior_reward, rollout_scores, share_error, true_scores
from cfpt.methods.base import Fit, Method, Weights
from cfpt.paper import tuned_weights
from cfpt.policies.saved import SavedPolicy
from cfpt.policies.table import policy_table
from cfpt.randomness import stream
from cfpt.settings import Count, Index, Settings

LEADING_COLUMNS = (
    *("baseline", "seed", "p_diabetes", "n_target", "w", "eta", "lambda"),
    *("true_reward", "observed_reward", "wis", "ess", "cfpe"),
)
_FOLDS_FOR_LOGS = 2  # More would leave each fold too thin for the model-based estimators.


class Evaluation(Settings):
    """Left as None, a simulator gets the paper's in-sample WIS and CF-PE, and logs get every
    estimator, cross-fitted."""

    folds: Index | None = None
    estimators: tuple[Estimator, ...] | None = None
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

    def estimators_for(self, task: Task) -> tuple[Estimator, ...]:
        if self.estimators is not None:
            return self.estimators
        return ("wis", "cfpe") if task.truth and not self.folds else get_args(Estimator)


@dataclass(frozen=True, eq=False)
class Result:
    """`fit` used the whole target log, and `counterfactuals` replay that log under its policy."""

    task: Task
    cohorts: Cohorts
    weights: Weights
    fit: Fit
    counterfactuals: Episodes | None
    scores: dict[str, Any]

    @property
    def policy(self) -> SavedPolicy:
        return SavedPolicy(self.fit.policy, self.cohorts.space)

    def policy_table(self) -> pd.DataFrame:
        """A row per state: the recommended action and the logged steps behind it."""
        return policy_table(self.fit.policy, self.cohorts)


def weights_for(env: Environment, given: dict[str, float | None]) -> Weights:
    """The paper's weights for this target, except those in `given`."""
    share = env.result_columns().get("p_diabetes")
    explicit = {name: value for name, value in given.items() if value is not None}
    return Weights(**tuned_weights(None if share is None else float(share)) | explicit)


def cohorts_for(method: Method, task: Task) -> Cohorts:
    """What the method may see. Raises `InputError` if it cannot run on this task."""
    cohorts = task.cohorts
    if method.sees_groups:
        if task.truth is None or len(task.truth.target.dynamics.group_names) < 2:
            raise InputError(
                "This baseline is an oracle that sees each patient's hidden group, and this "
                "environment has none. Choose another baseline."
            )
        cohorts = task.truth.revealed
    method.check(cohorts)
    return cohorts


def fit_and_score(
    method: Method, jobs: Sequence[tuple[Task, Weights]], evaluation: Evaluation
) -> list[Result]:
    """Fit every job, and each of its folds, in one batch."""
    planned = []
    for task, weights in jobs:
        cohorts = cohorts_for(method, task)
        evaluation.check(cohorts)
        folds = cohorts.derive(folds_of, evaluation.folds_for(task))
        needed = dict.fromkeys([cohorts, *(fold.training for fold in folds)])
        planned.append((task, weights, cohorts, folds, needed))
    fitted = iter(
        method.fit_batch([(data, weights) for _, weights, *_, needed in planned for data in needed])
    )
    results = []
    for task, weights, cohorts, folds, needed in planned:
        fits = {data: next(fitted) for data in needed}
        fit, estimators = fits[cohorts], evaluation.estimators_for(task)
        whole = counterfactuals_of(fit, cohorts, evaluation.draws)
        rollouts = [
            whole
            if fold.scored is cohorts
            else counterfactuals_of(
                fits[fold.training], fold.scored, evaluation.draws, held_out=True
            )
            for fold in folds
            if "cfpe" in estimators
        ]
        policies = [fits[fold.training].policy for fold in folds]
        scores = {
            **_true_scores(task, fit, method.sees_groups, evaluation),
            "observed_reward": float(cohorts.target.returns.mean()),
            **estimate_value(cohorts, folds, policies, rollouts, estimators, evaluation.resamples),
            "folds": evaluation.folds_for(task),
            **fit.info,
        }
        results.append(Result(task, cohorts, weights, fit, whole, scores))
    return results


def row_of(name: str, env: Environment, method: Method, result: Result) -> dict[str, Any]:
    """The result's row of results.csv. What does not apply is NaN."""
    return {
        **dict.fromkeys(LEADING_COLUMNS, np.nan),
        "baseline": name,
        "seed": result.cohorts.seed,
        "n_target": len(result.cohorts.target),
        **env.result_columns(),
        **result.weights.used_by(method),
        **result.scores,
        "oracle": method.sees_groups,
    }


def _true_scores(task: Task, fit: Fit, sees_groups: bool, evaluation: Evaluation) -> dict[str, Any]:
    if task.truth is None:
        return {}
    hospital, seed = task.truth.target, task.cohorts.seed
    scores = true_scores(hospital, fit.policy, stream(seed, "true reward"), sees_groups)
    scores["behavior_reward"] = behavior_reward(hospital)
    if fit.rivals:
        rivals = (
            true_scores(hospital, rival, stream(seed, "true reward")) for rival in fit.rivals()
        )
        scores["regret"] = max(rival["true_reward"] for rival in rivals) - scores["true_reward"]
    if fit.posteriors:
        scores["share_error"] = share_error(task.truth, fit.posteriors)
    if evaluation.rollouts:
        sizes = evaluation.rollouts, evaluation.resamples
        scores |= rollout_scores(
            hospital, fit.policy, stream(seed, "rollouts"), sees_groups, *sizes
        )
    return scores
