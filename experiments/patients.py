"""Single patients over time: what was logged, and what might have been under each policy."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from cfpt.data import UNKNOWN, Episodes, Space
from cfpt.data.binning.restating import filled_readings
from cfpt.data.encodings import Cuts
from cfpt.data.trajectories import BAD, GOOD, NEITHER, NO_DATA, Trajectories, outcomes
from cfpt.runs.pages import style
from cfpt.runs.pages.figures import drop_layout_engine
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_END_MARKERS = {BAD: "X", NEITHER: "s", GOOD: "*", NO_DATA: "v"}
_MOST_LEVELS, _MOST_READINGS = 8, 8


class Track(NamedTuple):
    """A panel. It shows a `column` of readings, or else `by_state`, where -1 is no level."""

    name: str
    levels: tuple[str, ...] | None  # None for a measurement.
    by_state: Int[np.ndarray, " states"] | None = None
    column: int | None = None

    def shown(self, value: float) -> float | str:
        return self.levels[int(value)] if self.levels and not np.isnan(value) else value


def draw(part: PartResults, page: Page) -> None:
    first_seed = part.rows[part.rows["seed"] == part.rows["seed"].min()]
    paths = {
        record["row"]["baseline"]: Trajectories.load(part.results.directory / file)
        for record in part.records(first_seed)
        if (file := record["files"].get("trajectories"))
    }
    # An oracle sees true states where the others see readings, and cannot share their axes.
    paths = {name: saved for name, saved in paths.items() if saved.space.readings} or paths
    if not paths:
        return
    some = next(iter(paths.values()))
    if wanted := part.option("patients"):
        chosen = [(some.observed.index_of(name), "Chosen by the user.") for name in wanted]
    else:
        chosen = _by_rule(paths)
    for index, reason in chosen:
        name = some.observed.ids[index] if some.observed.ids else str(index)
        group = f" ({some.group_names[some.groups[index]]})" if len(some.group_names) > 1 else ""
        caption = f"{reason} {some.draws} counterfactuals per policy, {_how_drawn(paths)}"
        _figure(page, f"patient_{index}", paths, index, f"Patient {name}{group}", caption)


def _how_drawn(paths: dict[str, Trajectories]) -> str:
    readings = next(iter(paths.values())).space.readings
    if readings is None:
        return "offset a little to tell apart."
    text = "with levels offset a little to tell apart. A break in a line is a missing reading."
    text += " Each line's last known value carries its outcome's mark."
    if any(saved.counterfactual.readings is None for saved in paths.values()):
        text += (
            " Dashed counterfactuals are over discrete states, drawn at each state's typical "
            "readings; any dotted lines are the cuts between states."
        )
    if len(readings) > _MOST_READINGS:
        text += f" Of {len(readings)} readings, these bear most on the states and the outcome."
    return text


def _by_rule(paths: dict[str, Trajectories]) -> list[tuple[int, str]]:
    """For each group, the first patient who fits the paper's rule, or else a looser one."""
    some = next(iter(paths.values()))
    ended_badly = outcomes(some.observed, some.space, some.good_end, NEITHER) == BAD
    rules = [
        (
            ended_badly & (some.observed.lengths >= 4),
            "The first to end badly after 4 or more steps.",
        ),
        (np.ones_like(ended_badly), "The first in the log."),
    ]
    if {"scratch", "cfpt"} <= paths.keys():
        scratch, cfpt = (_usual_outcome(paths[name]) for name in ("scratch", "cfpt"))
        reason = "The paper's rule: died, but is discharged under Scratch and stays under CFPT."
        rules.insert(0, (ended_badly & (scratch == GOOD) & (cfpt == NEITHER), reason))
    chosen = []
    for group in np.unique(some.groups):
        fits = ((np.flatnonzero(rule & (some.groups == group)), why) for rule, why in rules)
        chosen.append(next((int(found[0]), why) for found, why in fits if len(found)))
    return chosen


