"""The paper's Table 1 and its ablation figure."""

from cfpt.runs.experiments import comparison
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults


def draw(part: PartResults, page: Page) -> None:
    comparison.draw(part, page, ("True reward and WIS", "Baselines and ablations"))
