"""The section on the project's own question: did the other hospital help?"""

import pandas as pd

from cfpt.clinic.findings.schema import Findings, SourceEffect
from cfpt.runs.pages.document import Document
from cfpt.runs.pages.figures import POLICY, PRACTICE, in_text

_TITLE = "Did the source help?"
_NAMES = {"target": "Target alone", "source": "Source alone", "both": "Transfer"}


def draw(report: Findings, page: Document) -> None:
    found = report.transfer
    if found and found.share:
        _comparison(found, page)
    elif found:
        page.note("Too few patients followed these policies to compare them.", _TITLE)
    elif report.design and report.design.has_source and not report.borrowing:
        why = "a check failed" if report.verdict == "cannot tell" else "nothing was learned from it"
        page.note(f"The log cannot say, since {why}.", _TITLE)
    if report.hospitals:
        title, table = (
            "How the hospitals differ: patients and practice",
            pd.DataFrame(report.hospitals),
        )
        page.table("hospitals", table, title, "The widest gaps.", in_terminal=False)
    if responses := report.responses:
        table = pd.DataFrame(
            {name.title(): cell if name == "action" else in_text(cell) for name, cell in row}
            for row in responses
        )
        differing = [r.action for r in responses if r.difference[1] * r.difference[2] > 0]
        caption = (
            "What giving an action once gains against the other actions, averaged over each "
            "hospital's own patients. The differences' intervals hold together. "
        ) + (
            f"The average response to {', '.join(differing)} differs. That may come from the mix "
            "of patients alone."
            if differing
            else "None is shown to differ."
        )
        if report.design and report.design.hidden_states:
            caption += " Hidden states are not adjusted for here, and may be what differs."
        page.table(
            "responses", table, "How the hospitals differ: response", caption, in_terminal=False
        )


def _comparison(found: SourceEffect, page: Document) -> None:
    _, low, high = lead = found.leads["target"]
    answer = "Yes" if low > 0 else "No, it did harm" if high < 0 else "No help is shown"
    text = f"{answer}: adding the source changes the gain by {in_text(lead)}."
    if low == high == 0:
        text = "No: with or without it, every held-out patient got the same advice."
    page.note(text, _TITLE)
    rows = [(_NAMES[name], gain, PRACTICE) for name, gain in found.gains.items()]
    rows += [(f"Transfer minus {name} alone", each, POLICY) for name, each in found.leads.items()]
    caption = (
        "Gains over practice and paired differences, with 95% intervals, on the same held-out "
        "patients. Each policy learned from part of the target, where a source helps or harms more "
        "than it would with all of it. So these are not the gains of the saved policy."
    )
    if found.method:
        caption += f" This method needs both logs, so {found.method} stand for each alone."
    if found.share and found.share < 1:
        caption += f" The advice is followed at {found.share:.0%} of decisions."
    caption += " These estimates rest on a model." * (found.basis == "model")
    page.forest("transfer", rows, "Gain", "", caption)
