"""The numbers in a figure, read from what was drawn so that the two cannot disagree."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colors import to_hex
from matplotlib.container import BarContainer, ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from matplotlib.ticker import FixedLocator

from cfpt.runs.pages.figures import legends_of, plots_in

_COLUMNS = ("panel", "series", "x", "y", "low", "high", "y_low", "y_high", "value")
Series = dict[str, Any]
Namer = Callable[[float], float | str]


def numbers_in(figure: Figure) -> pd.DataFrame:
    """A row per point. `low` and `high` are its interval, and `value` is a cell's colour."""
    panels = plots_in(figure)
    names = _legend_names(figure)
    rows = []
    for place, axes in enumerate(panels, start=1):
        panel = _title(axes, place) if len(panels) > 1 else None
        ticks = {"x": _ticks(axes.xaxis), "y": _ticks(axes.yaxis)}
        for kind in (_intervals, _lines, _bars, _steps, _dots, _cells):
            rows += [
                row | {"panel": panel} for each in kind(axes) for row in _rows(each, names, ticks)
            ]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table = table.dropna(axis=1, how="all") if len(table) else table
    for name, labels in (("x", map(Axes.get_xlabel, panels)), ("y", map(Axes.get_ylabel, panels))):
        if len(own := set(filter(None, labels))) == 1 and own.isdisjoint(table):
            table = table.rename(columns={name: own.pop()})
    return table


def _title(axes: Axes, place: int) -> str:
    return " ".join([str(place), *(axes.get_title() or axes.get_title("left")).split()])


def _legend_names(figure: Figure) -> dict[str, str]:
    """By colour, for what is drawn in several panels and named in one."""
    names: dict[str, str] = {}
    for legend in legends_of(figure):
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=False):
            color = getattr(handle, "get_facecolor", None) or getattr(handle, "get_color", None)
            if color and np.ndim(color()) < 2:
                names.setdefault(to_hex(color()), text.get_text())
    return names


def _rows(
    series: Series, names: dict[str, str], ticks: dict[str, Namer]
) -> Iterator[dict[str, Any]]:
    label, color = series.pop("label", None) or "_", series.pop("color", "none")
    name = names.get(to_hex(color)) if label[0] == "_" else label
    for values in zip(*series.values(), strict=True):
        row = dict(zip(series, map(float, values), strict=True))
        yield (
            row | {"series": name} | {axis: ticks[axis](row[axis]) for axis in ticks if axis in row}
        )


def _ticks(axis: Axis) -> Namer:
    """Where the ticks name rows or groups, a point takes the name of the nearest."""
    is_fixed, is_log = isinstance(axis.get_major_locator(), FixedLocator), axis.get_scale() == "log"
    places = axis.get_majorticklocs() if is_fixed else np.empty(0)
    if not len(places) or not (is_log or (places % 1 == 0).all()):
        return float
    texts = [
        " ".join(text.split()) for text in axis.get_major_formatter().format_ticks(list(places))
    ]

    def name(at: float) -> float | str:
        nearest = np.abs(places - at).argmin()
        is_near = abs(at - places[nearest]) < (0.1 * at if is_log else 0.5)
        return texts[nearest] if is_near and texts[nearest] else at

    return name


def _intervals(axes: Axes) -> Iterator[Series]:
    for each in axes.containers:
        if isinstance(each, ErrorbarContainer) and (line := each.lines[0]):
            x, y = np.transpose(line.get_xydata())
            series = {"label": each.get_label(), "color": line.get_color(), "x": x, "y": y}
            yield series | _ends(each)


def _ends(container: ErrorbarContainer) -> Series:
    """A point with two intervals has that of x first."""
    ends: Series = {}
    for bars, names in zip(
        container.lines[2], (("low", "high"), ("y_low", "y_high")), strict=False
    ):
        along = int(bool(ends) or not container.has_xerr)
        found = [s[:, along] if len(s) == 2 else [np.nan] * 2 for s in bars.get_segments()]
        ends |= dict(zip(names, np.array(found).T, strict=False))
    return ends


def _lines(axes: Axes) -> Iterator[Series]:
    """A shaded band is the interval of the line that it was drawn after."""
    taken = {part for each in axes.containers for part in each.get_children()}
    drawn = axes.get_children()
    for line in (each for each in axes.lines if each not in taken):
        x, y = np.transpose(line.get_xydata())
        series: Series = {"label": line.get_label(), "color": line.get_color()}
        if line.get_transform() is not axes.transData:  # It spans the panel.
            is_upright = line.get_transform() is axes.get_xaxis_transform("grid")
            if not str(line.get_label()).startswith("_") and (is_upright or y[0] == y[-1]):
                yield series | ({"x": x[:1]} if is_upright else {"y": y[:1]})
            continue
        if isinstance(band := drawn[drawn.index(line) + 1], PolyCollection) and band.get_paths():
            edge = pd.DataFrame(np.vstack([path.vertices for path in band.get_paths()]))
            ends = edge.groupby(0)[1].agg(["min", "max"]).reindex(x).to_numpy()
            series |= {"low": ends[:, 0], "high": ends[:, 1]}
        yield series | {"x": x, "y": y}


def _bars(axes: Axes) -> Iterator[Series]:
    for each in axes.containers:
        if isinstance(each, BarContainer) and len(each):
            x, y = np.transpose([bar.get_center() for bar in each])
            sizes: Series = {"y" if each.orientation == "vertical" else "x": each.datavalues}
            sizes |= _ends(each.errorbar) if each.errorbar else {}
            yield {
                "label": each.get_label(),
                "color": each[0].get_facecolor(),
                "x": x,
                "y": y,
            } | sizes


def _steps(axes: Axes) -> Iterator[Series]:
    for each in axes.patches:
        if isinstance(each, StepPatch):
            values, edges, _ = each.get_data()
            yield {"x": (edges[1:] + edges[:-1]) / 2, "y": values}


def _dots(axes: Axes) -> Iterator[Series]:
    for each in axes.collections:
        if isinstance(each, PathCollection):
            x, y = np.transpose(np.asarray(each.get_offsets()))
            yield {"label": each.get_label(), "x": x, "y": y}


def _cells(axes: Axes) -> Iterator[Series]:
    for image in axes.images:
        values: np.ndarray = np.ma.asarray(image.get_array(), float).filled(np.nan)
        if values.ndim == 2:
            y, x = np.indices(values.shape).reshape(2, -1)
            yield {"x": x, "y": y, "value": values.ravel()}
