"""True reward against the target's share of diabetic patients."""

import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True


def draw(part: PartResults, page: Page) -> None:
    rows = part.rows
    figure, ((axes,),) = style.panels(1, 1, 7, 4.2)
    numbers, table = style.means_of(rows, ["baseline", "p_diabetes"], "true_reward"), {}
    for method, own in numbers.groupby("baseline", sort=False):
        name = style.label(method)
        style.band(axes, own, "p_diabetes", label=name, **style.look(method))
        table[name] = own.set_index("p_diabetes")["mean"].sort_index()
    table["Behaviour"] = behavior = rows.groupby("p_diabetes")["behavior_reward"].mean()
    numbers = numbers.join(behavior, on="p_diabetes")
    axes.plot(behavior, **style.BEHAVIOR_LINE | {"linewidth": 1.8})
    axes.set(xlabel="Share of diabetic patients in the target", ylabel="True reward")
    figure.legend(loc="outside right upper")
    title = "Reward under domain shift"
    page.figure(part.name, figure, title, style.seeds_note(rows), numbers)
    means = pd.DataFrame(table).T.map("{:+.3f}".format).reset_index(names="Method")
    caption = "Mean true reward across seeds, by the target's diabetic share."
    page.table(f"{part.name}_table", means, title, caption)
