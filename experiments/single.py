"""A run of one setting: its scores, what the method reports, and its counterfactuals."""

import pandas as pd

from cfpt.names import find
from cfpt.runs.experiments import comparison, outcomes, patients
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_MOST_STATES = 12


def draw(part: PartResults, page: Page) -> None:
    first = part.records()[0]
    if first.get("report") and comparison.is_one_data_set(part.rows):
        find("draw_verdict")(part, page)
        return
    comparison.draw(part, page)
    if first["message"]:
        page.note(f"Seed {first['row']['seed']}: {first['message']}")
    counterfactuals(part, page)


def counterfactuals(part: PartResults, page: Page) -> None:
    first = part.records()[0]
    if file := first["files"].get("hidden_states"):
        table = pd.read_csv(part.results.directory / file, dtype=str)
        shown = table.head(_MOST_STATES)
        caption = (
            f"The commonest {len(shown)} of {len(table)}, which hold "
            f"{shown['target share'].astype(float).sum():.0%} of the target's steps; {file} has "
            "all. Outcomes are under the clinicians' care. Readings are medians, with the 10th to "
            "90th percentile."
        )
        page.table("hidden_states", shown, "Hidden states", caption, in_terminal=False)
    if first["outcomes"]:
        outcomes.by_group(part, page)
        patients.draw(part, page)
