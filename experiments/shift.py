"""True reward against the target's share of diabetic patients."""

import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True


def draw(part: PartResults, page: Page) -> None:
    rows = part.rows
    figure, ((axes,),) = style.panels(1, 1, 7, 4.2)
    table = {}
    for method, group in rows.groupby("baseline", sort=False):
        name = style.label(method)
        style.band(axes, group, "p_diabetes", "true_reward", label=name, **style.look(method))
        table[name] = group.groupby("p_diabetes")["true_reward"].mean()
    table["Behaviour"] = behavior = rows.groupby("p_diabetes")["behavior_reward"].mean()
    axes.plot(behavior, **style.BEHAVIOR_LINE | {"linewidth": 1.8})
    axes.set(xlabel="Share of diabetic patients in the target", ylabel="True reward")
    figure.legend(loc="outside right upper")
    title = "Reward under domain shift"
    page.figure(part.name, figure, title, style.seeds_note(rows))
    means = pd.DataFrame(table).T.map("{:+.3f}".format).reset_index(names="Method")
    caption = "Mean true reward across seeds, by the target's diabetic share."
    page.table(f"{part.name}_table", means, title, caption)
