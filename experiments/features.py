"""Feature distributions of logged steps against counterfactual ones."""

import numpy as np
import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_BAR = 0.4


def draw(part: PartResults, page: Page) -> None:
    for variant, rows in part.rows.groupby("variant", sort=False):
        seeds = [record["features"] for record in part.records(rows)]
        if not seeds[0]:
            page.note("Feature distributions need feature columns and a state-only policy.")
            return
        widths = [len(feature["levels"]) + 0.6 for feature in seeds[0].values()]
        figure, (panels,) = style.panels(1, len(widths), 9, 2.8, sharey=True, width_ratios=widths)
        colors = {"observed": "#777777", "counterfactual": style.color(rows["baseline"].iloc[0])}
        numbers = _shares(seeds)
        for axes, (name, own) in zip(panels, numbers.groupby("feature", sort=False), strict=True):
            levels = own["level"].unique()
            places = np.arange(len(levels))
            for offset, (side, color) in zip((-_BAR / 2, _BAR / 2), colors.items(), strict=True):
                bars = own[own["steps"] == side]
                look = {"yerr": style.spread(bars), "color": color, "label": side.title()}
                axes.bar(places + offset, bars["mean"], _BAR, **look)
            axes.set_xticks(places, levels, rotation=45, ha="right")
            axes.set_title(name)
        panels[0].set(ylabel="Share of steps", ylim=(0, 1))
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
        caption = "Counterfactuals follow the learned policy, with the source prior at weight w. "
        title = f"Feature distributions, diabetes {variant}"
        page.figure(
            f"{part.name}_{variant}", figure, title, caption + style.seeds_note(rows), numbers
        )


def _shares(seeds: list[dict]) -> pd.DataFrame:
    lines = [
        (name, side, level, share)
        for seed in seeds
        for name, feature in seed.items()
        for side in ("observed", "counterfactual")
        for level, share in zip(feature["levels"], feature[side], strict=True)
    ]
    keys = ["feature", "steps", "level"]
    return style.means_of(pd.DataFrame(lines, columns=[*keys, "share"]), keys, "share")
