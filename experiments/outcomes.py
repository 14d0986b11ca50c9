"""Observed outcomes against counterfactual ones."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cfpt.data.claims import Interval
from cfpt.evaluation.ranking import across_seeds
from cfpt.runs.experiments import comparison
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_CAPTION = (
    "Percent of patients, from counterfactuals of the episodes used for fitting, which flatters "
    "the policy. 'No data' reached an action that the target log never shows there. "
)
_COLUMNS = 3

# A panel is a title, its rows of results, and a group of patients or None for all.
Panel = tuple[str, pd.DataFrame, int | None]


def draw(part: PartResults, page: Page) -> None:
    """A panel per setting."""
    panels: list[Panel] = [(name, rows, None) for name, _, rows in comparison.settings(part)]
    grid = [panels[first : first + _COLUMNS] for first in range(0, len(panels), _COLUMNS)]
    _figure(part, page, part.name, grid, "Counterfactual outcomes by method")


def by_group(part: PartResults, page: Page) -> None:
    """A column per setting and a row per group of patients."""
    groups = part.records()[0]["outcomes"]["groups"]
    entries = list(comparison.settings(part))
    grid: list[list[Panel]] = [
        [(f"{name}\n{group} patients", rows, index) for name, _, rows in entries]
        for index, group in enumerate(groups)
    ]
    if len(entries) == 1:
        grid = [[panel for row in grid for panel in row]]
    name = part.name if part.name.startswith("outcomes") else "outcomes"
    _figure(part, page, name, grid, "Counterfactual outcomes by subpopulation")


def _figure(part: PartResults, page: Page, name: str, grid: list[list[Panel]], title: str) -> None:
    columns = len(grid[0])
    figure, axes = style.panels(len(grid), columns, 0.9 + 2.6 * columns, 2.5 * len(grid))
    tables = []
    for row, panels in zip(axes, grid, strict=True):
        for one, panel in zip(row, panels, strict=False):
            tables.append(_percentages(part, panel))
            _matrix(one, panel[0], tables[-1])
            one.tick_params(labelleft=one is row[0])
        for unused in row[len(panels) :]:
            unused.set_axis_off()
    figure.supxlabel("Counterfactual (% of patients)", fontsize=9)
    figure.supylabel("Observed", fontsize=9)
    page.figure(name, figure, title, _CAPTION + style.seeds_note(part.rows), pd.concat(tables))


def _percentages(part: PartResults, panel: Panel) -> pd.DataFrame:
    title, rows, group = panel
    saved = [record["outcomes"] for record in part.records(rows)]
    counts = np.array([outcomes["counts"] for outcomes in saved])
    counts = counts.sum(axis=1) if group is None else counts[:, group]
    counts = counts[counts.any(axis=(1, 2))]
    percent = 100 * counts / counts.sum(axis=(1, 2), keepdims=True)
    bad, good = saved[0]["names"]
    ends = bad, "neither", good, "no data"
    lines = [
        (title.replace("\n", ", "), ends[row], ends[column], *across_seeds(percent[:, row, column]))
        for row, column in np.ndindex(percent.shape[1:])
    ]
    return pd.DataFrame(lines, columns=["panel", "observed", "counterfactual", *Interval._fields])


def _matrix(axes: Axes, title: str, numbers: pd.DataFrame) -> None:
    if numbers["mean"].isna().all():
        axes.set_axis_off()
        axes.set_title(f"{title}: none")
        return
    ends = numbers["counterfactual"][:4]
    means, highs = (numbers[name].to_numpy().reshape(3, 4) for name in ("mean", "high"))
    axes.imshow(means, cmap="Greys", vmin=0, vmax=70, aspect="auto")
    for (row, column), mean in np.ndenumerate(means):
        margin = highs[row, column] - mean
        text = f"{mean:.1f}" + ("" if np.isnan(margin) else f"\n±{margin:.1f}")
        shade = "white" if mean > 40 else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize=7.5, color=shade)
    axes.set_xticks(range(4), [name.replace(" ", "\n") for name in ends], fontsize=7.5)
    axes.set_yticks(range(3), ends[:3], fontsize=7.5)
    axes.set_title(title)
