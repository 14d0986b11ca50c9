"""Our methods beside the paper's, with a panel for each setting."""

import pandas as pd

from cfpt.evaluation.ranking import across_seeds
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
    lines = []
    for axes, (setting, rows) in zip(grid.flat, settings.items(), strict=False):
        rewards = {m: across_seeds(rows.loc[rows["baseline"] == m, "true_reward"]) for m in methods}
        style.dots(axes, [(style.label(m), m, reward) for m, reward in rewards.items()])
        behavior = rows["behavior_reward"].mean()
        style.behavior_line(axes, behavior)
        axes.set(title=setting, xlabel="True reward")
        lines.append(
            {"Method": setting, "Behaviour": f"{behavior:+.3f}"}
            | {style.label(m): style.interval_text(reward) for m, reward in rewards.items()}
            | _latent_checks(rows)
        )
    for unused in grid.flat[len(settings) :]:
        unused.set_axis_off()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right")
    title = part.name.replace("_", " ").capitalize()
    table = pd.DataFrame(lines).set_index("Method").T.reset_index(names="Method")
    page.table(f"{part.name}_table", table, title, f"True reward. {style.seeds_note(part.rows)}")
    page.figure(part.name, figure, title, style.seeds_note(part.rows))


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