def _usual_outcome(paths: Trajectories) -> Int[np.ndarray, " episodes"]:
    ends = outcomes(paths.counterfactual, paths.space, paths.good_end, NO_DATA)
    return np.eye(4)[ends.reshape(-1, paths.draws)].sum(axis=1).argmax(axis=1)


def _figure(
    page: Page, name: str, paths: dict[str, Trajectories], index: int, title: str, caption: str
) -> None:
    some = next(iter(paths.values()))
    space, tracks = some.space, _tracks(paths, index)
    heights = [min(len(track.levels), 6) + 1 if track.levels else 5 for track in tracks]
    heights.append(min(space.n_actions, 7) + 1)
    size = 1.8 + 3.6 * len(paths), 1.1 + 0.19 * sum(heights) + 0.05 * len(heights)
    figure, grid = style.panels(
        len(heights), len(paths), *size, sharex=True, sharey="row", height_ratios=heights
    )
    for axes in grid[:-1].flat:  # Ticks take most of the time to draw.
        axes.xaxis.set_visible(False)
    tracks.append(Track("action", space.action_labels))
    ends = some.outcome_names[0], "neither", some.outcome_names[1], "no data"
    lines = []
    for panels, (method, saved) in zip(grid.T, paths.items(), strict=True):
        panels[0].set_title(style.label(method))
        panels[-1].set_xlabel("Step")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        for draw in (*range(1, saved.draws + 1), 0):  # The observed line comes last, on top.
            log = saved.counterfactual if draw else saved.observed
            episode = log.take(np.array([index * saved.draws + draw - 1 if draw else index]))
            series = [
                *(_series(each, episode, saved.space) for each in tracks[:-1]),
                episode.action,
            ]
            end = outcomes(episode, saved.space, saved.good_end, NO_DATA if draw else NEITHER)[0]
            offset, color = 0.35 * draw / saved.draws, style.color(method) if draw else "black"
            for axes, track, values in zip(panels, tracks, series, strict=True):
                _trace(axes, track, values, episode.readings is None, offset, color, end)
                about = method, draw or "observed", ends[end], track.name
                lines += [(*about, step, track.shown(value)) for step, value in enumerate(values)]
        _draw_cuts(panels, tracks, saved.space)
    for axes, track in zip(grid[:, 0], tracks, strict=True):
        _label(axes, track)
    handles = [Line2D([], [], color="black", label="observed")] + [
        Line2D([], [], color="#555555", linestyle="", marker=marker, label=end)
        for marker, end in zip(_END_MARKERS.values(), ends, strict=True)
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, columnspacing=1)
    figure.suptitle(title)
    if not page.is_for_print:
        _set_margins(figure, grid[:, 0])
    columns = ["baseline", "draw", "outcome", "panel", "step", "value"]
    page.figure(name, figure, title, caption, pd.DataFrame(lines, columns=columns))


def _set_margins(figure: Figure, labelled: Sequence[Axes]) -> None:
    """From the labels' own widths, since a layout engine takes longer than the fit did."""
    drop_layout_engine(figure)
    canvas, (width, height) = FigureCanvasAgg(figure), figure.get_size_inches()

    def widest(texts: Iterable[Text]) -> float:
        return (
            max(each.get_window_extent(canvas.get_renderer()).width for each in texts) / figure.dpi
        )

    ticks = 0.15 + widest(text for axes in labelled for text in axes.get_yticklabels())
    left = 0.1 + ticks + widest(axes.yaxis.label for axes in labelled)
    figure.subplots_adjust(
        left / width, 0.75 / height, 1 - 0.1 / width, 1 - 0.55 / height, 0.05, 0.12
    )
    for axes in labelled:
        axes.yaxis.set_label_coords(-ticks / width / axes.get_position().width, 0.5)


def _tracks(paths: dict[str, Trajectories], index: int) -> list[Track]:
    space = next(iter(paths.values())).space
    if readings := space.readings:
        return [Track(readings[c].name, readings[c].levels, column=c) for c in _telling(paths)]
    if features := space.features:
        return list(map(Track, features.names, features.levels, features.values.T))
    return [_visited_states(paths, index)]


