"""How often the 95% interval holds the saved policy's true value, and each estimator's error."""

import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True
_ESTIMATORS = ("wis", "pdwis", "wdr", "fqe", "cfpe")


def draw(part: PartResults, page: Page) -> None:
    lines = []
    for (world, size), rows in part.rows.groupby(["variant", "n_target"], sort=False):
        line = {
            "World": f"{world}, {size:,}",
            "Value": f"{_holds(rows).mean():.0%}",
            "Cannot tell": (rows["verdict"] == "cannot tell").sum(),
            "Width": f"{(rows['value_high'] - rows['value_low']).mean():.2f}",
            "Error": f"{(rows['value'] - rows['true_reward']).abs().mean():.3f}",
        }
        for name in filter(rows.__contains__, _ESTIMATORS):
            line[style.SCORE_NAMES[name]] = f"{(rows[name] - rows['true_reward']).abs().mean():.3f}"
        lines.append(line)
    caption = (
        "By world and target episodes, over methods and seeds. Width and absolute error are means, "
        "for value. The other estimators have no interval, so their mean absolute errors follow."
    )
    page.table(f"{part.name}_table", pd.DataFrame(lines), "Intervals that hold the truth", caption)


def _holds(rows: pd.DataFrame) -> pd.Series:
    return rows["true_reward"].between(rows["value_low"], rows["value_high"])
