"""Single patients over time: what was logged, and what might have been under each policy."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cfpt.data import UNKNOWN, Episodes
from cfpt.data.outcomes import BAD, GOOD, NEITHER, NO_DATA, outcomes
from cfpt.experiments import style
from cfpt.experiments.page import Page
from cfpt.runs.results import PartResults
from cfpt.storage.trajectories import Trajectories

_END_MARKERS = {BAD: "X", NEITHER: "s", GOOD: "*", NO_DATA: "v"}
_MOST_LEVELS = 8

# A panel's name, its levels, and each state's level or -1.
Track = tuple[str, tuple[str, ...], Int[np.ndarray, " states"]]


def draw(part: PartResults, page: Page) -> None:
    first_seed = part.rows[part.rows["seed"] == part.rows["seed"].min()]
    paths = {
        record["row"]["baseline"]: Trajectories.load(part.results.directory / file)
        for record in part.records(first_seed)
        if (file := record["files"].get("trajectories"))
    }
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
        caption = (
            f"{reason} {some.draws} counterfactuals per policy, offset a little to tell apart."
        )
        _figure(page, f"patient_{index}", paths, index, f"Patient {name}{group}", caption)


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
    space, features = some.space, some.space.features
    tracks = [_visited_states(paths, index)]
    if features:
        tracks = list(zip(features.names, features.levels, features.values.T, strict=True))
    heights = [min(len(levels), 6) + 1 for _, levels, _ in tracks] + [min(space.n_actions, 7) + 1]
    size = 1.8 + 3.6 * len(paths), 1.1 + 0.19 * sum(heights) + 0.05 * len(heights)
    figure, grid = style.panels(
        len(heights), len(paths), *size, sharex=True, sharey="row", height_ratios=heights
    )
    for panels, (method, saved) in zip(grid.T, paths.items(), strict=True):
        panels[0].set_title(style.label(method))
        panels[-1].set_xlabel("Step")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        for draw_number in range(saved.draws):
            episode = saved.counterfactual.take(np.array([index * saved.draws + draw_number]))
            offset = 0.35 * (draw_number + 1) / saved.draws
            _trace(panels, tracks, saved, episode, offset, style.color(method), NO_DATA)
        _trace(panels, tracks, saved, saved.observed.take(np.array([index])), 0, "black", NEITHER)
    labelled = [(name, levels) for name, levels, _ in tracks] + [("action", space.action_labels)]
    for axes, (track, levels) in zip(grid[:, 0], labelled, strict=True):
        _label_levels(axes, track, levels)
    ends = some.outcome_names[0], "neither", some.outcome_names[1], "no data"
    handles = [Line2D([], [], color="black", label="observed")] + [
        Line2D([], [], color="#555555", linestyle="", marker=marker, label=end)
        for marker, end in zip(_END_MARKERS.values(), ends, strict=True)
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, columnspacing=1)
    figure.suptitle(title)
    page.figure(name, figure, title, caption)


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
    return "state", tuple(some.space.state_labels[state] for state in visited), levels


def _trace(
    panels: Sequence[Axes],
    tracks: list[Track],
    saved: Trajectories,
    episode: Episodes,
    offset: float,
    color: str,
    unknown: int,
) -> None:
    states = np.append(episode.state, episode.next_state[-1])
    states = states[states != UNKNOWN]
    marker = _END_MARKERS[outcomes(episode, saved.space, saved.good_end, unknown)[0]]
    width, alpha = (0.9, 0.75) if offset else (1.6, 1)
    series = [values[states] for _, _, values in tracks] + [episode.action]
    for axes, levels in zip(panels, series, strict=True):
        shown = levels[levels >= 0] + offset  # A bare outcome has no level.
        axes.plot(shown, color=color, linewidth=width, alpha=alpha)
        axes.plot(len(shown) - 1, shown[-1], marker=marker, color=color, markersize=5.5)


def _label_levels(axes: Axes, name: str, levels: Sequence[str]) -> None:
    axes.set_ylabel(name[:24], rotation=0, ha="right", va="center", fontsize=8)
    if len(levels) <= _MOST_LEVELS:
        axes.set_ylim(-0.5, len(levels) - 0.3)
    low, high = axes.get_ylim()
    ends = np.ceil(max(low, 0)), min(np.floor(high), len(levels) - 1)
    ticks = np.unique(np.linspace(*ends, _MOST_LEVELS).round()).astype(int)
    axes.set_yticks(ticks, [levels[tick][:20] for tick in ticks], fontsize=7)
