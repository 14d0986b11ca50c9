"""What `select` chose from the logs and, on a simulator, how far that is from the best choice."""

import pandas as pd

from cfpt.runs.experiments import comparison, single
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults


def draw(part: PartResults, page: Page) -> None:
    rows = part.rows
    if "selected" not in rows or comparison.is_one_data_set(rows):
        single.draw(part, page)
        return
    comparison.draw(part, page)
    page.note(f"Seed {rows['seed'].iloc[0]}: {part.records()[0]['message']}")
    table = pd.DataFrame(
        {
            "Seed": rows["seed"],
            "Selected": rows["selected"],
            "Estimated gain": rows["gain"].map("{:+.3f}".format),
            "Shown to beat practice": rows["beats_practice"].map({1: "yes", 0: "no"}),
            **({"Verdict": rows["verdict"]} if "verdict" in rows else {}),
        }
    )
    caption = "Each seed chooses from its own logs."
    if "regret" in rows:
        table["True gain"] = (rows["true_reward"] - rows["behavior_reward"]).map("{:+.3f}".format)
        table["Behind the best"] = rows["regret"].map("{:.3f}".format)
        caption += (
            f" On average the choice is {style.mean_text(rows['regret'])} behind an oracle's."
        )
    page.table("choices", table, "Choices", caption)
