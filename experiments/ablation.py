"""The latent method without each of its parts."""

import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True


def draw(part: PartResults, page: Page) -> None:
    rewards = part.rows.pivot_table("true_reward", "seed", "variant", sort=False)
    whole = rewards.iloc[:, 0]
    table = pd.DataFrame(
        {
            "Variant": name,
            "True reward": style.mean_text(reward),
            "Change, paired by seed": "" if name == whole.name else style.mean_text(reward - whole),
        }
        for name, reward in rewards.items()
    )
    figure, ((axes,),) = style.panels(1, 1, 5, 0.9 + 0.28 * len(table))
    numbers = style.means_of(part.rows, ["variant", "baseline"], "true_reward")
    numbers["behavior_reward"] = behavior = part.rows["behavior_reward"].mean()
    style.dots(axes, numbers, numbers["variant"])
    style.behavior_line(axes, behavior)
    axes.set_xlabel("True reward")
    figure.legend(loc="outside upper right")
    title = "Ablation of the latent method"
    page.table(f"{part.name}_table", table, title, style.seeds_note(part.rows))
    page.figure(part.name, figure, title, style.seeds_note(part.rows), numbers)
