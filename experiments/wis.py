"""WIS against true reward."""

from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True


def draw(part: PartResults, page: Page) -> None:
    figure, ((axes,),) = style.panels(1, 1, 6.4, 4.2)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8, label="WIS = true reward")
    numbers = part.rows.dropna(subset="wis")[["baseline", "seed", "true_reward", "wis", "ess"]]
    for method, rows in numbers.groupby("baseline", sort=False):
        look, name = style.look(method), f"{style.label(method)}, ESS {rows['ess'].mean():.0f}"
        true, wis = (style.means_of(rows, ["baseline"], score) for score in ("true_reward", "wis"))
        axes.scatter(rows["true_reward"], rows["wis"], s=10, alpha=0.35, linewidths=0, **look)
        errors = style.spread(wis), style.spread(true)
        axes.errorbar(true["mean"], wis["mean"], *errors, label=name, linewidth=1, **look)
    axes.set(xlabel="True reward", ylabel="WIS on the target log")
    figure.legend(loc="outside right upper")
    caption = "Small marks are single seeds; those with no matching episode are left out. "
    page.figure(
        part.name, figure, "WIS against true reward", caption + style.seeds_note(part.rows), numbers
    )