def _telling(paths: dict[str, Trajectories]) -> list[int]:
    """The columns to show: those that states are made of, then those that go with the return."""
    log = next(iter(paths.values())).observed
    values = np.ma.masked_invalid(filled_readings(log)[0])
    scores = ((values - values.mean(axis=0)) / values.std(axis=0)).filled(0)
    returns = log.returns[log.episode] - log.returns[log.episode].mean()
    # Both too high and too low can be bad, so the distance from the mean counts too.
    bearing = np.hypot(returns @ scores, returns @ np.abs(scores))
    encodings = [saved.space.encoding for saved in paths.values() if saved.space.encoding]
    used = np.isin(np.arange(len(bearing)), [c for each in encodings for c in each.columns])
    return sorted(np.lexsort((-bearing, ~used))[:_MOST_READINGS].tolist())


def _visited_states(paths: dict[str, Trajectories], index: int) -> Track:
    """Ids have no scale, so the axis holds only the states that this patient's lines visit."""
    some = next(iter(paths.values()))
    draws = index * some.draws + np.arange(some.draws)
    lines = [some.observed.take(np.array([index]))]
    lines += [saved.counterfactual.take(draws) for saved in paths.values()]
    reached = np.concatenate([np.append(line.state, line.next_state) for line in lines])
    visited = np.setdiff1d(reached, [UNKNOWN, *np.flatnonzero(some.space.terminal)])
    levels = np.full(some.space.n_states, -1)
    levels[visited] = np.arange(len(visited))
    return Track("state", tuple(some.space.state_labels[state] for state in visited), levels)


def _trace(
    axes: Axes,
    track: Track,
    series: Float[np.ndarray, " moments"],
    is_typical: bool,
    offset: float,
    color: str,
    end: int,
) -> None:
    width, alpha = (0.9, 0.75) if offset else (1.6, 1)
    shown, look = series + (offset if track.levels else 0), "-"
    if track.column is not None:
        look = "--" if is_typical else ".-"  # Dots keep a reading between two gaps visible.
    axes.plot(shown, look, color=color, linewidth=width, alpha=alpha, markersize=2.5 * width)
    for last in np.flatnonzero(~np.isnan(shown))[-1:]:
        axes.plot(last, shown[last], marker=_END_MARKERS[end], color=color, markersize=5.5)


def _series(track: Track, episode: Episodes, space: Space) -> Float[np.ndarray, " moments"]:
    """The track's value before each step and after the last; NaN where there is none."""
    states = np.append(episode.state, episode.next_state[-1])
    states = states[states != UNKNOWN]
    if track.by_state is not None:
        return np.where(track.by_state[states] >= 0, track.by_state[states], np.nan)
    if episode.readings is None:
        typical = space.typical_readings[states, track.column]
        return typical.round() if track.levels else typical
    final = np.nan if episode.final_readings is None else episode.final_readings[0, track.column]
    return np.append(episode.readings[:, track.column], final)


def _draw_cuts(panels: Sequence[Axes], tracks: list[Track], space: Space) -> None:
    if not isinstance(space.encoding, Cuts):
        return
    cuts = dict(zip(space.encoding.columns, space.encoding.cuts, strict=True))
    for axes, track in zip(panels, tracks, strict=False):
        if track.column in cuts and not track.levels:
            for cut in cuts[track.column]:
                axes.axhline(cut, color="#999999", linewidth=0.6, linestyle=":", zorder=0)


def _label(axes: Axes, track: Track) -> None:
    axes.set_ylabel(track.name[:24], rotation=0, ha="right", va="center", fontsize=8)
    if (levels := track.levels) is None:
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.tick_params(axis="y", labelsize=7)
        return
    if len(levels) <= _MOST_LEVELS:
        axes.set_ylim(-0.5, len(levels) - 0.3)
    low, high = axes.get_ylim()
    ends = np.ceil(max(low, 0)), min(np.floor(high), len(levels) - 1)
    ticks = np.unique(np.linspace(*ends, _MOST_LEVELS).round()).astype(int)
    axes.set_yticks(ticks, [levels[tick][:20] for tick in ticks], fontsize=7)
