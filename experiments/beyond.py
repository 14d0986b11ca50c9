"""Our methods beside the paper's, with a panel for each setting."""

import pandas as pd

from cfpt.data.claims import Interval
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

NEEDS_SIMULATOR = True
_COLUMNS = 3


def draw(part: PartResults, page: Page) -> None:
    settings = dict(list(part.rows.groupby("variant", sort=False)))
    methods = list(part.rows["baseline"].unique())
    columns = min(len(settings), _COLUMNS)
    n_rows = -(-len(settings) // columns)
    size = 1.2 + 2.6 * columns, 0.3 + n_rows * (0.9 + 0.22 * len(methods))
    figure, grid = style.panels(n_rows, columns, *size, sharey=True)
    behavior = part.rows.groupby("variant")["behavior_reward"].mean()
    numbers = style.means_of(part.rows, ["variant", "baseline"], "true_reward")
    numbers, lines = numbers.join(behavior, on="variant"), []
    for axes, (setting, rows) in zip(grid.flat, settings.items(), strict=False):
        own = numbers[numbers["variant"] == setting].set_index("baseline").reindex(methods)
        style.dots(axes, own.reset_index(), map(style.label, methods))
        style.behavior_line(axes, behavior[setting])
        axes.set(title=setting, xlabel="True reward")
        rewards = own[list(Interval._fields)].itertuples()
        lines.append(
            {"Method": setting, "Behaviour": f"{behavior[setting]:+.3f}"}
            | {style.label(m): style.interval_text(Interval(*reward)) for m, *reward in rewards}
            | _latent_checks(rows)
        )
    for unused in grid.flat[len(settings) :]:
        unused.set_axis_off()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right")
    title = part.name.replace("_", " ").capitalize()
    table = pd.DataFrame(lines).set_index("Method").T.reset_index(names="Method")
    page.table(f"{part.name}_table", table, title, f"True reward. {style.seeds_note(part.rows)}")
    page.figure(part.name, figure, title, style.seeds_note(part.rows), numbers)


def _latent_checks(rows: pd.DataFrame) -> dict[str, str]:
    latent = rows[rows["baseline"] == "latent"]
    if latent.empty:
        return {}
    checks = {"Latent: worst seed": f"{latent['true_reward'].min():+.3f}"}
    rewards = rows.pivot_table("true_reward", "seed", "baseline")
    for rival in filter(rewards.__contains__, ("bc_greedy", "pessimistic")):
        gain = rewards["latent"] - rewards[rival]
        checks[f"Latent minus {style.label(rival)}"] = style.mean_text(gain)
    errors, misses = latent["share_error"], (latent["cfpe"] - latent["true_reward"]).abs()
    return checks | {
        "Latent: CF-PE's mean absolute error": f"{misses.mean():.3f}",
        "Latent: classes found, mean": f"{latent['classes'].mean():.2f}",
        "Latent: share error, mean / worst": f"{errors.mean():.3f} / {errors.max():.3f}",
    }
