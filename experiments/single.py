"""A run of one setting: its scores, what the method reports, and its counterfactuals."""

import pandas as pd

from cfpt.experiments import comparison, outcomes, patients, verdict
from cfpt.experiments.page import Page
from cfpt.runs.results import PartResults


def draw(part: PartResults, page: Page) -> None:
    first = part.records()[0]
    if first.get("report") and comparison.is_one_data_set(part.rows):
        verdict.draw(part, page)
    else:
        comparison.draw(part, page)
        if first["message"]:
            page.note(f"Seed {first['row']['seed']}: {first['message']}")
    if file := first["files"].get("hidden_states"):
        table = pd.read_csv(part.results.directory / file, dtype=str)
        caption = "The model's hidden states, with their typical readings, outcomes and advice."
        page.table("hidden_states", table, "Hidden states", caption, in_terminal=False)
    if first["outcomes"]:
        outcomes.by_group(part, page)
        patients.draw(part, page)
