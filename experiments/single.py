"""A run of one setting: its scores, what the method reports, and its counterfactuals."""

from cfpt.experiments import comparison, outcomes, patients
from cfpt.experiments.page import Page
from cfpt.runs.results import PartResults


def draw(part: PartResults, page: Page) -> None:
    comparison.draw(part, page)
    first = part.records()[0]
    if first["message"]:
        page.note(f"Seed {first['row']['seed']}: {first['message']}")
    if first["outcomes"]:
        outcomes.by_group(part, page)
        patients.draw(part, page)
