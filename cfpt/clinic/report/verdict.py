"""The report on one judged policy: the verdict first, then what it rests on."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from cfpt.clinic.findings.schema import Findings
from cfpt.clinic.report import sections
from cfpt.runs.experiments import comparison, single
from cfpt.runs.experiments.settings import rankable, sign_of
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_IN_THE_TABLE = ("do not rely on", "importance sampling rests", "many rollouts")


def draw_verdict(part: PartResults, page: Page) -> None:
    """Of the first seed, since on logs a seed changes only the folds and the noise."""
    record = part.records()[0]
    report, row = Findings.model_validate(record["report"]), record["row"]
    remarks = record["message"].splitlines()
    choice = [remarks.pop(0)] if "selected" in row or row["baseline"] == "saved" else []
    sections.draw(report, page, [*choice, *_other_seeds(part.rows)])
    passed = [check.name for check in report.checks if check.passed]
    page.say(f"\nChecks passed: {', '.join(passed) or 'none'}.")
    setup = part.results.points[part.rows["point"].iloc[0]]["setup"]
    with page.folded("What was read"):
        if description := part.results.manifest.get("descriptions", {}).get(setup):
            page.listing("", description)
    with page.folded("How the policy was chosen"):
        if file := record["files"].get("selection"):
            _candidates(pd.read_csv(part.results.directory / file), row, page)
        if remarks:
            page.listing("What the method found", "\n".join(remarks), in_terminal=True)
    with page.folded("Side estimates"):
        _estimates(part, report, page)
    is_asked_for = part.option("patients")
    if is_asked_for or not (report.design and report.design.longest == 1):
        with nullcontext() if is_asked_for else page.folded("Counterfactuals"):
            single.counterfactuals(part, page)


def _other_seeds(rows: pd.DataFrame) -> list[str]:
    if len(rows) == 1:
        return []
    counts = ", ".join(f"{name} {n}" for name, n in rows["verdict"].value_counts().items())
    return [
        f"This is seed {rows['seed'].iloc[0]}. The verdicts of all {len(rows)} seeds: {counts}."
    ]


def _candidates(table: pd.DataFrame, row: dict[str, Any], page: Page) -> None:
    table = table[table["bound"].notna()]
    if len(table) < 2:
        return
    margins = 1.96 * table["standard_error"]
    entries = [
        (
            name + " (saved)" * (name == row["selected"]),
            (g, g - m, g + m),
            style.color(name.split()[0]),
        )
        for name, g, m in zip(table["candidate"], table["gain"], margins, strict=True)
    ]
    caption = (
        "Those that the log can judge, on held-out patients. These 95% intervals do not allow for "
        "the choice among them, as the verdict does."
    )
    page.forest("candidates", entries, "Gain over current practice", "Candidates", caption)


def _estimates(part: PartResults, report: Findings, page: Page) -> None:
    rows = part.rows.iloc[:1]
    first = rows.iloc[0]
    remarks = {name: f"Do not rely on it: {reason}." for name, reason in report.doubts.items()}
    remarks["value"] = (
        "The headline." if first["checks_passed"] else "Do not rely on it: a check failed."
    )
    remarks["true_reward"] = "An oracle's: only a simulator has it."
    lines = [
        {
            "Estimate": name
            + f" (ESS {first['ess']:.0f})" * (score == "wis" and pd.notna(first["ess"])),
            "Return": style.interval_text(comparison.score_interval(rows, score)) or "n/a",
            "Remark": remarks.get(score, ""),
        }
        for score, name in style.SCORE_NAMES.items()
        if score in rows and (score == "wis" or pd.notna(first[score]))
    ]
    practice = f"With no model of who was lost, it is {first['observed_reward']:+.3f}."
    lines.append(
        {
            "Estimate": "Current practice",
            "Return": f"{first['practice_value']:+.3f}",
            "Remark": practice,
        }
    )
    table, caption = pd.DataFrame(lines), comparison.caption(rows)
    page.table(f"{part.name}_table", table, "Estimates", caption, in_terminal=False)
    for _, remark in comparison.remarks_of(rows.assign(setting="")):
        if not remark.startswith(_IN_THE_TABLE):
            page.note(f"Warning: {remark}.", in_terminal=False)


def draw_verdicts(part: PartResults, page: Page) -> None:
    """Several judged settings on one data set."""
    lines, failures = [], dict[str, str]()
    judged = [entry for entry in comparison.settings(part) if entry[2]["value"].notna().all()]
    known = [entry for entry in judged if len(rankable(entry[2]))]
    known.sort(key=lambda entry: -sign_of(part.rows) * entry[2]["value"].mean())
    for name, _, rows in [*known, *(entry for entry in judged if rankable(entry[2]).empty)]:
        gamma = rows["gamma"].astype(float).min()
        lines.append(
            {
                "Method": name,
                "Value": style.interval_text(comparison.score_interval(rows, "value"))
                if len(rankable(rows))
                else "",
                "Verdict": " / ".join(rows["verdict"].unique()),
                "Gamma": "" if np.isnan(gamma) else f"{gamma:.2f}",
            }
        )
        for check in Findings.model_validate(part.records(rows)[0]["report"]).checks:
            if not check.passed:
                failures.setdefault(check.name, f"{name}: {check.finding} {check.advice}")
    practice = part.rows["practice_value"]
    if practice.nunique() <= part.rows["seed"].nunique():
        lines.append({"Method": "Current practice", "Value": f"{practice.mean():+.3f}"})
    text = (
        "A gain holds only if the record holds what drove treatment: an unrecorded factor that "
        "shifts its odds by gamma could erase it. The best of many rows is partly luck, which "
        "experiment=select allows for."
    )
    page.table(f"{part.name}_verdicts", pd.DataFrame(lines), "Verdicts, best value first", text)
    for name, finding in failures.items():
        page.note(f"Failed check, {name}, first for {finding}")
