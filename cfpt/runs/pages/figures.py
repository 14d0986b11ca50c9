"""The look of every figure, and the plot of intervals that a report is mostly made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

RC: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # Users' labels stay text.
}
POLICY, PRACTICE, MARKED = "#0072B2", "#777777", "#D55E00"
_LONGEST_LABEL = 48

Interval = Sequence[float]  # An estimate, then its two ends.


def panels(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, Any]:
    """A figure of this size in inches, and its axes as a rows-by-columns array."""
    figure = Figure(figsize=(width, height))
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def drop_layout_engine(figure: Figure) -> None:
    with rc_context({"figure.constrained_layout.use": False, "figure.autolayout": False}):
        figure.set_layout_engine(None)


def interval_at(axes: Axes, interval: Interval, place: float, **look: Any) -> None:
    mean, low, high = np.array(interval, float)
    axes.errorbar(mean, place, xerr=np.maximum([[mean - low], [high - mean]], 0), **look)


def forest_plot(numbers: pd.DataFrame, colors: Sequence[str], label: str) -> Figure:
    """A line for each `name`, with its `gain`, `low` and `high` written beside it."""
    names, rows = list(map(shortened, numbers["name"])), numbers[["gain", "low", "high"]].to_numpy()
    width = 5.2 + 0.065 * max(map(len, names))
    figure, ((axes,),) = panels(1, 1, width, 0.65 + 0.24 * len(rows))
    for place, (interval, color) in enumerate(zip(rows, colors, strict=True)):
        look = {"marker": "o", "markersize": 4.5, "mfc": "white" if color == PRACTICE else color}
        interval_at(axes, interval, place, color=color, linewidth=1.4, **look)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), names)
    axes.set(xlabel=label, ylim=(len(rows) - 0.4, -0.6))
    axes.locator_params(axis="x", nbins=6)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(range(len(rows)), list(map(in_text, rows)))
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    return figure


def shortened(label: str) -> str:
    """Names of settings differ at either end, so the middle goes."""
    half = (_LONGEST_LABEL - 3) // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}...{label[-half:]}"


def in_text(interval: Interval) -> str:
    """With as many decimals as its width deserves."""
    mean, low, high = np.array(interval, float)
    width = high - low
    digits = int(np.clip(1 - np.floor(np.log10(width)), 0, 6)) if 0 < width < np.inf else 3
    return f"{mean:+.{digits}f} [{low:+.{digits}f}, {high:+.{digits}f}]"
