"""One made-up trial, with every kind of loss and in every layout. The tests use it too.

Patients are seen at months 0 and 6, and followed to month 12. A coin decides drug or placebo, once
or at both visits. The outcome is the time to death, or a score at month 12.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cfpt

GAP, END = 6, 12
LAYOUTS = ("rows", "visits", "spells", "wide", "events")
LOSSES = ("none", "random", "arm", "time", "column", "closing", "competing")
Seed = int | tuple[int, int]
ARMS = np.array(["placebo", "drug"])


class Trial(NamedTuple):
    outcome: str  # "death" or "score".
    decisions: int
    loss: str
    has_effect: bool = False

    @property
    def layouts(self) -> list[str]:
        """A row per patient with several decisions is a wide table. Spells need an event."""
        unfit = ["rows"] * (self.decisions > 1) + ["spells"] * (self.outcome == "score")
        return [layout for layout in LAYOUTS if layout not in unfit]


TRIALS = [
    Trial(*each)
    for each in product(("death", "score"), (1, 2), LOSSES)
    if each[::2] != ("score", "competing")
]


class Patients(NamedTuple):
    age: np.ndarray
    risk: np.ndarray  # By visit, as is `drug`.
    drug: np.ndarray
    time: np.ndarray  # When the record ends.
    status: np.ndarray  # died, home, lost or alive.
    score: np.ndarray
    staying: np.ndarray  # The true chance of not being lost by then: for an oracle only.


def _rates(trial: Trial, age: np.ndarray, risk: np.ndarray, drug: np.ndarray) -> np.ndarray:
    ratio = (0.68 if trial.decisions == 1 else 0.55) if trial.has_effect else 1
    return 0.035 * np.exp(0.5 * risk + 0.02 * (age[:, None] - 62)) * ratio**drug


def expected(trial: Trial, age: np.ndarray, risk: np.ndarray, drug: np.ndarray) -> np.ndarray:
    """Each patient's true mean outcome."""
    if trial.outcome == "death":
        return np.exp(-GAP * _rates(trial, age, risk, drug).sum(axis=1))
    effect = (1.0 if trial.decisions == 1 else 1.5) * trial.has_effect
    return 50 - 2.5 * risk.sum(axis=1) - 0.1 * (age - 62) + effect * drug.sum(axis=1)


