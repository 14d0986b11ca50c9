"""The view that `cfpt ui` opens on. MLflow keeps it in a tag of the experiment."""

import json
import re
from collections.abc import Collection, Mapping

VIEW = "cfpt"
TAG = f"mlflow.sharedViewState.{VIEW}"
_SCORES = (
    *("rank", "true_reward", "score", "value", "value_low", "value_high"),
    *("beats_practice", "checks_passed"),
    *("difference", "difference_low", "difference_high"),
    *("observed_reward", "wis", "ess"),
)
_NUMBER = re.compile(r"-?\d[\d.e+-]*")
_RANKINGS = ("true_reward", "value", "fqe", "wis", "observed_reward")


def axes_of(runs: list[dict[str, str]]) -> dict[str, str]:
    """Each swept key, and the param that stands for it in parallel coordinates.

    Those drop a run that lacks a key, or has text among numbers. Such a key gets a twin in text.
    """
    seen: dict[tuple[str, str], set[str]] = {}
    for params in runs:
        for key, value in params.items():
            # Two methods' settings differ by nature, and `baseline` says so already.
            scope = params["baseline"] if key.startswith("baseline.") else ""
            seen.setdefault((scope, key), set()).add(value)

    def axis(key: str) -> str:
        kinds = {bool(_NUMBER.fullmatch(each[key])) if key in each else None for each in runs}
        return key if len(kinds) == 1 else f"{key[:240]} if used"

    return {key: axis(key) for (_, key), values in seen.items() if len(values) > 1}


def with_axes(params: dict[str, str], axes: dict[str, str]) -> dict[str, str]:
    twins = ((key, axis) for key, axis in axes.items() if axis != key)
    return params | {
        axis: f"at {params[key][:99]}" if key in params else "unused" for key, axis in twins
    }


def view(
    metrics: Collection[str] = _SCORES,
    swept: Mapping[str, str] | None = None,
    command: str = "",
    rank_by: str | None = None,
) -> str:
    """Runs best first, with their scores and swept keys, and parallel coordinates over those."""
    # Sorted by a metric, points are listed rather than folded under their parents.
    score = rank_by or next((name for name in _RANKINGS if name in metrics), _RANKINGS[0])
    score = "score" if {"task", "score"} <= {*metrics} else score  # Tasks' rewards differ in scale.
    # Few columns fit on a screen, so the score and what was swept come first.
    shown = [("metrics", score), *[("tags", "verdict")] * ("verdict" in metrics)]
    shown += [("params", key) for key in swept or ()]
    shown += [("metrics", name) for name in _SCORES if name in metrics] + [("params", "baseline")]
    widths = {f"{kind}.`{name}`": max(7 * len(name) + 36, 64) for kind, name in shown}
    is_rising = "lower_is_better" in metrics
    state = {
        "selectedColumns": list(widths),
        "columnOrder": list(widths),
        "columnWidths": widths,
        "orderByKey": f"metrics.`{score}`",
        "orderByAsc": is_rising,
    }
    if swept:
        chart = {
            "uuid": "cfpt-parallel",
            "type": "PARALLEL",
            "metricSectionId": "cfpt-sweep",
            "selectedParams": list(swept.values()),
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
