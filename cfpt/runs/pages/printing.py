"""Make a figure fit a journal's page, and readable without its colours."""

from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text

ONE_COLUMN, TWO_COLUMNS, _TALLEST = 85 / 25.4, 175 / 25.4, 230 / 25.4  # Inches.
_SHRINK, _SMALLEST_TEXT = 7 / 9, 6  # Text of 9 points becomes 7, as most journals ask.
_NARROWEST_PLOT, _NARROWEST_CELL = 1.7, 0.2  # Inches. A cell has a number written in it.
_DASHES: tuple[Any, ...] = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 1)))
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----")


def for_print(figure: Figure) -> None:
    """One column wide if it has one panel, and that stays wide enough. Otherwise two."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis, *(child.yaxis for child in axes.child_axes)):
            for tick in axis.get_major_ticks()[:1]:
                axis.set_tick_params(labelsize=_smaller(tick.label1.get_fontsize()))
    ticks = {text for axes in figure.axes for text in _tick_labels(axes)}
    for text in set(figure.findobj(Text)) - ticks:
        text.set_fontsize(_smaller(text.get_fontsize()))
    height = min(figure.get_figheight() * _SHRINK, _TALLEST)
    panels = _plots_in(figure)
    figure.set_size_inches(TWO_COLUMNS, height)
    if len(panels) == 1:
        figure.draw_without_rendering()
        around = (1 - panels[0].get_position().width) * TWO_COLUMNS
        cells = {text.get_position()[0] for text in panels[0].texts if panels[0].images}
        if ONE_COLUMN - around >= max(_NARROWEST_PLOT, _NARROWEST_CELL * len(cells)):
            figure.set_size_inches(ONE_COLUMN, height)
    _patterned(figure)


def _plots_in(figure: Figure) -> list[Axes]:
    return [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]


def _legends_of(figure: Figure) -> list[Legend]:
    return [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]


def _smaller(size: Any) -> float:
    return max(size * _SHRINK, min(size, _SMALLEST_TEXT))


def _tick_labels(axes: Any) -> list[Text]:
    every = (axis for each in (axes, *axes.child_axes) for axis in (each.xaxis, each.yaxis))
    return [
        text
        for axis in every
        for text in axis.findobj(Text)
        if text not in (axis.label, axis.get_offset_text())
    ]


def _patterned(figure: Figure) -> None:
    """Each named line's colour gets its own dashes, and of a bar its own hatching; legends too."""
    curves = [
        line
        for axes in figure.axes
        for line in axes.lines
        if line.get_transform() is axes.transData
        and len(line.get_path()) > 1
        and line.get_linestyle() != "None"
    ]
    keys = [line for legend in _legends_of(figure) for line in legend.findobj(Line2D)]
    named = {to_hex(line.get_color()) for line in keys if line.get_linestyle() != "None"}
    curves = [line for line in curves if to_hex(line.get_color()) in named]
    # Where dashes already mean something, they are left alone.
    if all(line.get_linestyle() == "-" for line in curves):
        colors = dict.fromkeys(to_hex(line.get_color()) for line in curves)
        dashes = dict(zip(colors, cycle(_DASHES)))
        for line in (*curves, *keys):
            if line.get_linestyle() == "-":
                line.set_linestyle(dashes.get(to_hex(line.get_color()), "-"))
    bars = [bar for axes in figure.axes for bar in axes.patches if isinstance(bar, Rectangle)]
    bars = [bar for bar in bars if bar.get_alpha() is None]
    hatches = dict(zip(dict.fromkeys(to_hex(b.get_facecolor()) for b in bars), cycle(_HATCHES)))
    for bar in (*bars, *(each for legend in _legends_of(figure) for each in legend.get_patches())):
        if hatch := hatches.get(to_hex(bar.get_facecolor())):
            is_dark = sum(to_rgb(bar.get_facecolor())) < 1.5
            bar.set(hatch=hatch, edgecolor="white" if is_dark else "black", linewidth=0)
