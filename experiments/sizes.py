"""Improvement over Scratch against the size of the target log."""

import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True


def draw(part: PartResults, page: Page) -> None:
    rows = part.rows
    scratch = rows[rows["baseline"] == "scratch"][["n_target", "seed", "true_reward"]]
    paired = rows[rows["baseline"] != "scratch"].merge(
        scratch, on=["n_target", "seed"], suffixes=("", "_scratch")
    )
    if paired.empty:
        page.note(
            "Improvement over Scratch needs Scratch and another method: leave baseline unset."
        )
        return
    paired["gain"] = paired["true_reward"] - paired["true_reward_scratch"]
    figure, ((axes,),) = style.panels(1, 1, 6, 3.6)
    table = {"Scratch itself": scratch.groupby("n_target")["true_reward"].agg(style.mean_text)}
    numbers = style.means_of(paired, ["baseline", "n_target"], "gain")
    for method, group in paired.groupby("baseline", sort=False):
        name = style.label(method)
        style.band(
            axes,
            numbers[numbers["baseline"] == method],
            "n_target",
            label=name,
            **style.look(method),
        )
        table[name] = group.groupby("n_target")["gain"].agg(style.mean_text)
    axes.axhline(0, color=style.color("scratch"), linewidth=1, label="Scratch")
    sizes = sorted(rows["n_target"].unique())
    axes.set(xscale="log", xlabel="Target episodes", ylabel="True reward minus Scratch's")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    figure.legend(loc="outside right upper")
    title, caption = "Improvement over Scratch", f"Paired by seed. {style.seeds_note(rows)}"
    page.figure(part.name, figure, title, caption, numbers)
    page.table(
        f"{part.name}_table", pd.DataFrame(table).T.reset_index(names="Method"), title, caption
    )
