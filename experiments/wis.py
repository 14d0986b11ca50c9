"""WIS against true reward."""

from cfpt.evaluation.ranking import across_seeds
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True


def draw(part: PartResults, page: Page) -> None:
    figure, ((axes,),) = style.panels(1, 1, 6.4, 4.2)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8, label="WIS = true reward")
    for method, rows in part.rows.groupby("baseline", sort=False):
        look, rows = style.look(method), rows.dropna(subset="wis")
        if rows.empty:
            continue
        true, wis = across_seeds(rows["true_reward"]), across_seeds(rows["wis"])
        axes.scatter(rows["true_reward"], rows["wis"], s=10, alpha=0.35, linewidths=0, **look)
        name = f"{style.label(method)}, ESS {rows['ess'].mean():.0f}"
        errors = style.spread([wis]), style.spread([true])
        axes.errorbar(true.mean, wis.mean, *errors, label=name, linewidth=1, **look)
    axes.set(xlabel="True reward", ylabel="WIS on the target log")
    figure.legend(loc="outside right upper")
    caption = "Small marks are single seeds; those with no matching episode are left out. "
    page.figure(part.name, figure, "WIS against true reward", caption + style.seeds_note(part.rows))
