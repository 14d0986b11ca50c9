"""A sweep's heat maps and best settings."""

from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage

from cfpt.evaluation.ranking import possible_range
from cfpt.runs.experiments import comparison, ranking
from cfpt.runs.experiments.settings import (
    is_of_env,
    is_simulated,
    named,
    rankable,
    score_of,
    sign_of,
)
from cfpt.runs.pages import style
from cfpt.runs.pages.figures import shortened
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_MOST_HEAT_MAP_ROWS = 12
_MOST_TICKS = 11
_UPRIGHT_LABEL = 8  # Characters. Longer ones would run into each other.


def draw(part: PartResults, page: Page) -> None:
    if is_small := named(part)["setting"].nunique() <= ranking.MOST_LISTED:
        comparison.draw(part, page)
    else:
        ranking.draw(part, page)
        comparison.warn(part, page, in_terminal=not is_simulated(part.rows))
        if is_simulated(part.rows):
            page.say("report.html adds any warnings about the fits and their estimates.")
    has_scores = part.rows.reindex(columns=[score_of(part.rows)]).notna().any(axis=None)
    if (_tuned_axes(part) or not is_small) and len(rankable(part.rows)) and has_scores:
        _heat_maps(part, page)
        best_settings(part, page, "best_settings", in_terminal=False)
        if score_of(part.rows) == "true_reward":
            page.say("No hospital knows true reward, so the best setting is an oracle's choice.")


def _tuned_axes(part: PartResults) -> list[str]:
    """Axes that a user could choose, as opposed to those that set the problem."""
    fixed = ("env", "evaluation", "seed", "seeds")
    return [a for a in part.axes if a.split(".")[0] not in fixed and a != "baseline"]


def _problems(part: PartResults) -> list[tuple[dict[str, object], pd.DataFrame, list[str]]]:
    """For each method and problem: what names it, its rows, and the axes that apply to it."""
    tuned = _tuned_axes(part)
    fixed = list(dict.fromkeys(["baseline", *(a for a in part.axes if a not in tuned)]))
    fixed = [axis for axis in fixed if axis not in ("seed", "seeds")]
    return [
        (dict(zip(fixed, values, strict=True)), rows, [a for a in tuned if rows[a].notna().all()])
        for values, rows in rankable(part.rows).groupby(fixed, sort=False, dropna=False)
    ]


def scores_by_seed(rows: pd.DataFrame, axes: list[str], score: str) -> pd.DataFrame:
    """A row per setting that has all its seeds, and a column per seed."""
    settings = axes or ["baseline"]
    return rows.groupby([*settings, "seed"])[score].mean().unstack("seed").dropna()


