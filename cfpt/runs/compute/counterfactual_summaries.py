"""Summaries of a result's counterfactuals, saved so that figures can be drawn without computing."""

from typing import Any

import numpy as np

from cfpt.data import Episodes
from cfpt.data.sampling import stream
from cfpt.data.trajectories import NEITHER, NO_DATA, Trajectories, outcomes
from cfpt.evaluation.counterfactuals import replay_episodes
from cfpt.methods.base import Method
from cfpt.pipeline import Result
from cfpt.policies.tabular import TabularPolicy


def trajectories_of(result: Result) -> Trajectories | None:
    if result.counterfactuals is None:
        return None
    task, space, target = result.task, result.cohorts.space, result.cohorts.target
    groups, names = np.zeros(len(target), int), ("all",)
    return Trajectories(
        space,
        target,
        result.counterfactuals,
        task.good_end_in(space),
        task.truth.target_groups if task.truth else groups,
        task.truth.target.group_names if task.truth else names,
        task.outcome_names,
    )


def outcome_counts(paths: Trajectories) -> dict[str, Any]:
    """Counterfactuals counted by group, observed outcome and counterfactual outcome."""
    observed = outcomes(paths.observed, paths.space, paths.good_end, unknown=NEITHER)
    replayed = outcomes(paths.counterfactual, paths.space, paths.good_end, unknown=NO_DATA)
    counts = np.zeros((len(paths.group_names), 3, 4), int)
    np.add.at(counts, (paths.groups.repeat(paths.draws), observed.repeat(paths.draws), replayed), 1)
    return {"groups": paths.group_names, "names": paths.outcome_names, "counts": counts.tolist()}


def feature_shares(method: Method, result: Result) -> dict[str, Any]:
    """Each feature's distribution over logged steps, and over counterfactual steps sampled as
    CFPT samples them: under the learned policy, with the source prior at weight w."""
    cohorts, policy = result.cohorts, result.fit.policy
    features = cohorts.space.features
    if features is None or not isinstance(policy, TabularPolicy):
        return {}
    w = result.weights.w if "w" in method.weights_used else 1
    everyone, rng = np.arange(len(cohorts.target)), stream(cohorts.seed, "features")
    sampled = replay_episodes(cohorts, everyone, policy, rng, w, getattr(method, "sampling", None))

    def shares(episodes: Episodes, index: int) -> list[float]:
        values = features.values[episodes.state, index]
        return (np.bincount(values, minlength=len(features.levels[index])) / len(values)).tolist()

    return {
        name: {
            "levels": features.levels[index],
            "observed": shares(cohorts.target, index),
            "counterfactual": shares(sampled, index),
        }
        for index, name in enumerate(features.names)
    }