def admitted(trial: Trial, size: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    risk, drug = rng.normal(size=(size, 2)), rng.random((size, 2)) < 0.5
    risk[:, 1] = 0.7 * (risk[:, 0] + risk[:, 1])
    visits = [0, trial.decisions - 1]
    return rng.integers(40, 86, size), risk[:, visits].round(2), drug[:, visits]


def _first(by_month: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """When the summed monthly rates pass the threshold."""
    before = by_month.cumsum(axis=1) - by_month
    months = ((threshold[:, None] - before) / np.maximum(by_month, 1e-12)).clip(0, 1).sum(axis=1)
    return np.where(months < END, months.round(3).clip(0.001), np.inf)


def patients(trial: Trial, seed: Seed, size: int = 800) -> Patients:
    rng = np.random.default_rng([*np.ravel(seed), TRIALS.index(trial._replace(has_effect=False))])
    age, risk, drug = admitted(trial, size, rng)
    month, (fate, leaving, going) = (
        np.arange(END) + np.zeros((size, 1)),
        rng.exponential(size=(3, size)),
    )
    given, ill = (each.repeat(GAP, axis=1) for each in (drug, risk))
    rate = {
        "none": 0 * month,
        "arm": np.where(given, 0.06, 0.01),
        "time": np.where(given, 0.2 * (month < 2), 0.05 * (month >= 4)),
        "column": 0.02 * np.exp(0.8 * ill.clip(-2, 1.5)) * (1 + given),
        "closing": (month >= 3) / (21 - month),
    }.get(trial.loss, 0.03 + 0 * month)
    died = home = np.full(size, np.inf)
    if trial.outcome == "death":
        died = _first(_rates(trial, age, risk, drug).repeat(GAP, axis=1), fate)
    if trial.loss == "competing":  # The drug delays going home, and only survivors go.
        is_safe = fate > GAP * _rates(trial, age, risk, 0 * drug).sum(axis=1)
        home = np.where(is_safe, _first(np.where(given, 0.05, 0.2), going), np.inf)
    times = np.array([np.full(size, END), died, home, _first(rate, leaving)])
    time, status = (
        times.min(axis=0),
        np.array(["alive", "died", "home", "lost"])[times.argmin(axis=0)],
    )
    score = (expected(trial, age, risk, drug) + rng.normal(0, 8, size)).round(1)
    staying = np.exp(-(rate * (time[:, None] - month).clip(0, 1)).sum(axis=1))
    return Patients(age, risk, drug, time, status, np.where(time < END, np.nan, score), staying)


def keys_for(trial: Trial, layout: str, who: Patients) -> dict[str, Any]:
    """The keywords of `Logs`."""
    both = pd.DataFrame({"id": np.arange(len(who.age)), "age": who.age})
    is_timed, columns = trial.outcome == "death", {"state": ["age", "risk"], "action": "arm"}
    ends = {"status": who.status, "months": who.time} if is_timed else {"score": who.score}
    keys: dict[str, Any] = {"randomised": True, "goal": "low" if is_timed else "high"}
    if is_timed:
        keys |= {"follow_up": END, "relabel": {"status": {"died": "event", "home": "free"}}}
    columns |= {"event": "status", "event_time": "months"} if is_timed else {"reward": "score"}
    visits = pd.concat(
        both.assign(month=GAP * k, risk=who.risk[:, k], arm=ARMS[1 * who.drug[:, k]], **ends)[
            who.time > GAP * k
        ]
        for k in range(2)
    ).sort_values(["id", "month"], ignore_index=True)
    is_last = ~visits["id"].duplicated(keep="last")
    if layout == "rows":
        table = visits[visits["month"] == 0].drop(columns="month")
    elif layout == "visits":
        table = visits if is_timed else visits.assign(score=visits["score"].where(is_last))
    elif layout == "spells":
        table = visits.rename(columns={"month": "start"})
        table.loc[~is_last, ["months", "status"]] = GAP, "alive"
    elif layout == "wide":
        stages = visits.assign(k=visits["month"] // GAP + 1).query(f"k <= {trial.decisions}")
        stages = stages.pivot(
            index="id", columns="k", values=["risk", "arm", "month"][: 2 + is_timed]
        )
        table = both.assign(**ends).join(stages.set_axis([f"{n}{k}" for n, k in stages], axis=1))
        columns |= {
            "state": ["age", "risk*"],
            "action": "arm*",
            "time": "month*" if is_timed else None,
        }
    else:
        return _as_events(trial, who, both, visits)
    return keys | {"target": table, "columns": columns}


def _as_events(trial: Trial, who: Patients, both: pd.DataFrame, visits: pd.DataFrame) -> dict:
    def events(rows: pd.DataFrame, time: Any, code: Any, value: Any = None) -> pd.DataFrame:
        return pd.DataFrame({"id": rows["id"], "time": time, "code": code, "value": value})

    is_timed, codes = (
        trial.outcome == "death",
        np.where(np.isin(who.status, ["died", "home"]), who.status, "seen"),
    )
    parts = [
        events(both, np.nan, "age", both["age"]),
        events(visits, visits["month"] - 0.001, "risk", visits["risk"]),
        events(visits, visits["month"], "arm", visits["arm"]),
        events(both, who.time, codes),
        events(both, END, "score", who.score)[~np.isnan(who.score) & (not is_timed)],
    ]
    columns = {"state": ["age", "risk"], "action": "arm"}
    columns |= {"event": "died"} if is_timed else {"reward": "score"}
    columns |= {"terminal": "home"} if "home" in codes else {}
    table = pd.concat([part.astype({"value": object}) for part in parts], ignore_index=True)
    keys = {"window": GAP, "follow_up": END, "start": 0, "randomised": True}
    keys["goal"] = "low" if is_timed else "high"
    return keys | {"target": table, "columns": columns}


def logs(trial: Trial, layout: str, seed: Seed, size: int = 800) -> cfpt.Logs:
    return cfpt.Logs(**keys_for(trial, layout, patients(trial, seed, size)))
