"""One name, colour and marker per method, shared by every figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cfpt.data.claims import Interval
from cfpt.evaluation.ranking import across_seeds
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
SCORE_NAMES = {
    "true_reward": "True reward",
    "value": "Value",
    "wis": "WIS",
    "pdwis": "Per-decision WIS",
    "wdr": "Doubly robust",
    "fqe": "FQE",
    "cfpe": "CF-PE",
}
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


def mean_text(values: Any) -> str:
    return interval_text(across_seeds(values))


def spread(intervals: Sequence[Interval]) -> np.ndarray:
    """Error-bar lengths. A bootstrap interval can miss its own estimate."""
    mean, low, high = np.array(intervals).T
    return np.maximum([mean - low, high - mean], 0)


def seeds_note(rows: pd.DataFrame) -> str:
    n = rows["seed"].nunique()
    return f"Mean and 95% interval across {n} seeds." if n > 1 else "One seed."


def band(axes: Axes, rows: pd.DataFrame, x: str, y: str, **line: Any) -> None:
    """A line through the means across seeds, in its shaded interval."""
    grouped = {at: across_seeds(group[y]) for at, group in rows.groupby(x)}
    mean, low, high = np.array(list(grouped.values())).T
    axes.plot(list(grouped), mean, **{"markersize": 4, "linewidth": 1.3, **line})
    axes.fill_between(list(grouped), low, high, color=line["color"], alpha=0.12, linewidth=0)


def behavior_line(axes: Axes, reward: float) -> None:
    axes.axvline(reward, **BEHAVIOR_LINE)
    axes.update_datalim([(reward, 0)])
    axes.autoscale(axis="x")


def dots(axes: Axes, entries: Sequence[tuple[str, str, Interval]]) -> None:
    """A row for each (name, method, interval), from the top down."""
    for place, (_, method, interval) in enumerate(entries):
        axes.errorbar(interval.mean, place, xerr=spread([interval]), capsize=2, **look(method))
    axes.set_yticks(range(len(entries)), [name for name, _, _ in entries])
    axes.set_ylim(len(entries) - 0.4, -0.6)
    axes.grid(axis="x", alpha=0.25)
