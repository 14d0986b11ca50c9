"""Fit a method and score it: the work behind one row of results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from cfpt.data import Cohorts, Episodes
from cfpt.data.binning import encoded
from cfpt.envs.base import Environment
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.evaluation.options import Evaluation
from cfpt.evaluation.published import tuned_weights
from cfpt.evaluation.scoring import Scoring
from cfpt.machine import rounding_alike
from cfpt.methods.base import Fit, Job, Method, Weights
from cfpt.methods.fitting import MethodFits, as_seen, fit_all
from cfpt.names import find
from cfpt.policies.practice import CurrentPractice
from cfpt.policies.saved import SavedPolicy
from cfpt.policies.table import policy_table
from cfpt.policies.tabular import TabularPolicy

LEADING_COLUMNS = (
    *("baseline", "seed", "p_diabetes", "n_target", "w", "eta", "lambda"),
    *("true_reward", "observed_reward", "wis", "ess", "cfpe"),
)
_STEPS_AT_ONCE = 5_000_000  # With their counterfactuals they take about 2 GB.
_Outcome = tuple[Episodes | None, dict[str, Any], dict[str, Any]]  # As `Result` ends.


@dataclass(frozen=True, eq=False)
class Result:
    """What :func:`fit` returns. A notebook shows the report of a judged policy.

    Attributes:
        task: The environment's logs, and a simulator's truth.
        cohorts: The logs as the method saw them.
        weights: The w, eta and lambda in force.
        fit: What the method returned, from the whole target log.
        counterfactuals: The target's episodes replayed under the policy, where that is possible.
        scores: The columns of results.csv, such as ``true_reward``, ``value`` and ``verdict``.
        report: What report.html says, under keys such as ``headline``, ``explanation`` and
            ``checks``. It is empty unless the policy was judged.
    """

    task: Task
    cohorts: Cohorts
    weights: Weights
    fit: Fit
    counterfactuals: Episodes | None
    scores: dict[str, Any]
    report: dict[str, Any] = field(default_factory=dict)

    @property
    def policy(self) -> SavedPolicy:
        """The policy in the labels of the logs, ready to advise or to save."""
        return SavedPolicy.fitted_on(self.fit.policy, self.cohorts)

    def policy_table(self) -> pd.DataFrame:
        """A row per state: the recommended action and the logged steps behind it. A rule on raw
        readings has its own rows instead, and keeping current practice has none."""
        if isinstance(self.fit.policy, CurrentPractice):
            return pd.DataFrame(columns=["state", "action", "probability"])
        if self.fit.extras.rule and self.cohorts.space.readings:
            return find("rule_table")(self.fit.extras.rule, self.cohorts)
        return policy_table(self.fit.policy, encoded(self.cohorts))

    def _repr_html_(self) -> str | None:
        """A notebook shows the report of a judged policy."""
        return find("notebook_page")(self.report, self.scores) if self.report else None


def weights_for(env: Environment, given: dict[str, float | None]) -> Weights:
    """The paper's weights for this target, except those in `given`."""
    share = env.result_columns().get("p_diabetes")
    explicit = {name: value for name, value in given.items() if value is not None}
    return Weights(**tuned_weights(None if share is None else float(share)) | explicit)


@rounding_alike()
def cohorts_for(method: Method, task: Task) -> Cohorts:
    """What the method may see. Raises `InputError` if it cannot run on this task."""
    cohorts = method.usable(task.cohorts)
    if method.sees_groups:
        if task.truth is None or len(task.truth.target.dynamics.group_names) < 2:
            raise InputError(
                "This baseline is an oracle that sees each patient's hidden group, and this "
                "environment has none. Choose another baseline."
            )
        cohorts = task.truth.revealed
    if cohorts.randomised:
        cohorts.derive(find("check_design"))
    method.check(as_seen(method, cohorts))
    return cohorts


