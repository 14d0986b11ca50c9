"""How often `select` claims a gain, beside whether there is one."""

import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True
_LOOKS = {
    "gain": ("#117733", "o"),
    "no gain shown": ("#777777", "s"),
    "cannot tell": ("#D98200", "^"),
}
_ROUNDING = 1e-9


def draw(part: PartResults, page: Page) -> None:
    rows = part.rows.assign(true_gain=part.rows["true_reward"] - part.rows["behavior_reward"])
    lines = []
    for world, own in rows.groupby("variant", sort=False):
        claims = own[own["beats_practice"] == 1]
        lines.append(
            {
                "World": world,
                "Seeds": len(own),
                **{verdict.capitalize(): (own["verdict"] == verdict).sum() for verdict in _LOOKS},
                "False claims": (claims["true_gain"] <= _ROUNDING).sum(),
                "Bound above truth": (own["gain_bound"] > own["true_gain"] + _ROUNDING).sum(),
                "Value covered": own["true_reward"]
                .between(own["value_low"], own["value_high"])
                .sum(),
                "True gain": f"{own['true_gain'].mean().round(9) + 0:+.3f}",
            }
        )
    caption = "Counts of seeds. The true gain is the saved policy's, and only an oracle knows it."
    page.table(f"{part.name}_table", pd.DataFrame(lines), "Verdicts of select", caption)

    figure, ((axes,),) = style.panels(1, 1, 6, 4)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8, label="bound = truth")
    numbers = rows[["variant", "seed", "verdict", "true_gain", "gain_bound"]]
    for verdict, own in numbers.groupby("verdict"):
        color, marker = _LOOKS[verdict]
        axes.scatter(
            own["true_gain"], own["gain_bound"], 14, color, marker=marker, alpha=0.6, label=verdict
        )
    axes.set(xlabel="True gain of the saved policy", ylabel="Lower bound given")
    figure.legend(loc="outside right upper")
    page.figure(
        part.name,
        figure,
        "Bounds against the truth",
        "A point above the line is a wrong bound.",
        numbers,
    )
