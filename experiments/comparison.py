"""Every setting's scores side by side: the table and plot that any run can have."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cfpt.data.claims import Interval
from cfpt.evaluation import published
from cfpt.evaluation.ranking import across_seeds, possible_range
from cfpt.names import find
from cfpt.runs.experiments import ranking
from cfpt.runs.experiments.settings import (
    is_simulated,
    named,
    paper_row,
    placed,
    ranked_by,
    scores_in,
)
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_UNCONVERGED = "planning did not converge, so the best of its last policies stands"


def draw(
    part: PartResults, page: Page, titles: tuple[str, str] = ("Comparison", "Comparison")
) -> None:
    """Of several settings on a simulator, the terminal gets only the ranking."""
    if "value" in part.rows and is_one_data_set(part.rows):
        find("draw_verdicts")(part, page)
    is_ranked = is_simulated(part.rows) and named(part)["setting"].nunique() > 1
    ranking.draw(part, page, in_terminal=is_ranked or bool(ranked_by(part.rows)))
    table(part, page, titles[0], in_terminal=not is_ranked)
    plot(part, page, titles[1])
    if is_ranked:
        page.say("report.html adds the estimates from the log, with any warnings about them.")


def settings(part: PartResults) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each setting's name, method and rows."""
    for name, group in named(part).groupby("setting", sort=False):
        yield name, group["baseline"].iloc[0], group


def is_one_data_set(rows: pd.DataFrame) -> bool:
    return rows["seed"].nunique() == 1 or not is_simulated(rows)


def score_interval(rows: pd.DataFrame, score: str) -> Interval:
    """Across seeds if each drew its own data. On one data set, only `value` has an interval."""
    if not is_one_data_set(rows):
        return across_seeds(rows[score], possible_range(rows, score))
    if score == "value":
        return Interval(*rows[["value", "value_low", "value_high"]].astype(float).mean())
    return across_seeds([rows[score].astype(float).mean()])


def _scores(part: PartResults) -> list[str]:
    """WIS is shown even where it is empty, since the paper reports it."""
    present = scores_in(part)
    return [s for s in dict.fromkeys([*style.SCORE_NAMES, *present]) if s == "wis" or s in present]


def caption(rows: pd.DataFrame) -> str:
    folds = int(rows["folds"].max())
    scored = f"cross-fitted in {folds} folds" if folds else "made on the episodes used for fitting"
    if not is_one_data_set(rows):
        return f"{style.seeds_note(rows)} Estimates from the log are {scored}."
    if "value" in rows:
        return f"Value is of the saved policy, with a 95% interval. The others are {scored}."
    return f"One data set. Estimates from the log are {scored}."


def table(
    part: PartResults, page: Page, title: str = "Comparison", in_terminal: bool = True
) -> None:
    lines, scores = [], _scores(part)
    for name, method, rows in settings(part):
        line = {"Method": name}
        doubted = [record.get("report", {}).get("doubts", {}) for record in part.records(rows)]
        for score in scores:
            mark = "?" * any(score in doubts for doubts in doubted)
            text = style.interval_text(score_interval(rows, score))
            line[style.SCORE_NAMES[score]] = text + mark if text else "n/a"
            if score == "wis":
                line["ESS"] = f"{rows['ess'].mean():.1f}"
        if published := paper_row(part, rows["point"].iloc[0], method):
            line |= {"Paper": f"{published[0]:+.3f}", "Paper WIS": f"{published[1]:+.3f}"}
        lines.append(line)
    frame = pd.DataFrame(lines)
    frame = pd.concat([frame, _behavior(part.rows, "Paper" in frame)], ignore_index=True)
    order = sorted(frame, key=lambda c: {"Method": 0, "True reward": 1, "Paper": 2}.get(c, 3))
    marks = " A ? marks one that cannot be believed here." * bool(
        frame.map(str).stack().str.endswith("?").any()
    )
    page.table(f"{part.name}_table", frame[order], title, caption(part.rows) + marks, in_terminal)
    warn(part, page, in_terminal)


