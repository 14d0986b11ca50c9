"""How much of the paper's margin comes from choosing weights by true reward on one data set."""

import pandas as pd

from cfpt.evaluation import published
from cfpt.runs.experiments import sweep
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True
_ABLATIONS = ("regpi", "red_cfpt", "cfpt")


def draw(part: PartResults, page: Page) -> None:
    scores = sweep.scores_by_seed(part.rows, ["w", "eta", "lambda"], "true_reward")
    if scores.shape[1] < 2 or not all((part.rows[key] == 1).any() for key in ("w", "eta")):
        page.note("The selection study needs seeds=2 or more, and w=1 and eta=1 in its grid.")
        return
    own, fresh, choices = [], [], []
    for seed in scores:
        w, eta, lam = scores[seed].idxmax()
        # As in the paper, the ablations inherit CFPT's weights: eta = 1 is RegPI, w = 1 Red-CFPT.
        ablations = scores.loc[[(w, 1, lam), (1, eta, lam), (w, eta, lam)]].set_axis(_ABLATIONS)
        own.append(ablations[seed])
        fresh.append(ablations.drop(columns=seed).mean(axis=1))
        choices.append({"Seed": str(seed), "w, eta, lambda": f"{w:g}, {eta:g}, {lam:g}"})
    sides = {"chosen on": pd.DataFrame(own), "other seeds": pd.DataFrame(fresh)}

    table = pd.DataFrame([*choices, {"Seed": "mean"}])
    figure, (panels,) = style.panels(1, 2, 6.5, 2.3, sharex=True, sharey=True)
    every = pd.concat(sides, names=["data", "choice"]).melt(var_name="baseline", ignore_index=False)
    numbers = style.means_of(every.reset_index(), ["data", "baseline"], "value")
    numbers["paper"] = [published.TABLE_1[method][0] for method in numbers["baseline"]]
    for axes, (side, rewards) in zip(panels, sides.items(), strict=True):
        for method in _ABLATIONS:
            values = [*rewards[method], rewards[method].mean()]
            table[f"{style.label(method)}, {side}"] = [f"{value:+.3f}" for value in values]
        margin = rewards["cfpt"] - rewards["regpi"]
        table[f"Margin, {side}"] = [*map("{:+.3f}".format, margin), style.mean_text(margin)]
        shown = numbers[numbers["data"] == side]
        style.dots(axes, shown, map(style.label, shown["baseline"]))
        axes.plot(shown["paper"], range(len(shown)), "kx", markersize=5, label="Paper")
        axes.set_xlabel("True reward")
    panels[0].set_title("On the data that chose the weights")
    panels[1].set_title("The same weights on fresh data")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right")
    title = "The paper's selection, then fresh data"
    caption = (
        f"Each seed picks the best of {len(scores):,} points by true reward, an oracle's choice. "
        "The margin is CFPT minus RegPI. Intervals are across choices; on the other seeds these "
        "share data, so those intervals are too narrow."
    )
    page.table(f"{part.name}_table", table, title, caption)
    page.figure(part.name, figure, title, caption, numbers)
