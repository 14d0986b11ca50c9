"""The report on one judged policy: the verdict first, then what it rests on."""

from typing import Any

import numpy as np
import pandas as pd

from cfpt.evaluation.intervals import Interval
from cfpt.experiments import comparison, style
from cfpt.experiments.page import Page
from cfpt.runs.results import PartResults

_TONES = {"gain": "good", "no gain shown": "plain", "cannot tell": "wary"}
_MOST_ACTIONS = 25
_BAR = 0.4
_IN_THE_TABLE = ("do not rely on", "importance sampling rests", "many rollouts")


def draw(part: PartResults, page: Page) -> None:
    """Of the first seed, since on logs a seed changes only the folds and the noise."""
    record = part.records()[0]
    report, row = record["report"], record["row"]
    remarks = record["message"].splitlines()
    choice = [remarks.pop(0)] if "selected" in row or row["baseline"] == "saved" else []
    page.verdict(
        _TONES[report["verdict"]],
        report["headline"],
        [*choice, *report["explanation"], *_other_seeds(part.rows)],
    )
    setup = part.results.points[part.rows["point"].iloc[0]]["setup"]
    if description := part.results.manifest.get("descriptions", {}).get(setup):
        page.listing("What was read", description)
    _hospitals(report, page)
    _departures(report["departures"], row.get("selected", row["baseline"]).split()[0], page)
    _checks(report, page)
    if "selection" in record["files"]:
        _candidates(pd.read_csv(part.results.directory / record["files"]["selection"]), row, page)
    _estimates(part, report, page)
    if remarks:
        page.listing("What the method found", "\n".join(remarks), in_terminal=True)


def _other_seeds(rows: pd.DataFrame) -> list[str]:
    if len(rows) == 1:
        return []
    counts = ", ".join(f"{name} {n}" for name, n in rows["verdict"].value_counts().items())
    return [
        f"This is seed {rows['seed'].iloc[0]}. The verdicts of all {len(rows)} seeds: {counts}."
    ]


def _hospitals(report: dict[str, Any], page: Page) -> None:
    if not report["hospitals"]:
        return
    caption = (
        f"The estimate counts a source step as {report['borrowed']:.0%} of a target step: less "
        "where the same care ends differently in the two, or the target is too small to tell."
    )
    table = pd.DataFrame(report["hospitals"])
    page.table("hospitals", table, "How the hospitals differ", caption, in_terminal=False)


def _departures(found: dict[str, Any], method: str, page: Page) -> None:
    title = "Where the policy departs from the clinicians"
    shown = np.sort(np.argsort(-np.add(found["clinicians"], found["policy"]))[:_MOST_ACTIONS])
    figure, ((axes,),) = style.panels(1, 1, 5.5, 1.0 + 0.26 * len(shown))
    places = np.arange(len(shown))
    for offset, side, color in ((-1, "clinicians", "#999999"), (1, "policy", style.color(method))):
        shares = 100 * np.array(found[side])[shown]
        axes.barh(places + offset * _BAR / 2, shares, _BAR, color=color, label=side.title())
    axes.set_yticks(places, [found["actions"][action][:40] for action in shown])
    axes.invert_yaxis()
    axes.set(xlabel="Share of the target's logged steps (%)", ylabel="Action")
    figure.legend(loc="outside upper right", ncols=2)
    caption = "It keeps to the clinicians' usual action in every state."
    if found["states"]:
        caption = (
            f"It moves {found['share']:.0%} of logged steps to an action that is not the "
            f"clinicians' usual one. Of those, {found['thin_share']:.0%} rest on fewer than "
            f"{found['thin']} logged steps of that action in that state."
        )
    page.figure("actions", figure, title, caption)
    if found["states"]:
        caption = (
            "Those that touch most steps. Percentages are of the state's steps. The policy's table "
            "in policies/ has every state."
        )
        table = pd.DataFrame(found["states"])
        page.table("departures", table, "The largest departures", caption, in_terminal=False)


def _checks(report: dict[str, Any], page: Page) -> None:
    table = pd.DataFrame(
        {
            "Check": check["name"],
            "Result": "passed" if check["passed"] else "FAILED",
            "Finding": f"{check['finding']} {check['advice']}".strip(),
        }
        for check in report["checks"]
    )
    caption = (
        "A hidden factor that is drawn afresh at each step leaves no trace, and passes them all."
    )
    page.table("checks", table, "Checks", caption, in_terminal=False)
    passed = [check["name"] for check in report["checks"] if check["passed"]]
    page.text.append(f"Checks passed: {', '.join(passed) or 'none'}.")


def _candidates(table: pd.DataFrame, row: dict[str, Any], page: Page) -> None:
    margins = 1.96 * table["standard_error"]
    entries = [
        (name + " (saved)" * (name == row["selected"]), name.split()[0], Interval(g, g - m, g + m))
        for name, g, m in zip(table["candidate"], table["gain"], margins, strict=True)
    ]
    figure, ((axes,),) = style.panels(1, 1, 6.5, 1.0 + 0.26 * len(entries))
    style.dots(axes, entries)
    axes.axvline(0, **style.BEHAVIOR_LINE | {"label": "Current practice"})
    axes.set_xlabel("Estimated gain over current practice")
    caption = (
        "Each was fitted on half of the logs and judged on the other half, with 95% intervals."
    )
    if row["checks_passed"]:
        bounds = table["bound"], range(len(table))
        axes.plot(*bounds, "k|", label="Cautious lower bound")
        caption += (
            " The cautious bound allows for picking the best of many, and for the steps that "
            "half has no data on."
        )
    else:
        axes.set_title("Not to be believed, since a check failed", color="#B00020")
        caption += (
            " Where clinicians knew more than the log holds, harmful policies look good here."
        )
    figure.legend(loc="outside upper right", ncols=2)
    page.figure("candidates", figure, "Candidates", caption)


def _estimates(part: PartResults, report: dict[str, Any], page: Page) -> None:
    rows = part.rows.iloc[:1]
    first = rows.iloc[0]
    remarks = {name: f"Do not rely on it: {reason}." for name, reason in report["doubts"].items()}
    remarks["value"] = (
        "The headline." if first["checks_passed"] else "Do not rely on it: a check failed."
    )
    remarks["true_reward"] = "An oracle's: only a simulator has it."
    lines = [
        {
            "Estimate": name + f" (ESS {first['ess']:.0f})" * (score == "wis"),
            "Return": style.interval_text(comparison.score_interval(rows, score)) or "n/a",
            "Remark": remarks.get(score, ""),
        }
        for score, name in style.SCORE_NAMES.items()
        if score in rows and (score == "wis" or pd.notna(first[score]))
    ]
    practice = f"The log's mean return is {first['observed_reward']:+.3f}."
    lines.append(
        {
            "Estimate": "Current practice",
            "Return": f"{first['practice_value']:+.3f}",
            "Remark": practice,
        }
    )
    page.table(f"{part.name}_table", pd.DataFrame(lines), "Estimates", comparison.caption(rows))
    for remark in comparison.remarks_of(rows).index:
        if not remark.startswith(_IN_THE_TABLE):
            page.note(f"Warning: {remark}.")
