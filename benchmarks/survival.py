"""The judge under censoring, beside Kaplan and Meier's estimate from lifelines.

    python benchmarks/survival.py [RUNS]

Half of 4,000 patients are ill and have events four times as fast. The drug halves the rate.
"""

import sys

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from pool import QUICK, rows_of, show

import cfpt

SIZE = 4000
FREE = {"drug": np.exp([-0.2, -0.8]).mean(), "wait": np.exp([-0.4, -1.6]).mean()}
LOSSES = {"independent": 0.3, "the ill are lost": 2.5}  # Their rate. The others' is 0.3.


def outcome(kind: str, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    ill, drug = rng.random((2, SIZE)) < 0.5
    event = rng.exponential(1 / (np.where(ill, 1.6, 0.4) * np.where(drug, 0.5, 1)))
    lost = rng.exponential(1 / np.where(ill, LOSSES[kind], 0.3))
    table = pd.DataFrame({"ill": ill, "age": rng.normal(size=SIZE), "died": event <= lost})
    table = table.assign(action=np.where(drug, "drug", "wait"), days=np.minimum(event, lost))
    columns = {"state": ["ill", "age"], "event": "died", "event_time": "days"}
    env = cfpt.Logs(target=table, columns=columns, follow_up=1)
    result = cfpt.fit(
        env,
        "constant",
        seed=seed,
        evaluation=QUICK,
    )
    scores, truth = result.scores, np.mean([*FREE.values()])
    textbook = KaplanMeierFitter().fit(table["days"], table["died"]).predict(1)
    value = FREE[result.policy.recommend({"ill": True})]
    return {
        "log": kind,
        "Kaplan-Meier's bias": textbook - truth,
        "our bias": scores["practice_value"] - truth,
        "our error": abs(scores["practice_value"] - truth),
        "our gap to it": abs(scores["practice_value"] - textbook),
        "covered": scores["value_low"] <= value <= scores["value_high"],
    }


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 50
    show(rows_of(outcome, ((kind, seed) for kind in LOSSES for seed in range(runs))))
