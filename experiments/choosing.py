"""What it would have cost to choose a simulator's setting from the logs, as a hospital must."""

import numpy as np
import pandas as pd

from cfpt.runs.experiments.settings import by_environment, named, ranked_by, scores_in
from cfpt.runs.pages import style
from cfpt.runs.pages.page import Page
from cfpt.runs.results import PartResults

_COLUMNS = {
    "regret": ("Regret", ".3f"),
    "regret_se": ("Standard error", ".3f"),
    "spearman": ("Rank correlation", "+.2f"),
    "unscored": ("No estimate", ".0%"),
}


def choice_by(estimates: pd.Series, truth: pd.Series) -> dict[str, float]:
    """Among one log's settings. One without an estimate is chosen only if all lack one, and a tie
    is decided at random. Without an order in both, there is no correlation."""
    is_top = (estimates == estimates.max()) | estimates.isna().all()
    known = estimates.notna()
    has_order = min(estimates.nunique(), truth[known].nunique()) > 1
    return {
        "regret": truth.max() - truth[is_top].mean(),
        "spearman": estimates[known].rank().corr(truth[known].rank()) if has_order else np.nan,
    }


def draw(part: PartResults, page: Page) -> None:
    estimators = [name for name in scores_in(part) if name != "true_reward"]
    if not estimators:
        return
    rows = named(part)
    rows = rows[rows["true_reward"].notna() & ~rows["oracle"].astype(bool)]
    # A choice is made on one log, among settings that were all scored on it.
    logs = [
        log
        for own in by_environment(part, rows.drop_duplicates(["setting", "seed"]))
        for _, log in own.groupby("seed")
        if len(log) == own["setting"].nunique() > 1
    ]
    if not logs:
        return
    truth = "score" if "task" in rows and rows["task"].nunique() > 1 else "true_reward"
    numbers = pd.DataFrame(_summary(name, logs, truth) for name in estimators)
    numbers = numbers.sort_values("regret", kind="stable")
    page.selections.append(numbers.assign(part=part.name))

    table = {"Estimator": numbers["estimator"].map(style.SCORE_NAMES)} | {
        title: [format(value, form) if np.isfinite(value) else "n/a" for value in numbers[column]]
        for column, (title, form) in _COLUMNS.items()
    }
    at_random = np.mean([log[truth].max() - log[truth].mean() for log in logs])
    caption = (
        "On each seed's log, an estimator picks the setting that it rates highest. Regret is the "
        f"{truth.replace('_', ' ')} that this loses against that seed's best setting, on "
        f"average. A pick at random loses {at_random:.3f}. {_how_scored(rows)}"
    )
    name, title = f"{part.name}_selection", "Choosing from the logs"
    page.table(name, pd.DataFrame(table), title, caption, bool(ranked_by(rows)), numbers)


def _summary(estimator: str, logs: list[pd.DataFrame], truth: str) -> dict[str, object]:
    choices = pd.DataFrame(choice_by(log[estimator], log[truth]) for log in logs)
    regrets = choices["regret"].groupby(np.array([log["seed"].iloc[0] for log in logs])).mean()
    return {
        "estimator": estimator,
        "regret": regrets.mean(),
        "spearman": choices["spearman"].mean(),
        "regret_se": regrets.sem(),
        "unscored": np.mean([log[estimator].isna().mean() for log in logs]),
    }


def _how_scored(rows: pd.DataFrame) -> str:
    if (rows["folds"] > 0).all():
        return "The estimates are cross-fitted."
    if ranked_by(rows) == "posterior":
        return "The estimates are not cross-fitted, which flatters all but the posterior value."
    fix = "leave out evaluation.folds=0" if ranked_by(rows) else "add rank_by=fqe"
    return f"Estimates made on the episodes used for fitting flatter. To cross-fit them, {fix}."