def best_settings(part: PartResults, page: Page, name: str, in_terminal: bool = True) -> None:
    score, lines = score_of(part.rows), []
    title = style.SCORE_NAMES[score]
    for problem, rows, axes in _problems(part):
        scores = scores_by_seed(rows, axes, score)
        if scores.empty:
            continue
        sign, possible = sign_of(rows), possible_range(rows, score)
        best = (sign * scores.mean(axis=1)).idxmax()
        line = {axis.removeprefix("env."): value for axis, value in problem.items()}
        line |= dict(zip(axes, _values(best), strict=False))
        line[title] = style.mean_text(scores.loc[best], possible)
        line["Mean of all settings"] = f"{scores.to_numpy().mean():+.3f}"
        if (n_seeds := scores.shape[1]) > 1:
            choosing, fresh = scores.iloc[:, : n_seeds // 2], scores.iloc[:, n_seeds // 2 :]
            choice = (sign * choosing.mean(axis=1)).idxmax()
            line["Best on first half"] = ", ".join(map(str, _values(choice))) if axes else ""
            line["There"] = f"{choosing.loc[choice].mean():+.3f}"
            line["On the other seeds"] = style.mean_text(fresh.loc[choice], possible)
        lines.append(line)
    is_oracle = score == "true_reward"
    caption = (
        "No hospital knows true reward, and the best of many points is partly luck."
        if is_oracle
        else "The best of many estimates is too hopeful; experiment=select guards against that."
    )
    if part.rows["seed"].nunique() > 1:
        caption += " The last columns choose on the first half of the seeds and score on the rest."
    else:
        caption += " Run with seeds=2 or more to score a choice on seeds that it was not chosen on."
    heading = "an oracle's choice, by true reward" if is_oracle else f"by {title}"
    table = pd.DataFrame(lines)
    tuned = [axis for axis in _tuned_axes(part) if axis in table]
    scored = list(table)[list(table).index(title) :] if lines else []
    order = [c for c in table if c not in scored and c not in tuned] + tuned
    order += [column for column in scored if column not in tuned]
    page.table(
        name, table[order].astype(object), f"Best settings ({heading})", caption, in_terminal
    )


def _values(setting: object) -> tuple:
    return setting if isinstance(setting, tuple) else (setting,)


def _heat_maps(part: PartResults, page: Page) -> None:
    score = score_of(part.rows)
    problems = [
        (problem, rows, varying)
        for problem, rows, axes in _problems(part)
        if (varying := [axis for axis in axes if rows[axis].nunique() > 1])
    ]
    views = [
        [_view(problem, rows, pair, score) for pair in combinations(axes, min(len(axes), 2))]
        for problem, rows, axes in problems
    ]
    scales = {
        place: Normalize(means.min(), means.max())
        for place, means in _cells(views).groupby("environment")["mean"]
    }
    for first in range(0, len(views), _MOST_HEAT_MAP_ROWS):
        shown = views[first : first + _MOST_HEAT_MAP_ROWS]
        columns = max(map(len, shown))
        figure, grid = style.panels(len(shown), columns, 3.1 * columns + 0.8, 3.1 * len(shown))
        curves: dict[str, Axes] = {}  # The first of each environment.
        for panels, own in zip(grid, shown, strict=True):
            place = own[0]["environment"].iloc[0]
            for axes, view in zip(panels, own, strict=False):
                _draw_view(axes, view, score, scales.get(place))
            style.title(panels[0], own[0]["problem"].iloc[0])
            for axes in panels[len(own) :]:
                axes.set_axis_off()
            if images := panels[0].images:
                _scale_beside(panels, images[0], score, own[0]["behavior"].iloc[0])
            elif curves.setdefault(place, panels[0]) is not panels[0]:
                panels[0].sharey(curves[place])
                panels[0].autoscale(axis="y")
        caption = "Means over seeds and over the axes that a panel does not show."
        numbers = pd.concat(view for own in shown for view in own)
        page.figure(f"heat_maps{f'_{first}' if first else ''}", figure, "Sweep", caption, numbers)


def _view(
    problem: dict[str, object], rows: pd.DataFrame, pair: tuple[str, ...], score: str
) -> pd.DataFrame:
    """One panel: a curve over one key, or a map over two."""
    names = [f"{k.removeprefix('env.')}={v}" for k, v in problem.items() if k != "baseline"]
    method, keys = style.label(str(problem["baseline"])), dict(zip("xy", pair, strict=False))
    about = {"problem": ", ".join([method, *names]), "baseline": problem["baseline"]}
    about["environment"] = " ".join(f"{k}={v}" for k, v in problem.items() if is_of_env(k))
    about |= {f"{axis}_key": key for axis, key in keys.items()}
    rows = rows.assign(**about, **{axis: rows[key] for axis, key in keys.items()})
    behavior = rows["behavior_reward"].mean() if score == "true_reward" else np.nan
    if len(pair) == 1:
        return style.means_of(rows, [*about, *keys], score).assign(behavior=behavior)
    means = rows.groupby([*about, *keys])[score].mean().reset_index(name="mean")
    return means.assign(behavior=behavior)


def _cells(views: list[list[pd.DataFrame]]) -> pd.DataFrame:
    maps = [view for own in views for view in own if "y" in view]
    return pd.concat(maps) if maps else pd.DataFrame(columns=["environment", "mean"])


def _scale_beside(panels: np.ndarray, image: AxesImage, score: str, behavior: float) -> None:
    label = style.SCORE_NAMES[score] + f" (behaviour {behavior:+.3f})" * bool(np.isfinite(behavior))
    panels[0].figure.colorbar(image, ax=panels, label=label)


def _draw_view(axes: Axes, view: pd.DataFrame, score: str, scale: Normalize | None) -> None:
    first = view.iloc[0]
    axes.set_xlabel(first["x_key"])
    if "y" not in view:
        style.band(axes, view, "x", **style.look(first["baseline"]))
        axes.set_ylabel(style.SCORE_NAMES[score])
        if np.isfinite(first["behavior"]):
            axes.axhline(first["behavior"], **style.BEHAVIOR_LINE)
            axes.legend()
        return
    means = view.pivot(index="y", columns="x", values="mean")
    axes.imshow(means.to_numpy(float), origin="lower", aspect="auto", cmap="viridis", norm=scale)
    for axis, values in ((axes.xaxis, means.columns), (axes.yaxis, means.index)):
        names = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
        is_slanted = axis is axes.xaxis and max(map(len, names)) > _UPRIGHT_LABEL
        slant: dict = (
            {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_slanted else {}
        )
        axis.set_ticks(range(len(names)), list(map(shortened, names)), fontsize=7, **slant)
        for place, tick in enumerate(axis.get_major_ticks()):
            tick.set_visible(not place % -(-len(names) // _MOST_TICKS))
    axes.set_ylabel(first["y_key"])