def warn(part: PartResults, page: Page, in_terminal: bool) -> None:
    """Each remark once, with the settings that it applies to."""
    rows, remarks = named(part), dict[str, list[str]]()
    n_seeds = rows.groupby("setting", sort=False).size()
    for (name, remark), count in remarks_of(rows).items():
        seeds = f" ({count} of {n_seeds[name]} seeds)" if count < n_seeds[name] else ""
        remarks.setdefault(remark, []).append(name + seeds)
    for remark, names in remarks.items():
        listed = (
            "; ".join(names) if len(names) <= 10 else f"{len(names):,} of {len(n_seeds):,} rows"
        )
        is_general = len(n_seeds) > 1 and names == list(n_seeds.index)
        text = f"Warning: {remark}. Applies to: {'every row' if is_general else listed}."
        page.note(text, in_terminal=in_terminal)


def remarks_of(rows: pd.DataFrame) -> Counter[tuple[str, str]]:
    """On how many seeds each setting has each remark."""
    listed = rows.reindex(columns=["setting", "note", "converged", "cycled"]).fillna({"note": ""})
    return Counter(
        (name, remark)
        for name, note, converged, cycled in listed.itertuples(index=False)
        for remark in (*note.split("; "), _UNCONVERGED * (converged == 0 and cycled != 1))
        if remark
    )


def _behavior(rows: pd.DataFrame, with_paper: bool) -> pd.DataFrame:
    """Empty if the rows come from several environments."""
    logs = rows.drop_duplicates(["seed", "observed_reward"])
    if logs["seed"].duplicated().any():
        return pd.DataFrame()
    if "behavior_reward" not in rows:
        mean = f"{logs['observed_reward'].mean():+.3f}"
        return pd.DataFrame([{"Method": "Behaviour (the log's mean return)", "WIS": mean}])
    how = "simulated" if "behavior_reward_se" in rows else "exact"
    true = {"Method": f"Behaviour, {how}", "True reward": f"{rows['behavior_reward'].mean():+.3f}"}
    logged = {
        "Method": "Behaviour, logged",
        "True reward": style.mean_text(logs["observed_reward"]),
    }
    return pd.DataFrame(
        [true, logged | ({"Paper": f"{published.BEHAVIOR_REWARD:+.3f}"} if with_paper else {})]
    )


def plot(part: PartResults, page: Page, title: str = "Comparison") -> None:
    """True reward if there is one, else the judge's value, else every estimate."""
    rows = placed(part)
    simulated = is_simulated(rows)
    scores = ["true_reward"] if simulated else ["value"] if "value" in rows else _scores(part)
    practice = "practice_value" if "value" in rows else "observed_reward"
    numbers = pd.DataFrame(
        {"score": score, "setting": name}
        | dict(own[["environment", "label", "baseline"]].iloc[0])
        | score_interval(own, score)._asdict()
        | {"paper": (paper_row(part, own["point"].iloc[0], own["baseline"].iloc[0]) or [np.nan])[0]}
        | {"behavior": own["behavior_reward" if simulated else practice].mean()}
        for score in scores
        for name, own in rows.groupby("setting", sort=False)
    )
    places = numbers.groupby("environment", sort=False)
    width = 3.0 + 0.06 * rows["label"].str.len().max() + 1.4 * len(scores)
    sizes = [len(own) // len(scores) for _, own in places]
    figure, grid = style.stacked(sizes, len(scores), width, 1.3, 0.28)
    for panels, (place, here) in zip(grid, places, strict=True):
        style.title(panels[0], str(place))
        for axes, (_, own) in zip(panels, here.groupby("score", sort=False), strict=True):
            _draw_scores(axes, own, simulated)
    for axes, score in zip(grid[-1], scores, strict=True):
        axes.set_xlabel(style.SCORE_NAMES[score])
    keys = {
        name: h
        for axes in grid[:, 0]
        for h, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if keys:
        figure.legend(keys.values(), keys, loc="outside upper right", ncols=2)
    text = style.seeds_note(rows) if simulated else caption(rows)
    page.figure(part.name, figure, title, text, numbers)


def _draw_scores(axes: Axes, own: pd.DataFrame, simulated: bool) -> None:
    style.dots(axes, own, own["label"])
    if own["behavior"].nunique() == 1:
        style.behavior_line(axes, own["behavior"].iloc[0])
    elif simulated:
        axes.plot(own["behavior"], range(len(own)), "k|", markersize=10, label="Behaviour")
    if own["paper"].notna().any():
        axes.plot(own["paper"], range(len(own)), "kx", markersize=5, label="Paper")
