"""One name, colour and marker per method, shared by every figure."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cfpt.data.claims import Interval
from cfpt.evaluation.ranking import Range, across_seeds, possible_range
from cfpt.runs.pages.figures import RC as RC
from cfpt.runs.pages.figures import panels as panels

# Colours are from the colour-blind-safe palettes of Okabe and Ito, and of Paul Tol. So many
# colours cannot all be far apart, so markers differ too.
_METHODS = {
    "scratch": ("Scratch", "#D55E00", "v"),
    "pooled": ("Pooled", "#E69F00", "s"),
    "blind": ("Blind", "#CC79A7", "^"),
    "regpi": ("RegPI", "#009E73", "D"),
    "red_cfpt": ("Red-CFPT", "#56B4E9", "P"),
    "cfpt": ("CFPT", "#0072B2", "o"),
    "full_obs": ("Full Obs. (oracle)", "#882255", "*"),
    "bc": ("BC", "#999933", "<"),
    "bc_greedy": ("BC, greedy", "#117733", ">"),
    "random": ("Random", "#999999", "X"),
    "pessimistic": ("Pessimistic", "#AA4499", "p"),
    "spibb": ("SPIBB", "#44AA99", "h"),
    "weighted": ("Weighted pooling", "#DDCC77", "2"),
    "dara": ("DARA (tabular)", "#88CCEE", "3"),
    "filtered": ("Filtered (tabular)", "#994455", "4"),
    "bcq": ("BCQ (tabular)", "#009988", "|"),
    "cql": ("CQL (tabular)", "#EE7733", "_"),
    "adaptive": ("Adaptive", "#CC3311", "*"),
    "latent": ("Latent", "#332288", "d"),
    "constant": ("Constant", "#6699CC", "x"),
    "rule": ("Rule", "#997700", "+"),
    "regression": ("Regression", "#004488", "1"),
    "select": ("Select", "#CC6677", "H"),
    "saved": ("Saved policy", "#661100", "8"),
}


class _Names(dict[str, str]):
    def __missing__(self, score: str) -> str:
        return score  # A user's estimator goes by its own name.


SCORE_NAMES = _Names(
    {
        "true_reward": "True reward",
        "value": "Value",
        "wis": "WIS",
        "pdwis": "Per-decision WIS",
        "wdr": "Doubly robust",
        "fqe": "FQE",
        "cfpe": "CF-PE",
        "posterior": "Posterior value",
    }
)
_PANEL_GAP, _TITLE_WIDTH = 0.85, 40  # Inches, and characters.
BEHAVIOR_LINE: dict[str, Any] = {"color": "black", "linewidth": 1, "label": "Behaviour"}


def label(method: str, oracle: bool = False) -> str:
    name = _METHODS[method][0] if method in _METHODS else method
    return f"{name} (oracle)" if oracle and "oracle" not in name else name


def color(method: str) -> str:
    return _METHODS[method][1] if method in _METHODS else "#555555"


def look(method: str) -> dict[str, Any]:
    return {"color": color(method), "marker": _METHODS[method][2] if method in _METHODS else "o"}


def interval_text(interval: Interval, digits: int = 3) -> str:
    if np.isnan(interval.mean):
        return ""
    mean, low, high = (f"{each:+.{digits}f}" for each in interval)
    return mean if np.isnan(interval.low) else f"{mean} [{low}, {high}]"


def mean_text(values: Any, possible: Range = (-np.inf, np.inf)) -> str:
    return interval_text(across_seeds(values, possible))


def means_of(rows: pd.DataFrame, by: list[str], score: str) -> pd.DataFrame:
    """A row for each group, in order: its `mean` score across seeds, from `low` to `high`."""
    groups, possible = rows.groupby(by, sort=False)[score], possible_range(rows, score)
    lines = [(*key, *across_seeds(own, possible)) for key, own in groups]
    return pd.DataFrame(lines, columns=[*by, *Interval._fields])


def spread(numbers: pd.DataFrame) -> np.ndarray:
    """Error-bar lengths. A bootstrap interval can miss its own estimate."""
    mean, low, high = numbers[list(Interval._fields)].to_numpy(float).T
    return np.maximum([mean - low, high - mean], 0)


def seeds_note(rows: pd.DataFrame) -> str:
    n = rows["seed"].nunique()
    return f"Mean and 95% interval across {n} seeds." if n > 1 else "One seed."


def band(axes: Axes, numbers: pd.DataFrame, x: str, **line: Any) -> None:
    """A line through the means, in its shaded interval."""
    own = numbers.sort_values(x)
    axes.plot(own[x], own["mean"], **{"markersize": 4, "linewidth": 1.3, **line})
    axes.fill_between(own[x], own["low"], own["high"], color=line["color"], alpha=0.12, linewidth=0)


def behavior_line(axes: Axes, reward: float) -> None:
    axes.axvline(reward, **BEHAVIOR_LINE)
    axes.update_datalim([(reward, 0)])
    axes.autoscale(axis="x")


def dots(axes: Axes, numbers: pd.DataFrame, names: Iterable[str]) -> None:
    """A row for each mean and its interval, from the top down, in the look of its `baseline`."""
    errors = spread(numbers)
    for place, row in enumerate(numbers.to_dict("records")):
        axes.errorbar(
            row["mean"], place, xerr=errors[:, [place]], capsize=2, **look(row["baseline"])
        )
    axes.set_yticks(range(len(numbers)), list(names))
    axes.set_ylim(len(numbers) - 0.4, -0.6)
    axes.grid(axis="x", alpha=0.25)


def stacked(
    sizes: list[int], columns: int, width: float, margin: float, pitch: float
) -> tuple[Any, Any]:
    """A row of panels for each environment, with room for so many `dots`, `pitch` inches apart."""
    height = margin + pitch * sum(sizes) + _PANEL_GAP * (len(sizes) - 1)
    return panels(
        len(sizes), columns, width, height, sharex="row", sharey="row", height_ratios=sizes
    )


def title(axes: Axes, text: str) -> None:
    """A long name goes on over several lines, since its end may be all that sets it apart."""
    axes.set_title(textwrap.fill(text, _TITLE_WIDTH, break_on_hyphens=False), loc="left")
