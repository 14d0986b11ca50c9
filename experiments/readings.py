"""Under each reading of the paper: what counterfactual sampling and the source prior add."""

import pandas as pd

from cfpt.data.claims import Interval
from cfpt.evaluation import published
from cfpt.evaluation.ranking import across_seeds
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True
_CONTRASTS = (("cfpt", "regpi"), ("red_cfpt", "regpi"), ("cfpt", "red_cfpt"))


def draw(part: PartResults, page: Page) -> None:
    if not {"regpi", "red_cfpt", "cfpt"} <= set(part.rows["baseline"]):
        page.note("The readings compare RegPI, Red-CFPT and CFPT: leave baseline unset.")
        return
    readings = {
        name: rows.pivot_table("true_reward", "seed", "baseline")
        for name, rows in part.rows.groupby("variant", sort=False)
    }
    table = pd.DataFrame({"Reading": list(readings)})
    for method in ("regpi", "cfpt"):
        table[style.label(method)] = [style.mean_text(r[method]) for r in readings.values()]
    figure, (panels,) = style.panels(1, 3, 9, 1.2 + 0.25 * len(readings), sharex=True, sharey=True)
    paper = {method: reward for method, (reward, _) in published.TABLE_1.items()}
    gains = [
        (name, more, less, *across_seeds(rewards[more] - rewards[less]), paper[more] - paper[less])
        for more, less in _CONTRASTS
        for name, rewards in readings.items()
    ]
    numbers = pd.DataFrame(
        gains, columns=["reading", "baseline", "minus", *Interval._fields, "paper"]
    )
    contrasts = numbers.groupby(["baseline", "minus"], sort=False)
    for axes, ((more, less), own) in zip(panels, contrasts, strict=True):
        title = f"{style.label(more)} minus {style.label(less)}"
        table[title] = [style.mean_text(r[more] - r[less]) for r in readings.values()]
        style.dots(axes, own, own["reading"])
        axes.axvline(0, color="black", linewidth=0.8)
        axes.axvline(
            own["paper"].iloc[0], color="black", linestyle="--", linewidth=1, label="Paper"
        )
        axes.set_xlabel(title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right")
    title = "Readings of the paper"
    caption = f"Differences in true reward are paired by seed. {style.seeds_note(part.rows)}"
    page.table(f"{part.name}_table", table, title, caption)
    page.figure(part.name, figure, title, caption, numbers)
