"""Every score of one fitted method: on the simulator, by the five estimators, and by the judge."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cfpt.clinic.borrowing.sources import sources_of
from cfpt.clinic.doubly_robust.held_out import fixed
from cfpt.clinic.doubly_robust.nuisances import target_nuisances
from cfpt.clinic.doubly_robust.scores import PerStep
from cfpt.clinic.findings.expected_gain import borrowing, borrowing_columns
from cfpt.clinic.findings.gathering import findings
from cfpt.clinic.findings.schema import Borrowing, Findings, SourceEffect
from cfpt.clinic.findings.source_effect import source_effect, transfer_columns
from cfpt.clinic.judge.candidates import MethodFits, parts_to_judge
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.regressors.made_good import loss_weights
from cfpt.clinic.regressors.record import target_record
from cfpt.data import Cohorts, Episodes
from cfpt.data.binning import encoded, encoded_like
from cfpt.data.plain import logged_mean
from cfpt.data.sampling import stream
from cfpt.data.splits import Fold, blocks_as_folds, folds_of
from cfpt.envs.task import Task
from cfpt.evaluation.doubts import doubt_notes, doubts
from cfpt.evaluation.off_policy import counterfactuals_of, estimate_value
from cfpt.evaluation.options import Evaluation
from cfpt.evaluation.truth import (
    behavior_scores,
    normalised_scores,
    rollout_scores,
    share_error,
    true_scores,
)
from cfpt.methods.base import Fit, Method
from cfpt.methods.fitting import as_seen
from cfpt.policies.practice import CurrentPractice

_UNSEEN = "unseen_gain", "unseen_low", "unseen_high"


def parts_to_fit(
    method: Method, task: Task, cohorts: Cohorts, evaluation: Evaluation
) -> list[Cohorts]:
    """The parts of the logs on which scoring needs the method fitted again."""
    folds = cohorts.derive(folds_of, evaluation.folds_for(task))
    judged = parts_to_judge(method, cohorts) if evaluation.is_judged(task) else []
    return [part for part in (*(fold.training for fold in folds), *judged) if part is not cohorts]


@dataclass(frozen=True, eq=False)
class Scoring:
    task: Task
    candidate: MethodFits
    fit: Fit  # On the whole target, as the user's method gave it.
    evaluation: Evaluation

    @property
    def cohorts(self) -> Cohorts:
        return self.candidate.cohorts

    @property
    def method(self) -> Method:
        return self.candidate.method

    @property
    def keeps_practice(self) -> bool:
        return isinstance(self.fit.policy, CurrentPractice)

    @cached_property
    def counterfactuals(self) -> Episodes | None:
        if self.keeps_practice:
            return None
        seen = as_seen(self.method, self.cohorts)
        return counterfactuals_of(self.fit, seen, self.evaluation.draws, self._loss_weights)

    @cached_property
    def _loss_weights(self) -> PerStep | None:
        return loss_weights(self.cohorts.space, self.cohorts.target, self.cohorts.seed)

    @cached_property
    def scores(self) -> dict[str, Any]:
        estimates, aim = self._estimates, self.cohorts.aim
        spells = self.cohorts.target.followed(self.cohorts.space)
        notes = filter(None, [estimates["note"], *doubt_notes(self._doubts)])
        # Scripts can read the same columns whichever method `select` saved.
        may_borrow = self._borrowing or (self.fit.extras.choice and sources_of(self.cohorts))
        return {
            **self._on_the_simulator(),
            **self._on_the_unseen(),
            "observed_reward": aim.shown(logged_mean(spells)),
            **({"lower_is_better": 1} if aim.lower_is_better else {}),
            **(self._judgement.columns() if self._judgement else {}),
            **transfer_columns(self._transfer),
            **(borrowing_columns(self._borrowing) if may_borrow else {}),
            **estimates,
            "note": "; ".join(notes),
        }

    def findings(self, in_full: bool) -> Findings | None:
        """None unless the policy was judged."""
        if (judgement := self._judgement) is None:
            return None
        shared = self._doubts, self._transfer, self._borrowing
        return findings(self.candidate, judgement, *shared, bool(self.fit.extras.choice), in_full)

    @cached_property
    def _judgement(self) -> Judgement | None:
        if self.fit.extras.choice:
            return self.fit.extras.choice.judgement
        return self.candidate.judgement() if self.evaluation.is_judged(self.task) else None

    @cached_property
    def _transfer(self) -> SourceEffect | None:
        is_wanted = self._judgement and not (self.task.unseen or self.keeps_practice)
        return source_effect(self.candidate) if is_wanted else None

    @cached_property
    def _borrowing(self) -> Borrowing | None:
        return borrowing(self.candidate, self._judgement) if self._judgement else None

    @cached_property
    def _doubts(self) -> dict[str, str]:
        """The paper's protocol is not judged, so its in-sample estimates stay as they are."""
        if self._judgement is None:
            return {}
        estimators = self.evaluation.estimators_for(self.task)
        return doubts(estimators, self._estimates, self.cohorts, self._judgement)

    @cached_property
    def _estimates(self) -> dict[str, Any]:
        """Those of a choice score the blocks that it was made on, which saves fitting again."""
        n_folds, estimators = (
            self.evaluation.folds_for(self.task),
            self.evaluation.estimators_for(self.task),
        )
        if self.keeps_practice:
            return dict.fromkeys((*estimators, "ess"), np.nan) | {"note": "", "folds": n_folds}
        scored, folds = self.cohorts, self.cohorts.derive(folds_of, n_folds)
        if (
            self.fit.extras.choice
            and not self.method.is_fixed
            and n_folds == len(self.candidate.judge.blocks) > 0
        ):
            scored, folds = self.cohorts.derive(blocks_as_folds)
        is_whole = scored is self.cohorts
        learner = self.candidate if is_whole else self.candidate.stand_in or self.candidate
        fits = [learner.fit_on(fold.training) for fold in folds]
        target, record = self.cohorts.target, self.cohorts.derive(target_record)
        steps = slice(None) if is_whole else self.candidate.in_blocks.covered[target.episode]
        observed = record.completed.observed[steps]
        if self._needs_states:
            scored = encoded_like(scored, encoded(self.cohorts).space)
            tabular = [fold._replace(scored=self._in_training_states(fold)) for fold in folds]
        else:
            chances = self.cohorts.derive(target_nuisances).propensity.of_taken[steps]
            scored, tabular = scored.with_target(replace(scored.target, propensity=chances)), folds
        rollouts = [
            self._held_out_counterfactuals(
                fit, fold, each.scored, observed[scored.target.steps_of(fold.episodes)]
            )
            for fit, fold, each in zip(fits, folds, tabular, strict=True)
            if "cfpe" in estimators
        ]
        policies = [fit.policy for fit in fits]
        estimates = estimate_value(scored, tabular, policies, rollouts, estimators, observed)
        return estimates | {"folds": n_folds}

    @property
    def _needs_states(self) -> bool:
        """A policy that reads raw readings, with no model of its own, takes the judge's chances."""
        is_raw = self.cohorts.space.readings and self.method.takes_readings
        return not is_raw or self.fit.extras.replayer is not None

    @staticmethod
    def _in_training_states(fold: Fold) -> Cohorts:
        training = encoded(fold.training)
        if fold.scored is fold.training:
            return training
        return (
            fold.scored if training is fold.training else encoded_like(fold.scored, training.space)
        )

    def _held_out_counterfactuals(
        self, fit: Fit, fold: Fold, tabular: Cohorts, observed: PerStep
    ) -> Episodes | None:
        if fold.scored is self.cohorts:
            return self.counterfactuals
        scored = fold.scored if self.method.takes_readings else tabular
        weights = None if self._loss_weights is None else observed
        return counterfactuals_of(fit, scored, self.evaluation.draws, weights, held_out=True)

    def _on_the_unseen(self) -> dict[str, float]:
        if (unseen := self.task.unseen) is None:
            return {}
        held_out = fixed([unseen.derive(target_nuisances)], self.candidate.policy_on(self.cohorts))
        # Also where practice is kept, or its zeros would crowd out the scores in a mean.
        if not held_out.basis:
            return dict.fromkeys(_UNSEEN, np.nan)
        if self.keeps_practice:
            return dict.fromkeys(_UNSEEN, 0.0)
        return dict(zip(_UNSEEN, held_out.gain(held_out.basis).interval(), strict=True))

    def _on_the_simulator(self) -> dict[str, Any]:
        truth, fit, evaluation = self.task.truth, self.fit, self.evaluation
        if truth is None:
            return {}
        hospital, seed, sees_groups = truth.target, self.task.cohorts.seed, self.method.sees_groups
        policy, practice = self.candidate.policy_on(self.cohorts), behavior_scores(hospital)
        scores = (
            {
                "true_reward": practice["behavior_reward"],
                "true_reward_se": practice.get("behavior_reward_se", 0.0),
            }
            if self.keeps_practice
            else true_scores(hospital, policy, stream(seed, "true reward"), sees_groups)
        )
        scores |= practice | normalised_scores(hospital, scores["true_reward"])
        if fit.extras.rivals:
            rivals = (
                true_scores(hospital, each, stream(seed, "true reward"))
                for each in fit.extras.rivals()
            )
            best = max(practice["behavior_reward"], *(rival["true_reward"] for rival in rivals))
            scores["regret"] = best - scores["true_reward"]
        if fit.extras.posteriors:
            scores["share_error"] = share_error(truth, fit.extras.posteriors)
        if evaluation.rollouts and not self.keeps_practice:
            sizes = evaluation.rollouts, evaluation.resamples
            scores |= rollout_scores(
                hospital, policy, stream(seed, "rollouts"), sees_groups, *sizes
            )
        return scores
