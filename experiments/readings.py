"""Under each reading of the paper: what counterfactual sampling and the source prior add."""

import pandas as pd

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
    for axes, (more, less) in zip(panels, _CONTRASTS, strict=True):
        title = f"{style.label(more)} minus {style.label(less)}"
        gains = [(name, more, across_seeds(r[more] - r[less])) for name, r in readings.items()]
        table[title] = [style.interval_text(gain) for _, _, gain in gains]
        style.dots(axes, gains)
        axes.axvline(0, color="black", linewidth=0.8)
        in_paper = published.TABLE_1[more][0] - published.TABLE_1[less][0]
        axes.axvline(in_paper, color="black", linestyle="--", linewidth=1, label="Paper")
        axes.set_xlabel(title)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right")
    title = "Readings of the paper"
    caption = f"Differences in true reward are paired by seed. {style.seeds_note(part.rows)}"
    page.table(f"{part.name}_table", table, title, caption)
    page.figure(part.name, figure, title, caption)
