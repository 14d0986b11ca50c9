"""Whether `value` puts methods in their true order."""

import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True


def draw(part: PartResults, page: Page) -> None:
    table = pd.DataFrame(
        {
            "Method": style.label(method),
            "True reward": f"{rows['true_reward'].mean():+.3f}",
            "Value": f"{rows['value'].mean():+.3f}",
            "Error": f"{(rows['value'] - rows['true_reward']).abs().mean():.3f}",
            "Covered": rows["true_reward"].between(rows["value_low"], rows["value_high"]).sum(),
        }
        for method, rows in part.rows.groupby("baseline", sort=False)
    )
    ranks = part.rows.groupby("seed")[["true_reward", "value"]].rank()
    agrees = (ranks["true_reward"] == ranks["value"]).groupby(part.rows["seed"]).all()
    caption = f"Value ranks them in their true order in {agrees.sum()} of {len(agrees)} seeds."
    page.table(f"{part.name}_table", table, "Ranking by value", caption)
