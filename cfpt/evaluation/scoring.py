"""Every score of one fitted method: on the simulator, by the five estimators, and by the judge."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cfpt.data import Cohorts, Episodes
from cfpt.data.splits import Fold, folds_of
from cfpt.envs.task import Task
from cfpt.evaluation.doubts import doubt_notes, doubts
from cfpt.evaluation.findings import departures, hospital_differences
from cfpt.evaluation.off_policy import counterfactuals_of, estimate_value
from cfpt.evaluation.options import Evaluation
from cfpt.evaluation.truth import behavior_reward, rollout_scores, share_error, true_scores
from cfpt.judge.judgement import judge_of
from cfpt.judge.verdict import Judgement
from cfpt.methods.base import Fit, Method
from cfpt.methods.fitting import acting_on, as_seen, judged_halves
from cfpt.models.encoding import encoded, encoded_like
from cfpt.policies.base import Policy
from cfpt.randomness import stream


def parts_to_fit(
    task: Task, cohorts: Cohorts, evaluation: Evaluation, judged: bool
) -> list[Cohorts]:
    """The parts of the logs on which scoring needs the method fitted again."""
    folds = cohorts.derive(folds_of, evaluation.folds_for(task))
    parts = [*(fold.training for fold in folds), *(judged_halves(cohorts) if judged else ())]
    return [part for part in dict.fromkeys(parts) if part is not cohorts]


@dataclass(frozen=True, eq=False)
class Scoring:
    """`fits` holds the method's fit on `cohorts` and on each of `parts_to_fit`."""

    task: Task
    cohorts: Cohorts
    method: Method
    fits: Mapping[Cohorts, Fit]
    evaluation: Evaluation

    @cached_property
    def counterfactuals(self) -> Episodes | None:
        seen = as_seen(self.method, self.cohorts)
        return counterfactuals_of(self.fits[self.cohorts], seen, self.evaluation.draws)

    @cached_property
    def scores(self) -> dict[str, Any]:
        estimates = self._estimates
        notes = filter(None, [estimates["note"], *doubt_notes(self._doubts)])
        return {
            **self._on_the_simulator(),
            "observed_reward": float(self.cohorts.target.returns.mean()),
            **(self._judgement.columns() if self._judgement else {}),
            **estimates,
            "note": "; ".join(notes),
        }

    @cached_property
    def report(self) -> dict[str, Any]:
        """Empty unless the policy was judged."""
        if self._judgement is None:
            return {}
        fit = self.fits[self.cohorts]
        findings = {
            "doubts": self._doubts,
            "hospitals": self.cohorts.derive(hospital_differences),
            "departures": departures(fit.policy, encoded(self.cohorts)),
        }
        return self._judgement.report() | findings

    def _policy(self, part: Cohorts) -> Policy:
        return acting_on(part, self.method, self.fits[part])

    @cached_property
    def _judgement(self) -> Judgement | None:
        fit = self.fits[self.cohorts]
        if fit.choice:
            return fit.choice.judgement
        if not self.evaluation.is_judged(self.task):
            return None
        by_half = [self._policy(half) for half in judged_halves(self.cohorts)]
        judge = self.cohorts.derive(judge_of)
        return judge.judge(self._policy(self.cohorts), by_half).with_checks(fit.checks)

    @cached_property
    def _doubts(self) -> dict[str, str]:
        """The paper's protocol is not judged, so its in-sample estimates stay as they are."""
        if self._judgement is None:
            return {}
        estimators = self.evaluation.estimators_for(self.task)
        return doubts(estimators, self._estimates, self.cohorts, self._judgement)

    @cached_property
    def _estimates(self) -> dict[str, Any]:
        n_folds, estimators = (
            self.evaluation.folds_for(self.task),
            self.evaluation.estimators_for(self.task),
        )
        folds = self.cohorts.derive(folds_of, n_folds)
        tabular = [fold._replace(scored=self._in_training_states(fold)) for fold in folds]
        rollouts = [
            self._held_out_counterfactuals(fold, each.scored)
            for fold, each in zip(folds, tabular, strict=True)
            if "cfpe" in estimators
        ]
        policies = [self.fits[fold.training].policy for fold in folds]
        estimates = estimate_value(
            encoded(self.cohorts),
            tabular,
            policies,
            rollouts,
            estimators,
            self.evaluation.resamples,
        )
        return estimates | {"folds": n_folds}

    @staticmethod
    def _in_training_states(fold: Fold) -> Cohorts:
        training = encoded(fold.training)
        if fold.scored is fold.training:
            return training
        return (
            fold.scored if training is fold.training else encoded_like(fold.scored, training.space)
        )

    def _held_out_counterfactuals(self, fold: Fold, tabular: Cohorts) -> Episodes | None:
        if fold.scored is self.cohorts:
            return self.counterfactuals
        scored = fold.scored if self.method.takes_readings else tabular
        return counterfactuals_of(
            self.fits[fold.training], scored, self.evaluation.draws, held_out=True
        )

    def _on_the_simulator(self) -> dict[str, Any]:
        truth, fit, evaluation = self.task.truth, self.fits[self.cohorts], self.evaluation
        if truth is None:
            return {}
        hospital, seed, policy = truth.target, self.cohorts.seed, self._policy(self.cohorts)
        sees_groups = self.method.sees_groups
        scores = true_scores(hospital, policy, stream(seed, "true reward"), sees_groups)
        scores["behavior_reward"] = behavior_reward(hospital)
        if fit.rivals:
            rivals = (
                true_scores(hospital, each, stream(seed, "true reward")) for each in fit.rivals()
            )
            scores["regret"] = max(rival["true_reward"] for rival in rivals) - scores["true_reward"]
        if fit.posteriors:
            scores["share_error"] = share_error(truth, fit.posteriors)
        if evaluation.rollouts:
            sizes = evaluation.rollouts, evaluation.resamples
            scores |= rollout_scores(
                hospital, policy, stream(seed, "rollouts"), sees_groups, *sizes
            )
        return scores
