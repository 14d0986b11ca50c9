"""The scores of one fitted method: on the simulator, and by the estimators."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cfpt.data import Cohorts, Episodes
from cfpt.data.binning import encoded, encoded_like
from cfpt.data.episodes import PerStep
from cfpt.data.plain import logged_mean
from cfpt.data.sampling import stream
from cfpt.data.splits import Fold
from cfpt.envs.task import Task
from cfpt.evaluation.estimators import Estimator
from cfpt.evaluation.off_policy import counterfactuals_of, estimate_value
from cfpt.evaluation.options import Evaluation
from cfpt.evaluation.truth import (
    behavior_scores,
    normalised_scores,
    return_limits,
    rollout_scores,
    share_error,
    true_scores,
)
from cfpt.methods.base import Fit, Method
from cfpt.methods.fitting import MethodFits, as_seen
from cfpt.methods.losses import hides_transitions, loss_weights
from cfpt.names import find
from cfpt.policies.base import Policy
from cfpt.policies.practice import CurrentPractice
from cfpt.policies.restricted import restricted


@dataclass(frozen=True, eq=False)
class Scoring:
    task: Task
    learner: MethodFits
    fit: Fit  # On the whole target, as the user's method gave it.
    evaluation: Evaluation

    @property
    def cohorts(self) -> Cohorts:
        return self.learner.cohorts

    @property
    def method(self) -> Method:
        return self.learner.method

    @property
    def policy(self) -> Policy:
        return self.learner.policy_on(self.cohorts)

    @property
    def estimators(self) -> tuple[Estimator, ...]:
        return self.evaluation.estimators_for(self.task)

    @property
    def keeps_practice(self) -> bool:
        return isinstance(self.fit.policy, CurrentPractice)

    @cached_property
    def counterfactuals(self) -> Episodes | None:
        if self.keeps_practice:
            return None
        weights = self._loss_weights if self._hides_transitions else None
        seen = as_seen(self.method, self.cohorts)
        return counterfactuals_of(self.fit, seen, self.evaluation.draws, weights)

    def with_true_curve(self) -> Fit:
        """The fit, with the true reward of each round's policy if that was asked for."""
        fit, truth = self.fit, self.task.truth
        if not (self.evaluation.by_round and fit.extras.by_round and truth):
            return fit
        seen, rewards = as_seen(self.method, self.cohorts), []
        for own in fit.extras.by_round():
            policy = self.learner.on_the_logs(restricted(own, seen.space), self.cohorts)
            rng = stream(self.cohorts.seed, "true reward")
            scores = true_scores(truth.target, policy, rng, self.method.sees_groups)
            rewards.append(scores["true_reward"])
        return replace(fit, curves=fit.curves | {"true_reward": np.array(rewards)})

    @cached_property
    def _loss_weights(self) -> PerStep:
        return loss_weights(self.cohorts.space, self.cohorts.target, self.cohorts.seed)

    @cached_property
    def _hides_transitions(self) -> bool:
        return hides_transitions(self.cohorts.space, self.cohorts.target)

    @cached_property
    def known(self) -> dict[str, Any]:
        """What needs no estimate: a simulator's truth, and the log's own mean."""
        aim, spells = self.cohorts.aim, self.cohorts.target.followed(self.cohorts.space)
        return {
            **self._on_the_simulator(),
            "observed_reward": aim.shown(logged_mean(spells)),
            **({"lower_is_better": 1} if aim.lower_is_better else {}),
            **({"rank_by": self.evaluation.rank_by} if self.evaluation.rank_by else {}),
        }

    @cached_property
    def estimates(self) -> dict[str, Any]:
        n_folds, estimators = self.evaluation.folds_for(self.task), self.estimators
        if self.keeps_practice:
            return dict.fromkeys((*estimators, "ess"), np.nan) | {"note": "", "folds": n_folds}
        scored, folds, steps, learner = self.learner.split(n_folds)
        fits, observed = [learner.fit_on(f.training) for f in folds], self._loss_weights[steps]
        if self._needs_states:
            scored = encoded_like(scored, encoded(self.cohorts).space)
            tabular = [fold._replace(scored=self._in_training_states(fold)) for fold in folds]
        else:
            chances = find("chances_of_taken")(self.cohorts)[steps]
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
        return not is_raw or self.fit.extras.model is not None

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
        weights = observed if self._hides_transitions else None
        return counterfactuals_of(fit, scored, self.evaluation.draws, weights, held_out=True)

    def _on_the_simulator(self) -> dict[str, Any]:
        truth, fit, evaluation = self.task.truth, self.fit, self.evaluation
        if truth is None:
            return {}
        hospital, seed, sees_groups = truth.target, self.task.cohorts.seed, self.method.sees_groups
        policy, practice = self.policy, behavior_scores(hospital)
        scores = (
            {
                "true_reward": practice["behavior_reward"],
                "true_reward_se": practice.get("behavior_reward_se", 0.0),
            }
            if self.keeps_practice
            else true_scores(hospital, policy, stream(seed, "true reward"), sees_groups)
        )
        scores |= practice | normalised_scores(hospital, scores["true_reward"])
        scores |= return_limits(hospital)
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
