"""The report's sections, in the order that a reviewer reads them.

Each leaves itself out if it has nothing to say.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context

from cfpt.clinic.findings.schema import Findings
from cfpt.clinic.report import expected_gain, protocol, source_effect
from cfpt.evaluation.estimators import BUILT_IN
from cfpt.runs.pages.document import Document
from cfpt.runs.pages.figures import (
    MARKED,
    POLICY,
    PRACTICE,
    RC,
    in_text,
    panels,
    shortened,
)

_TONES = {"gain": "good", "no gain shown": "plain", "cannot tell": "wary"}
_MOST_ACTIONS, _MOST_ROWS, _MOST_COLUMNS = 25, 40, 8
_BAR = 0.4


def draw(report: Findings, page: Document, remarks: Sequence[str] = ()) -> None:
    question = report.question
    paragraphs = [each for each in (*remarks, *report.explanation) if each != question]
    if not (report.is_advised or report.advice):
        paragraphs.append("Where this report speaks of a policy, it is one that was not saved.")
    page.verdict(_TONES[report.verdict], question, report.headline, paragraphs)
    for section in (
        expected_gain.draw_claim,
        _advice,
        expected_gain.draw_sites,
        _survival,
        _arms,
        _subgroups,
        _adoption,
        source_effect.draw,
        _more_patients,
    ):
        section(report, page)
    _overlap(report, page)
    _checks(report, page)
    if report.design:
        protocol.draw(report.design, report, page)


def _advice(report: Findings, page: Document) -> None:
    if not (advice := report.advice):
        return
    rows = advice.rows
    total, lines = sum(row.steps for row in rows) or 1, []
    unit = "Patients" if report.design and report.design.longest == 1 else "Decisions"
    for place, row in enumerate(rows[:_MOST_ROWS]):
        opening = f"{'Otherwise, if' if place else 'If'} {row.condition}"
        lines.append(
            {
                "Who": opening if row.condition else "Otherwise" if place else "Everyone",
                "Give": row.then,
                unit: f"{row.steps:,} ({row.steps / total:.0%})",
                "Given that now": "" if row.as_advised is None else f"{row.as_advised:.0%}",
            }
        )
    title = "The advice" if report.is_advised else "The policy, which is not advised"
    caption = "The first row that fits decides." * (len(rows) > 1)
    if advice.agreement is not None:
        title += ", as the nearest short rule"
        cost = advice.gives_up
        caption = (
            f"The saved policy is more complex. This rule agrees with it at "
            f"{np.floor(100 * advice.agreement):.0f}% of logged decisions. "
            + (
                f"On held-out patients, such a rule gives up {in_text(cost)}."
                if cost
                else "The log cannot say what the rule gives up."
            )
        )
    if len(rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(rows):,} rows."
    if report.verdict != "gain":
        caption += " It is not shown to beat current practice."
    caption = " ".join([caption, *advice.bans]).strip()
    page.table("advice", pd.DataFrame(lines), title, caption, in_terminal=False)
    sentences = (f"  {line['Who']}: {line['Give']}" for line in lines)
    page.say("\n".join([f"\n{title}", *sentences, caption]))


def _survival(report: Findings, page: Document) -> None:
    if not (curves := report.survival):
        return
    is_wanted = curves.is_wanted
    figure, ((axes,),) = panels(1, 1, 5.5, 3.2)
    numbers = pd.DataFrame({"time": curves.times})
    for free, label, color in (
        (curves.practice, "Current practice", PRACTICE),
        (curves.policy, "Policy", POLICY),
    ):
        if free is not None:
            numbers[label] = 1 - free if is_wanted else free
            axes.step(numbers["time"], numbers[label], where="post", color=color, label=label)
    axes.set(
        xlabel="Time since the first decision",
        ylabel=f"Share {'with' if is_wanted else 'free of'} the event",
    )
    axes.legend()
    caption = "Weighted for censoring" + (
        ". Too few patients followed the policy to draw its curve."
        if curves.policy is None
        else ", and for the policy by treatment too. The verdict's estimate adds an outcome model "
        "and allows for having chosen, so it can differ a little from the curve's end."
    )
    page.figure("survival", figure, "Survival", caption, numbers)


def _arms(report: Findings, page: Document) -> None:
    arms = report.arms[:_MOST_ACTIONS]
    if arms:
        rows = [(f"{arm.action} (n = {arm.followed:,})", arm.gain, POLICY) for arm in arms]
        caption = (
            "Each action given at every decision to all who may have it; n patients were treated "
            "so and not lost. The intervals hold together 95% of the time."
        )
        page.forest("arms", rows, "Gain over current practice", "Gain by action", caption)


def _subgroups(report: Findings, page: Document) -> None:
    found = report.subgroups
    if not found or not (groups := found.groups):
        return
    by_z = sorted(groups, key=lambda group: -abs(group.z))
    columns = list(dict.fromkeys(group.column for group in by_z))
    rows = [("Everyone", found.all, "black")] + [
        (f"{g.group} (n = {g.patients:,})", g.gain, MARKED if g.differs else POLICY)
        for g in groups
        if g.column in columns[:_MOST_COLUMNS]
    ]
    differing = "; ".join(group.group for group in by_z if group.differs)
    caption = (
        f"The gain differs from the other patients' where: {differing}."
        if differing
        else "No subgroup's gain is shown to differ from the other patients'."
    ) + f" Intervals and claims allow for all {len(groups)} subgroups tried."
    if len(columns) > _MOST_COLUMNS:
        caption += f" The {_MOST_COLUMNS} columns of {len(columns)} that differ most are drawn."
    if found.share < 1:
        caption += f" The advice is followed at {found.share:.0%} of decisions."
    label = "The policy's gain over current practice"
    page.forest("subgroups", rows, label, "Gain by subgroup", caption)


def _adoption(report: Findings, page: Document) -> None:
    points = report.adoption
    if not any(point.share < 1 for point in points):
        return
    figure, ((axes,),) = panels(1, 1, 5.5, 2.8)
    lines = [(point.basis, 100 * point.share, *point.gain) for point in points]
    numbers = pd.DataFrame(lines, columns=["basis", "percent", "gain", "low", "high"])
    for basis, label, color in (("weights", "Measured", POLICY), ("model", "By a model", MARKED)):
        if len(own := numbers[numbers["basis"] == basis]):
            errors = [own["gain"] - own["low"], own["high"] - own["gain"]]
            axes.errorbar(own["percent"], own["gain"], errors, fmt="o", color=color, label=label)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="Decisions at which the advice is followed (%)", xlim=(0, 104), ylabel="Gain")
    figure.legend(loc="outside upper left", ncols=2)
    caption = (
        "Each point has its own 95% interval. A share is left out if too few patients were treated "
        "that way. A gain at one share does not imply a gain at a larger one."
    )
    page.figure("adoption", figure, "Gain against the share of advice followed", caption, numbers)


def _more_patients(report: Findings, page: Document) -> None:
    if not (found := report.more_patients) or not report.design:
        return
    text = "The estimated gain is not above 0, so no number of patients is expected to show one."
    if found.patients:
        size, have = float(f"{found.patients:.2g}"), report.design.episodes
        text = (
            f"If the true gain is the estimated {found.gain:+.3g}, a log of about {size:,.0f} "
            f"patients, {max(size - have, 0):,.0f} more than now, would show it "
            f"{found.power:.0%} of the time, provided that it passes the checks. The estimated "
            f"gain is itself uncertain. Allowing for this, the chance is about {found.chance:.0%}, "
            "and less if most such advice gains nothing."
        )
    page.note(text, "How many more patients")


def _overlap(report: Findings, page: Document) -> None:
    found = report.overlap
    shown = np.sort(np.argsort(-np.add(found.clinicians, found.policy))[:_MOST_ACTIONS])
    has_chances = found.chances is not None
    figure, (row,) = panels(1, 1 + has_chances, 4 + 3.5 * has_chances, 1.7 + 0.22 * len(shown))
    places, numbers = (
        np.arange(len(shown)),
        pd.DataFrame({"action": np.array(found.actions)[shown]}),
    )
    for offset, side, color in ((-1, "clinicians", PRACTICE), (1, "policy", POLICY)):
        numbers[side] = 100 * getattr(found, side)[shown]
        row[0].barh(
            places + offset * _BAR / 2, numbers[side], _BAR, color=color, label=side.title()
        )
    row[0].set_yticks(places, list(map(shortened, numbers["action"])))
    row[0].invert_yaxis()
    row[0].set(xlabel="Share of logged decisions (%)", ylabel="Action")
    figure.legend(loc="outside upper left", ncols=2)
    if found.chances is not None:
        edges = np.linspace(0, 1, len(found.chances) + 1).round(6)
        bins = {"chance_from": edges[:-1], "chance_to": edges[1:], "decisions": 100 * found.chances}
        numbers = pd.concat([numbers, pd.DataFrame(bins)])
        row[1].stairs(bins["decisions"], edges, fill=True, color=POLICY)
        row[1].set(xlabel="Clinicians' chance\nof the advised action", ylabel="Decisions (%)")
    caption = " ".join(each.finding for each in report.checks if each.name == "overlap")
    page.figure("actions", figure, "Overlap", caption, numbers)


def _checks(report: Findings, page: Document) -> None:
    table = pd.DataFrame(
        {
            "Check": check.name,
            "Result": "passed" if check.passed else "FAILED",
            "Finding": f"{check.finding} {check.advice}".strip(),
        }
        for check in report.checks
    )
    is_trial = report.design and report.design.randomised
    caption = "A hidden factor that is drawn afresh at each step leaves no trace, and passes them."
    page.table("checks", table, "Checks", "" if is_trial else caption, in_terminal=False)


def notebook_page(report: dict[str, Any], scores: dict[str, Any]) -> str:
    page, found = Document(), Findings.model_validate(report)
    with rc_context(RC):
        draw(found, page)
    with page.folded("Side estimates"):
        names = [name for name in BUILT_IN if name in scores]
        table = {
            "Estimate": names,
            "Return": [f"{scores[name]:+.3f}" for name in names],
            "Doubt": [found.doubts.get(name, "") for name in names],
        }
        page.table("estimates", pd.DataFrame(table), "", "")
    return page.html("cfpt")