def most_at_once(task: Task) -> int:
    """How many tasks of this size, or results on them, may be in memory together."""
    steps = len(task.cohorts.source.state) + len(task.cohorts.target.state)
    return max(_STEPS_AT_ONCE // steps, 1)


@rounding_alike()
def fit_and_score(
    method: Method,
    jobs: Sequence[tuple[Task, Weights]],
    evaluation: Evaluation,
    in_full: bool = False,
) -> list[Result]:
    """Jobs are fitted in one batch, and those that reach the same policies are scored once.

    `in_full` adds what only a report on one policy shows.
    """
    whole = [(cohorts_for(method, task), weights) for task, weights in jobs]
    tasks = [task for task, _ in jobs]
    for task, (cohorts, _) in zip(tasks, whole, strict=True):
        evaluation.check(task, cohorts)
    if method.chooses:
        scorings = [_chosen(method, *job, evaluation) for job in zip(tasks, whole, strict=True)]
    else:
        scorings = _fitted(method, tasks, whole, evaluation)

    scored: dict[object, _Outcome] = {}
    results = []
    for (task, weights), own in zip(jobs, scorings, strict=True):
        seen = as_seen(own.method, own.cohorts)
        if (identity := _identity(own)) not in scored:
            scored[identity] = _outcome(own, in_full)
        counterfactuals, scores, report = scored[identity]
        fit, scores = own.with_true_curve(), scores | own.fit.info
        results.append(Result(task, seen, weights, fit, counterfactuals, scores, report))
    return results


def _outcome(scoring: Scoring, in_full: bool) -> _Outcome:
    # Before the scores, while the judge holds no memory yet.
    task, counterfactuals = scoring.task, scoring.counterfactuals
    scores, report = scoring.known | scoring.estimates, dict[str, Any]()
    if scoring.fit.extras.choice or scoring.evaluation.is_judged(task):
        scores, report = find("judged")(scoring, in_full)
    if task.unseen:
        scores = find("scores_on_the_unseen")(scoring, task.unseen) | scores
    return counterfactuals, scores, report


def _parts_to_fit(learner: MethodFits, task: Task, evaluation: Evaluation) -> list[Cohorts]:
    """The whole logs, and the parts on which scoring or the judge needs the method fitted again."""
    parts = [fold.training for fold in learner.split(evaluation.folds_for(task)).folds]
    if evaluation.is_judged(task):
        parts += find("parts_to_judge")(learner.method, learner.cohorts)
    return list(dict.fromkeys([learner.cohorts, *parts]))


def _fitted(
    method: Method, tasks: Sequence[Task], whole: Sequence[Job], evaluation: Evaluation
) -> list[Scoring]:
    settled = [method.settled(cohorts) for cohorts, _ in whole]
    learners = [MethodFits(own, job[1], job[0]) for own, job in zip(settled, whole, strict=True)]
    for own in {id(each): each for each in settled}.values():
        batch = [
            (each, part)
            for task, each in zip(tasks, learners, strict=True)
            if each.method is own
            for part in _parts_to_fit(each, task, evaluation)
        ]
        fits = fit_all(own, [(part, each.weights) for each, part in batch])
        for (each, part), fit in zip(batch, fits, strict=True):
            each.fits[part] = fit
    return [
        Scoring(task, each, each.fits[each.cohorts], evaluation)
        for task, each in zip(tasks, learners, strict=True)
    ]


def _chosen(method: Method, task: Task, job: Job, evaluation: Evaluation) -> Scoring:
    fit = method.fit(*job)
    assert fit.extras.choice
    return Scoring(task, fit.extras.choice.candidate, fit, evaluation)


def _identity(scoring: Scoring) -> object:
    """Equal for scorings that must give equal scores."""
    tables = []
    for fit in (scoring.fit, *scoring.learner.fits.values()):
        extras = fit.extras
        is_plain = not (extras.model or extras.rivals or extras.posteriors or extras.checks)
        if not (is_plain and isinstance(fit.policy, TabularPolicy)):
            return scoring
        tables.append(sha256(fit.policy.probabilities.tobytes()).digest())
    return scoring.cohorts, *tables


def row_of(name: str, env: Environment, method: Method, result: Result) -> dict[str, Any]:
    """The result's row of results.csv. What does not apply is NaN."""
    return {
        **dict.fromkeys(LEADING_COLUMNS, np.nan),
        "baseline": name,
        "seed": result.task.cohorts.seed,
        "n_target": len(result.cohorts.target),
        **env.result_columns(),
        **result.weights.used_by(method),
        **result.scores,
        "oracle": method.sees_groups,
    }
