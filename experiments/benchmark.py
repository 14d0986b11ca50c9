"""The benchmark's report: a ranking, where each method gains, and how sure that is."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cfpt.data.claims import Interval
from cfpt.runs.experiments.leaderboard import CLINICIANS, HARM, Leaderboard
from cfpt.runs.experiments.settings import named
from cfpt.runs.pages import style
from cfpt.runs.pages.figures import shortened
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_GREY = "#B4B4B4"
_SCALE = "0 is uniform actions and 1 the best plan"
_SUMMARY = ("mean", "iqm", "harm")


def draw(part: PartResults, page: Page) -> None:
    if "task" not in part.rows:
        return page.note(f"Skipped {part.name}: its figure needs env=benchmark.")
    rows = named(part, besides=("env.world", "env.clinicians"))
    board = Leaderboard(rows.replace({"setting": {CLINICIANS: f"{CLINICIANS} (a method)"}}))
    _what_it_covers(board, page)
    if not board.ranked:
        return page.note("No method has a score for every task and seed, so none is ranked.")
    # Colours are for the leader, the paper's method and any that joined.
    featured = {"cfpt", *(part.option("join") or ())}
    colors = {
        name: style.color(board.baselines[name])
        for place, name in enumerate(board.ranked)
        if not place or board.baselines[name] in featured
    } | {CLINICIANS: "black"}
    _ranking(board, colors, page)
    for column, title in (("clinicians", "By clinicians"), ("world", "By world")):
        _breakdown(board, column, title, page)
    _profiles(board, colors, page)
    _improvements(board, page)
    page.headline |= {"benchmark": board.label, "tasks": len(board.tasks)}
    for line in board.ranking.to_dict("records"):
        name = board.short_name(line["method"])
        own = (key for key in line if str(key).startswith(("rank", *_SUMMARY)))
        page.headline |= {f"{key}/{name}": line[key] for key in own if pd.notna(line[key])}


def _what_it_covers(board: Leaderboard, page: Page) -> None:
    if "altered" in board.version:
        page.note("The tasks were altered, so these scores cannot be set beside published ones.")
    if board.left_out and len(board.tasks):
        page.note(
            f"This run covers {_counted(len(board.tasks), 'task')}, so its aggregates are not "
            f"those of the whole benchmark. Left out: {', '.join(board.left_out)}."
        )
    runs = len(board.tasks) * len(board.seeds)
    if board.missing:
        told = (f"{name} lacks {count:,}" for name, count in board.missing.items())
        page.note(f"A method is ranked only if it has all {runs:,} runs. {'; '.join(told)}.")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _scope(board: Leaderboard) -> str:
    tasks = f", {len(board.tasks)} tasks" * (not board.left_out)
    return f"Benchmark {board.label}{tasks}, {_counted(len(board.seeds), 'seed')}"


def _intervals_note(board: Leaderboard) -> str:
    if len(board.seeds) == 1:
        return "One seed gives no interval."
    few = " With so few seeds they are too narrow." * (len(board.seeds) < 5)
    return f"Intervals are 95%, from a stratified bootstrap.{few}"


def _intervals(table: pd.DataFrame, name: str) -> list[Interval]:
    return [Interval(*each) for each in table[[name, f"{name}_low", f"{name}_high"]].to_numpy()]


def _percent(share: Interval) -> str:
    if np.isnan(share.mean):
        return ""
    ends = "" if np.isnan(share.low) else f" [{100 * share.low:.1f}, {100 * share.high:.1f}]"
    return f"{share.mean:.1%}{ends}"


def _ranking(board: Leaderboard, colors: dict[str, str], page: Page) -> None:
    numbers = board.ranking
    caption = (
        f"{_scope(board)}. On the scale of scores, {_SCALE}. The interquartile mean is of the "
        f"middle half of all runs. A run harms if it scores over {HARM} below the target's "
        f"clinicians. {_intervals_note(board)}"
    )
    table = {
        "Method": numbers["method"],
        "Rank": numbers["rank"].astype("string"),
        "Mean": map(style.interval_text, _intervals(numbers, "mean")),
        "Interquartile mean": map(style.interval_text, _intervals(numbers, "iqm")),
        "Runs that harm": map(_percent, _intervals(numbers, "harm")),
    }
    page.figure("benchmark", _bars(board, colors), "Ranking", caption, numbers)
    page.table("benchmark_table", pd.DataFrame(table), "Scores", caption, numbers=numbers)


def _bars(board: Leaderboard, colors: dict[str, str]) -> Figure:
    numbers, names = board.ranking, list(board.ranking["method"])
    size = 8.4, 1.15 + 0.235 * len(names)
    figure, (panels,) = style.panels(1, 3, *size, sharey=True, width_ratios=(5, 4, 3.4))
    titles = "Mean score", "Interquartile mean", "Runs that harm"
    for axes, column, title in zip(panels, _SUMMARY, titles, strict=True):
        form = ".1%" if column == "harm" else ".2f"
        for place, interval in enumerate(_intervals(numbers, column)):
            _bar(axes, place, interval, colors.get(names[place], _GREY), form)
        if column == "harm":
            axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axes.set_xlim(0, max(1.35 * numbers[["harm", "harm_high"]].max(axis=None), 0.1))
        else:
            practice = numbers[column][names.index(CLINICIANS)]
            axes.axvline(practice, color="black", linewidth=0.7, linestyle=":", zorder=0)
            axes.set_xlim(min(numbers[[column, f"{column}_low"]].min(axis=None), 0), 1.12)
            axes.locator_params(axis="x", steps=[2, 5, 10], nbins=7)
        axes.set_title(title, loc="left", fontweight="bold")
        axes.tick_params(axis="y", length=0)
    panels[0].set_yticks(range(len(names)), map(shortened, names))
    panels[0].set_ylim(len(names) - 0.4, -0.6)
    for tick, name in zip(panels[0].get_yticklabels(), names, strict=True):
        tick.set_fontweight("bold" if name in colors else "normal")
    panels[0].set_xlabel(_SCALE)
    panels[2].set_xlabel(f"over {HARM} below clinicians")
    figure.suptitle(_scope(board), x=0.99, ha="right", fontsize=8, color="#555555")
    return figure


def _bar(axes: Axes, place: int, interval: Interval, color: str, form: str) -> None:
    if np.isnan(interval.mean):
        return
    fill = "white" if color == "black" else color
    # With an alpha, print leaves a bar unhatched: its row names it already.
    axes.barh(place, interval.mean, height=0.7, color=fill, edgecolor=color, lw=0.8, alpha=1)
    axes.plot([interval.low, interval.high], [place] * 2, color="#222222", linewidth=1)
    axes.annotate(
        format(interval.mean, form),
        (np.nanmax([interval.mean, interval.high, 0]), place),
        xytext=(3, 0),
        textcoords="offset points",
        va="center_baseline",
        fontsize=8,
        bbox={"color": "white", "pad": 0},
    )


def _breakdown(board: Leaderboard, column: str, title: str, page: Page) -> None:
    numbers, groups = board.by(column), list(board.tasks[column].unique())
    cells = numbers[groups].map(lambda score: "" if np.isnan(score) else f"{score:+z.2f}")
    table = pd.concat([numbers["method"].rename("Method"), cells], axis=1)
    blank = " A cell is blank if one of its runs is missing." * bool(board.missing)
    caption = f"Mean scores. {_scope(board)}.{blank}"
    page.table(f"benchmark_by_{column}", table, title, caption, numbers=numbers)


def _profiles(board: Leaderboard, colors: dict[str, str], page: Page) -> None:
    numbers = board.profiles()
    figure, ((axes,),) = style.panels(1, 1, 6.4, 3.6)
    for name, own in numbers.groupby("method", sort=False):
        at, shares = own["threshold"], own["share"]
        if color := colors.get(str(name)):
            axes.plot(at, shares, color=color, linewidth=1.6, label=shortened(str(name)))
            axes.fill_between(
                at, own["share_low"], own["share_high"], color=color, alpha=0.15, lw=0
            )
        else:
            axes.plot(at, shares, color=_GREY, linewidth=0.6, zorder=0)
    if set(board.ranked) - set(colors):
        axes.plot([], [], color=_GREY, linewidth=0.6, label="Other methods")
    axes.set(xlabel="Score", ylabel="Share of runs above it", ylim=(0, 1.02), xlim=(at.min(), 1))
    axes.legend(loc="lower left")
    caption = f"A higher curve is better. {_scope(board)}. {_intervals_note(board)}"
    page.figure("benchmark_profiles", figure, "Performance profiles", caption, numbers)


def _improvements(board: Leaderboard, page: Page) -> None:
    numbers = board.improvements()
    names = list(numbers["method"].unique())
    chance, low, high = (
        numbers.pivot(index="method", columns="rival", values=column).loc[names, names].to_numpy()
        for column in ("probability", "probability_low", "probability_high")
    )
    side = 2.2 + 0.33 * len(names)
    figure, ((axes,),) = style.panels(1, 1, side + 0.6, side - 0.5)
    axes.imshow(chance, cmap="RdBu", vmin=-0.1, vmax=1.1, aspect="auto")
    for (row, column), value in np.ndenumerate(chance):
        is_clear = low[row, column] > 0.5 or high[row, column] < 0.5
        axes.text(
            column,
            row,
            "" if row == column else f"{value:.2f}".removeprefix("0"),
            color="white" if abs(value - 0.5) > 0.35 else "black",
            fontweight="bold" if is_clear else "normal",
            fontsize=7.5,
            ha="center",
            va="center",
        )
    labels = list(map(shortened, names))
    axes.set_xticks(range(len(names)), labels, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(names)), labels)
    axes.set_title("The chance that the row beats the column")
    axes.spines[:].set_visible(False)
    caption = (
        "A run of each is drawn on the same task, and a tie counts half. A chance is bold if its "
        f"interval leaves out a half. {_scope(board)}. {_intervals_note(board)}"
    )
    page.figure("benchmark_improvement", figure, "Probability of improvement", caption, numbers)
    first = numbers[numbers["method"] == board.ranked[0]]
    chances = (
        text.replace("+", "") for text in map(style.interval_text, _intervals(first, "probability"))
    )
    table = pd.DataFrame({"Rival": first["rival"].tolist(), "Probability": chances})
    title = f"The chance that {board.ranked[0]} beats each rival"
    page.table("benchmark_improvement_table", table, title, _scope(board) + ".", False, first)
