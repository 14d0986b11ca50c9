"""What tells a part's settings apart, and what they are scored by."""

import json
from collections.abc import Iterable

import pandas as pd

from cfpt.data.claims import CANNOT_TELL
from cfpt.envs.sepsis import Sepsis
from cfpt.evaluation import published
from cfpt.runs.pages import style
from cfpt.runs.results import PartResults


def varying(part: PartResults) -> list[str]:
    """The axes, other than the method and the seed, that take several values."""
    return [a for a in part.axes if a not in ("baseline", "seed") and part.rows[a].nunique() > 1]


def named(part: PartResults, besides: tuple[str, ...] = ()) -> pd.DataFrame:
    """The part's rows, each with the name of its `setting`, which leaves out the axes `besides`."""
    axes = [axis for axis in varying(part) if axis not in besides]

    def name(row: dict) -> str:
        return ", ".join([style.label(row["baseline"], row["oracle"]), *_said(row, axes)])

    rows = part.rows[["baseline", "oracle", *axes]].to_dict("records")
    return part.rows.assign(setting=list(map(name, rows)))


def is_of_env(axis: str) -> bool:
    return axis.partition(".")[0] == "env"


def placed(part: PartResults) -> pd.DataFrame:
    """Named rows, each with its `environment` and its `label` there. If no settings compete within
    an environment, all share one place, which has no name."""
    rows, axes = named(part), tuple(filter(is_of_env, varying(part)))
    labels = named(part, besides=axes)["setting"]
    places = pd.Series(
        [", ".join(_said(row, axes)) for row in rows[["seed", *axes]].to_dict("records")],
        rows.index,
    )
    if labels.groupby(places).nunique().max() < 2:
        return rows.assign(environment="", label=rows["setting"])
    return rows.assign(environment=places, label=labels)


def _said(row: dict, axes: Iterable[str]) -> list[str]:
    return [
        str(row[axis]) if axis == "variant" else f"{axis.removeprefix('env.')}={row[axis]}"
        for axis in axes
        if pd.notna(row[axis])
    ]


def by_environment(part: PartResults, rows: pd.DataFrame) -> list[pd.DataFrame]:
    envs = {p: json.dumps(part.results.setup(p)["env"]) for p in rows["point"].unique()}
    return [own for _, own in rows.groupby(rows["point"].map(envs), sort=False)]


def scores_in(part: PartResults) -> list[str]:
    """The true reward and the estimates that some row has, with those of the user's own."""
    setups = map(part.results.setup, part.rows["point"].unique())
    asked = (name for each in setups for name in each["evaluation"].get("estimators") or ())
    names = dict.fromkeys(filter(None, (*style.SCORE_NAMES, *asked, ranked_by(part.rows))))
    return [name for name in names if name in part.rows and part.rows[name].notna().any()]


def is_simulated(rows: pd.DataFrame) -> bool:
    return bool(rows["true_reward"].notna().any())


def ranked_by(rows: pd.DataFrame) -> str | None:
    """The estimator that the user asked for."""
    return next(iter(rows["rank_by"].dropna()), None) if "rank_by" in rows else None


def score_of(rows: pd.DataFrame) -> str:
    present = (s for s in ("true_reward", "value", "fqe", "cfpe", "wdr", "pdwis") if s in rows)
    return ranked_by(rows) or next((score for score in present if rows[score].notna().any()), "wis")


def rankable(rows: pd.DataFrame) -> pd.DataFrame:
    """Without the settings whose estimate from the log is only a guess on some seed."""
    if "verdict" not in rows or is_simulated(rows):
        return rows
    return rows[~rows["point"].isin(rows["point"][rows["verdict"] == CANNOT_TELL])]


def sign_of(rows: pd.DataFrame) -> int:
    """-1 if a lower value is better."""
    return -1 if "lower_is_better" in rows and rows["lower_is_better"].eq(1).all() else 1


def paper_row(part: PartResults, point: str, method: str) -> tuple[float, float] | None:
    """The paper's figures apply only to its own environment and weights."""
    env = dict(part.results.setup(point)["env"])
    is_sepsis = env.pop("_target_") == f"{Sepsis.__module__}.{Sepsis.__name__}"
    is_recorded = "${" not in str(env)  # What came from a variable is not.
    is_papers = is_sepsis and is_recorded and Sepsis(**env) == Sepsis()
    is_papers &= (
        part.results.points[point]["weights"].items() <= published.tuned_weights(None).items()
    )
    return published.TABLE_1.get(method) if is_papers else None
