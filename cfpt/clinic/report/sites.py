"""Each site in turn as the target: what did the other sites add?"""

import numpy as np
import pandas as pd

from cfpt.clinic.findings.schema import Findings, SourceEffect
from cfpt.evaluation.ranking import across_seeds
from cfpt.runs.pages import style
from cfpt.runs.pages.figures import in_text, interval_at, shortened
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults


def draw(part: PartResults, page: Page) -> None:
    """Of the first seed, since on logs a seed changes only the folds."""
    rows = part.rows[part.rows["seed"] == part.rows["seed"].min()]
    found = [_source_effect(record["report"]) for record in part.records(rows)]
    leads = [each.leads["target"] if each.share else [np.nan] * 3 for each in found]
    rows = rows.assign(
        **dict(zip(("lead", "low", "high"), np.array(leads, float).T, strict=True)),
        share=[each.share or 1 for each in found],
        site=[
            f"{part.results.setup(point)['env']['target']['site'][0]} (n = {size:,})"
            for point, size in zip(rows["point"], rows["n_target"], strict=True)
        ],
    )
    _summary(rows, page)
    _forest(rows, page)


def _source_effect(report: dict) -> SourceEffect:
    found = Findings.model_validate(report).transfer if report else None
    return found or SourceEffect(share=None)


def _summary(rows: pd.DataFrame, page: Page) -> None:
    table = pd.DataFrame(
        {
            "Method": style.label(method),
            "Sites compared": f"{own['lead'].notna().sum()} of {len(own)}",
            "Mean gain from the source": in_text(across_seeds(own["lead"]))
            if own["lead"].count() > 1
            else "n/a",
            "Helped": (own["low"] > 0).sum(),
            "Harmed": (own["high"] < 0).sum(),
            "Beats practice": own["beats_practice"].sum(),
        }
        for method, own in rows.groupby("baseline", sort=False)
    )
    caption = (
        "The transfer minus the target alone, on held-out patients; for the paper's methods, minus "
        "Scratch. Counts are of sites, by their own 95% intervals, so 1 in 40 is expected each way "
        "by chance. The mean weighs sites equally. They share sources, so its interval is a guide."
    )
    page.table("sites_table", table, "Did the other sites help?", caption)


def _forest(rows: pd.DataFrame, page: Page) -> None:
    sites = rows.sort_values("n_target", ascending=False, kind="stable")["site"].unique().tolist()
    numbers = rows[["baseline", "site", "share", "lead", "low", "high"]]
    methods = list(numbers.groupby("baseline", sort=False))
    size = 1.8 + 1.7 * len(methods), 1.2 + 0.22 * len(sites)
    figure, (panels,) = style.panels(1, len(methods), *size, sharex=True, sharey=True)
    for axes, (method, own) in zip(panels, methods, strict=True):
        color = style.color(method)
        for row in own.dropna(subset="lead").itertuples():
            place = sites.index(row.site)
            look = {"marker": "o", "ms": 4, "color": color, "mfc": color if row.share == 1 else "w"}
            interval_at(axes, (row.lead, row.low, row.high), place, linewidth=1.2, **look)
        if own["lead"].count() > 1:
            interval_at(axes, across_seeds(own["lead"]), len(sites), fmt="kD", ms=4, linewidth=1.6)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_title(style.label(method))
        axes.locator_params(axis="x", nbins=4)
    panels[0].set_yticks(range(len(sites) + 1), [*map(shortened, sites), "Mean"])
    panels[0].set_ylim(len(sites) + 0.7, -0.7)
    figure.supxlabel("Transfer minus the target alone", fontsize=9)
    caption = (
        "With 95% intervals. A hollow point follows the advice at only a share of decisions. A "
        "site has no point where a check failed, or too few patients followed the policies."
    )
    page.figure("sites", figure, "What transfer gained at each site", caption, numbers)
