"""The paper's claim on real patients: what each method gains as the target's log grows."""

import numpy as np
import pandas as pd

from cfpt.runs.pages import style
from cfpt.runs.pages.figures import in_text
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_TITLE = "Gain against the size of the target"
_DODGE, _MARGIN = 1.035, 1.25


def draw(part: PartResults, page: Page) -> None:
    rows = part.rows
    if "unseen_gain" not in rows or rows["unseen_gain"].isna().all():
        page.note("Too few of the other patients followed the advice to score it.", _TITLE)
        return
    envs = [part.results.setup(point)["env"] for point in rows["point"]]
    sites = [env["target"]["site"][0] for env in envs]
    rows = rows.assign(site=sites, kept=[env["keep"] for env in envs])
    gains = rows.groupby(["variant", "kept", "site"], sort=False)["unseen_gain"].mean()
    sizes, table = sorted(rows["kept"].unique()), []
    figure, ((axes,),) = style.panels(1, 1, 6.5, 3.4)
    methods = rows.groupby("variant", sort=False)["baseline"].first()
    numbers = style.means_of(gains.reset_index(), ["variant", "kept"], "unseen_gain")
    for place, (name, method) in enumerate(methods.items()):
        own = numbers[numbers["variant"] == name].set_index("kept").reindex(sizes)
        found = own[["mean", "low", "high"]].to_numpy(float)
        mean, low, high = found.T
        at = np.multiply(sizes, _DODGE ** (place - (len(methods) - 1) / 2))
        look = {"color": style.color(method), "marker": "osD^v"[place % 5], "markersize": 4}
        axes.errorbar(at, mean, [mean - low, high - mean], label=name, linewidth=1.2, **look)
        cells = ("n/a" if np.isnan(each).any() else in_text(each) for each in found)
        table.append({"Method": name, **{f"{s:,}": c for s, c in zip(sizes, cells, strict=True)}})
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(
        xscale="log", xlabel="Patients in the target's log", ylabel="Gain over current practice"
    )
    axes.set_xlim(sizes[0] / _MARGIN, sizes[-1] * _MARGIN)
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    figure.legend(loc="outside right upper")
    caption = (
        f"Each of {len(set(sites))} sites keeps this many patients as its log, and the advice is "
        "scored on its other patients. Points are means over the sites, with 95% intervals. The "
        "sites share their sources, so the intervals are a guide."
    )
    if missed := gains.isna().sum():
        caption += (
            f" Too few patients followed {missed} of the {len(gains)} policies to score them."
        )
    page.figure(part.name, figure, _TITLE, caption, numbers)
    in_words = "The gain over current practice, by the number of patients in the target's log."
    page.table(f"{part.name}_table", pd.DataFrame(table), "", in_words)
