"""The answer of a sweep or comparison: its settings ranked, and which cannot be told apart."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cfpt.data.claims import Interval
from cfpt.evaluation.ranking import across_seeds, against, possible_range
from cfpt.runs.experiments.settings import (
    by_environment,
    is_of_env,
    is_simulated,
    paper_row,
    placed,
    rankable,
    ranked_by,
    score_of,
    sign_of,
    varying,
)
from cfpt.runs.pages import style
from cfpt.runs.pages.figures import shortened
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

MOST_LISTED = 30
_TOP, _TOP_OF_EACH, _MOST_NAMED = 10, 3, 4  # Of a larger grid; and in a sentence.
_FEW_SEEDS = 10
_FOR_DRAWING = ["own", "problem", "environment", "label"]
_SHORT_NAME = 18  # Leaves room on a terminal's line for two intervals.


def draw(part: PartResults, page: Page, in_terminal: bool = True) -> None:
    score = score_of(part.rows)
    scored = _with_scores(placed(part), score, page)
    rows, n_settings = rankable(scored), scored["setting"].nunique()
    if n_settings > 1 and (guesses := n_settings - rows["setting"].nunique()):
        page.note(f"Not ranked, as the log cannot tell: {guesses:,} of {n_settings:,} settings.")
    if not (tables := _compared(part, rows, score, page)):
        if ranked_by(part.rows) and part.rows["point"].nunique() > 1:
            page.note("Too few settings are left to rank.")
        return
    whole = pd.concat(tables)
    top = _TOP if len(tables) == 1 else _TOP_OF_EACH
    is_large = len(whole) > MOST_LISTED
    shown = (
        pd.concat([table.head(top) for table in tables]).head(MOST_LISTED) if is_large else whole
    )
    caption = _method(rows, whole, len(tables))
    caption += f" comparisons.csv has all {len(whole):,} settings." * is_large
    title = (
        f"Ranked by {style.SCORE_NAMES[score].replace('True', 'true').replace('Value', 'value')}"
    )
    numbers = shown.drop(columns=_FOR_DRAWING) if shown["environment"].any() else None
    lines = _table(part, shown, score)
    page.table(f"{part.name}_ranking", lines, title, caption, in_terminal, numbers)
    if whole["low"].notna().any():
        for table in tables[: MOST_LISTED // _TOP_OF_EACH]:
            answer = f"By {style.SCORE_NAMES[score]}, " * (score != "true_reward") + _answer(table)
            if place := table["environment"].iloc[0]:
                answer = f"At {place}: {answer}"
            page.note(answer, in_terminal=False)
            page.say(answer)
    _plot(part, page, shown, score, caption)
    if is_large:
        _key_effects(part, page, rows, score)


def record(part: PartResults, page: Page) -> None:
    """Only comparisons.csv, for a figure that shows no ranking."""
    score = score_of(part.rows)
    _compared(part, rankable(_with_scores(placed(part), score, page)), score, page)


def _compared(part: PartResults, rows: pd.DataFrame, score: str, page: Page) -> list[pd.DataFrame]:
    if rows["setting"].nunique() < 2:
        return []
    tables = [t for own in _problems(part, rows) if len(t := _ranked(part, own, score)) > 1]
    tables = [table.assign(problem=place) for place, table in enumerate(tables)]
    if tables:
        page.comparisons.append(pd.concat(tables).drop(columns=_FOR_DRAWING).assign(part=part.name))
    return tables


def _with_scores(rows: pd.DataFrame, score: str, page: Page) -> pd.DataFrame:
    """An estimate may be lacking on some seeds, and the others would flatter that setting."""
    is_lacking = rows.reindex(columns=[score])[score].isna()
    if not ranked_by(rows):
        return rows[~is_lacking]
    if len(lacking := rows["setting"][is_lacking].unique()):
        page.note(
            f"Not ranked, as {style.SCORE_NAMES[score]} has no estimate on some seed: "
            f"{len(lacking):,} of {rows['setting'].nunique():,} settings, such as {lacking[0]}."
        )
    return rows[~rows["setting"].isin(lacking)]


def _problems(part: PartResults, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """Settings compete within an environment, unless only the environment varies."""
    groups = by_environment(part, rows)
    return groups if any(own["setting"].nunique() > 1 for own in groups) else [rows]


def _ranked(part: PartResults, rows: pd.DataFrame, score: str) -> pd.DataFrame:
    """On the seeds that every setting has. An oracle is no choice, so it is never the best."""
    scores = rows.pivot_table(score, "setting", "seed", sort=False).dropna(axis=1)
    if scores.empty:
        return pd.DataFrame()
    scores = scores.iloc[np.argsort(-sign_of(rows) * scores.mean(axis=1).to_numpy(), kind="stable")]
    first = rows.drop_duplicates("setting").set_index("setting").loc[scores.index]
    is_oracle, values = first["oracle"].to_numpy(bool), scores.to_numpy(float)
    # On logs every seed has the same patients, so their spread says nothing of chance.
    draws = values if is_simulated(rows) else values.mean(axis=1, keepdims=True)
    difference, low, high = against(draws, int(is_oracle.argmin()))
    least, most = possible_range(rows, score)
    is_ranked = ~is_oracle | is_oracle.all()
    means = pd.Series(values.mean(axis=1))
    keys = first[["baseline", "environment", "label", *varying(part)]].reset_index()
    if ranked_by(rows) and is_simulated(rows):
        truth = rows[rows["seed"].isin(scores.columns)].groupby("setting")["true_reward"].mean()
        keys["true_reward"] = keys["setting"].map(truth)
    return keys.assign(
        rank=means.where(is_ranked).rank(method="min", ascending=sign_of(rows) < 0).astype("Int64"),
        **{score: means},
        difference=difference,
        low=np.maximum(low, least - most),
        high=np.minimum(high, most - least),
        seeds=values.shape[1],
        point=first["point"].to_numpy(),
        own=[across_seeds(each, (least, most)) for each in draws],
    )


def _method(rows: pd.DataFrame, whole: pd.DataFrame, n_problems: int) -> str:
    within = " The ranks and any intervals are within each environment." * (n_problems > 1)
    if not is_simulated(rows):
        return (
            "Every seed has the same patients, so no interval is possible for a difference, and "
            f"the order may be luck. experiment=select chooses with that in mind.{within}"
        )
    if (seeds := whole["seeds"].min()) < 2:
        return (
            "With one seed no interval is possible, so the order may be luck. Add seeds=10 to see "
            f"which differences are real.{within}"
        )
    if whole["low"].isna().any():
        within += " A difference that was the same on these few seeds has no interval."
    elif seeds < _FEW_SEEDS:
        within += " With so few seeds, a rare outcome may not have shown yet."
    if ranked_by(rows):
        within += " The intervals do not allow for the estimator's bias."
    lost = " that every setting has" * bool(seeds < rows["seed"].nunique())
    return (
        f"Differences are paired over {seeds} seeds{lost}. Their 95% intervals hold together, "
        f"allowing for every comparison.{within}"
    )


def _answer(table: pd.DataFrame) -> str:
    best, *others = table[table["rank"].notna()].itertuples()
    tied = [each.label for each in others if not each.high < 0]
    if not tied:
        return f"{best.label} is better than every other setting."
    names = "; ".join(tied) if len(tied) <= _MOST_NAMED else f"{len(tied):,} other settings"
    worse = len(others) - len(tied)
    rest = f" The other {worse:,} are worse." if worse > 1 else " The other is worse." * worse
    return f"{best.label} ranks first, and cannot be told apart from {names}.{rest}"


def _table(part: PartResults, shown: pd.DataFrame, score: str) -> pd.DataFrame:
    has_room = shown["label"].str.len().max() <= _SHORT_NAME
    largest = shown[score].abs().max()
    digits = 3 if not largest or 0.03 < largest < 1000 else max(3 - int(np.log10(largest) // 1), 0)

    def line(row: dict) -> dict[str, str]:
        own = row["own"] if has_room else across_seeds([row[score]])
        gap = style.interval_text(Interval(row["difference"], row["low"], row["high"]), digits)
        published = paper_row(part, row["point"], row["baseline"]) if has_room else None
        beside = {"Paper": f"{published[0]:+.3f}"} if published else {}
        if score != "true_reward":
            beside = {"True reward": f"{row['true_reward']:+.3f}"} if "true_reward" in row else {}
        return {
            "Setting": row["label"],
            style.SCORE_NAMES[score]: style.interval_text(own, digits),
            "Minus the best": "best" if row["rank"] == 1 else gap,
        } | beside

    lines = []
    for place, own in shown.assign(rank=shown["rank"].fillna(0)).groupby("environment", sort=False):
        lines += [{"Setting": f"At {place}:"}] * bool(place)
        lines += map(line, own.to_dict("records"))
    return pd.DataFrame(lines)


def _plot(part: PartResults, page: Page, shown: pd.DataFrame, score: str, caption: str) -> None:
    numbers = shown[["setting", "baseline", "difference", "low", "high"]]
    places = shown.assign(label=shown["label"].map(shortened)).groupby("environment", sort=False)
    width = 3.6 + 0.06 * max(len(label) for _, own in places for label in own["label"])
    figure, grid = style.stacked([len(own) for _, own in places], 1, width, 0.8, 0.24)
    for (axes,), (place, own) in zip(grid, places, strict=True):
        style.dots(axes, own.rename(columns={"difference": "mean"}), own["label"])
        style.title(axes, str(place))
        for row in np.flatnonzero(np.diff(own["problem"])):
            axes.axhline(row + 0.5, color="#999999", linewidth=0.6)
        axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel(f"{style.SCORE_NAMES[score]} minus the best")
    page.figure(f"{part.name}_differences", figure, "Differences from the best", caption, numbers)


def _key_effects(part: PartResults, page: Page, rows: pd.DataFrame, score: str) -> None:
    """Each key's main effect, as in an analysis of variance."""
    keys = [key for key in ("baseline", *varying(part)) if rows[key].nunique() > 1]
    if not (keys := [key for key in keys if not is_of_env(key)]):  # Nobody chooses their hospital.
        return
    rows = rows.assign(
        **{score: rows[score] - rows.groupby("environment")[score].transform("mean")}
    )
    settings = rows.groupby("setting", sort=False).agg(
        dict.fromkeys(keys, "first") | {score: "mean"}
    )

    def lines() -> Iterator[tuple[float, dict[str, object]]]:
        for key in keys:
            own = settings.dropna(subset=key)
            groups = own.groupby(key)[score]
            means, total = sign_of(rows) * groups.mean(), own[score].var()
            share = groups.transform("mean").var() / total if total > 0 else 0
            yield (
                share,
                {
                    "Key": key,
                    "Best value": means.idxmax(),
                    "Worst value": means.idxmin(),
                    "Gap": f"{means.max() - means.min():.3f}",
                    "Share of variance": f"{share:.0%}",
                },
            )

    table = pd.DataFrame(
        [line for _, line in sorted(lines(), key=lambda each: -each[0])], dtype=object
    )
    caption = (
        "Each value's score is its mean over the other keys. The share is of the variance between "
        "the settings of an environment; what the keys leave comes from their combinations, and "
        "from chance."
    )
    page.table(f"{part.name}_keys", table, "How much each key matters", caption)
