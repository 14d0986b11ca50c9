"""`select` on real trials and records, beside the textbook's augmented inverse weighting (AIPW).

    python benchmarks/real_data.py FOLDER trials|shuffled|weekly [RUNS]

docs/clinic/results.md says where each table in FOLDER comes from.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pool import QUICK, rows_of, show, verdicts
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

import cfpt

# The action, the outcome and its good code, columns to drop, and the best and worst arms.
TRIALS = {
    "gusto": ("tx", "day30", 0, [], "tPA", "SK"),
    "actg175": ("arms", "cens", 0, ["pidnum", "days"], 1, 0),
    "indo_rct": ("rx", "outcome", "0_no", ["id"], "1_indomethacin", "0_placebo"),
    "rhc": ("rhc", "died30", 0, [], False, True),
}


def aipw(state: pd.DataFrame, treated: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Each patient's score for one arm named in advance, with logistic models in five folds."""
    terms, scores = scale(pd.get_dummies(state).astype(float).fillna(0)), np.empty(len(good))
    for rest, held in KFold(5, shuffle=True, random_state=0).split(terms):
        own = rest[treated[rest]]
        chance, value = (
            LogisticRegression(C=0.01).fit(terms[rows], y[rows]).predict_proba(terms[held])[:, 1]
            for rows, y in ((rest, treated), (own, good))
        )
        scores[held] = value + treated[held] / chance * (good[held] - value)
    return scores


def trial(folder: Path, name: str, seed: int, is_shuffled: bool = False) -> dict:
    action, outcome, good, dropped, best, worst = TRIALS[name]
    table = pd.read_csv(folder / f"{name}.csv", keep_default_na=False, na_values=[""])
    table = table.drop(columns=dropped).assign(**{outcome: lambda t: 1 * (t[outcome] == good)})
    if is_shuffled:
        seed, again = divmod(seed, 2)
        table[action] = np.random.default_rng([seed, again]).permutation(table[action])
    state = table.drop(columns=[action, outcome])
    columns = {"episode": False, "state": list(state), "action": action, "reward": outcome}
    result = cfpt.fit(
        cfpt.Logs(target=table, columns=columns, goal="high"), "select", evaluation=QUICK
    )
    scores, overlap = result.scores, result.report["overlap"]
    row = {
        "log": name,
        **verdicts(scores),
        "estimate": scores["gain"],
        "bound": scores["gain_bound"],
    }
    if is_shuffled:
        return row | {
            "covered": scores["value_low"] <= table[outcome].mean() <= scores["value_high"]
        }
    textbook = aipw(state, (table[action] == best).to_numpy(), table[outcome].to_numpy())
    advised = dict(zip(map(str.lower, overlap["actions"]), overlap["policy"], strict=True))
    return row | {
        "worst arm": advised[str(worst).lower()],
        "width": scores["value_high"] - scores["value_low"],
        "gamma": scores["gamma"],
        "AIPW gain": textbook.mean() - table[outcome].mean(),
        "AIPW width": 2 * 1.96 * textbook.std() / np.sqrt(len(textbook)),
    }


def weekly(folder: Path, plant: str, effect: float, seed: int) -> dict:
    """Real states and actions with made-up rewards: a raise helps after a positive urine test, and
    else harms. `weekly` pays noise of sd 1 each week. `five weeks` pays 0 or 1, to those who stayed
    that long, so that the time in care carries no effect of its own."""
    table, rng = pd.read_csv(folder / "ctn94_weekly.csv"), np.random.default_rng(seed)
    table["previous"] = table.groupby("who")["change"].shift().fillna("none")
    if plant == "five weeks":
        table = table[table.groupby("who")["who"].transform("size") >= 5].groupby("who").head(5)
        table["terminal"] = 1 * (table.groupby("who").cumcount() == 4)
    helps = (
        effect * (table["change"] == "raise") * np.where(table["last_urine"] == "positive", 1, -1)
    )
    reward = (
        rng.normal(helps) if plant == "weekly" else 1 * (rng.random(len(table)) < 0.5 + helps / 2)
    )
    table = table.drop(columns="clean_next").assign(reward=reward)
    state = [name for name in table if name not in ("who", "change", "terminal", "reward")]
    columns = {"episode": "who", "time": "week", "state": state, "action": "change"}
    env = cfpt.Logs(target=table, columns=columns)
    scores = cfpt.fit(env, "select", seed=seed, evaluation=QUICK).scores
    figures = {"by model": scores["rests_on"] == "model", "estimate": scores["gain"]}
    return {"log": f"{plant}, effect {effect}", **verdicts(scores), **figures}


if __name__ == "__main__":
    folder, what = Path(sys.argv[1]), sys.argv[2]
    seeds = range(int(sys.argv[3]) if sys.argv[3:] else {"trials": 1, "weekly": 10}.get(what, 200))
    if what == "trials":
        show(rows_of(trial, ((folder, name, seed) for name in TRIALS for seed in seeds)))
    elif what == "shuffled":
        show(rows_of(trial, ((folder, "actg175", seed, True) for seed in seeds)))
    else:
        plants = [(plant, effect) for plant in ("weekly", "five weeks") for effect in (0.5, 0)]
        show(rows_of(weekly, ((folder, *plant, seed) for plant in plants for seed in seeds)))
