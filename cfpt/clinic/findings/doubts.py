"""Why an estimator cannot be believed on this log, if it cannot."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfpt.clinic.judge.verdict import Judgement
from cfpt.data import Cohorts

# These only word a note beside a side estimate. No figure or verdict depends on them.
_FEW_EPISODES = 50
_LEAST_MEAN_WEIGHT = 0.7  # Honest weights average 1.
_MUCH_UNSUPPORTED = 0.02
_WEIGHTED = ("wis", "pdwis")


def doubts(
    estimators: tuple[str, ...], scores: Mapping[str, Any], cohorts: Cohorts, judgement: Judgement
) -> dict[str, str]:
    """The first reason that applies to each estimator."""
    target, value = cohorts.target, judgement.shown_value
    failed = [check.name for check in judgement.failed if check.name not in ("overlap", "size")]

    def reason(name: str) -> str | None:
        is_weighted = name in _WEIGHTED
        if failed:
            return f"the check of {' and '.join(failed)} failed"
        if name == "posterior":
            return "it charges for uncertainty, so it ranks policies but is not their value"
        if not scores["folds"]:
            return "it scores the episodes that the policy was fitted on"
        if judgement.has_hidden_states and not (is_weighted and target.propensity is not None):
            return (
                "it takes the logged state for the whole patient, and the logs show hidden states"
            )
        if is_weighted and (found := _of_weights(scores)):
            return found
        if not is_weighted and scores.get("cfpe_unsupported", 0) > _MUCH_UNSUPPORTED:
            return "it counts actions with no data as the worst outcome, and the policy takes many"
        if judgement.failed:
            return "too few patients followed the policy for any estimate"
        if not value.low <= scores[name] <= value.high:
            return "it scores policies fitted on part of the log, and disagrees with value"
        return None

    present = (name for name in estimators if not np.isnan(scores.get(name, np.nan)))
    return {name: text for name in present if (text := reason(name))}


def _of_weights(scores: Mapping[str, Any]) -> str | None:
    if scores["ess"] < _FEW_EPISODES:
        return "it rests on a handful of episodes"
    if not _LEAST_MEAN_WEIGHT < scores["mean_weight"] < 1 / _LEAST_MEAN_WEIGHT:
        return (
            "its weights average far from 1, so the episodes that match the policy are not typical"
        )
    return None


def doubt_notes(found: Mapping[str, str]) -> list[str]:
    """For the `note` column: each reason once, with the estimators that it applies to."""
    return [
        f"do not rely on {', '.join(name for name in found if found[name] == reason)}: {reason}"
        for reason in dict.fromkeys(found.values())
    ]
