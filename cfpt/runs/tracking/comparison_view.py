"""The view that `cfpt ui` opens on. MLflow keeps it in a tag of the experiment."""

import json
from collections.abc import Collection, Sequence

VIEW = "cfpt"
TAG = f"mlflow.sharedViewState.{VIEW}"
_SCORES = (
    *(
        "true_reward",
        "score",
        "value",
        "value_low",
        "value_high",
        "beats_practice",
        "checks_passed",
    ),
    *("difference", "difference_low", "difference_high"),
    *("observed_reward", "wis", "ess"),
)
_RANKINGS = ("true_reward", "value", "fqe", "wis", "observed_reward")


def view(
    metrics: Collection[str] = _SCORES,
    swept: Sequence[str] = (),
    command: str = "",
    rank_by: str | None = None,
) -> str:
    """Runs best first, with their scores and swept keys, and parallel coordinates over those."""
    # Sorted by a metric, points are listed rather than folded under their parents.
    score = rank_by or next((name for name in _RANKINGS if name in metrics), _RANKINGS[0])
    score = "score" if {"task", "score"} <= {*metrics} else score  # Tasks' rewards differ in scale.
    scores = dict.fromkeys(name for name in (score, *_SCORES) if name in metrics)
    columns = [f"metrics.`{name}`" for name in scores]
    columns += [f"params.`{key}`" for key in dict.fromkeys(["baseline", *swept])]
    columns += ["tags.`verdict`"] * ("verdict" in metrics)
    is_rising = "lower_is_better" in metrics
    state = {
        "selectedColumns": columns,
        "orderByKey": f"metrics.`{score}`",
        "orderByAsc": is_rising,
    }
    if swept:
        chart = {
            "uuid": "cfpt-parallel",
            "type": "PARALLEL",
            "metricSectionId": "cfpt-sweep",
            "selectedParams": list(swept),
            "selectedMetrics": [score],
            "showAllRuns": True,
            "deleted": False,
            "isGenerated": False,
        }
        section = {"uuid": "cfpt-sweep", "name": "Sweep", "display": True, "isReordered": False}
        section |= {"columns": 1, "cardHeight": 450}
        state["isAccordionReordered"] = True  # Or the sections would be sorted by name.
        state |= {"compareRunCharts": [chart], "compareRunSections": [section]}
    return narrowed(json.dumps(state), command)


def narrowed(view: str, command: str) -> str:
    """The view of one command's runs, or with no command of all runs."""
    return json.dumps(json.loads(view) | {"searchFilter": command and runs_of(command)})


def runs_of(command: str) -> str:
    return f"tags.`cfpt.command` = '{command}'"
